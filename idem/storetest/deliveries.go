package storetest

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/keyring"
	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/janitor"
)

func numbered(n int) (names []string) {
	for i := range n {
		names = append(names, strconv.Itoa(i))
	}
	return names
}

func (e *env) awaitNoJobs() {
	e.Helper()
	e.eventually("no job was left", func() bool { return e.count("idempotency_jobs") == 0 })
}

// sharedStore counts the claims that a store has answered.
type sharedStore struct {
	*store
	claims, bytes atomic.Int64
}

// shared returns the store with guards and janitors that know of each other, as those of this module's stores do.
func (e *env) shared() *sharedStore {
	if e.store.Slot == nil {
		return &sharedStore{store: e.store.elsewhere()}
	}
	return &sharedStore{store: e.store}
}

func (s *sharedStore) ClaimJobs(ctx context.Context, claim backend.JobClaim) ([]backend.Job, error) {
	defer s.claims.Add(1)
	jobs, err := s.store.ClaimJobs(ctx, claim)
	for _, job := range jobs {
		s.bytes.Add(int64(len(job.Payload)))
	}
	return jobs, err
}

// runUnpolled runs a janitor that looks for jobs when it starts, and then only if it has a reason.
func (e *env) runUnpolled(s *sharedStore, config janitor.Config) {
	config.PollInterval, config.StoreTimeout, config.Observer, config.Logger = time.Hour, patience, e.observe, slog.New(slog.DiscardHandler)
	j, err := janitor.New(s, config)
	e.must(err)
	var running sync.WaitGroup
	running.Go(func() { j.Run(e.Context()) })
	e.Cleanup(running.Wait)
	e.eventually("the janitor had looked", func() bool { return s.claims.Load() > 0 })
}

// stageUnder commits a job with the secret as its payload, in a Do with the key "k".
func (e *env) stageUnder(s idem.Store[tx], config idem.Config) {
	e.Helper()
	config.Observer, config.Logger, config.StoreTimeout = e.observe, slog.New(slog.DiscardHandler), patience
	config.Scope = idem.SingleCaller
	g, err := idem.New(s, config)
	e.must(err)
	_, err = idem.Do(e.Context(), g, caller, "k", 0, func(ctx context.Context, _ int) (string, error) {
		return idem.Stage(ctx, "mail", []byte(secret))
	})
	e.must(err)
}

func collect(jobs chan<- janitor.Job) func(context.Context, janitor.Job) error {
	return func(_ context.Context, job janitor.Job) error {
		jobs <- job
		return nil
	}
}

func (e *env) jobRing() *keyring.Ring {
	ring, err := keyring.New(keyring.Key{ID: "jobs", Secret: make([]byte, 32)})
	e.must(err)
	return ring
}

var deliveryCases = cases{
	"four janitors deliver each job once, with batches or without": func(e *env) {
		e.stage(numbered(300)...)
		var seen sync.Map
		config := janitor.Config{DeliverTimeout: time.Hour, Deliver: func(_ context.Context, job janitor.Job) error {
			_, repeated := seen.LoadOrStore(job.ID, nil)
			equal(e, "a repeat", repeated, false)
			return nil
		}}
		for _, s := range []*store{e.store.plain(), e.replica(), e.replica(), e.replica()} {
			e.runJanitor(s, config)
		}
		e.awaitEvents(observe.JobDelivered, 300)
		equal(e, "jobs", e.count("idempotency_jobs"), 0)
		equal(e, "errors", e.seen(observe.StoreError), 0)
	},

	"a job that hangs takes one place, keeps its claim, and is reported": func(e *env) {
		e.stage("hangs")
		g := e.gate()
		defer g.open()
		config := janitor.Config{Concurrency: 2, DeliverTimeout: time.Millisecond, Backoff: time.Millisecond, Drain: time.Millisecond}
		config.Deliver = func(_ context.Context, job janitor.Job) error {
			if job.Kind == "hangs" {
				g.pass()
			}
			return nil
		}
		stop := e.runJanitor(e.store, config)
		e.awaitEvents(observe.JobHung, 1)
		e.sql("UPDATE idempotency_jobs SET next_attempt_at = created_at") // As if a renewal had been lost.
		e.stage("a", "b", "c")
		e.awaitEvents(observe.JobDelivered, 3)
		e.sql("UPDATE idempotency_jobs SET last_error = ''")
		e.eventually("the claim was renewed", func() bool { return e.count("idempotency_jobs WHERE last_error LIKE '%has not returned%'") == 1 })
		stop()
		equal(e, "calls", len(g.reached), 1)
		equal(e, "reports", e.seen(observe.JobHung), 1)
	},

	"an orderly stop gives back the jobs that have not begun": func(e *env) {
		e.stage(numbered(20)...)
		var calls atomic.Int32
		g := e.gate()
		e.stopDuring(g, janitor.Config{DeliverTimeout: time.Hour, Deliver: func(context.Context, janitor.Job) error {
			if calls.Add(1) == 5 {
				g.pass()
			}
			return nil
		}})
		equal(e, "calls", calls.Load(), 5)
		equal(e, "jobs", e.count("idempotency_jobs"), 15)
		equal(e, "jobs still claimed", e.count("idempotency_jobs WHERE attempts > 0"), 0)
	},

	"jobs claimed ahead of a slow one go to another janitor": func(e *env) {
		e.stage(numbered(20)...)
		var calls atomic.Int32
		g := e.gate()
		defer g.open()
		config := janitor.Config{Concurrency: 1, DeliverTimeout: time.Hour, Deliver: func(_ context.Context, job janitor.Job) error {
			if equal(e, "the attempt", job.Attempt, 1); calls.Add(1) == 5 {
				g.pass()
			}
			return nil
		}}
		e.runJanitor(e.store, config)
		g.await()
		e.runJanitor(e.replica(), config)
		e.awaitEvents(observe.JobDelivered, 19)
	},

	"four completers send each request once, and report no error": func(e *env) {
		keys := numbered(40)
		e.abandon(keys...)
		a := e.serve(idem.Config{}, ride(succeed))
		for range 4 {
			e.runJanitor(e.replica(), janitor.Config{Handler: a, Backoff: time.Hour})
		}
		e.awaitEvents(observe.Completed, len(keys))
		equal(e, "keys with one try", e.count("idempotency_keys WHERE resumes = 1"), len(keys))
		equal(e, "errors", e.seen(observe.StoreError)+e.seen(observe.Failed)+e.seen(observe.InFlight), 0)
	},

	"of two completers, one sends a request that has lost its guard and outlasts Backoff": func(e *env) {
		e.abandon("unguarded")
		g, guarded := e.gate(), e.serve(idem.Config{}, ride(succeed))
		config := janitor.Config{Backoff: time.Millisecond, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Idempotency-Key") == "unguarded" {
				g.pass()
			} else {
				guarded.ServeHTTP(w, r)
			}
		})}
		e.runJanitor(e.store, config)
		g.await()
		e.runJanitor(e.replica().plain(), config)
		e.runJanitor(e.replica(), config)
		equal(e, "it is put off for HandlerTimeout", e.row("unguarded").NextAttempt > time.Minute, true)
		g.open()
		e.awaitEvents(observe.Stuck, 1)
		equal(e, "further sends", len(g.reached), 0)
	},
}

var sealedJobCases = needing(aQueue, cases{
	"a commit wakes the janitor, and the job has its origin and the guard's keyring": func(e *env) {
		s, jobs := e.shared(), make(chan janitor.Job, 1)
		e.runUnpolled(s, janitor.Config{Deliver: collect(jobs)})
		e.stageUnder(s, idem.Config{Keyring: e.jobRing(), Trace: func(context.Context) string { return "trace" }})
		job := await(e, jobs)
		equal(e, "the job", fmt.Sprint(job.Scope, job.Key, job.Trace, string(job.Payload)), caller+"ktrace"+secret)
	},

	"an encrypted job waits, with reports, for a janitor that has the key": func(e *env) {
		e.stageUnder(e.store, idem.Config{Keyring: e.jobRing()})
		var stored []byte
		e.must(e.db.QueryRowContext(e.Context(), "SELECT payload FROM idempotency_jobs").Scan(&stored))
		equal(e, "the payload is in clear", strings.Contains(string(stored), secret), false)
		e.wantHidden()
		jobs := make(chan janitor.Job, 9)
		config := janitor.Config{MaxAttempts: 1, Backoff: time.Millisecond, Deliver: collect(jobs)}
		stop := e.runJanitor(e.store.elsewhere(), config) // Beside the guard it would be lent that one's keyring.
		e.awaitEvents(observe.JobFailed, 3)
		stop()
		equal(e, "deliveries", len(jobs), 0)
		equal(e, "it names the key", strings.Contains(e.listJobs(false)[0].LastError, `"jobs" is not in Config.Keyring`), true)
		config.Keyring = e.jobRing()
		e.runJanitor(e.store.plain(), config)
		equal(e, "the payload", string(await(e, jobs).Payload), secret)
		e.awaitNoJobs()
	},

	"an encrypted job opens only under its own id, kind and caller": func(e *env) {
		jobs := make(chan janitor.Job, 9)
		e.stageUnder(e.store, idem.Config{Keyring: e.jobRing()})
		sealed := e.claimOnly(idsOf(e.listJobs(false)))
		e.runJanitor(e.store, janitor.Config{MaxAttempts: 1, Keyring: e.jobRing(), Deliver: collect(jobs)})
		for i, alter := range []func(*backend.Job){
			func(j *backend.Job) { j.ID = "other" }, func(j *backend.Job) { j.Kind = "other" },
			func(j *backend.Job) { j.Scope = "other" }, func(j *backend.Job) { j.Key = "other" },
		} {
			e.sql("DELETE FROM idempotency_jobs WHERE id > ''")
			job := sealed[0]
			alter(&job)
			e.commitJobs(job)
			e.awaitEvents(observe.JobDead, i+1)
		}
		equal(e, "deliveries", len(jobs), 0)
	},

	"on the first schema a job with a keyring is delivered, with a warning that it is in clear": func(e *env) {
		e.must(e.store.MigrateTo(e.Context(), 1))
		e.stageUnder(e.store, idem.Config{Keyring: e.jobRing()})
		equal(e, "warnings", e.seen(observe.Warning), 1)
		jobs := make(chan janitor.Job, 1)
		e.runJanitor(e.store, janitor.Config{Deliver: collect(jobs)})
		equal(e, "the payload", string(await(e, jobs).Payload), secret)
		e.awaitNoJobs()
		equal(e, "errors", e.seen(observe.StoreError), 0)
	},

	"each job of a chain is delivered as soon as the one before it, and a dead one holds back the rest": func(e *env) {
		e.commitJobs(backend.Job{ID: "d", Kind: "k"}, backend.Job{ID: "c", Kind: "k", After: "d"},
			backend.Job{ID: "b", Kind: "k", After: "c"}, backend.Job{ID: "a", Kind: "k", After: "b"})
		jobs := make(chan janitor.Job, 9)
		e.runUnpolled(e.shared(), janitor.Config{MaxAttempts: 1, Deliver: func(_ context.Context, job janitor.Job) error {
			if jobs <- job; job.ID == "b" {
				return errors.New("no")
			}
			return nil
		}})
		e.awaitEvents(observe.JobDead, 1)
		e.must(e.store.UpdateJob(e.Context(), 1, backend.Job{ID: "b", NextAttempt: time.Microsecond}))
		e.runJanitor(e.store, janitor.Config{Deliver: collect(jobs)})
		for _, id := range []string{"d", "c", "b", "b", "a"} {
			equal(e, "the next job", await(e, jobs).ID, id)
		}
	},

	"a janitor holds few large jobs beyond those that it is delivering": func(e *env) {
		const size = 1 << 20
		for _, id := range numbered(16) {
			e.commitJobs(backend.Job{ID: id, Kind: "k", Payload: make([]byte, size)})
		}
		s := e.shared()
		var begun atomic.Int64
		e.runUnpolled(s, janitor.Config{Concurrency: 1, Deliver: func(context.Context, janitor.Job) error {
			// A claim that was given back counts twice, so this holds only for the first.
			if held := s.bytes.Load() - begun.Add(size); s.claims.Load() <= 2 && held > 4*size {
				e.Errorf("%d bytes are waiting", held)
			}
			return nil
		}})
		e.awaitEvents(observe.JobDelivered, 16)
	},
})
