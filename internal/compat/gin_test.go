package compat_test

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/gin-gonic/gin"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/glue"
	"github.com/onceward/onceward/idem/idemtest"
)

func TestGinStatusIsTheLastOneSet(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	logged := make(chan int, 2)
	router := gin.New()
	router.Use(func(c *gin.Context) {
		c.Next()
		logged <- c.Writer.Status()
	}, glue.Gin[*gin.Context](s.guard))
	router.POST("/", func(c *gin.Context) {
		s.order(c.Request.Context(), t, "book")
		c.Status(http.StatusCreated)
		c.Status(http.StatusGone) // Gin has sent nothing yet.
	})
	app := serve(t, router)
	for _, replayed := range []bool{false, true} {
		app.post(t, "/", "k").want(t, http.StatusGone, replayed)
		equal(t, "the status that outer middleware saw", receive(t, "the log", logged), http.StatusGone)
	}
	s.wantOrders(t, "book", 0)
}

func TestGinOuterMiddlewareRendersErrors(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	storeAll := newGuard(t, s.store, idem.Config{FinalStatus: func(int) bool { return true }})
	router := gin.New()
	router.Use(func(c *gin.Context) {
		if c.Next(); len(c.Errors) > 0 && !c.Writer.Written() {
			c.String(http.StatusTeapot, c.Errors.Last().Error())
		}
	}, glue.Gin[*gin.Context](storeAll))
	router.POST("/later", func(c *gin.Context) {
		s.order(c.Request.Context(), t, "book")
		_ = c.Error(errOutOfStock)
	})
	router.POST("/now", func(c *gin.Context) {
		s.order(c.Request.Context(), t, "book")
		_ = c.AbortWithError(http.StatusBadRequest, errOutOfStock)
	})
	app := serve(t, router)

	for range 2 { // The guard never saw this answer, so it stores nothing.
		equal(t, "the body", app.post(t, "/later", "a").want(t, http.StatusTeapot, false).body, "out of stock")
	}
	for range 2 {
		app.post(t, "/now", "b").want(t, http.StatusBadRequest, false)
	}
	s.wantOrders(t, "book", 0)
}

func TestGinRetryGetsTheBodyThatOuterMiddlewareRenders(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	router := gin.New()
	router.Use(func(c *gin.Context) {
		c.Next()
		if len(c.Errors) > 0 && c.Writer.Size() <= 0 {
			c.JSON(-1, gin.H{"error": c.Errors.Last().Error()})
		}
	}, glue.Gin[*gin.Context](s.guard))
	router.POST("/bind", func(c *gin.Context) {
		var in struct{ Item int }
		_ = c.BindJSON(&in)
	})
	router.POST("/abort", func(c *gin.Context) {
		s.order(c.Request.Context(), t, "book")
		_ = c.AbortWithError(http.StatusBadRequest, errOutOfStock)
	})
	router.POST("/own", func(c *gin.Context) {
		c.String(http.StatusBadRequest, "sold out")
		_ = c.Error(errOutOfStock)
	})
	router.POST("/charged", func(c *gin.Context) {
		_, err := idem.Call(c.Request.Context(), "charged", func(ctx context.Context, _ string) (bool, error) {
			return true, idem.Undo(ctx, "refund", nil)
		})
		equal(t, "the Call's error", err, nil)
		_ = c.AbortWithError(http.StatusBadRequest, errOutOfStock)
	})
	app := serve(t, router)

	for path, stored := range map[string]bool{"/bind": false, "/abort": false, "/own": true} {
		first := app.post(t, path, path).want(t, http.StatusBadRequest, false)
		retry := app.post(t, path, path)
		equal(t, "the first answer has a body", first.body != "", true)
		equal(t, "the retry's body at "+path, retry.body, first.body)
		retry.want(t, http.StatusBadRequest, stored)
	}
	s.wantOrders(t, "book", 0)

	// After a Call the refusal must stay final, or the card would not be refunded.
	app.post(t, "/charged", "k").want(t, http.StatusBadRequest, false)
	app.post(t, "/charged", "k").want(t, http.StatusBadRequest, true)
	equal(t, "refunds", len(idemtest.TakeJobs(t, s.store, nil)), 1)
}

func TestGinBodilessRefusalStaysFinalUnderAtMostOnce(t *testing.T) {
	t.Parallel()
	router := gin.New()
	router.Use(glue.Gin[*gin.Context](newGuard(t, newShop(t).store, idem.Config{AtMostOnce: true})))
	router.POST("/", func(c *gin.Context) { _ = c.AbortWithError(http.StatusBadRequest, errOutOfStock) })
	app := serve(t, router)
	app.post(t, "/", "k").want(t, http.StatusBadRequest, false)
	app.post(t, "/", "k").want(t, http.StatusBadRequest, true)
}

func TestGinRecoveryInsideTheGuardCommitsNothing(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	router := gin.New()
	router.Use(glue.Gin[*gin.Context](s.guard), gin.Recovery())
	router.POST("/:when", func(c *gin.Context) {
		s.order(c.Request.Context(), t, "book")
		switch c.Param("when") {
		case "abort":
			panic(http.ErrAbortHandler) // For this one, Recovery sets no status.
		case "late":
			c.String(http.StatusCreated, "half")
		}
		panic(errOutOfStock)
	})
	app := serve(t, router)
	for _, when := range []string{"early", "late", "abort"} {
		app.post(t, "/"+when, when).want(t, http.StatusInternalServerError, false)
	}
	s.wantOrders(t, "book", 0)
}

func TestGinChainStopsAfterAPanicThatRecoveryDoesNotAbort(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	var ranUnguarded atomic.Bool
	router := gin.New()
	router.Use(gin.CustomRecovery(func(c *gin.Context, _ any) { c.Status(http.StatusInternalServerError) }))
	router.Use(glue.Gin[*gin.Context](s.guard), func(*gin.Context) { panic(errOutOfStock) })
	router.POST("/", func(*gin.Context) { ranUnguarded.Store(true) })
	serve(t, router).post(t, "/", "k").want(t, http.StatusInternalServerError, false)
	equal(t, "the handler ran", ranUnguarded.Load(), false)
}

func TestGinRouteCanDemandAKeyUnderAnotherGuard(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	router := gin.New()
	router.Use(glue.Gin[*gin.Context](s.guard))
	router.POST("/", glue.Gin[*gin.Context](newGuard(t, s.store, idem.Config{RequireKey: true})), func(c *gin.Context) {
		var in struct{ Item string }
		if c.BindJSON(&in) == nil {
			c.Redirect(http.StatusNotModified, fmt.Sprint("/", s.order(c.Request.Context(), t, in.Item)))
		}
	})
	app := serve(t, router)
	app.post(t, "/", "").want(t, http.StatusBadRequest, false)
	app.post(t, "/", "k").want(t, http.StatusNotModified, false)
	app.post(t, "/", "k").want(t, http.StatusNotModified, true)
	s.wantOrders(t, "book", 1)
}

func TestGinHandleContextCannotAnswerBeforeTheCommit(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	router := gin.New()
	router.Use(gin.Recovery(), glue.Gin[*gin.Context](s.guard))
	router.POST("/old/:item", func(c *gin.Context) {
		c.Request.URL.Path = "/new/" + c.Param("item")
		router.HandleContext(c)
	})
	router.POST("/new/:item", func(c *gin.Context) {
		if c.Param("item") == "book" {
			s.order(c.Request.Context(), t, "book")
		}
		c.String(http.StatusCreated, "done")
	})
	app := serve(t, router)
	for _, key := range []string{"k", ""} {
		if res, err := app.Client().Do(newPost(t.Context(), app.URL+"/old/book", key)); err == nil {
			t.Errorf("with the key %q, the client got %s", key, res.Status)
		}
	}
	app.post(t, "/old/nothing", "").want(t, http.StatusCreated, false)
	app.Close()
	s.wantOrders(t, "book", 0)
}

type otherContext struct{ Request *http.Request }

func (*otherContext) Next()  {}
func (*otherContext) Abort() {}

func TestGinRefusesAnotherContextAtOnce(t *testing.T) {
	t.Parallel()
	defer func() {
		if text := fmt.Sprint(recover()); !strings.Contains(text, "otherContext has no field Errors") {
			t.Errorf("got the panic %q", text)
		}
	}()
	glue.Gin[*otherContext](new(idem.Guard[int]))
}
