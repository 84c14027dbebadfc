package lifecycle

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/onceward/onceward/idem/backend"
)

// Bound is an attempt as a bound handle sees it. binding.Request documents its methods.
type Bound struct{ Attempt *Attempt }

// Hold returns the transaction that a statement runs in now, or nil for the plain pool.
func (b Bound) Hold(ctx context.Context) (hold backend.Hold, err error) {
	a := b.Attempt
	a.lock()
	defer a.mu.Unlock()
	switch {
	case a.killed():
		return nil, errKilled
	case a.steps.inTx && ctx.Value(stepKey{a}) != a.steps.running:
		// It may be another goroutine's, which the Step's retry would undo and a resumed run repeat.
		return nil, a.fail(Misuse("a statement came with the request's context while the Step " + a.steps.running +
			" was running; inside a Step use the context that it gives, and let other goroutines finish before it"))
	case a.steps.running != "" && a.tx.lent:
		return a.tx.hold, nil
	case a.closed && a.steps.running == "":
		return nil, awaitEnd(ctx, a)
	case a.steps.running != "", a.Task.Keyless() && !a.tx.lent && a.Task.HoldBack() != nil:
		return nil, nil //nolint:nilnil // The plain pool.
	case a.tx.lent:
		return a.tx.hold, a.usable()
	}
	err = a.lend(func(_ context.Context, lent backend.Hold) error {
		hold = lent
		return nil
	})
	return hold, err
}

// awaitEnd keeps a late goroutine off the plain pool until the attempt's commit, before which it would miss the handler's rows.
func awaitEnd(ctx context.Context, a *Attempt) (err error) {
	if a.after.settled {
		return nil
	}
	if a.ended == nil {
		a.ended = make(chan struct{})
	}
	ended := a.ended
	unlocked(a, func() {
		select {
		case <-ended:
		case <-ctx.Done():
			err = ctx.Err()
		case <-time.After(a.Engine.Timeout):
			err = errEnded
		}
	})
	return err
}

// Wrote says that the hold has writes.
func (b Bound) Wrote(hold backend.Hold) {
	a := b.Attempt
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.closed && hold == a.tx.hold && !a.steps.inTx {
		a.wrote, a.wroteBound = true, true
	}
}

// Savepoint notes a transaction of the application's, whose rollback forgets the AfterCommit functions added from now on.
func (b Bound) Savepoint() (ended func(rolledBack bool)) {
	a := b.Attempt
	a.mu.Lock()
	defer a.mu.Unlock()
	since := a.after.added
	a.savepoints++
	return func(rolledBack bool) {
		a.mu.Lock()
		defer a.mu.Unlock()
		if a.savepoints--; rolledBack {
			a.after.take(func(c callback) bool { return c.number >= since })
		}
	}
}

// Fail fails the request.
func (b Bound) Fail(err error) error {
	b.Attempt.mu.Lock()
	defer b.Attempt.mu.Unlock()
	return b.Attempt.fail(fmt.Errorf("%w: %w", ErrMisuse, err))
}

// OnEnd registers f to run before the hold ends.
func (b Bound) OnEnd(hold backend.Hold, f func(commit bool) error) {
	a := b.Attempt
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed || hold != a.tx.hold {
		unlocked(a, func() { _ = f(false) })
	} else {
		a.tx.onEnd = append(a.tx.onEnd, f)
	}
}

// Stream ends the transaction of a keyless request that has only read, so that its
// answer need not wait. If so, it calls release before a statement can open another.
func (b Bound) Stream(release func()) bool {
	a := b.Attempt
	a.lock()
	defer a.mu.Unlock()
	if a.closed || a.wrote || a.savepoints > 0 || len(a.after.waiting) > 0 || recall(a, false) != nil || a.wrote {
		return false
	}
	a.stopTimer()
	_ = a.tx.rollback()
	release()
	return true
}

// recall takes the open transaction back from bound handles. The attempt is
// locked, but not while it waits for their statements, which may have to report.
func recall(a *Attempt, commit bool) (err error) {
	if len(a.tx.onEnd) == 0 {
		return nil
	}
	done := make(chan struct{})
	a.recalled = done
	for len(a.tx.onEnd) > 0 {
		f := a.tx.onEnd[0]
		a.tx.onEnd = a.tx.onEnd[1:]
		unlocked(a, func() { err = cmp.Or(err, f(commit && err == nil)) })
	}
	a.recalled = nil
	close(done)
	if !commit {
		return nil
	}
	return err
}
