package idemtest_test

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"golang.org/x/sync/errgroup"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/idemtest"
	"github.com/onceward/onceward/idem/keyring"
	"github.com/onceward/onceward/pgstore"
)

func keyInBody(r *http.Request) (string, error) {
	body, err := io.ReadAll(r.Body)
	return string(body), err
}

// The checks of one engine run in parallel on one store.
func TestARightHandlerPassesOnEveryStoreAndSetting(t *testing.T) {
	onEachEngine(t, func(t *testing.T, url string) {
		db := open(t, url)
		for name, c := range map[string]struct {
			config     idem.Config
			boundaries int
		}{
			"plain":        {idem.Config{}, 10},
			"Detached":     {idem.Config{Detached: true}, 12},
			"AtMostOnce":   {idem.Config{AtMostOnce: true}, 12},
			"Key":          {idem.Config{Key: keyInBody, PerRoute: true}, 10},
			"Wait, sealed": {idem.Config{Wait: time.Minute, Keyring: must(keyring.New(keyring.Key{ID: "k", Secret: []byte(rand.Text() + rand.Text())[:32]}))}, 10},
		} {
			for finisher, options := range map[string][]idemtest.Option{"client": nil, "completer": {idemtest.ByCompleter()}} {
				t.Run(name+"/"+finisher, func(t *testing.T) {
					t.Parallel()
					s, mux := newShop(db, c.config), http.NewServeMux()
					mux.Handle("POST /orders", s.serve(s.purchase))
					expectPass(t, authenticate(true, mux), s.effects, 3, c.boundaries, options...)
				})
			}
		}
	})
}

func TestOnPgxAWriteOnThePoolFailsAndOneInTheTransactionPasses(t *testing.T) {
	t.Parallel()
	url := engines["postgres"](t)
	s := newShop(open(t, url), idem.Config{})
	pool := must(pgxpool.New(t.Context(), url))
	defer pool.Close()
	guard := must(idem.New(pgstore.New(pool), idem.Config{Scope: idem.SingleCaller}))
	const insert = "INSERT INTO orders VALUES ($1, 'tea')"

	expectPass(t, guard.Wrap(respond(func(ctx context.Context) error {
		_, err := idem.Step(ctx, guard, "a", func(ctx context.Context, tx pgx.Tx) (bool, error) {
			return true, second(tx.Exec(ctx, insert, s.name))
		})
		return cmp.Or(err, s.pay(ctx, ""), second(must(guard.Tx(ctx)).Exec(ctx, insert, s.name)))
	})), s.effects, 3, 10, idemtest.ByCompleter())

	v := &verdict{TB: t}
	idemtest.Check(v, guard.Wrap(respond(func(ctx context.Context) error { return second(pool.Exec(ctx, insert, s.name)) })), newRequest, s.effects)
	expectWords(t, v.failure, "cut before the commit of the answer", "rose by 2, not 1")
	if n := pool.Stat().AcquiredConns(); n != 0 {
		t.Errorf("the cuts left %d connections in use", n)
	}
}

func TestRightHandlersOfOtherShapesPass(t *testing.T) {
	t.Parallel()
	db := open(t, engines["postgres"](t))
	var account sync.Mutex
	for name, c := range map[string]struct {
		handler           func(*shop) http.Handler
		count, boundaries int
	}{
		"under TimeoutHandler": {func(s *shop) http.Handler { return http.TimeoutHandler(s.serve(s.purchase), time.Hour, "") }, 3, 10},
		"holding a mutex": {func(s *shop) http.Handler {
			return s.serve(func(ctx context.Context) error {
				account.Lock()
				defer account.Unlock()
				return s.purchase(ctx)
			})
		}, 3, 10},
		"mailing an alert when it recovers or fails": {func(s *shop) http.Handler {
			return s.serve(func(ctx context.Context) error {
				defer func() {
					if recover() != nil {
						s.mail()
					}
				}()
				err := s.purchase(ctx)
				if err != nil {
					s.mail()
				}
				return err
			})
		}, 3, 10},
		"in another goroutine": {func(s *shop) http.Handler {
			return s.serve(func(ctx context.Context) error {
				var group errgroup.Group
				group.Go(func() error { return s.purchase(ctx) })
				return group.Wait()
			})
		}, 3, 10},
		"with a Do inside its transaction, which it commits if it is cut": {func(s *shop) http.Handler {
			return s.serve(func(ctx context.Context) error {
				tx, returned := must(s.guard.Tx(ctx)), false
				defer func() {
					if !returned {
						_ = tx.Commit()
					}
				}()
				info, _ := idem.Current(ctx)
				err := cmp.Or(s.order(ctx), second(idem.Do(ctx, s.guard, "inner", info.Key, 0,
					func(ctx context.Context, _ int) (int, error) { return 0, s.purchase(ctx) })))
				returned = true
				return err
			})
		}, 4, 12},
		"waiting for a goroutine that the cut ends": {func(s *shop) http.Handler {
			return s.serve(func(ctx context.Context) error {
				done := make(chan error)
				go func() { done <- second(s.step(ctx, "a")) }()
				select {
				case err := <-done:
					return err
				case <-t.Context().Done():
					return nil
				}
			})
		}, 1, 4},
		"with a secret answer that is made anew": {func(s *shop) http.Handler {
			return s.serve(func(ctx context.Context) error { return cmp.Or(idem.NoStore(ctx), second(s.step(ctx, "a"))) })
		}, 1, 4},
		"with a secret answer": {func(s *shop) http.Handler {
			return s.serve(func(ctx context.Context) error { return cmp.Or(idem.NoStore(ctx), s.order(ctx)) })
		}, 1, 2},
		"with a request's id around its answer": {func(s *shop) http.Handler {
			return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				s.serve(s.order).ServeHTTP(w, r)
				fmt.Fprint(w, rand.Text())
			})
		}, 1, 2},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newShop(db, idem.Config{})
			expectPass(t, c.handler(s), s.effects, c.count, c.boundaries)
		})
	}
}

func TestAKeyThatOperationsShareIsNamed(t *testing.T) {
	t.Parallel()
	s, v := newShop(open(t, engines["sqlite"](t)), idem.Config{Key: func(*http.Request) (string, error) { return "evt_1", nil }}), &verdict{TB: t}
	idemtest.Check(v, s.serve(s.order), newRequest, s.effects)
	expectWords(t, v.failure, "a second operation", "its own key", "Config.Key")
}

func TestAPanicFailsTheCheckAndNotTheProcess(t *testing.T) {
	t.Parallel()
	v := &verdict{TB: t}
	idemtest.Check(v, respond(func(context.Context) error { panic("no tea") }), newRequest, func() int64 { return 0 })
	expectWords(t, v.failure, "panic: no tea", "check_test.go")
}

func TestCheckFuncJudgesAFunction(t *testing.T) {
	t.Parallel()
	db := open(t, engines["sqlite"](t))
	consume := func(ctx context.Context, s *shop, key, input string) (string, error) {
		return idem.Do(ctx, s.guard, "queue", key, input, func(ctx context.Context, _ string) (string, error) { return rand.Text(), s.purchase(ctx) })
	}
	right := func(ctx context.Context, s *shop, key string) (string, error) { return consume(ctx, s, key, "tea") }
	for name, c := range map[string]struct {
		config idem.Config
		do     func(ctx context.Context, s *shop, key string) (string, error)
		says   string
	}{
		"right":      {do: right, says: "rose by 3 for each operation, cut at each of 10 boundaries"},
		"AtMostOnce": {idem.Config{AtMostOnce: true}, right, "rose by 3 for each operation, cut at each of 12 boundaries"},
		"mails after Do": {says: "from 4 to 5", do: func(ctx context.Context, s *shop, key string) (string, error) {
			defer s.mail()
			return right(ctx, s, key)
		}},
		"has an input that changes": {says: idem.ErrMismatch.Error(), do: func(ctx context.Context, s *shop, key string) (string, error) {
			return consume(ctx, s, key, rand.Text())
		}},
		"makes its value after Do": {says: "Make the answer inside the guard", do: func(ctx context.Context, s *shop, key string) (string, error) {
			return rand.Text(), second(right(ctx, s, key))
		}},
		"drops its context": {says: "no guard took a key", do: func(_ context.Context, s *shop, key string) (string, error) {
			return right(context.Background(), s, key)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			s, v := newShop(db, c.config), &verdict{TB: t}
			idemtest.CheckFunc(v, func(ctx context.Context, key string) (string, error) { return c.do(ctx, s, key) }, s.effects)
			expectWords(t, v.log+v.failure, c.says)
		})
	}
}
