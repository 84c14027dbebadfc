package idemtest_test

import (
	"cmp"
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"net/http"
	"sync"
	"testing"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/idemtest"
)

// mistake is an application that is wrong in one place, or else its corrected twin.
type mistake struct {
	name string
	// says holds parts of the failure: the boundary, the count and the remedy.
	says    []string
	config  func(wrong bool) idem.Config
	options []idemtest.Option
	// An application is either a function that runs under the guard, or a whole handler.
	do      func(ctx context.Context, s *shop, wrong bool) error
	handler func(s *shop, wrong bool) http.Handler
}

func pick[T any](wrong bool, ifWrong, ifRight T) T {
	if wrong {
		return ifWrong
	}
	return ifRight
}

func second[T any](_ T, err error) error { return err }

var gallery = []mistake{{
	name: "writes on the pool",
	says: []string{"cut before the commit of the answer", "rose by 2, not 1: by 1 up to the cut, and by 1 with the retry", "guard.Tx"},
	do: func(ctx context.Context, s *shop, wrong bool) error {
		if wrong {
			return s.insert(ctx, s.db, "tea")
		}
		return s.order(ctx)
	},
}, {
	name: "commits the guard's transaction",
	says: []string{"with no cut", "transaction_ended", "Never commit"},
	do: func(ctx context.Context, s *shop, wrong bool) error {
		err := s.order(ctx)
		if wrong {
			_ = must(s.guard.Tx(ctx)).Commit()
		}
		return err
	},
}, {
	name: "writes before a Step",
	says: []string{"with no cut", "move the writes into a Step"},
	do: func(ctx context.Context, s *shop, wrong bool) error {
		if wrong {
			return cmp.Or(s.order(ctx), second(s.step(ctx, "a")))
		}
		return cmp.Or(second(s.step(ctx, "a")), s.order(ctx))
	},
}, {
	name: "mails between two Steps",
	says: []string{`cut before the commit of Step "b"`, "rose by 4, not 3", `since the last boundary (after the commit of Step "a")`, "Stage a job"},
	do: func(ctx context.Context, s *shop, wrong bool) error {
		must(s.step(ctx, "a"))
		if wrong {
			s.mail()
			return second(s.step(ctx, "b"))
		}
		return cmp.Or(second(s.step(ctx, "b")), s.stageMail(ctx))
	},
}, {
	name: "mails inside a Step",
	says: []string{`cut before the commit of Step "a"`, "rose by 2, not 1", "Stage a job"},
	do: func(ctx context.Context, s *shop, wrong bool) error {
		return second(idem.Step(ctx, s.guard, "a", func(ctx context.Context, _ *sql.Tx) (bool, error) {
			if wrong {
				s.mail()
				return true, nil
			}
			return true, s.stageMail(ctx)
		}))
	},
}, {
	name: "trusts AfterCommit with a mail that must go",
	says: []string{"cut after the commit of the answer", "rose by 1, not 2", "AfterCommit", "Stage"},
	do: func(ctx context.Context, s *shop, wrong bool) error {
		if err := s.order(ctx); err != nil || !wrong {
			return cmp.Or(err, s.stageMail(ctx))
		}
		idem.AfterCommit(ctx, func(context.Context) { s.mail() })
		return nil
	},
}, {
	name: "ignores the key of a Call",
	says: []string{`cut after the function of Call "charged"`, "rose by 2, not 1", "Pass it the key"},
	do: func(ctx context.Context, s *shop, wrong bool) error {
		return second(idem.Call(ctx, "charged", func(_ context.Context, key string) (string, error) {
			return s.charge(pick(wrong, rand.Text(), key), "")
		}))
	},
}, {
	name: "gives a provider one key for all operations",
	says: []string{"a second operation", "by 0, where the first raised it by 1", "the key that Call passes"},
	do: func(ctx context.Context, s *shop, wrong bool) error {
		return second(idem.Call(ctx, "charged", func(_ context.Context, key string) (string, error) {
			return s.charge(pick(wrong, "ada", key), "")
		}))
	},
}, {
	name:   "calls a system that takes no key without AtMostOnce",
	says:   []string{`cut after the function of Call "mailed"`, "rose by 2, not 1", "AtMostOnce"},
	config: func(wrong bool) idem.Config { return idem.Config{AtMostOnce: !wrong} },
	do: func(ctx context.Context, s *shop, _ bool) error {
		return second(idem.Call(ctx, "mailed", func(context.Context, string) (bool, error) { s.mail(); return true, nil }))
	},
}, {
	name: "returns a declined card as an error",
	says: []string{"with no cut", "declined card, as a value"},
	do: func(ctx context.Context, s *shop, wrong bool) error {
		return second(idem.Call(ctx, "charged", func(_ context.Context, key string) (string, error) {
			must(s.charge(key, ""))
			return "declined", pick(wrong, errors.New("declined"), nil)
		}))
	},
}, {
	name: "draws an id outside a Step",
	says: []string{`cut after the function of Call "charged"`, "the retry got 500", "rose by 2 of 2", "random id"},
	do: func(ctx context.Context, s *shop, wrong bool) error {
		return s.pay(ctx, pick(wrong, rand.Text(), must(s.step(ctx, "a"))))
	},
}, {
	name: "names a Step anew on each attempt",
	says: []string{`cut after the commit of Step "a`, "rose by 2, not 1", "the same name"},
	do: func(ctx context.Context, s *shop, wrong bool) error {
		info, _ := idem.Current(ctx)
		return second(s.step(ctx, "a"+pick(wrong, rand.Text(), info.Key)))
	},
}, {
	name: "keeps a Step's finding in a variable",
	says: []string{`cut after the commit of Step "a"`, "rose by 0, not 1", "as its result"},
	do: func(ctx context.Context, s *shop, wrong bool) error {
		var found bool
		result, err := idem.Step(ctx, s.guard, "a", func(context.Context, *sql.Tx) (bool, error) { found = true; return true, nil })
		if err != nil || !pick(wrong, found, result) {
			return err
		}
		return s.order(ctx)
	},
}, {
	name: "checks outside a Step for what the Step writes",
	says: []string{`cut after the commit of Step "a"`, "already ordered", "into their Step"},
	do: func(ctx context.Context, s *shop, wrong bool) error {
		info, _ := idem.Current(ctx)
		isNew := func(row *sql.Row) error { return pick(row.Scan(new(int)) == nil, errors.New("already ordered"), nil) }
		const query = "SELECT 1 FROM orders WHERE item = $1"
		if err := isNew(s.db.QueryRowContext(ctx, query, info.Key)); wrong && err != nil {
			return err
		}
		return second(idem.Step(ctx, s.guard, "a", func(ctx context.Context, tx *sql.Tx) (bool, error) {
			return true, cmp.Or(isNew(tx.QueryRowContext(ctx, query, info.Key)), s.insert(ctx, tx, info.Key))
		}))
	},
}, {
	name: "mails outside a Step with NoStore",
	says: []string{"a duplicate of the finished operation", "from 1 to 2", "NoStore"},
	do: func(ctx context.Context, s *shop, wrong bool) error {
		if wrong {
			s.mail()
			return idem.NoStore(ctx)
		}
		return cmp.Or(idem.NoStore(ctx), s.stageMail(ctx))
	},
}, {
	name: "takes a scope that changes between retries",
	says: []string{"a new scope or key", "from 1 to 2", "Config.Scope"},
	config: func(wrong bool) idem.Config {
		return idem.Config{Scope: func(*http.Request) (string, error) { return pick(wrong, rand.Text(), "ada"), nil }}
	},
	do: func(ctx context.Context, s *shop, _ bool) error { return s.order(ctx) },
}, {
	name: "takes a fingerprint that changes between retries",
	says: []string{"its duplicate 422", "Config.Fingerprint"},
	config: func(wrong bool) idem.Config {
		return idem.Config{Fingerprint: func(*http.Request) ([]byte, error) { return []byte(pick(wrong, rand.Text(), "")), nil }}
	},
	do: func(ctx context.Context, s *shop, _ bool) error { return s.order(ctx) },
}, {
	name: "leaves a route unguarded",
	says: []string{"no guard took a key", "Guard.Wrap"},
	handler: func(s *shop, wrong bool) http.Handler {
		return pick(wrong, respond(func(ctx context.Context) error { return s.insert(ctx, s.db, "tea") }), s.serve(s.order))
	},
}, {
	name: "replaces the request's context",
	says: []string{"no guard took a key", "derive its context"},
	handler: func(s *shop, wrong bool) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			s.serve(s.order).ServeHTTP(w, r.WithContext(pick(wrong, context.Background(), context.WithoutCancel(r.Context()))))
		})
	},
}, {
	name: "bills in middleware outside the guard",
	says: []string{"a duplicate of the finished operation", "from 2 to 3", "outer middleware"},
	handler: func(s *shop, wrong bool) http.Handler {
		if !wrong {
			return s.serve(func(ctx context.Context) error { return cmp.Or(s.pay(ctx, ""), s.order(ctx)) })
		}
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			must(s.charge(rand.Text(), ""))
			s.serve(s.order).ServeHTTP(w, r)
		})
	},
}, {
	name: "mails outside the guard unless the key has run",
	says: []string{"with duplicates racing", "rose by 5, not 2", "Move it inside the guard"},
	handler: func(s *shop, wrong bool) http.Handler {
		if !wrong {
			return s.serve(func(ctx context.Context) error { return cmp.Or(s.order(ctx), s.stageMail(ctx)) })
		}
		var ended sync.Map
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			key, ran := r.Header.Get("Idempotency-Key"), false
			if _, seen := ended.Load(key); !seen {
				s.mail()
			}
			defer func() {
				if ran {
					ended.Store(key, nil)
				}
			}()
			s.serve(func(ctx context.Context) error { ran = true; return s.order(ctx) }).ServeHTTP(w, r)
		})
	},
}, {
	name:    "authenticates without idem.Resumed",
	says:    []string{`cut after the commit of Step "reserved"`, "got 401", "rose by 1 of 3", "idem.Resumed"},
	options: []idemtest.Option{idemtest.ByCompleter()},
	handler: func(s *shop, wrong bool) http.Handler { return authenticate(!wrong, s.serve(s.purchase)) },
}, {
	name:    "needs a header that is not saved",
	says:    []string{`cut after the commit of Step "reserved"`, "got 400", "Config.SaveHeaders"},
	options: []idemtest.Option{idemtest.ByCompleter()},
	config: func(wrong bool) idem.Config {
		return idem.Config{SaveHeaders: pick(wrong, nil, []string{"X-Currency"})}
	},
	handler: func(s *shop, _ bool) http.Handler {
		return s.guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("X-Currency") == "" {
				http.Error(w, "which currency?", http.StatusBadRequest)
				return
			}
			respond(s.purchase).ServeHTTP(w, r)
		}))
	},
}, {
	name:    "lets the completer in with no user",
	says:    []string{`cut after the commit of Step "a"`, "rose by 1, not 2", "idem.Resumed"},
	options: []idemtest.Option{idemtest.ByCompleter()},
	handler: func(s *shop, wrong bool) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			_, resumed := idem.Resumed(r.Context())
			user := pick(resumed && wrong, &shop{db: s.db, guard: s.guard}, s)
			s.serve(func(ctx context.Context) error { return cmp.Or(second(user.step(ctx, "a")), user.order(ctx)) }).ServeHTTP(w, r)
		})
	},
}, {
	name: "uses a name twice",
	says: []string{"with no cut", "is used twice"},
	do: func(ctx context.Context, s *shop, wrong bool) error {
		return cmp.Or(second(s.step(ctx, "a")), second(s.step(ctx, pick(wrong, "a", "b"))))
	},
}, {
	name: "calls Undo outside its Call",
	says: []string{"with no cut", "inside the function of a Step or Call"},
	do: func(ctx context.Context, s *shop, wrong bool) error {
		if wrong {
			return cmp.Or(s.pay(ctx, ""), idem.Undo(ctx, "refund", nil))
		}
		return s.book(ctx, nil)
	},
}, {
	name: "has no effect to count",
	says: []string{"raised the count by 0", "let effects count"},
	do: func(ctx context.Context, s *shop, wrong bool) error {
		if wrong {
			return nil
		}
		return s.order(ctx)
	},
}}

func TestEachMistakeFailsAndItsTwinPasses(t *testing.T) {
	t.Parallel()
	db := open(t, engines["postgres"](t))
	for _, m := range gallery {
		for _, wrong := range []bool{true, false} {
			t.Run(m.name+pick(wrong, "", ", corrected"), func(t *testing.T) {
				t.Parallel()
				var config idem.Config
				if m.config != nil {
					config = m.config(wrong)
				}
				s, v := newShop(db, config), &verdict{TB: t}
				h := s.serve(func(ctx context.Context) error { return m.do(ctx, s, wrong) })
				if m.handler != nil {
					h = m.handler(s, wrong)
				}
				idemtest.Check(v, h, newRequest, s.effects, m.options...)
				if t.Log(v.failure, v.log); wrong {
					expectWords(t, v.failure, m.says...)
				} else if v.failure != "" {
					t.Fail()
				}
			})
		}
	}
}
