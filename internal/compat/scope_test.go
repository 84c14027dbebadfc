package compat_test

import (
	"context"
	"net/http"
	"strings"
	"testing"

	"github.com/gin-gonic/gin"
	echo4 "github.com/labstack/echo/v4"
	echo5 "github.com/labstack/echo/v5"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/glue"
	"github.com/onceward/onceward/idem/observe"
)

func TestTheScopeReadsWhatAuthenticationKeptInTheFrameworksContext(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	guard := newGuard(t, s.store, idem.Config{Scope: idem.ContextScope("user")})
	order := func(r *http.Request) { s.order(unlinked(t, r), t, "book") }

	g, v4, v5 := gin.New(), echo4.New(), echo5.New()
	g.POST("/", func(c *gin.Context) { c.Set("user", c.GetHeader("X-User")) },
		glue.Gin[*gin.Context](guard), func(c *gin.Context) { order(c.Request) })
	v4.POST("/", func(c echo4.Context) error { order(c.Request()); return c.NoContent(http.StatusOK) },
		func(next echo4.HandlerFunc) echo4.HandlerFunc {
			return func(c echo4.Context) error { c.Set("user", c.Request().Header.Get("X-User")); return next(c) }
		}, glue.Echo(guard, echo4.WrapMiddleware, echo4.Context.Error))
	v5.POST("/", func(c *echo5.Context) error { order(c.Request()); return c.NoContent(http.StatusOK) },
		func(next echo5.HandlerFunc) echo5.HandlerFunc {
			return func(c *echo5.Context) error { c.Set("user", c.Request().Header.Get("X-User")); return next(c) }
		}, glue.Echo(guard, echo5.WrapMiddleware, v5.HTTPErrorHandler))

	for key, router := range map[string]http.Handler{"gin": g, "v4": v4, "v5": v5} {
		app := serve(t, router)
		app.post(t, "/", key, "X-User", "ada").want(t, http.StatusOK, false)
		app.post(t, "/", key, "X-User", "bob").want(t, http.StatusOK, false)
		app.post(t, "/", key, "X-User", "ada").want(t, http.StatusOK, true)
		app.post(t, "/", key).want(t, http.StatusUnauthorized, false)
	}
	s.wantOrders(t, "book", 6)
}

func TestAWarningNamesTheFrameworksRouteOnce(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	warnings := make(chan string, 8)
	guard := newGuard(t, s.store, idem.Config{Observer: func(_ context.Context, e observe.Event) {
		if e.Kind == observe.Warning {
			route, _, _ := strings.Cut(e.Err.Error(), " succeeded")
			warnings <- route
		}
	}})
	g, v4 := gin.New(), newEcho4(guard)
	g.POST("/gin/:slug", glue.Gin[*gin.Context](guard), func(*gin.Context) {})
	v4.POST("/echo/:slug", func(c echo4.Context) error { return c.NoContent(http.StatusOK) })
	for name, router := range map[string]http.Handler{"gin": g, "echo": v4} {
		app := serve(t, router)
		for _, slug := range []string{"tea", "cake"} {
			app.post(t, "/"+name+"/"+slug, name+slug).want(t, http.StatusOK, false)
		}
		equal(t, "the route", receive(t, "a warning", warnings), "POST /"+name+"/:slug")
		equal(t, "further warnings", len(warnings), 0)
	}
}

// unlinked returns a handler's context, which must not lead to the framework's: a goroutine that kept it would read a later request's.
func unlinked(t *testing.T, r *http.Request) context.Context {
	if user := r.Context().Value("user"); user != nil {
		t.Errorf("the handler's context still reads the framework's, and has the user %v", user)
	}
	return r.Context()
}
