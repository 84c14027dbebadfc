package lifecycle

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/blob"
	"github.com/onceward/onceward/idem/keyring"
	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/internal/local"
	"github.com/onceward/onceward/internal/record"
	"github.com/onceward/onceward/internal/report"
	"github.com/onceward/onceward/internal/resume"
)

// maxTries bounds the runs of something that meets deadlocks or serialization failures.
const maxTries = 5

// Engine runs tasks on one store. Its settings are those of idem.Config.
type Engine struct {
	Keys   backend.Keys
	Local  *local.State
	Events report.Sink

	TTL, Wait, Lease, Timeout, StoreTimeout, CallWindow time.Duration
	MaxWaiters                                          int
	MaxStoredBytes, MaxResponseBytes                    int64
	Detached, AtMostOnce, CustomKey                     bool
	FinalStatus                                         func(status int) bool
	Blobs                                               blob.Store
	Keyring                                             *keyring.Ring
	Trace                                               func(context.Context) string

	waiters        atomic.Int64
	replays        local.Replays
	warned, topics sync.Map

	storeCalls, handlers deadlines
}

// Task is one request. The zero ID is a request without a key.
type Task struct {
	backend.ID
	Fingerprint        []byte
	FingerprintVersion int
	// OtherFingerprint, if set, is what another process may have stored for the same request. It is never written.
	OtherFingerprint []byte
	// Resumed is set when the completer sent the request.
	Resumed *resume.Claim
	// Save encodes the request for the completer, or returns nil if it is too large. Do has none.
	Save func() []byte
	// HoldBack keeps a keyless request's answer until its commit, or reports that it is too late.
	HoldBack func() error
	// OutlivesCaller keeps a keyed request's handler going after its caller has left.
	OutlivesCaller bool
	// Function is [Facts.Function].
	Function bool
}

// Keyless reports whether the task has no key.
func (t *Task) Keyless() bool { return t.ID == backend.ID{} }

// Run does a task at most once. It returns a row to replay, or an error to
// refuse with, or neither when the handler's own result stands.
func (e *Engine) Run(ctx context.Context, t *Task, handler func(context.Context) Result) (*backend.Row, error) {
	waits, deadline := e.Wait != 0 && t.Resumed == nil, time.Now().Add(e.Wait)
	for {
		var s seen
		err := makeRoom(ctx, e, t)
		switch {
		case t.Keyless():
		case err != nil:
		case waits:
			s, err = e.await(ctx, t, deadline)
		default:
			s, err = e.look(ctx, t, e.probablyFinished(t.ID), 0)
		}
		if err != nil {
			return nil, err
		}
		if !s.verdict.needsLock() {
			return s.answer()
		}
		a := newAttempt(ctx, e, t, s)
		if err = a.start(s); err == nil {
			return a.run(handler)
		}
		// Where two hold the lock, as on SQLite or Galera, the loser is a duplicate like any other.
		if row, err := a.settle(Unstarted, Result{Fault: err}); !waits || !errors.Is(err, ErrInFlight) || time.Until(deadline) <= 0 {
			return row, err
		}
	}
}

// seen is a key as a request found it. A verdict that needs the lock comes with it.
type seen struct {
	row         *backend.Row
	verdict     Verdict
	hold        backend.Hold
	placeholder *backend.Row
}

func (s seen) answer() (*backend.Row, error) {
	if s.verdict == Replay {
		return s.row, nil
	}
	return nil, refusals[s.verdict]
}

func (e *Engine) admit(t *Task, row *backend.Row) seen {
	r := Request{Fingerprint: t.Fingerprint, FingerprintVersion: t.FingerprintVersion, AtMostOnce: e.AtMostOnce}
	if row != nil && t.OtherFingerprint != nil && bytes.Equal(row.Fingerprint, t.OtherFingerprint) {
		r.Fingerprint = t.OtherFingerprint
	}
	if t.Resumed != nil {
		r.Claimed = t.Resumed.Version
	}
	return seen{row: row, verdict: Admit(row, r)}
}

func (e *Engine) probablyFinished(id backend.ID) bool {
	return e.Local.Finished(id) || e.replays.InARow()
}

// look tries once to get the key, waiting so long for its lock. With peek, it
// first reads without a lock, which is cheaper when the key is probably not open.
func (e *Engine) look(ctx context.Context, t *Task, peek bool, wait time.Duration) (seen, error) {
	bounded, cancel := context.WithTimeout(ctx, e.StoreTimeout+wait)
	defer cancel()
	if peek {
		row, err := e.Keys.Read(bounded, t.ID)
		if err != nil {
			return seen{}, storeError(err)
		}
		if s := e.admit(t, row); !s.verdict.needsLock() {
			return s, nil
		}
	}
	for {
		claim := backend.Claim{ID: t.ID, Wait: wait, Waiter: true, Mark: e.placeholder(t), Outer: holds(From(ctx))}
		hold, err := e.lock(bounded, claim)
		if err != nil {
			return seen{}, storeError(err)
		}
		s := e.admit(t, hold.Row())
		e.replays.Note(s.verdict == Replay)
		if s.verdict.needsLock() && !hold.Locked() {
			s.verdict = InFlight
		}
		if !s.verdict.needsLock() {
			_ = e.rollback(ctx, hold) // Nothing was written, so the verdict stands.
			return s, nil
		}
		if s.row == nil || !s.row.Expired() {
			s.hold, s.placeholder = hold, claim.Mark
			return s, nil
		}
		// Deleting an expired row by itself means that the janitor cannot fence the new run.
		if err := hold.Commit(bounded, nil); err != nil && !errors.Is(err, backend.ErrConflict) && !e.Keys.Retryable(err) {
			return seen{}, storeError(err)
		}
	}
}

// placeholder returns the row that stays if a handler commits a new key's transaction by itself.
func (e *Engine) placeholder(t *Task) *backend.Row {
	nonce := make([]byte, 16)
	rand.Read(nonce)
	return &backend.Row{
		ID: t.ID, Fingerprint: t.Fingerprint, FingerprintVersion: t.FingerprintVersion,
		Nonce: nonce, Version: backend.NewVersion(), Attempts: 1,
		State: backend.Halted, RecoveryPoint: record.Started, LastError: backend.MarkError,
		// The finished row will probably have the same, which spares an update of the index.
		Retention: record.Retention(e.TTL),
	}
}

// Warn reports a hazard in the application, the first time that it has these words.
// A topic has room for so many, as a client may have a say in the words.
func (e *Engine) Warn(ctx context.Context, topic, text string) {
	if _, repeated := e.warned.Load(text); repeated {
		return
	}
	count, _ := e.topics.LoadOrStore(topic, new(atomic.Int64))
	if n, ok := count.(*atomic.Int64); ok && n.Add(1) <= 500 {
		if _, repeated := e.warned.LoadOrStore(text, nil); !repeated {
			e.Events.Emit(ctx, observe.Event{Kind: observe.Warning, Err: errors.New(record.ErrorText(text))})
		}
	}
}

// bounded returns a context for one call to the store. It outlives ctx, because
// clean-up must run, and because cancelling a statement costs its connection.
func (e *Engine) bounded(ctx context.Context) context.Context {
	return e.storeCalls.after(ctx, e.StoreTimeout, nil)
}

// lock asks again when the answer is a deadlock, or a snapshot older than the lock.
func (e *Engine) lock(ctx context.Context, claim backend.Claim) (backend.Hold, error) {
	claim.Silence = e.Timeout
	for try := 1; ; try++ {
		hold, err := e.Keys.Lock(ctx, claim)
		if err == nil || try == maxTries || !e.Keys.Retryable(err) {
			return hold, err
		}
	}
}

func (e *Engine) rollback(ctx context.Context, hold backend.Hold) error {
	return hold.Rollback(e.bounded(ctx))
}
