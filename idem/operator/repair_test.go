package operator_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/blob"
	"github.com/onceward/onceward/idem/keyring"
	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/idem/operator"
	"github.com/onceward/onceward/janitor"
)

var finished = backend.Row{State: backend.Finished, Status: 200, Lifetime: time.Hour}

func TestADeletedKeyRunsAgainButOneInFlightIsKept(t *testing.T) {
	onEachEngine(t, func(ctx context.Context, r *rig) {
		runs := 0
		h := r.guard(idem.Config{}).Wrap(http.HandlerFunc(func(_ http.ResponseWriter, req *http.Request) {
			runs++
			r.is(r.op.DeleteKey(ctx, "default", "k"), operator.ErrInFlight) // The lock, and no row.
			_, err := idem.Call(req.Context(), "call", func(context.Context, string) (int, error) {
				r.is(r.op.DeleteKey(ctx, "default", "k"), operator.ErrInFlight) // A lease, and no lock.
				return 0, nil
			})
			r.is(err, nil)
		}))
		statuses := []int{send(h), send(h)}
		r.is(r.op.DeleteKey(ctx, "default", "k"), nil)
		r.is(r.op.DeleteKey(ctx, "default", "k"), operator.ErrNotFound)
		if statuses = append(statuses, send(h)); runs != 2 || !slices.Equal(statuses, []int{200, 200, 200}) {
			r.Errorf("%d runs, answered %v", runs, statuses)
		}
	})
}

func TestDeletingAScopeSparesOtherCallersAndKeysInFlight(t *testing.T) {
	onEachEngine(t, func(ctx context.Context, r *rig) {
		for i := range 105 {
			r.put("ada", fmt.Sprint("key-", i), finished)
		}
		r.put("ada", "crashed", backend.Row{State: backend.Running, Lease: -time.Second})
		r.put("ada", "busy", backend.Row{State: backend.Running, Lease: time.Hour})
		r.put("Ada", "key-1", finished)

		_, err := r.op.PurgeScope(ctx, "")
		r.is(err, operator.ErrInvalid)
		d, err := r.op.PurgeScope(ctx, "ada")
		r.is(err, operator.ErrInFlight)
		stats, err := r.op.Stats(ctx)
		r.is(err, nil)
		if d != (operator.Deletion{Deleted: 106, InFlight: 1}) || stats.Keys != 2 || r.row("ada", "busy") == nil || r.row("Ada", "key-1") == nil {
			r.Errorf("%+v, leaving %+v", d, stats)
		}
	})
}

// bucket is a blob store that keeps only names.
type bucket struct {
	blob.Store
	names  []string
	broken error
}

func (b *bucket) Put(_ context.Context, name string, _ io.Reader, _ int64) error {
	b.names = append(b.names, name)
	return nil
}

func (b *bucket) Delete(_ context.Context, name string) error {
	if b.broken == nil {
		b.names = slices.DeleteFunc(b.names, func(n string) bool { return n == name })
		return nil
	}
	return fmt.Errorf("delete %s: %w", name, b.broken)
}

func TestDeletingAKeyDeletesItsBlob(t *testing.T) {
	onEachEngine(t, func(ctx context.Context, r *rig) {
		blobs := &bucket{}
		op, err := operator.New(r.db.Store, operator.Config{Blobs: blobs})
		r.is(err, nil)
		h := r.guard(idem.Config{Blobs: blobs, MaxStoredBytes: 4096}).Wrap(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			_, _ = w.Write(make([]byte, 5000))
		}))
		send(h)
		k, err := op.Key(ctx, "default", "k")
		if r.is(err, nil); !slices.Equal(blobs.names, []string{k.Blob}) {
			r.Fatalf("the key names %q, and the store has %q", k.Blob, blobs.names)
		}
		if r.is(op.DeleteKey(ctx, "default", "k"), nil); len(blobs.names) != 0 {
			r.Errorf("left %q", blobs.names)
		}

		send(h)
		blobs.broken = errors.New("down")
		d, err := op.PurgeScope(ctx, "default")
		if r.is(err, operator.ErrBlobLeft); d.Deleted != 1 || r.row("default", "k") != nil {
			r.Errorf("with the blob store down: %+v", d)
		}
		if r.is(err, blobs.broken); strings.Contains(err.Error(), blobs.names[0]) {
			r.Errorf("the error names the object, and so the scope: %v", err)
		}
	})
}

func TestTheCompleterFinishesAReleasedKeyWithoutRepeatingItsSteps(t *testing.T) {
	onEachEngine(t, func(ctx context.Context, r *rig) {
		var steps atomic.Int32
		var fixed atomic.Bool
		var callKeys sync.Map
		guard := r.guard(idem.Config{AtMostOnce: true})
		h := guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			_, err := idem.Step(req.Context(), guard, "made", func(context.Context, *sql.Tx) (int32, error) { return steps.Add(1), nil })
			if err == nil {
				_, err = idem.Call(req.Context(), "paid", func(_ context.Context, key string) (int, error) {
					if _, again := callKeys.LoadOrStore(key, true); !again || !fixed.Load() {
						return 0, errors.New("provider down")
					}
					return 0, nil
				})
			}
			if err != nil {
				w.WriteHeader(http.StatusBadGateway)
			}
		}))
		send(h)
		k, err := r.op.Key(ctx, "default", "k")
		r.is(err, nil)
		if k.State != backend.Halted || k.RecoveryPoint != "made" || fmt.Sprint(k.Steps, k.OpenCalls) != "[made] [paid]" || k.LastError == "" {
			r.Fatalf("before the release: %+v", k)
		}

		fixed.Store(true)
		_, err = r.op.ReleaseKey(ctx, "default", "k")
		r.is(err, nil)
		running, stop := context.WithTimeout(ctx, time.Minute)
		defer stop()
		j, err := janitor.New(r.db.Store, janitor.Config{Handler: h, Logger: quiet, Observer: func(_ context.Context, e observe.Event) {
			if e.Kind == observe.Completed || e.Kind == observe.Stuck {
				stop()
			}
		}})
		r.is(err, nil)
		j.Run(running)
		if row := r.row("default", "k"); row.State != backend.Finished || row.Attempts != 2 || steps.Load() != 1 {
			r.Errorf("the step ran %d times, and left %+v", steps.Load(), row)
		}
	})
}

func TestEncryptedStepsAreNamedWithTheKeyringAndElseSaidToBeHidden(t *testing.T) {
	t.Parallel()
	r := newRig(t, engines["sqlite"](t))
	ring, err := keyring.New(keyring.Key{ID: "one", Secret: make([]byte, 32)})
	r.is(err, nil)
	send(r.guard(idem.Config{Keyring: ring, AtMostOnce: true}).Wrap(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		_, _ = idem.Call(req.Context(), "paid", func(context.Context, string) (int, error) { return 0, errors.New("provider down") })
		w.WriteHeader(http.StatusBadGateway)
	})))
	for ring, want := range map[*keyring.Ring]string{ring: "[paid] false", nil: "[] true"} {
		op, err := operator.New(r.db.Store, operator.Config{Keyring: ring})
		r.is(err, nil)
		if k, err := op.Key(t.Context(), "default", "k"); err != nil || fmt.Sprint(k.OpenCalls, k.StepsHidden) != want {
			t.Errorf("got %+v and %v, want %s", k, err, want)
		}
	}
}

func TestReleaseKeepsAttemptsAndResetsTheRest(t *testing.T) {
	onEachEngine(t, func(ctx context.Context, r *rig) {
		for _, state := range []backend.State{backend.Stuck, backend.Halted, "unheard of"} {
			saved := state == backend.Stuck
			before := backend.Row{State: state, Attempts: 7, Resumes: 20, Retention: time.Hour, Lifetime: time.Hour, Lease: -time.Minute}
			if saved {
				before.Request, before.Steps, before.NextAttempt = []byte("saved"), []byte(`[{"name":"a"}]`), time.Hour
			}
			r.put("ada", string(state), before)
			version := r.row("ada", string(state)).Version
			k, err := r.op.ReleaseKey(ctx, "ada", string(state))
			r.is(err, nil)
			row := r.row("ada", string(state))
			if row.State != backend.Running || row.Attempts != 7 || row.Resumes != 0 || row.Retention != 0 || row.Lifetime != 0 || row.Lease != 0 ||
				row.Version == version || (row.NextAttempt != 0) != saved || row.NextAttempt > time.Second || k.RequestSaved != saved {
				r.Errorf("%s became %+v", state, row)
			}
			_, err = r.op.ReleaseKey(ctx, "ada", string(state))
			r.is(err, operator.ErrWrongState)
		}
		r.put("ada", "done", finished)
		_, err := r.op.ReleaseKey(ctx, "ada", "done")
		r.is(err, operator.ErrWrongState)
		_, err = r.op.ReleaseKey(ctx, "ada", "missing")
		r.is(err, operator.ErrNotFound)
		_, err = r.op.ReleaseKey(ctx, "", "")
		r.is(err, operator.ErrInvalid)
	})
}

func TestOnlyDeadJobsAreRetried(t *testing.T) {
	onEachEngine(t, func(ctx context.Context, r *rig) {
		for i := range 53 {
			r.putJob(backend.Job{ID: fmt.Sprint("dead-", i), Kind: "mail", Payload: []byte("p"), Attempts: 20, LastError: "bounced"})
		}
		r.putJob(backend.Job{ID: "busy", Kind: "mail", Attempts: 1, NextAttempt: time.Hour})
		r.is(r.op.RetryJob(ctx, "busy"), operator.ErrWrongState)
		r.is(r.op.RetryJob(ctx, "missing"), operator.ErrNotFound)
		r.is(r.op.RetryJob(ctx, ""), operator.ErrInvalid)
		r.is(r.op.RetryJob(ctx, "dead-7"), nil)
		if n, err := r.op.RetryDeadJobs(ctx); n != 52 || err != nil {
			r.Errorf("retried %d: %v", n, err)
		}
		jobs, err := r.db.Store.ListJobs(ctx, backend.JobFilter{After: "busy", Limit: 100})
		r.is(err, nil)
		if len(jobs) != 53 || slices.ContainsFunc(jobs, func(j backend.Job) bool { return j.Attempts != 0 || j.NextAttempt == 0 || j.NextAttempt > time.Second }) {
			r.Errorf("left %+v", jobs)
		}
	})
}
