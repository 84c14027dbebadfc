package compat_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/gin-gonic/gin"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/glue"
)

func TestGinContextKeptFromOneRequestNeverReachesAnother(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	repo := withSqlcOnPgx(s.store)
	var kept []*gin.Context
	var pooled *gin.Context
	var recycled bool
	router := gin.New()
	router.Use(func(c *gin.Context) { recycled, pooled = c == pooled, c }, glue.Gin[*gin.Context](s.guard))
	router.Any("/keep/:name", func(c *gin.Context) { kept = append(kept, c) })
	router.POST("/fail/:name", func(c *gin.Context) {
		check(t, repo.add(c, "undone"))
		for _, old := range kept { // As their goroutines would, at the worst moment.
			check(t, repo.add(old, "late"))
			if info, _ := idem.Current(old); info.Key == c.GetHeader("Idempotency-Key") {
				t.Error("a kept context has another request's key")
			}
		}
		equal(t, "the kept parameter of a guarded request", kept[0].Param("name"), "first")
		c.Status(http.StatusBadGateway)
	})
	send := func(method, path string) {
		r := newPost(t.Context(), path, newKey())
		r.Method = method
		router.ServeHTTP(httptest.NewRecorder(), r)
	}

	// A sync.Pool may drop what it is given, so try until one context has served all three.
	var late int64
	for same := false; !same; late += 2 {
		kept = nil
		send(http.MethodPost, "/keep/first")
		send(http.MethodGet, "/keep/second")
		same = recycled
		send(http.MethodPost, "/fail/third")
		same = same && recycled
	}
	s.wantOrders(t, "late", late)
	s.wantOrders(t, "undone", 0)
}

func TestGinOuterMiddlewareSeesWhatTheChainDid(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	var goroutines background
	seen, runs := make(chan string, 1), 0
	router := gin.New()
	router.Use(func(c *gin.Context) {
		c.Set("user", "ann")
		c.Next()
		seen <- fmt.Sprintln(c.GetString("user"), c.GetString("order"), c.Param("how"), c.Errors.Errors(), c.IsAborted())
	}, gin.Recovery(), glue.Gin[*gin.Context](s.guard))
	router.POST("/:how", func(c *gin.Context) {
		runs++
		c.Set("order", c.GetString("user")+c.FullPath())
		goroutines.start(t, func() { c.Set("late", true) })
		switch c.Param("how") {
		case "abort":
			_ = c.AbortWithError(http.StatusBadGateway, errOutOfStock)
		case "panic":
			panic(errOutOfStock)
		}
	})
	for how, want := range map[string]string{"well": "[] false", "abort": "[out of stock] true", "panic": "[] true"} {
		router.ServeHTTP(httptest.NewRecorder(), newPost(t.Context(), "/"+how, how))
		equal(t, "what outer middleware saw", <-seen, fmt.Sprintln("ann", "ann/:how", how, want))
	}
	goroutines.Wait()
	equal(t, "runs", runs, 3)
}
