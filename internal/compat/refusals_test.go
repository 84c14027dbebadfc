package compat_test

import (
	"context"
	"fmt"
	"net/http"
	"testing"

	"connectrpc.com/connect"
	"github.com/gin-gonic/gin"
	"github.com/jackc/pgx/v5"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/glue"
	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/janitor"
)

func (s *shop) reserve(ctx context.Context) error {
	_, err := idem.Step(ctx, s.guard, "reserved", func(context.Context, pgx.Tx) (bool, error) { return true, nil })
	return err
}

func (s *shop) wantState(t *testing.T, key string, want backend.State) {
	t.Helper()
	row, err := s.store.Read(t.Context(), backend.ID{Scope: "default", Key: key})
	check(t, err)
	equal(t, "the state of "+key, row.State, want)
}

func TestAnRPCRefusalAfterAStepIsNotLeftToTheCompleter(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	for shape, method := range rpcMethods {
		app := serveHTTP2(t, glue.RPC(s.guard, method.handler(func(ctx context.Context, name string) (string, error) {
			var code connect.Code
			check(t, code.UnmarshalText([]byte(name)))
			check(t, s.reserve(ctx))
			return "", connect.NewError(code, errOutOfStock)
		})))
		for name, protocol := range protocols {
			for code, want := range map[connect.Code]backend.State{
				connect.CodePermissionDenied: backend.Stuck, connect.CodeUnauthenticated: backend.Stuck, connect.CodeResourceExhausted: backend.Stuck,
				connect.CodeAborted: backend.Stuck, connect.CodeUnavailable: backend.Running, connect.CodeNotFound: backend.Finished,
			} {
				key := fmt.Sprint(shape, "-", name, "-", code)
				_, err := method.send(t, app, key, code.String(), protocol)
				equal(t, "the code", connect.CodeOf(err), code)
				s.wantState(t, key, want)
			}
		}
	}
}

func TestAnRPCCodeThatTheCompleterGetsIsNotFinal(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	for shape, method := range rpcMethods {
		var signed bool
		h := glue.RPC(s.guard, method.handler(func(ctx context.Context, _ string) (string, error) {
			check(t, s.reserve(ctx))
			if _, resumed := idem.Resumed(ctx); resumed {
				return "", connect.NewError(connect.CodeInvalidArgument, errOutOfStock)
			} else if !signed {
				return "", connect.NewError(connect.CodeUnavailable, errOutOfStock)
			}
			return "paid", nil
		}))
		app := serveHTTP2(t, h)
		_, err := method.send(t, app, shape, "book", connect.WithGRPC())
		equal(t, "the code", connect.CodeOf(err), connect.CodeUnavailable)

		_, err = s.pool.Exec(t.Context(), "UPDATE idempotency_keys SET next_attempt_at = created_at WHERE state = 'running'")
		check(t, err)
		ctx, stop := context.WithTimeout(t.Context(), patience)
		j, err := janitor.New(s.store, janitor.Config{Handler: h, MaxAttempts: 1, Logger: quiet, Observer: func(_ context.Context, e observe.Event) {
			if e.Key != "" {
				stop()
			}
		}})
		check(t, err)
		j.Run(ctx)
		stop()

		signed = true
		got, err := method.send(t, app, shape, "book", connect.WithGRPC())
		check(t, err)
		equal(t, "the retry's answer", got, "paid")
	}
}

func TestAGinErrorThatOuterMiddlewareRendersIsNotLeftToTheCompleter(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	router := gin.New()
	router.Use(func(c *gin.Context) {
		if c.Next(); c.Request.URL.Path == "/refused" {
			c.String(http.StatusForbidden, "frozen")
		}
	}, glue.Gin[*gin.Context](s.guard))
	router.POST("/:how", func(c *gin.Context) {
		check(t, s.reserve(c.Request.Context()))
		if _ = c.Error(errOutOfStock); c.Param("how") == "failed" {
			c.Status(http.StatusBadGateway)
		}
	})
	app := serve(t, router)
	app.post(t, "/refused", "a").want(t, http.StatusForbidden, false)
	s.wantState(t, "a", backend.Stuck)
	app.post(t, "/failed", "b").want(t, http.StatusBadGateway, false)
	s.wantState(t, "b", backend.Running)
}
