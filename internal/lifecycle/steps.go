package lifecycle

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/callkey"
	"github.com/onceward/onceward/internal/keyheader"
	"github.com/onceward/onceward/internal/record"
)

// steps is an attempt's way through its Steps and Calls.
type steps struct {
	saved   record.Steps
	visited map[string]bool
	// undos holds those of the running Step or Call. If there are any, they take at least undoBytes.
	undos     []record.Undo
	undoBytes int64
	// running names the Step or Call that is running, which busy counts.
	running string
	// calling names the Call whose function is running. It is read without the lock.
	calling atomic.Pointer[string]
	// inTx says that a Step has its transaction.
	inTx       bool
	busy       sync.WaitGroup
	err        error
	callFailed bool
	advanced   bool
}

// early reports whether a resumed attempt has yet to get back to where the last one was.
func (s *steps) early() bool {
	for name := range s.saved {
		if !s.visited[name] && name != record.UndosName {
			return true
		}
	}
	return false
}

func (s *steps) with(name string, step record.Step) record.Steps {
	next := make(record.Steps, len(s.saved)+1)
	maps.Copy(next, s.saved)
	next[name] = step
	return next
}

// restart takes the Calls that have no outcome as begun at the given age of the row.
func (s *steps) restart(age time.Duration) {
	for name, step := range s.saved {
		if step.Result == nil {
			s.saved[name] = record.Step{Began: age}
		}
	}
}

// stepKey finds, in the context of a Step's function, that Step's name.
type stepKey struct{ *Attempt }

// Step is idem.Step. lend gives the application's type of transaction.
func Step[Tx, T any](ctx context.Context, a *Attempt, name string,
	lend func(context.Context, backend.Hold) (Tx, error), fn func(context.Context, Tx) (T, error),
) (T, error) {
	var due []callback
	defer func() { a.runAll(ctx, due) }()
	once := func() (value T, err error) {
		a.steps.inTx, a.steps.undos = true, nil
		defer func() {
			_ = recall(a, false)
			_ = a.tx.rollback()
			a.steps.inTx = false
			if due = a.after.take(func(c callback) bool { return c.awaits == stepCommit }); a.steps.saved[name].Result == nil {
				due = nil
			}
		}()
		bounded := a.Engine.bounded(ctx)
		var tx Tx
		hold, err := a.tx.lend(bounded)
		if err == nil {
			tx, err = lend(bounded, hold)
		}
		if err != nil {
			return value, ownError{storeError(err)}
		}
		unlocked(a, func() { value, err = fn(context.WithValue(ctx, stepKey{a}, name), tx) })
		if err = cmp.Or(err, context.Cause(a.ctx)); err != nil {
			return value, err
		}
		if err := recall(a, true); err != nil {
			return value, ownError{handleError(err)}
		}
		return keep(a, name, value)
	}
	return recoveryPoint(a, name, false, func() (T, error) {
		for try := 1; ; try++ {
			value, err := once()
			if err == nil || try == maxTries || !a.Engine.Keys.Retryable(err) || a.ctx.Err() != nil {
				return value, err
			}
			time.Sleep(rand.N(time.Millisecond << (try + 1))) //nolint:gosec // Jitter.
		}
	})
}

// Call is idem.Call.
func Call[T any](ctx context.Context, a *Attempt, name string, fn func(ctx context.Context, key string) (T, error)) (T, error) {
	return recoveryPoint(a, name, true, func() (value T, err error) {
		// Recording the start keeps the nonce, and keeps a resumed run from turning back.
		window := a.Engine.CallWindow
		if call, begun := a.steps.saved[name]; !begun {
			if window > 0 {
				call.Began = a.tx.age()
			}
			err = checkpoint(a, a.tx.row.RecoveryPoint, a.steps.with(name, call))
		} else if window > 0 && a.tx.age()-call.Began > window {
			err = ownError{errCallExpired}
		}
		if err != nil {
			return value, err
		}
		key := record.CallKey(a.tx.row.Nonce, name)
		a.tx.process.atCall(&a.tx, "before", name)
		unlocked(a, func() {
			a.steps.calling.Store(&name)
			defer a.steps.calling.Store(nil)
			value, err = fn(callkey.With(ctx, key), key)
		})
		if a.tx.process.atCall(&a.tx, "after", name); err != nil {
			return value, err
		}
		return keep(a, name, value)
	})
}

// unlocked runs the application's code.
func unlocked(a *Attempt, f func()) {
	a.mu.Unlock()
	defer a.mu.Lock()
	f()
}

// ownError is a failure of the guard's, not of the application's function. It fails the request.
type ownError struct{ error }

func (e ownError) Unwrap() error { return e.error }

// recoveryPoint returns the result saved under name, or else calls run, with the attempt locked.
func recoveryPoint[T any](a *Attempt, name string, isCall bool, run func() (T, error)) (value T, err error) {
	a.lock()
	defer a.mu.Unlock()
	if err := mayBegin(a, name); err != nil {
		return value, err
	}
	s := &a.steps
	if s.visited == nil {
		s.visited = map[string]bool{}
	}
	s.running, s.visited[name], s.undos = name, true, nil
	s.busy.Add(1)
	err = errPanic // Stays if run does not return.
	defer func() {
		if s.running = ""; err != nil {
			s.err, s.callFailed, value = &StepError{name, err}, isCall, *new(T)
		}
		if own, ok := errors.AsType[ownError](err); ok {
			_ = a.fail(own.error)
		}
		s.busy.Done()
	}()

	if a.tx.lent { // For reads only, which must not lock or fix anything for what follows.
		_ = recall(a, false)
		if _ = a.tx.rollback(); a.wrote {
			return value, ownError{afterWrites(name)}
		}
	}
	saved := s.saved[name].Result
	if saved == nil {
		return run()
	}
	if value, err = Decode[T](a.ctx, a.Engine, saved); err != nil {
		return value, ownError{fmt.Errorf("%w, at %s", err, name)}
	}
	return value, nil
}

func mayBegin(a *Attempt, name string) error {
	if err := a.usable(); err != nil {
		return err
	}
	switch err := keyheader.Check(name); {
	case err != nil:
		return a.fail(Misuse("the name of a Step or Call " + err.Error()))
	case name == record.Started || name == record.Finished:
		return a.fail(Misuse("the name " + name + " is reserved; choose another"))
	case a.Task.Keyless():
		_ = a.Task.HoldBack() // If that can still be done.
		return a.fail(ErrKeyRequired)
	case a.steps.running != "":
		return a.fail(Misuse(name + " began while " + a.steps.running + " was running; run Steps and Calls one after another"))
	case a.wrote:
		return a.fail(afterWrites(name))
	case a.steps.err == nil && a.steps.visited[name]:
		return a.fail(Misuse("the name " + name + " is used twice; give each Step and Call its own"))
	default:
		return a.steps.err
	}
}

func afterWrites(name string) error {
	return Misuse(name + " comes after guard.Tx, Stage or a write through a bound handle, which a resumed run would repeat; move the writes into a Step")
}

// keep commits a result, and returns it as a later attempt would see it.
func keep[T any](a *Attempt, name string, value T) (T, error) {
	if a.fault != nil {
		return value, a.fault
	}
	next, room := a.steps.with(name, record.Step{}), a.Engine.MaxStoredBytes
	if err := next.AddUndos(a.steps.undos); err != nil {
		return value, ownError{Unreadable(err)}
	}
	for name, step := range next {
		room -= int64(len(name) + len(step.Result))
	}
	encoded, value, err := Encode(a.ctx, a.Engine, value, room)
	if errors.Is(err, ErrTooLarge) {
		err = fmt.Errorf("%w, at %s, where all step results and undos must fit Config.MaxStoredBytes, "+
			"of which the other results and the undos take %d; save an id instead", err, name, a.Engine.MaxStoredBytes-room)
	}
	if err != nil {
		return value, ownError{err}
	}
	next[name] = record.Step{Result: encoded}
	err = checkpoint(a, name, next)
	a.steps.advanced = a.steps.advanced || err == nil
	return value, err
}

func checkpoint(a *Attempt, point string, next record.Steps) error {
	if err := a.tx.checkpoint(point, next); errors.Is(err, backend.ErrConstraint) {
		return err // As if one of the Step's own statements had failed.
	} else if err != nil {
		return ownError{err}
	}
	a.steps.saved = next
	return nil
}
