package idem

import (
	"context"

	"github.com/onceward/onceward/internal/lifecycle"
)

// Step runs fn in a transaction that also saves its result under name. A later
// attempt gets that result without running fn. A deadlock or a serialization
// failure runs fn again, so it must have no effect outside tx. The names
// "started" and "finished" are reserved, for Call too.
//
// The result goes through encoding/json on the first run too. An error is
// returned as it is, and not saved; later Steps and Calls then refuse, and so
// does the guard if the handler answers 2xx.
func Step[Tx, T any](ctx context.Context, g *Guard[Tx], name string, fn func(ctx context.Context, tx Tx) (T, error)) (T, error) {
	a, err := lifecycle.On(ctx, g.store)
	if err != nil {
		return *new(T), err
	}
	return lifecycle.Step(ctx, a, name, g.store.Tx, fn)
}

// Call runs fn, which acts on another system, and saves its result under name.
// A later attempt gets that result without running fn. No transaction or
// connection is held meanwhile.
//
// After a crash fn may run again, so send its key as the other system's
// idempotency key. It is a UUID, the same on every attempt of this request.
//
// An error means that the outcome is unknown: the attempt commits and stores
// nothing more. Return a definite answer, such as a declined card, as a value.
func Call[T any](ctx context.Context, name string, fn func(ctx context.Context, key string) (T, error)) (T, error) {
	a, err := lifecycle.On(ctx, nil)
	if err != nil {
		return *new(T), err
	}
	return lifecycle.Call(ctx, a, name, fn)
}

// Undo says how to take back what the running Step or Call does. Call it inside that
// function: it is saved with the result, and so only if the function succeeds.
//
// If the key then finishes with a failure, or an operator cancels it, its undos become
// jobs in that same commit. The janitor delivers them last first, each after the one
// before it has succeeded. A success drops them, and none runs while the key can be resumed.
func Undo(ctx context.Context, kind string, payload []byte) error {
	return lifecycle.Undo(ctx, kind, payload)
}
