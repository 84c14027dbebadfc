package lifecycle

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/internal/record"
)

// Attempt is one run of a handler. It gathers the facts, and carries out what Settle decides.
type Attempt struct {
	Engine *Engine
	Task   *Task
	// Number counts the recorded attempts, and Hazard is set when this one has settled.
	Number        int
	Hazard        Hazard
	calledOutside bool
	// ctx is the handler's context.
	ctx    context.Context
	cancel context.CancelCauseFunc

	mu                sync.Mutex // Guards the rest. It is free while the application's code runs.
	tx                transaction
	steps             steps
	wishes            Wishes
	after             callbacks
	recalled          chan struct{} // Set while a transaction is taken back from bound handles.
	ended             chan struct{} // Set while a late statement waits for the attempt to settle.
	savepoints        int           // The application's open transactions on bound handles.
	wrote, wroteBound bool
	closed            bool
	fault             error // Fails the request, whatever the handler answers.
	stopTimer         func()
}

// Hazard is something that the application should be told of its handler.
type Hazard int

// The hazards. Zero is none.
const (
	Unprotected  Hazard = iota + 1 // It succeeded with nothing that the guard could keep single.
	WritesUndone                   // A 4xx rolled back writes that a plain pool would have kept.
)

// Wishes is what a handler has asked for.
type Wishes struct {
	Abort, Reject, NoStore bool
	// Status, if set, is judged in place of the result's.
	Status int
	TTL    time.Duration
}

func newAttempt(ctx context.Context, e *Engine, t *Task, s seen) *Attempt {
	a := &Attempt{Engine: e, Task: t, Number: 1, wishes: Wishes{TTL: e.TTL}, stopTimer: func() {}}
	a.tx = transaction{engine: e, task: t, began: time.Now(), hold: s.hold, placeholder: s.placeholder}
	a.tx.outer, a.calledOutside, a.tx.process = enclosing(ctx)
	switch ctx = context.WithValue(ctx, attemptKey{}, a); {
	case t.Keyless():
	case t.OutlivesCaller:
		ctx = e.handlers.after(ctx, e.Timeout, ErrTimeout)
	default:
		ctx, a.stopTimer = context.WithTimeoutCause(ctx, e.Timeout, ErrTimeout)
	}
	a.ctx, a.cancel = context.WithCancelCause(ctx)
	if !t.Keyless() {
		a.tx.row = *s.placeholder
		a.tx.row.Version, a.tx.row.LastError = 0, ""
	}
	a.tx.ctx, a.tx.cancel = Outside(a.ctx), a.cancel
	return a
}

// run calls the handler of an attempt that has started, and settles. Its results are those of Engine.Run.
func (a *Attempt) run(handler func(context.Context) Result) (row *backend.Row, err error) {
	ending, res := Failed, Result{Fault: errPanic} // These stay if the handler does not return.
	defer func() {
		row, err = a.settle(ending, res)
		if ending == Failed && (a.wrote || !a.Task.Keyless()) {
			a.emit(observe.Failed, errPanic)
		}
	}()
	res, ending = handler(a.ctx), Returned
	return row, err
}

// start makes the attempt the key's owner. The common request keeps the lock
// and writes nothing; any other commits a lease, which fences the last owner.
func (a *Attempt) start(s seen) error {
	a.tx.process.begin(&a.tx)
	switch {
	case s.verdict == Run && (!a.Engine.Detached || a.Task.Keyless()):
		return nil
	case s.verdict == Run:
		return a.tx.checkpoint(record.Started, nil)
	}
	a.tx.row = *s.row
	if s.verdict == Interrupted {
		return cmp.Or(a.tx.commit(interrupted(*s.row)), ErrHalted)
	}
	opened, err := record.Open(a.Engine.Keyring, s.row)
	if err == nil {
		a.steps.saved, err = record.DecodeSteps(opened.Steps)
	}
	if err != nil {
		return Unreadable(err)
	}
	if s.row.LastError == noteCallExpired { // An operator has released the key, and so allowed a repeat.
		a.tx.row.LastError = ""
		a.steps.restart(a.tx.age())
	}
	a.tx.row.Attempts++
	a.Number = a.tx.row.Attempts
	if err = a.tx.checkpoint(s.row.RecoveryPoint, a.steps.saved); err == nil {
		a.emit(observe.Resumed, nil)
	}
	return err
}

// Wish changes the wishes of the context's attempt. An error from f fails the request.
func Wish(ctx context.Context, f func(*Engine, *Wishes) error) error {
	a := From(ctx)
	if a == nil {
		return errOutside
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed {
		return errEnded
	}
	return a.fail(f(a.Engine, &a.wishes))
}

// Write calls f with the transaction that the handler writes in now: the running
// Step's, or else the one that commits with the response.
func (a *Attempt) Write(f func(context.Context, backend.Hold) error) error {
	a.lock()
	defer a.mu.Unlock()
	if a.steps.running != "" && a.tx.lent {
		return f(a.Engine.bounded(a.ctx), a.tx.hold) // The Step retries or fails with the error.
	}
	return a.lend(func(ctx context.Context, hold backend.Hold) error {
		a.wrote = true
		return f(ctx, hold)
	})
}

// lock takes mu at a time when the handler may be given a transaction.
func (a *Attempt) lock() {
	for a.mu.Lock(); a.recalled != nil; a.mu.Lock() {
		recalled := a.recalled
		a.mu.Unlock()
		<-recalled
	}
}

// lend calls f with the transaction that commits with the response.
func (a *Attempt) lend(f func(context.Context, backend.Hold) error) error {
	if err := a.usable(); err != nil {
		return err
	}
	switch {
	case a.steps.running != "":
		return a.fail(Misuse("no transaction is open during the Call " + a.steps.running + "; return a value from it, and write afterwards"))
	case a.steps.callFailed:
		return a.steps.err
	case a.Task.Keyless() && !a.tx.lent:
		if err := a.Task.HoldBack(); err != nil {
			return a.fail(err)
		}
		timer := time.AfterFunc(a.Engine.Timeout, func() { a.cancel(ErrTimeout) })
		a.stopTimer = func() { timer.Stop() }
	}
	ctx := a.Engine.bounded(a.ctx)
	hold, err := a.tx.lend(ctx)
	if err == nil {
		err = f(ctx, hold)
	}
	if err != nil {
		return a.fail(storeError(err))
	}
	return nil
}

// usable reports why the handler can do no more.
func (a *Attempt) usable() error {
	if a.closed {
		return errEnded
	}
	return cmp.Or(a.fault, context.Cause(a.ctx))
}

// fail dooms the request, and returns err.
func (a *Attempt) fail(err error) error {
	if a.fault == nil && !a.closed {
		a.fault = err
	}
	return err
}

// close takes the attempt back from the handler. Nothing else changes it afterwards.
func (a *Attempt) close() {
	a.lock()
	if a.steps.running != "" {
		a.cancel(a.fail(Misuse("the handler returned while " + a.steps.running + " was running; wait for it")))
	}
	a.closed = true
	a.mu.Unlock()
	a.steps.busy.Wait()
}

// facts returns what Settle must know, and what went wrong if anything did.
func (a *Attempt) facts(ending Ending, res Result) (f Facts, cause error) {
	status := cmp.Or(a.wishes.Status, res.Status)
	f = Facts{
		Ending: ending, Answer: Answer(min(max(status/100-2, 0), 3)),
		Keyless: a.Task.Keyless(), ByCompleter: a.Task.Resumed != nil, AtMostOnce: a.Engine.AtMostOnce, Function: a.Task.Function,
		Wrote: a.wrote || a.Task.Keyless() && a.tx.lent, Aborted: a.wishes.Abort, Rejected: a.wishes.Reject, NoStore: a.wishes.NoStore,
		StepFailed: a.steps.err != nil, CallFailed: a.steps.callFailed,
		Advanced: a.steps.advanced, HasSteps: len(a.steps.saved) > 0, Early: a.steps.early(),
	}
	if res.Err != nil && !f.Rejected {
		f.Answer = Error
	} else if f.Answer >= Refusal && !f.Keyless {
		f.FinalStatus = a.Engine.FinalStatus(status)
	}
	switch cause = cmp.Or(a.fault, res.Fault); {
	case errors.Is(cause, errCallExpired):
		f.Ending = CallExpired
	case ending != Returned:
		return f, res.Fault
	case cause != nil:
		f.Ending = Failed
	case a.ctx.Err() != nil:
		if f.Ending, cause = Cancelled, context.Cause(a.ctx); a.wroteBound && errors.Is(cause, ErrTimeout) {
			cause = errTimeoutWithLocks
		}
	default:
		cause = cmp.Or(a.steps.err, res.Err)
	}
	return f, cause
}

// settle carries out the decision. If another request won the key, this one is answered as its duplicate.
func (a *Attempt) settle(ending Ending, res Result) (row *backend.Row, err error) {
	a.close()
	facts, committed := Facts{}, Outcome{Key: Free} // Config.FinalStatus or the blob store may panic before any commit.
	defer func() { a.end(facts, committed, row == nil && err == nil) }()
	facts, cause := a.facts(ending, res)
	outcome := Settle(facts)

	a.mu.Lock()
	err = recall(a, outcome.Commit)
	a.mu.Unlock()
	a.tx.process.settle(&a.tx, cause)
	if err != nil {
		facts.Ending, cause = Failed, handleError(err)
		outcome = Settle(facts)
	}
	if outcome.Durable {
		if !outcome.Commit && a.tx.lent {
			_ = a.tx.rollback() // This drops the lock too, so the commit loses to a request that came in meanwhile.
		}
		if outcome.Key == Finish {
			cause = a.finish(res, outcome.Undo)
		} else if cause = a.tx.commit(unfinished(a.tx.row, outcome.Key, a.describe(cause, res))); cause == nil && outcome.Key == Stick {
			a.emit(observe.Stuck, fmt.Errorf("the request was refused after %q, so only its client or an operator resumes it", a.tx.row.RecoveryPoint))
		}
		if cause == nil {
			committed = outcome
			return nil, nil //nolint:nilnil // The handler's result stands.
		}
		facts.Ending = Failed
		outcome = Settle(facts)
	}

	var refusal error
	if !outcome.Send {
		refusal = cause
	}
	lost := errors.Is(refusal, ErrLeaseLost)
	if lost && a.tx.lease != nil {
		a.emit(observe.LeaseLost, cause)
	}
	if errors.Is(a.tx.rollback(), backend.ErrTxLost) || lost || errors.Is(refusal, backend.ErrTxLost) || a.Engine.Keys.Retryable(refusal) {
		if s, found := a.tx.winner(); found {
			return s.answer()
		}
	}
	if err := a.tx.release(outcome.Key, a.describe(cause, res)); err != nil {
		a.emit(observe.StoreError, fmt.Errorf("give up the lease: %w", err))
	} else if outcome.Key == Halt && outcome.Send { // The answer does not show it.
		a.emit(observe.Halted, ErrHalted)
	}
	if lost {
		return nil, ErrInFlight
	}
	return nil, refusal
}

// end lets go of everything in the process, and runs the functions whose commit has come.
func (a *Attempt) end(f Facts, o Outcome, sent bool) {
	if a.Task.Keyless() {
		a.cancel(errEnded)
	} else {
		a.cancel(context.Canceled)
	}
	a.stopTimer()
	a.mu.Lock()
	_ = recall(a, false)
	a.mu.Unlock()
	a.tx.close()
	switch finished := sent && o.Key == Finish; {
	case finished && o.Commit && !f.Wrote && !f.HasSteps && !f.NoStore && !a.Engine.Detached:
		a.Hazard = Unprotected
	case sent && f.Answer == Refusal && a.wroteBound:
		a.Hazard = WritesUndone
	}
	a.mu.Lock()
	a.after.settled, a.after.undone = true, a.wrote && !o.Commit
	if a.ended != nil {
		close(a.ended)
	}
	due := a.after.take(func(c callback) bool { return o.Commit || o.Key == Finish && c.awaits == keyFinish })
	a.mu.Unlock()
	a.runAll(a.ctx, due)
}

// finish commits the row that holds the result. A keyless request has none.
func (a *Attempt) finish(res Result, undo bool) (err error) {
	if a.Task.Keyless() {
		return a.tx.commit(nil)
	}
	e, row, ttl := a.Engine, a.tx.next(backend.Finished, record.Finished), a.wishes.TTL
	row.Status, row.Lifetime, row.Retention = cmp.Or(res.Status, a.wishes.Status), ttl, record.Retention(ttl+a.tx.age().Truncate(time.Minute))
	if !undo && a.steps.err != nil && a.steps.saved[record.UndosName].Result != nil {
		e.Warn(a.ctx, "undos", "a handler wrote and redirected after a failed Step, which counts as a success and drops its undos; call idem.Reject first if it failed")
	}
	if a.wishes.NoStore && !a.wrote && !e.AtMostOnce && !undo {
		row.Encoding, row.RecoveryPoint = record.Rerun, a.tx.row.RecoveryPoint
		delete(a.steps.saved, record.UndosName) // A later run must not undo this success.
		row.Steps, err = a.steps.saved.Encode()
	} else {
		err = res.store(a.tx.ctx, e, row, a.wishes.NoStore)
	}
	if err == nil {
		err = record.Seal(e.Keyring, row)
	}
	if err == nil && undo {
		err = stageUndos(a)
	}
	if err == nil {
		err = a.tx.commit(row)
	}
	switch {
	case err == nil:
		e.Local.NoteFinished(row.ID)
	case row.Blob != "" && errors.Is(err, ErrUnavailable) && time.Since(a.tx.began) >= e.Timeout:
		// The database ends a transaction that is silent for so long.
		return fmt.Errorf("%w while its response was uploaded; raise that setting: %s", ErrTimeout, err.Error())
	}
	return err
}
