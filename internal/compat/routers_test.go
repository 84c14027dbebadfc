package compat_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gin-gonic/gin"
	"github.com/go-chi/chi/v5"
	chimiddleware "github.com/go-chi/chi/v5/middleware"
	"github.com/jackc/pgx/v5"
	echo4 "github.com/labstack/echo/v4"
	echo4middleware "github.com/labstack/echo/v4/middleware"
	echo5 "github.com/labstack/echo/v5"
	echo5middleware "github.com/labstack/echo/v5/middleware"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/glue"
	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/janitor"
)

// exchange is a handler's view of any router.
type exchange struct {
	ctx  context.Context
	item string // The path's parameter.
	w    http.ResponseWriter
	json func(status int, value any) error
}

type endpoint func(exchange) error

// router serves an endpoint at /orders/{item}, behind the router's own recovery,
// and reports the endpoint's error in the router's own way.
type router func(guard *idem.Guard[pgx.Tx], e endpoint) http.Handler

var routers = map[string]router{
	"chi": func(guard *idem.Guard[pgx.Tx], e endpoint) http.Handler {
		r := chi.NewRouter()
		r.Use(chimiddleware.RequestLogger(silentChiLog{}))
		r.Use(chimiddleware.Recoverer, guard.Wrap)
		r.HandleFunc("/orders/{item}", func(w http.ResponseWriter, r *http.Request) {
			err := e(exchange{r.Context(), chi.URLParam(r, "item"), w, func(status int, value any) error {
				w.WriteHeader(status)
				return json.NewEncoder(w).Encode(value)
			}})
			if err != nil {
				http.Error(w, "failed", http.StatusInternalServerError)
			}
		})
		return r
	},
	"echo4": func(guard *idem.Guard[pgx.Tx], e endpoint) http.Handler {
		server := newEcho4(guard)
		server.Any("/orders/:item", func(c echo4.Context) error {
			return e(exchange{c.Request().Context(), c.Param("item"), c.Response(), c.JSON})
		})
		return server
	},
	"echo5": func(guard *idem.Guard[pgx.Tx], e endpoint) http.Handler {
		server := newEcho5(guard)
		server.Any("/orders/:item", func(c *echo5.Context) error {
			return e(exchange{c.Request().Context(), c.Param("item"), c.Response(), c.JSON})
		})
		return server
	},
	"gin": func(guard *idem.Guard[pgx.Tx], e endpoint) http.Handler {
		router := gin.New()
		router.Use(gin.Recovery(), glue.Gin[*gin.Context](guard))
		router.Any("/orders/:item", func(c *gin.Context) {
			err := e(exchange{c.Request.Context(), c.Param("item"), c.Writer, func(status int, value any) error {
				c.JSON(status, value)
				return nil
			}})
			if err != nil {
				_ = c.Error(err)
			}
		})
		return router
	},
}

func newEcho4(guard *idem.Guard[pgx.Tx]) *echo4.Echo {
	e := echo4.New()
	e.Logger.SetOutput(io.Discard)
	e.Use(echo4middleware.Recover())
	e.Use(glue.Echo(guard, echo4.WrapMiddleware, echo4.Context.Error)) // v4
	return e
}

func newEcho5(guard *idem.Guard[pgx.Tx]) *echo5.Echo {
	e := echo5.New()
	e.Logger = quiet
	e.Use(echo5middleware.Recover())
	e.Use(glue.Echo(guard, echo5.WrapMiddleware, e.HTTPErrorHandler)) // v5
	return e
}

type silentChiLog struct{}

func (l silentChiLog) NewLogEntry(*http.Request) chimiddleware.LogEntry { return l }
func (silentChiLog) Write(int, int, http.Header, time.Duration, any)    {}
func (silentChiLog) Panic(any, []byte)                                  {}

func eachRouter(t *testing.T, test func(t *testing.T, s *shop, route router)) {
	t.Parallel()
	for name, route := range routers {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, newShop(t), route)
		})
	}
}

var errOutOfStock = errors.New("out of stock")

func TestRoutersRunAHandlerOnce(t *testing.T) {
	eachRouter(t, func(t *testing.T, s *shop, route router) {
		var runs atomic.Int32
		guard := newGuard(t, s.store, idem.Config{RequireKey: true})
		app := serve(t, route(guard, func(x exchange) error {
			runs.Add(1)
			id := s.order(x.ctx, t, x.item)
			x.w.Header().Set("Location", fmt.Sprint("/orders/", id))
			switch x.item {
			case "bare":
				x.w.WriteHeader(http.StatusNoContent)
				return nil
			case "silent":
				return nil
			case "refused":
				return x.json(http.StatusPaymentRequired, id)
			default:
				return x.json(http.StatusCreated, id)
			}
		}))

		for item, status := range map[string]int{"book": 201, "bare": 204, "silent": 200, "refused": 402} {
			first := app.post(t, "/orders/"+item, item).want(t, status, false)
			again := app.post(t, "/orders/"+item, item).want(t, status, true)
			equal(t, "the replayed body", again.body, first.body)
			equal(t, "the replayed Location", again.Header.Get("Location"), first.Header.Get("Location"))
		}
		app.post(t, "/orders/pen", "book").want(t, http.StatusUnprocessableEntity, false)
		app.post(t, "/orders/pen", "").want(t, http.StatusBadRequest, false)
		app.post(t, "/nowhere", "lost").want(t, http.StatusNotFound, false)

		equal(t, "runs", runs.Load(), 4)
		for item, count := range map[string]int64{"book": 1, "bare": 1, "silent": 1, "refused": 0} {
			s.wantOrders(t, item, count)
		}
	})
}

func TestRoutersNeverCommitAFailure(t *testing.T) {
	failures := map[string]endpoint{
		"error":       func(exchange) error { return errOutOfStock },
		"panic":       func(exchange) error { panic(errOutOfStock) },
		"unencodable": func(x exchange) error { return x.json(http.StatusCreated, func() {}) },
		"error-after-success": func(x exchange) error {
			return errors.Join(x.json(http.StatusCreated, "half"), errOutOfStock)
		},
		"error-after-flush": func(x exchange) error {
			return errors.Join(http.NewResponseController(x.w).Flush(), errOutOfStock)
		},
		"panic-after-success": func(x exchange) error { panic(errors.Join(x.json(http.StatusCreated, "half"), errOutOfStock)) },
		"failed-commit": func(x exchange) error {
			_, _ = idem.Stage(x.ctx, "", nil) // A misuse, which dooms the request.
			return x.json(http.StatusCreated, "half")
		},
	}
	eachRouter(t, func(t *testing.T, s *shop, route router) {
		var healthy atomic.Bool
		app := serve(t, route(s.guard, func(x exchange) error {
			id := s.order(x.ctx, t, x.item)
			if healthy.Load() {
				return x.json(http.StatusCreated, id)
			}
			return failures[x.item](x)
		}))
		for item := range failures {
			t.Run(item, func(t *testing.T) {
				healthy.Store(false)
				for _, key := range []string{item, ""} {
					failed := app.post(t, "/orders/"+item, key).want(t, http.StatusInternalServerError, false)
					if strings.Contains(failed.body, "half") {
						t.Errorf("the client got the withheld response: %q", failed.body)
					}
				}
				s.wantOrders(t, item, 0)
				healthy.Store(true)
				app.post(t, "/orders/"+item, item).want(t, http.StatusCreated, false)
				s.wantOrders(t, item, 1)
			})
		}
	})
}

func TestRoutersStreamWhatHasNoKey(t *testing.T) {
	eachRouter(t, func(t *testing.T, s *shop, route router) {
		app := serve(t, route(s.guard, func(x exchange) error {
			if x.item == "socket" {
				conn, _, err := http.NewResponseController(x.w).Hijack()
				if err != nil {
					return err
				}
				fmt.Fprint(conn, "HTTP/1.1 202 Accepted\r\nConnection: close\r\n\r\n")
				return conn.Close()
			}
			fmt.Fprint(x.w, "tick")
			err := http.NewResponseController(x.w).Flush()
			<-x.ctx.Done()
			return err
		}))
		for _, method := range []string{http.MethodGet, http.MethodPost} {
			ctx, hangUp := context.WithTimeout(t.Context(), patience)
			r, err := http.NewRequestWithContext(ctx, method, app.URL+"/orders/feed", nil)
			check(t, err)
			res, err := app.Client().Do(r)
			check(t, err)
			first, err := io.ReadAll(io.LimitReader(res.Body, 4))
			hangUp()
			check(t, err)
			equal(t, "what came while the handler ran", string(first), "tick")
		}
		app.post(t, "/orders/socket", "").want(t, http.StatusAccepted, false)
	})
}

func TestRoutersServeTheCompleter(t *testing.T) {
	eachRouter(t, func(t *testing.T, s *shop, route router) {
		handler := route(newGuard(t, s.store, idem.Config{Lease: time.Second}), func(x exchange) error {
			id, err := idem.Step(x.ctx, s.guard, "ordered", func(ctx context.Context, _ pgx.Tx) (int64, error) {
				return s.order(ctx, t, x.item), nil
			})
			if _, resumed := idem.Resumed(x.ctx); err != nil || !resumed {
				x.w.WriteHeader(http.StatusInternalServerError) // In Gin, an error with no status may be a refusal.
				return errOutOfStock
			}
			return x.json(http.StatusCreated, id)
		})
		app := serve(t, handler)
		app.post(t, "/orders/book", "k").want(t, http.StatusInternalServerError, false)

		completed := make(chan struct{})
		runJanitor(t, s, janitor.Config{Handler: handler, PollInterval: 20 * time.Millisecond, Observer: func(_ context.Context, e observe.Event) {
			if e.Kind == observe.Completed {
				close(completed)
			}
		}})
		receive(t, "the completer", completed)
		app.post(t, "/orders/book", "k").want(t, http.StatusCreated, true)
		s.wantOrders(t, "book", 1)
	})
}

func runJanitor(t *testing.T, s *shop, config janitor.Config) {
	j := newJanitor(t, s, config)
	var running sync.WaitGroup
	running.Go(func() { j.Run(t.Context()) })
	t.Cleanup(running.Wait)
}

func newJanitor(t *testing.T, s *shop, config janitor.Config) *janitor.Janitor {
	config.Logger = quiet
	j, err := janitor.New(s.store, config)
	check(t, err)
	return j
}
