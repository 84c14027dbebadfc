// Package binding is where a bound handle meets the request that a statement belongs to.
package binding

import (
	"context"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/lifecycle"
)

// Request is a guarded request, a Do or a Step, as a bound handle sees it. It is
// comparable, and safe for concurrent use.
type Request interface {
	// Hold returns the transaction that a statement runs in now, opening it if need be: the running
	// Step's, or else the one that commits with the response. A nil hold and nil error mean the plain
	// pool: in a Call, after the request has ended, or keyless and already streaming. It counts as a read only.
	Hold(ctx context.Context) (backend.Hold, error)
	// Wrote says that the hold has writes: they commit with a success, and a later Step or Call is ErrMisuse.
	// If only reads came before a Step or Call, the guard rolls that hold back, and a later Hold returns a new one.
	Wrote(hold backend.Hold)
	// Savepoint says that the application has begun a transaction. Call the result once, when that ends. Until
	// then a keyless answer is held back, and a rollback forgets the AfterCommit functions added meanwhile.
	Savepoint() (ended func(rolledBack bool))
	// Fail makes the request fail with err as an ErrMisuse, whatever the handler answers, and returns that error.
	Fail(err error) error
	// OnEnd registers f to run just before the guard commits or rolls back the hold, or at once if it
	// has. An error from f before a commit prevents it. f may call any method but Hold.
	OnEnd(hold backend.Hold, f func(commit bool) error)
}

// From returns the request that ctx belongs to, if that is guarded on the store,
// and whether idem.Outside was applied to ctx. With no guard, request is nil.
func From(ctx context.Context, store backend.Keys) (request Request, outside bool) {
	a, outside := lifecycle.Find(ctx, store)
	if a == nil {
		return nil, false
	}
	return lifecycle.Bound{Attempt: a}, outside
}
