package lifecycle

import (
	"context"
	"reflect"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/local"
)

type attemptKey struct{}

// outside is the value of attemptKey, in place of the attempt itself, under idem.Outside.
type outside struct{ *Attempt }

// For ginKey, which is gin.ContextKey, a *gin.Context gives itself. Before Gin 1.8 it has only earlyGinKey, for its request.
const (
	ginKey      = "_gin-gonic/gin/contextkey"
	earlyGinKey = 0
)

// request is an *http.Request, which this package does not import.
type request interface{ Context() context.Context }

// Unwrap returns the context of the request in a *gin.Context, which by default hides its values. Otherwise it returns nil.
func Unwrap(ctx context.Context) context.Context {
	if c := reflect.Indirect(reflect.ValueOf(ctx.Value(ginKey))); c.Kind() == reflect.Struct {
		return contextOf(c.FieldByName("Request"), ginKey)
	}
	return contextOf(reflect.ValueOf(ctx.Value(earlyGinKey)), earlyGinKey)
}

// contextOf returns the context of r, if r is a request and that does not lead back to it by key.
func contextOf(r reflect.Value, key any) context.Context {
	if r.Kind() == reflect.Pointer && !r.IsNil() {
		if r, ok := reflect.TypeAssert[request](r); ok && r.Context().Value(key) == nil {
			return r.Context()
		}
	}
	return nil
}

// enclosing returns what a new attempt with this context would be part of.
func enclosing(ctx context.Context) (a *Attempt, isOutside bool, p *Process) {
	switch v := ctx.Value(attemptKey{}).(type) {
	case *Attempt:
		return v, false, v.tx.process
	case outside:
		return v.Attempt, true, v.tx.process
	case *Process:
		return nil, false, v
	}
	if ctx = Unwrap(ctx); ctx != nil {
		return enclosing(ctx)
	}
	return nil, false, nil
}

func lookup(ctx context.Context) (a *Attempt, isOutside bool) {
	a, isOutside, _ = enclosing(ctx)
	return a, isOutside
}

// From returns the context's attempt, or nil.
func From(ctx context.Context) *Attempt {
	a, _ := lookup(ctx)
	return a
}

// On returns the context's attempt, which must be on the given store unless that is nil.
func On(ctx context.Context, keys backend.Keys) (*Attempt, error) {
	switch a := From(ctx); {
	case a == nil:
		return nil, errOutside
	case keys != nil && a.Engine.Keys != keys:
		a.mu.Lock()
		defer a.mu.Unlock()
		return nil, a.fail(Misuse("this guard is on another store than the request's guard; make both with one store"))
	default:
		return a, nil
	}
}

// Find returns the innermost of the context's attempts that is on the store, or nil, and whether Outside applies.
// A store that wraps another, and so has its local state, counts as that one.
func Find(ctx context.Context, keys backend.Keys) (a *Attempt, isOutside bool) {
	a, isOutside = lookup(ctx)
	for a != nil && a.Engine.Keys != keys && a.Engine.Local != local.Of(keys) {
		a, isOutside = a.tx.outer, isOutside || a.calledOutside
	}
	return a, isOutside && !a.killed()
}

// Outside is idem.Outside.
func Outside(ctx context.Context) context.Context {
	if a := From(ctx); a != nil {
		return context.WithValue(ctx, attemptKey{}, outside{a})
	}
	return ctx
}
