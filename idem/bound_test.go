package idem_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/observe"
)

func insert(ctx context.Context, tx *sql.Tx) (int, error) {
	_, err := tx.ExecContext(ctx, "INSERT INTO orders DEFAULT VALUES")
	return 0, err
}

func TestAfterCommitRunsOnceAndOnlyAfterItsCommit(t *testing.T) {
	type flow func(ctx context.Context, g *idem.Guard[*sql.Tx], notify func(context.Context), run int)
	for name, handle := range map[string]flow{
		"with the response": func(ctx context.Context, g *idem.Guard[*sql.Tx], notify func(context.Context), _ int) {
			must(insert(ctx, must(g.Tx(ctx))))
			idem.AfterCommit(ctx, notify)
		},
		"in a Step that fails at first": func(ctx context.Context, g *idem.Guard[*sql.Tx], notify func(context.Context), run int) {
			_, _ = idem.Step(ctx, g, "s", func(ctx context.Context, tx *sql.Tx) (int, error) {
				must(insert(ctx, tx))
				if idem.AfterCommit(ctx, notify); run == 1 {
					return 0, errors.New("no")
				}
				return 0, nil
			})
		},
		"after a Step, on every attempt": func(ctx context.Context, g *idem.Guard[*sql.Tx], notify func(context.Context), _ int) {
			must(idem.Step(ctx, g, "s", insert))
			idem.AfterCommit(ctx, notify)
		},
	} {
		t.Run(name, func(t *testing.T) {
			g, db := newGuard(t, idem.Config{})
			var seen []int
			run := 0
			h := g.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				run++
				handle(r.Context(), g, func(ctx context.Context) {
					if ctx.Err() != nil {
						t.Error("the function's context has ended")
					}
					seen = append(seen, countOrders(db))
				}, run)
				if run <= 3 {
					w.WriteHeader(http.StatusServiceUnavailable)
				}
			}))
			for range 5 {
				post(h, "k", "")
			}
			if !slices.Equal(seen, []int{1}) {
				t.Errorf("the notifications saw %v orders, want one that saw 1", seen)
			}
		})
	}
}

func TestAfterCommitNeverRunsForWritesThatWereUndone(t *testing.T) {
	g, db := newGuard(t, idem.Config{})
	must(db.Exec("PRAGMA foreign_keys = on; CREATE TABLE lines (order_id REFERENCES orders DEFERRABLE INITIALLY DEFERRED)"))
	notify := func(context.Context) { t.Error("it ran") }
	for key, end := range map[string]func(w http.ResponseWriter, tx *sql.Tx){
		"refusal":       func(w http.ResponseWriter, _ *sql.Tx) { w.WriteHeader(http.StatusBadRequest) },
		"failed commit": func(_ http.ResponseWriter, tx *sql.Tx) { must(tx.Exec("INSERT INTO lines VALUES (7)")) },
	} {
		var late context.Context
		post(g.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			late = r.Context()
			tx := must(g.Tx(late))
			idem.AfterCommit(late, notify)
			end(w, tx)
		})), key, "")
		idem.AfterCommit(late, notify)
	}
}

func TestAfterCommitRunsAtOnceWhereWritesCommitByThemselves(t *testing.T) {
	g, _ := newGuard(t, idem.Config{})
	atOnce := func(ctx context.Context, where string) {
		ran := false
		if idem.AfterCommit(ctx, func(context.Context) { ran = true }); !ran {
			t.Errorf("it waited %s", where)
		}
	}
	atOnce(t.Context(), "with no guard")
	var late context.Context
	must(idem.Do(t.Context(), g, "s", "k", 0, func(ctx context.Context, _ int) (int, error) {
		late = ctx
		atOnce(idem.Outside(ctx), "under Outside")
		return idem.Call(ctx, "c", func(ctx context.Context, _ string) (int, error) {
			atOnce(ctx, "in a Call")
			return 0, nil
		})
	}))
	atOnce(late, "after the request")
}

func TestCurrentGivesTheClientsOwnKey(t *testing.T) {
	g, _ := newGuard(t, idem.Config{PerRoute: true})
	h := g.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		info, ok := idem.Current(idem.Outside(r.Context()))
		if ok {
			must(idem.Step(r.Context(), g, "s", insert))
		}
		http.Error(w, fmt.Sprint(info, ok), http.StatusBadGateway)
	}))
	got := post(h, "k", "").Body.String() + post(h, "k", "").Body.String() + post(h, "", "").Body.String()
	if want := "{default k 1} true\n{default k 2} true\n{  0} false\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

// warned returns a config that collects its warnings.
func warned(config idem.Config) (idem.Config, *[]string) {
	var texts []string
	config.Observer = func(_ context.Context, e observe.Event) {
		if e.Kind == observe.Warning {
			texts = append(texts, e.Err.Error())
		}
	}
	return config, &texts
}

func wantWarnings(t *testing.T, got []string, want ...string) {
	t.Helper()
	if !slices.EqualFunc(got, want, strings.Contains) {
		t.Errorf("got the warnings %q, want %q", got, want)
	}
}

func TestAnUnprotectedRouteIsReportedOnce(t *testing.T) {
	for _, detached := range []bool{false, true} {
		config, warnings := warned(idem.Config{Detached: detached})
		g, _ := newGuard(t, config)
		mux := http.NewServeMux()
		mux.Handle("POST /users/{name}/pay", echo)
		mux.Handle("/", echo)
		mux.Handle("POST /refused", http.NotFoundHandler())
		mux.HandleFunc("POST /safe", func(_ http.ResponseWriter, r *http.Request) { must(g.Tx(r.Context())) })
		mux.HandleFunc("POST /step", func(_ http.ResponseWriter, r *http.Request) { must(idem.Step(r.Context(), g, "s", insert)) })
		post(g.Wrap(mux), "", "")
		for _, path := range []string{"/users/ada/pay", "/users/bob/pay", "/v1/cards/41", "/v1/cards/42", "/refused", "/safe", "/step"} {
			r := httptest.NewRequest(http.MethodPost, path, nil)
			r.Header.Set("Idempotency-Key", path)
			g.Wrap(mux).ServeHTTP(httptest.NewRecorder(), r)
		}
		if detached {
			wantWarnings(t, *warnings)
		} else {
			wantWarnings(t, *warnings, "POST /users/{name}/pay succeeded without", "POST /v1/cards/* succeeded without")
		}
	}
}

func TestAFailedScopeIsLoggedWithoutTheCredential(t *testing.T) {
	config, warnings := warned(idem.Config{Scope: func(r *http.Request) (string, error) {
		return "", fmt.Errorf("no user has the token %s", strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer "))
	}})
	g, _ := newGuard(t, config)
	for _, token := range []string{"secret-1", "secret-2"} {
		post(g.Wrap(forbidden(t)), "k", "", "Authorization", "Bearer "+token)
	}
	wantWarnings(t, *warnings, "no user has the token …")
}

func TestAHandlersOwnCommitIsLoggedWhateverItAnswers(t *testing.T) {
	config, warnings := warned(idem.Config{})
	g, _ := newGuard(t, config)
	post(g.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_ = must(g.Tx(r.Context())).Commit()
		w.WriteHeader(http.StatusInternalServerError)
	})), "k", "")
	wantWarnings(t, *warnings, "called Commit or Rollback")
}

func TestATimeoutAfterABoundWriteNamesAStatementWithoutTheContext(t *testing.T) {
	store, db := newStore()
	defer db.Close()
	bound := store.BoundDB()
	defer bound.Close()
	g := must(idem.New(store, idem.Config{Scope: idem.SingleCaller, Timeout: time.Second, Logger: slog.New(slog.DiscardHandler)}))
	_, err := idem.Do(t.Context(), g, "s", "k", 0, func(ctx context.Context, _ int) (int, error) {
		must(bound.ExecContext(ctx, "INSERT INTO orders DEFAULT VALUES"))
		<-ctx.Done()
		return 0, nil
	})
	if !errors.Is(err, idem.ErrTimeout) || !strings.Contains(err.Error(), "request's context") {
		t.Errorf("got %v", err)
	}
}
