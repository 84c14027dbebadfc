package janitor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/local"
	"github.com/onceward/onceward/internal/setting"
)

// RunOnce does what is due and returns, for a test or a scheduled task. It resumes abandoned
// requests, hands over jobs, also those that became due meanwhile, and sweeps. It waits for
// no retry: as in [Janitor.Run], a request or job that fails is reported as an event, and is due again after Config.Backoff.
func (j *Janitor) RunOnce(ctx context.Context) error {
	keys, jobs := j.config, j.config
	keys.Deliver, jobs.Handler = nil, nil
	p := &onePass{Store: j.store, keys: map[backend.ID]bool{}, jobs: map[string]bool{}}
	for _, config := range []Config{keys, jobs} {
		if config.Handler == nil && config.Deliver == nil {
			continue
		}
		if err := p.run(ctx, config); err != nil {
			return fmt.Errorf("janitor: %w", err)
		}
	}
	_, err := j.Sweep(ctx)
	return err
}

// onePass is a store that stops its janitor when it has no more.
type onePass struct {
	Store

	mu   sync.Mutex
	keys map[backend.ID]bool
	jobs map[string]bool
	// offered counts all that the janitor was given.
	offered int
	stop    context.CancelFunc
	err     error
}

// onePassQueue is a onePass on a store that has a queue, which alone hands over sealed and chained jobs.
type onePassQueue struct {
	*onePass
	backend.Queue
}

func (q onePassQueue) ClaimJobs(ctx context.Context, claim backend.JobClaim) ([]backend.Job, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	claim.Ahead = 0 // A janitor that stops gives back what it has not begun.
	jobs, err := q.Queue.ClaimJobs(ctx, claim)
	if !errors.Is(err, errors.ErrUnsupported) {
		q.note(ctx, len(jobs), err)
	}
	return jobs, err
}

// note takes in the result of a look for work.
func (p *onePass) note(ctx context.Context, found int, err error) {
	if !errors.Is(ctx.Err(), context.Canceled) {
		p.err = cmp.Or(p.err, err)
	}
	if p.offered += found; found == 0 {
		p.stop()
	}
}

// run repeats until a janitor finds nothing, as the last work of one may make more due.
func (p *onePass) run(ctx context.Context, config Config) error {
	config.PollInterval, config.SweepInterval, config.Drain = time.Millisecond, setting.MaxLifetime, setting.MaxTimeout
	// Running out of work ends Run but not the work, which only the caller's context may do.
	if h := config.Handler; h != nil {
		config.Handler = handlerUntil(ctx, h)
	}
	if deliver := config.Deliver; deliver != nil {
		config.Deliver = func(own context.Context, job Job) error {
			own, cancel := until(own, ctx)
			defer cancel()
			return deliver(own, job)
		}
	}
	var store Store = p
	if queue, ok := p.Store.(backend.Queue); ok {
		store = onePassQueue{p, queue}
	}
	j, err := New(store, config)
	if err != nil {
		return err
	}
	j.guards = &local.Of(p.Store).Jobs
	for offered := -1; offered < p.offered && p.err == nil && ctx.Err() == nil; {
		offered = p.offered
		var running context.Context
		running, p.stop = context.WithCancel(ctx)
		j.Run(running)
		p.stop()
	}
	return cmp.Or(context.Cause(ctx), p.err)
}

func (p *onePass) DueKeys(ctx context.Context, limit int) ([]backend.ID, error) {
	return offer(ctx, p, p.Store.DueKeys, limit, p.keys, func(id backend.ID) backend.ID { return id })
}

func (p *onePass) DueJobs(ctx context.Context, limit int) ([]backend.Job, error) {
	return offer(ctx, p, p.Store.DueJobs, limit, p.jobs, func(job backend.Job) string { return job.ID })
}

// offer returns the due items that are new, as one that cannot be claimed stays due.
func offer[T any, ID comparable](ctx context.Context, p *onePass,
	due func(context.Context, int) ([]T, error), limit int, offered map[ID]bool, id func(T) ID,
) ([]T, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	items, err := due(ctx, limit)
	items = slices.DeleteFunc(items, func(item T) bool { return offered[id(item)] })
	for _, item := range items {
		offered[id(item)] = true
	}
	p.note(ctx, len(items), err)
	return items, err
}

// until returns a copy of ctx that also ends with other.
func until(ctx, other context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(other, cancel)
	return ctx, func() { stop(); cancel() }
}

func handlerUntil(end context.Context, h http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := until(r.Context(), end)
		defer cancel()
		h.ServeHTTP(w, r.WithContext(ctx))
	})
}
