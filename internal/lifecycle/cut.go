package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync/atomic"

	"github.com/onceward/onceward/idem/backend"
)

var errKilled = errors.New("idem: a test has cut this request off, as a crash would")

// Process stands for the process that serves one request, so that a test can kill it. It travels
// in the context, under a key that only this package can name, so no client can send one.
// In production there is none, and a nil Process does nothing.
type Process struct {
	// Began is told of each attempt.
	Began func(*Engine, *Task)
	// Reached is told of each boundary, and reports whether the process dies there.
	Reached func(Boundary) (kill bool)

	killed atomic.Bool
	cause  atomic.Pointer[error]
	cancel context.CancelCauseFunc
}

// Boundary is a moment at which what a crash leaves changes.
type Boundary struct {
	Name string
	// Called says that a Call's function has just returned.
	Called bool
}

// Context returns a context whose attempts belong to the process. It ends once they are dead.
func (p *Process) Context(ctx context.Context) (context.Context, context.CancelFunc) {
	// Under the attempt's key, it is found by a lookup that every attempt makes anyway.
	ctx, p.cancel = context.WithCancelCause(context.WithValue(ctx, attemptKey{}, p))
	return ctx, func() { p.cancel(nil) }
}

// Killed reports whether the process has died.
func (p *Process) Killed() bool { return p != nil && p.killed.Load() }

// Cause returns the first error that an attempt ended with, which its answer may hide.
func (p *Process) Cause() error {
	if cause := p.cause.Load(); cause != nil {
		return *cause
	}
	return nil
}

// killed reports whether the attempt, which may be nil, is of a process that has died.
func (a *Attempt) killed() bool { return a != nil && a.tx.process.Killed() }

func (p *Process) begin(t *transaction) {
	if p != nil {
		p.endIfKilled(t)
		p.Began(t.engine, t.task)
	}
}

func (p *Process) settle(t *transaction, cause error) {
	if p.endIfKilled(t); p != nil && cause != nil {
		p.cause.CompareAndSwap(nil, new(cause))
	}
}

// atCommit is the boundary before or after the commit of row.
func (p *Process) atCommit(t *transaction, when string, row *backend.Row) {
	if p == nil {
		return
	}
	what := "that leaves the key unfinished"
	switch s := &From(t.ctx).steps; {
	case t.task.Keyless(), row != nil && row.State == backend.Finished:
		what = "of the answer"
	case row == nil || !Leased(row):
	case s.running == "":
		what = "that takes the lease"
	case s.inTx:
		what = fmt.Sprintf("of Step %q", s.running)
	case row.RecoveryPoint == s.running:
		what = fmt.Sprintf("of the result of Call %q", s.running)
	default:
		what = fmt.Sprintf("that begins Call %q", s.running)
	}
	p.reach(t, Boundary{Name: when + " the commit " + what})
}

// atCall is the boundary before or after a Call's function.
func (p *Process) atCall(t *transaction, when, name string) {
	if p != nil {
		p.reach(t, Boundary{Name: fmt.Sprintf("%s the function of Call %q", when, name), Called: when == "after"})
	}
}

func (p *Process) reach(t *transaction, b Boundary) {
	if !p.Killed() && p.Reached(b) {
		p.killed.Store(true)
	}
	p.endIfKilled(t)
}

// endIfKilled does for t, which no bound handle may be using, and for its callers what a database does for
// a dead client. It then ends the goroutine, which unlike a panic cannot be recovered. Deferred
// functions run and free the application's own locks, but by then they have no transaction to reach.
func (p *Process) endIfKilled(t *transaction) {
	if !p.Killed() {
		return
	}
	disconnect(t)
	for a := t.outer; a != nil; a = a.tx.outer {
		if a.lock(); !a.closed {
			_ = recall(a, false)
			disconnect(&a.tx)
		}
		a.mu.Unlock()
	}
	p.cancel(errKilled)
	runtime.Goexit()
}

// disconnect rolls back, and leaves the lease in the row, where it is no longer renewed.
func disconnect(t *transaction) {
	_ = t.rollback()
	if t.lease != nil {
		t.lease.follow(0)
		t.lease.stop()
	}
	t.cancel(errKilled)
}
