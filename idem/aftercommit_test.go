package idem_test

import (
	"context"
	"database/sql"
	"errors"
	"log/slog"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/internal/testrig/testhttp"
)

// committing lists the ways in which a handler writes an order, and then calls register.
var committing = map[string]func(ctx context.Context, g *idem.Guard[*sql.Tx], register func(context.Context)){
	"with the response": func(ctx context.Context, g *idem.Guard[*sql.Tx], register func(context.Context)) {
		must(insert(ctx, must(g.Tx(ctx))))
		register(ctx)
	},
	"in a Step": func(ctx context.Context, g *idem.Guard[*sql.Tx], register func(context.Context)) {
		must(idem.Step(ctx, g, "order", func(ctx context.Context, tx *sql.Tx) (int, error) {
			register(ctx)
			return insert(ctx, tx)
		}))
	},
}

func TestAPanicAfterTheCommitHarmsNeitherTheAnswerNorTheNextFunction(t *testing.T) {
	for name, commit := range committing {
		t.Run(name, func(t *testing.T) {
			var log strings.Builder
			g, db := newGuard(t, idem.Config{Logger: slog.New(slog.NewTextHandler(&log, nil))})
			mails := 0
			h := g.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				commit(r.Context(), g, func(ctx context.Context) {
					idem.AfterCommit(ctx, func(context.Context) { panic("card 4242") })
					idem.AfterCommit(ctx, func(context.Context) { mails++ })
				})
				w.WriteHeader(http.StatusCreated)
			}))
			testhttp.Want(t, post(h, "k", ""), http.StatusCreated, false)
			testhttp.Want(t, post(h, "k", ""), http.StatusCreated, true)
			if orders := countOrders(db); orders != 1 || mails != 1 {
				t.Errorf("%d orders and %d mails", orders, mails)
			}
			if got := log.String(); !strings.Contains(got, "aftercommit_test.go:") || strings.Contains(got, "card") {
				t.Errorf("the log must say where the panic was, and not its value: %s", got)
			}
		})
	}
}

func TestAFunctionThatWaitsAfterTheCommitIsStoppedByTimeout(t *testing.T) {
	g, db := newGuard(t, idem.Config{Timeout: 500 * time.Millisecond})
	var quick, waiting context.Context
	h := g.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		committing["with the response"](r.Context(), g, func(ctx context.Context) {
			idem.AfterCommit(ctx, func(ctx context.Context) { quick = ctx }) //nolint:fatcontext // It is kept as a goroutine would keep it.
			idem.AfterCommit(ctx, func(ctx context.Context) {
				waiting = ctx //nolint:fatcontext // The same.
				select {
				case <-ctx.Done():
				case <-time.After(30 * time.Second):
				}
			})
		})
		w.WriteHeader(http.StatusCreated)
	}))
	testhttp.Want(t, post(h, "k", ""), http.StatusCreated, false)
	if cause := context.Cause(waiting); !errors.Is(cause, idem.ErrTimeout) || countOrders(db) != 1 {
		t.Errorf("the context ended with %v, and there are %d orders", cause, countOrders(db))
	}
	if quick.Err() != nil {
		t.Error("a function that returned in time lost its context, which a goroutine that it started may need")
	}
}
