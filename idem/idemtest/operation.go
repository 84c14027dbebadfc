package idemtest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/lifecycle"
	"github.com/onceward/onceward/internal/record"
	"github.com/onceward/onceward/janitor"
)

// answer is what one request got. That of a function has no status, unless it was rejected.
type answer struct {
	status   int
	body     string
	replayed bool
	// ran says that a guard let the request run.
	ran bool
	err error
	// cause is why the guard failed the request, which it does not tell a client.
	cause error
}

func (a answer) failed() bool { return a.err != nil || a.status >= http.StatusInternalServerError }

func (a answer) String() string {
	switch {
	case a.err != nil:
		return fmt.Sprintf("an error (%v)", a.err)
	case a.failed() && a.cause != nil:
		return fmt.Sprintf("%d (%v)", a.status, a.cause)
	case a.status == 0:
		return fmt.Sprintf("%.300q", a.body)
	default:
		return fmt.Sprintf("%d %.300q", a.status, a.body)
	}
}

// key is a key that a guard has taken. An operation has several if it nests or repeats Do.
type key struct {
	backend.ID
	engine *lifecycle.Engine
}

// operation is a request that can be sent many times.
type operation struct {
	ctx  context.Context
	call func(context.Context) answer

	watchdog *watchdog

	mu   sync.Mutex
	keys []key
}

// unwinding bounds the wait for a request that was cut off. It is spent only
// on one that waits for a goroutine which the cut has ended.
const unwinding = time.Second

// send makes one request in a process of its own. If reached kills that, there is no answer.
func (o *operation) send(reached func(lifecycle.Boundary) (kill bool)) (a answer, killed bool) {
	var ran atomic.Bool
	process := &lifecycle.Process{Reached: reached, Began: func(e *lifecycle.Engine, t *lifecycle.Task) {
		ran.Store(true)
		o.began(e, t)
	}}
	ctx, cancel := process.Context(o.ctx)
	defer cancel()
	a, err := watch(o.watchdog, func() answer { return o.await(ctx) })
	if err != nil {
		return answer{err: err}, false
	}
	if process.Killed() {
		<-ctx.Done() // The cut may be at work in another goroutine.
	}
	a.ran, a.cause = ran.Load(), process.Cause()
	return a, process.Killed()
}

// await calls the application in a goroutine that a cut may end.
func (o *operation) await(ctx context.Context) (a answer) {
	answered := make(chan answer, 1)
	go func() {
		got := answer{err: errors.New("the handler ended its goroutine, as t.Fatal does")}
		defer func() {
			if p := recover(); p != nil {
				got.err = fmt.Errorf("panic: %v\n%s", p, debug.Stack())
			}
			answered <- got
		}()
		got = o.call(ctx)
	}()
	select {
	case a = <-answered:
	case <-ctx.Done():
		select {
		case a = <-answered:
		case <-time.After(unwinding):
			a.err = context.Cause(ctx)
		}
	}
	return a
}

// repeat makes one request that is left alone.
func (o *operation) repeat() answer {
	a, _ := o.send(func(lifecycle.Boundary) bool { return false })
	return a
}

func (o *operation) began(e *lifecycle.Engine, t *lifecycle.Task) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if k := (key{t.ID, e}); !t.Keyless() && !slices.Contains(o.keys, k) {
		o.keys = append(o.keys, k)
	}
}

// taken returns the keys so far, the outermost first.
func (o *operation) taken() []key {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.Clone(o.keys)
}

// stored is what the rows of an operation's keys say of it.
type stored struct {
	// halted says that AtMostOnce has halted a key.
	halted bool
	// After NoStore, a retry is told that the answer was omitted, or gets a new one from a rerun.
	omitted, rerun bool
}

func (o *operation) stored() (s stored, err error) {
	for _, k := range o.taken() {
		row, err := k.read(o.ctx)
		if err != nil {
			return s, err
		}
		if row != nil {
			s.halted = s.halted || row.State == backend.Halted && k.engine.AtMostOnce && row.LastError != backend.MarkError
			s.omitted = s.omitted || row.Encoding == record.Omitted
			s.rerun = s.rerun || row.Encoding == record.Rerun
		}
	}
	return s, nil
}

// rejection returns the status with which the outermost key has finished as a failure, or zero.
func (o *operation) rejection() int {
	if keys := o.taken(); len(keys) > 0 {
		if row, _ := keys[0].read(o.ctx); row != nil && row.State == backend.Finished && row.Status >= http.StatusBadRequest {
			return row.Status
		}
	}
	return 0
}

// pending returns what an unfinished key waits with: a Call that has no outcome, and how many undos.
func (k key) pending(ctx context.Context) (call string, undos int, err error) {
	row, err := k.read(ctx)
	if err != nil || row == nil || row.State == backend.Finished {
		return "", 0, err
	}
	if row, err = record.Open(k.engine.Keyring, row); err != nil {
		return "", 0, err
	}
	steps, err := record.DecodeSteps(row.Steps)
	if err != nil {
		return "", 0, err
	}
	for name, step := range steps {
		if step.Result == nil {
			call = name
		}
	}
	saved, err := steps.Undos()
	return call, len(saved), err
}

func (k key) read(ctx context.Context) (*backend.Row, error) {
	row, err := k.engine.Keys.Read(ctx, k.ID)
	if err != nil {
		return nil, fmt.Errorf("read the key's row: %w", err)
	}
	return row, nil
}

// lapse does to a dead attempt's row what waiting would: its lease ends. With due, so does the
// completer's wait, and lapse reports whether the completer would then have a request to send.
func (k key) lapse(ctx context.Context, due bool) (abandoned bool, err error) {
	read, err := k.read(ctx)
	if err != nil || read == nil || read.Lease == 0 {
		return false, err
	}
	row := *read
	row.Version, row.Lease = backend.NewVersion(), -time.Second
	if abandoned = due && row.NextAttempt != 0 && len(row.Steps) > 0; abandoned {
		row.NextAttempt = -time.Second
	}
	claim := backend.Claim{ID: k.ID, Wait: k.engine.StoreTimeout, Silence: k.engine.Timeout}
	if err := k.engine.Keys.Save(ctx, claim, read.Version, &row); err != nil {
		return false, fmt.Errorf("end the lease of the attempt that was cut off: %w", err)
	}
	return abandoned, nil
}

// complete gives the real completer one try at the key, and returns the row that it leaves.
func (k key) complete(ctx context.Context, h http.Handler, w *watchdog) (*backend.Row, error) {
	store, ok := k.engine.Keys.(janitor.Store)
	if !ok {
		return nil, fmt.Errorf("ByCompleter needs a store that is a janitor.Store, and %T is not", k.engine.Keys)
	}
	j, err := janitor.New(oneKey{store, k.ID}, janitor.Config{Handler: h, Keyring: k.engine.Keyring, Logger: slog.New(slog.DiscardHandler)})
	if err == nil {
		// The completer's request has none of the values that a test put in its client's context.
		own, cancel := context.WithCancel(context.Background())
		defer cancel()
		defer context.AfterFunc(ctx, cancel)()
		err = cmp.Or(watch(w, func() error { return j.RunOnce(own) }))
	}
	if err != nil {
		return nil, err
	}
	return k.read(ctx)
}

// oneKey hides all other work from a janitor, as other tests may share the store.
type oneKey struct {
	janitor.Store
	id backend.ID
}

func (s oneKey) DueKeys(context.Context, int) ([]backend.ID, error) { return []backend.ID{s.id}, nil }

func (oneKey) NextRetention(context.Context, time.Duration) (time.Duration, error) { return 0, nil }
