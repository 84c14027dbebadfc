package compat_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/gin-gonic/gin"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/glue"
	"github.com/onceward/onceward/idem/observe"
)

// mount serves an endpoint at /orders/{item}, under a new guard.
type mount func(*testing.T, idem.Config, endpoint) http.Handler

func (d *database) onServeMux(t *testing.T, config idem.Config, e endpoint) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("POST /orders/{item}", d.wrap(t, config, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		err := e(exchange{r.Context(), r.PathValue("item"), w, func(status int, _ any) error {
			w.WriteHeader(status)
			return nil
		}})
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		}
	})))
	return mux
}

func TestLibrariesOnABoundDB(t *testing.T) {
	eachDatabase(t, func(t *testing.T, d *database) {
		for name, library := range libraries {
			t.Run(name, func(t *testing.T) { keepsInvariants(t, d, library(t, d), d.onServeMux) })
		}
	}, "pgx", "postgres", "mysql", "sqlite")
}

func TestLibrariesOnABoundPool(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	d := s.database(t)
	for name, library := range poolLibraries {
		t.Run(name, func(t *testing.T) { keepsInvariants(t, d, library(s.store), d.onServeMux) })
	}
}

func TestRoutersWithABoundHandle(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	d := s.database(t)
	for name, library := range map[string]string{"chi": "sqlx", "echo4": "bun", "echo5": "ent", "gin": "gorm"} {
		t.Run(name, func(t *testing.T) {
			keepsInvariants(t, d, libraries[library](t, d), func(t *testing.T, config idem.Config, e endpoint) http.Handler {
				return routers[name](newGuard(t, s.store, config), e)
			})
		})
	}
	for _, fallback := range []bool{false, true} {
		t.Run(fmt.Sprint("gin's own context, ContextWithFallback ", fallback), func(t *testing.T) {
			keepsInvariants(t, d, libraries["gorm"](t, d), func(t *testing.T, config idem.Config, e endpoint) http.Handler {
				router := gin.New()
				router.ContextWithFallback = fallback
				router.POST("/orders/:item", glue.Gin[*gin.Context](newGuard(t, s.store, config)), func(c *gin.Context) {
					err := e(exchange{c, c.Param("item"), c.Writer, func(status int, value any) error {
						c.JSON(status, value)
						return nil
					}})
					if err != nil {
						_ = c.Error(err)
					}
				})
				return router
			})
		})
	}
}

// trial is a repository under a router, on a table that starts empty.
type trial struct {
	*database
	repository
	mount mount
	log   journal
}

func (tr *trial) serve(t *testing.T, e endpoint) site {
	return serve(t, tr.mount(t, tr.log.config(), func(x exchange) error {
		err := e(x)
		if err != nil && !errors.Is(err, errOutOfStock) {
			t.Errorf("the handler failed: %v", err)
		}
		return err
	}))
}

var keys atomic.Int64

func newKey() string { return fmt.Sprint("key-", keys.Add(1)) }

func succeed(context.Context) error { return nil }

func keepsInvariants(t *testing.T, d *database, r repository, m mount) {
	for name, test := range map[string]func(*testing.T, *trial){
		"one effect after a failure and a retry":    oneEffect,
		"a refusal keeps only what went outside":    refusalRollsBack,
		"one notification, after the commit":        notifiesAfterCommit,
		"with no key, it reads and then it streams": readsThenStreams,
	} {
		t.Run(name, func(t *testing.T) {
			_, err := d.plain.ExecContext(t.Context(), "DELETE FROM orders")
			check(t, err)
			test(t, &trial{database: d, repository: r, mount: m})
		})
	}
}

func oneEffect(t *testing.T, tr *trial) {
	var healthy atomic.Bool
	app := tr.serve(t, func(x exchange) error {
		if err := errors.Join(tr.add(x.ctx, "alone"), tr.addThen(x.ctx, "committed", succeed)); err != nil {
			return err
		}
		if err := tr.addThen(x.ctx, "undone", func(context.Context) error { return errOutOfStock }); !errors.Is(err, errOutOfStock) {
			return errors.Join(errors.New("the transaction did not fail with its own error"), err)
		}
		for item, want := range map[string]int64{"alone": 1, "committed": 1, "undone": 0} {
			got, err := tr.count(x.ctx, item)
			if err != nil {
				return err
			}
			equal(t, "orders of "+item+" that the handler sees", got, want)
		}
		if !healthy.Load() {
			return errOutOfStock
		}
		return x.json(http.StatusCreated, "done")
	})
	key := newKey()
	app.post(t, "/orders/book", key).want(t, http.StatusInternalServerError, false)
	tr.wantOrders(t, "alone", 0)
	tr.wantOrders(t, "committed", 0)
	healthy.Store(true)
	app.post(t, "/orders/book", key).want(t, http.StatusCreated, false)
	app.post(t, "/orders/book", key).want(t, http.StatusCreated, true)
	tr.wantOrders(t, "alone", 1)
	tr.wantOrders(t, "committed", 1)
	tr.wantOrders(t, "undone", 0)
	equal(t, "warnings of an unprotected route", tr.log.count(observe.Warning, "repeat its effects"), 0)

	check(t, tr.addThen(t.Context(), "with no request", succeed))
	tr.wantOrders(t, "with no request", 1)
}

func refusalRollsBack(t *testing.T, tr *trial) {
	app := tr.serve(t, func(x exchange) error {
		ctx := x.ctx
		if err := tr.add(idem.Outside(ctx), "failed login"); err != nil {
			return err
		}
		if err := tr.addThen(ctx, x.item, succeed); err != nil {
			return err
		}
		return x.json(http.StatusPaymentRequired, "declined")
	})
	for _, key := range []string{newKey(), newKey(), ""} {
		app.post(t, "/orders/book", key).want(t, http.StatusPaymentRequired, false)
	}
	tr.wantOrders(t, "book", 0)
	tr.wantOrders(t, "failed login", 3)
	equal(t, "warnings", tr.log.count(observe.Warning, ""), 1)
	equal(t, "warnings that name the remedy", tr.log.count(observe.Warning, "idem.Outside"), 1)
}

func notifiesAfterCommit(t *testing.T, tr *trial) {
	var tries, notified, notifiedOfUndone atomic.Int32
	app := tr.serve(t, func(x exchange) error {
		ctx := x.ctx
		notify := func(ctx context.Context) {
			notified.Add(1)
			if n, err := tr.count(ctx, "book"); n != 1 || err != nil {
				t.Errorf("the notification found %d committed orders: %v", n, err)
			}
		}
		if err := tr.addThen(ctx, "book", succeed); err != nil {
			return err
		}
		idem.AfterCommit(ctx, notify)
		err := tr.addThen(ctx, "undone", func(ctx context.Context) error {
			idem.AfterCommit(ctx, func(context.Context) { notifiedOfUndone.Add(1) })
			return errOutOfStock
		})
		if tries.Add(1) <= 3 || !errors.Is(err, errOutOfStock) {
			return err
		}
		return x.json(http.StatusCreated, "done")
	})
	key := newKey()
	for range 3 {
		app.post(t, "/orders/book", key).want(t, http.StatusInternalServerError, false)
	}
	equal(t, "notifications after three failures", notified.Load(), 0)
	app.post(t, "/orders/book", key).want(t, http.StatusCreated, false)
	app.post(t, "/orders/book", key).want(t, http.StatusCreated, true)
	equal(t, "notifications", notified.Load(), 1)
	equal(t, "notifications of what was rolled back", notifiedOfUndone.Load(), 0)
	tr.wantOrders(t, "book", 1)
}

func readsThenStreams(t *testing.T, tr *trial) {
	check(t, tr.add(t.Context(), "book"))
	between := newGate()
	defer between.open()
	app := tr.serve(t, func(x exchange) error {
		for range 2 {
			n, err := tr.count(x.ctx, "book")
			if err != nil {
				return err
			}
			fmt.Fprint(x.w, n)
			if err := http.NewResponseController(x.w).Flush(); err != nil {
				return err
			}
			between.wait(t)
		}
		return nil
	})
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	res, err := app.Client().Do(newPost(ctx, app.URL+"/orders/feed", ""))
	check(t, err)
	defer res.Body.Close()
	var got strings.Builder
	_, err = io.CopyN(&got, res.Body, 1)
	check(t, err)
	check(t, tr.add(t.Context(), "book")) // On SQLite, this would wait for a transaction that the stream had kept.
	between.open()
	_, err = io.Copy(&got, res.Body)
	check(t, err)
	equal(t, "the counts in the stream", got.String(), "12")
}
