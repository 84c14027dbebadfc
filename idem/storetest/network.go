package storetest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/internal/testrig/wire"
	"github.com/onceward/onceward/janitor"
)

type lockCounter struct {
	*store
	calls atomic.Int64
}

func (c *lockCounter) Lock(ctx context.Context, claim backend.Claim) (backend.Hold, error) {
	c.calls.Add(1)
	return c.store.Lock(ctx, claim)
}

// blocking calls before ahead of each wait for a lock.
type blocking struct {
	*store
	before func()
}

func (b blocking) Lock(ctx context.Context, claim backend.Claim) (backend.Hold, error) {
	if claim.Wait > 0 {
		b.before()
	}
	return b.store.Lock(ctx, claim)
}

// slowUploads calls during in each upload.
type slowUploads struct {
	directory
	during func()
}

func (s slowUploads) Put(ctx context.Context, name string, r io.Reader, size int64) error {
	s.during()
	return s.directory.Put(ctx, name, r, size)
}

// onePass stops its janitor when that looks for work a second time.
type onePass struct {
	*store
	done   func()
	looked bool
}

// look passes on the janitor's first look for work that the store supports.
func look[T any](p *onePass, find func() ([]T, error)) ([]T, error) {
	if p.looked {
		p.done()
		return nil, nil
	}
	found, err := find()
	p.looked = !errors.Is(err, errors.ErrUnsupported)
	return found, err
}

func (p *onePass) ClaimKeys(ctx context.Context, limit int, postpone time.Duration) ([]backend.DueKey, error) {
	keys, err := look(p, func() ([]backend.DueKey, error) { return p.store.ClaimKeys(ctx, limit, postpone) })
	p.looked = p.looked && len(keys) < limit // A claim is only for the free places.
	return keys, err
}

func (p *onePass) DueKeys(ctx context.Context, limit int) ([]backend.ID, error) {
	return look(p, func() ([]backend.ID, error) { return p.store.DueKeys(ctx, limit) })
}

func (p *onePass) ClaimJobs(ctx context.Context, claim backend.JobClaim) ([]backend.Job, error) {
	return look(p, func() ([]backend.Job, error) { return p.store.ClaimJobs(ctx, claim) })
}

func (p *onePass) DueJobs(ctx context.Context, limit int) ([]backend.Job, error) {
	return look(p, func() ([]backend.Job, error) { return p.store.DueJobs(ctx, limit) })
}

var networkCases = cases{
	"an unreachable database gives 503, and the handler does not run": func(e *env) {
		s, proxy := e.proxied()
		e.serveOn(s, idem.Config{}, order).post("warm").fresh(201)
		a := e.serveOn(s, idem.Config{StoreTimeout: 300 * time.Millisecond}, order)
		proxy.Silence()
		a.post("k").refused(503, "store_unavailable")
		proxy.Refuse(true)
		proxy.Resume()
		proxy.CutAll()
		a.post("k").refused(503, "store_unavailable")
		a.post("warm").refused(503, "store_unavailable")
		equal(e, "runs", a.runs.Load(), 0)
		equal(e, "events", e.seen(observe.StoreError), 3)
		proxy.Refuse(false)
		e.serveOn(s, idem.Config{}, order).settle("k").fresh(201)
	},

	"no connection in time gives 503": func(e *env) {
		small := e.opener(e.T, e.dsn, 2)
		hold, err := small.Lock(e.Context(), backend.Claim{ID: id("other")})
		e.must(err)
		a := e.serveOn(small, idem.Config{StoreTimeout: 50 * time.Millisecond}, order)
		a.post("k").refused(503, "store_unavailable")
		equal(e, "runs", a.runs.Load(), 0)

		// Duplicates must not each take a turn at waiting for the store.
		counted := &lockCounter{store: small}
		patient := e.serveOn(counted, idem.Config{StoreTimeout: 200 * time.Millisecond, Wait: time.Millisecond}, order)
		together(40, func(int) { patient.post("k").refused(503, "store_unavailable") })
		equal(e, "fewer than half took a turn", counted.calls.Load() < 20, true)
		e.check(hold.Rollback(e.Context()))
	},

	"a silent holder's key is free within the timeout": func(e *env) {
		s, proxy := e.proxied()
		e.must(s.Check(e.Context()))
		g := e.gate()
		silent := e.serveOn(s, idem.Config{Timeout: 2 * time.Second}, func(c *call) {
			order(c)
			proxy.Silence()
			g.pass()
		}).start("k")
		g.await()
		winner := e.serve(idem.Config{}, order).settle("k").fresh(201)
		proxy.Resume()
		g.open()
		if late := await(e, silent); late.status == http.StatusCreated {
			late.replays(winner)
		}
		e.wantEffects("k", 1)
	},

	"an upload that outlasts the database's patience fails with that cause": func(e *env) {
		other := e.replica()
		blobs := slowUploads{directory(e.TempDir()), func() {
			hold, err := other.Lock(e.Context(), backend.Claim{ID: id("k"), Wait: patience}) // Granted once the database has ended the session.
			if err == nil {
				err = hold.Rollback(e.Context())
			}
			equal(e, "the wait failed", err != nil && !other.Retryable(err), false)
		}}
		e.serve(idem.Config{Timeout: 3 * time.Second, MaxStoredBytes: 1, Blobs: blobs}, order).post("k").refused(503, "timeout")
		equal(e, "the log names the upload", strings.Contains(fmt.Sprint(e.lastError()), "uploaded"), true)
		e.wantEffects("k", 0)
	},

	"an owner that cannot renew its lease stops": func(e *env) {
		s, proxy := e.proxied()
		e.serveOn(s, idem.Config{Lease: time.Second}, ride(func(ctx context.Context, _ *call) error {
			proxy.Refuse(true)
			proxy.CutAll()
			<-ctx.Done()
			e.wantErr(context.Cause(ctx), idem.ErrLeaseLost)
			return ctx.Err()
		})).post("k").inFlight()
	},

	"the janitor outlives database errors": func(e *env) {
		e.serve(idem.Config{}, order).post("k").fresh(201)
		e.expire()
		s, proxy := e.proxied()
		proxy.Refuse(true)
		e.runJanitor(s, janitor.Config{SweepInterval: 10 * time.Millisecond})
		e.awaitEvents(observe.SweepFailed, 2)
		proxy.Refuse(false)
		e.eventually("the key was deleted", func() bool { return e.count("idempotency_keys") == 0 })
	},

	"a thousand waiters block on one connection, and do not poll": func(e *env) {
		g := e.gate()
		first := e.serve(idem.Config{}, func(c *call) {
			order(c)
			g.pass()
		}).start("k")
		g.await()
		s, proxy := e.proxied()
		waiting, other := e.serveOn(s, idem.Config{Wait: patience}, order), e.serveOn(s, idem.Config{}, order)
		other.post("warm").fresh(201)
		proxy.Reset()
		replies := make([]<-chan reply, 1000)
		for i := range replies {
			replies[i] = waiting.start("k")
		}
		// The blocked query is the one flight with no answer. Polling would never stop.
		last := -1
		e.eventually("the waiters fell silent", func() bool {
			time.Sleep(200 * time.Millisecond)
			before := last
			last = proxy.RoundTrips()
			flights := proxy.Flights()
			// MySQL has already answered a statement that is joined to the blocked one.
			return last == before && (len(flights) > last || last > 0 && wire.Contains("GET_LOCK")(flights[last-1]))
		})
		equal(e, "round trips "+strconv.Itoa(last)+" are few", last < 30, true)
		other.post("other").fresh(201)
		g.open()
		done := await(e, first)
		for _, r := range replies {
			await(e, r).replays(done)
		}
	},
}
