package janitor

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/setting"
)

// RunOnce does what is due and returns, for a test or a scheduled task. It resumes abandoned
// requests, hands over jobs, also those that became due meanwhile, and sweeps. Each request and job
// gets one try. As in [Janitor.Run], one that fails is reported as an event, and is due again later.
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

// onePass is a store that offers each key and job once, and stops its janitor when it has no more.
type onePass struct {
	Store

	mu   sync.Mutex
	keys map[backend.ID]bool
	jobs map[string]bool
	stop context.CancelFunc
	err  error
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
	j, err := New(p, config)
	if err != nil {
		return err
	}
	for offered := -1; offered < len(p.keys)+len(p.jobs) && p.err == nil && ctx.Err() == nil; {
		offered = len(p.keys) + len(p.jobs)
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

// offer returns the due items that have not been offered yet.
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
	if p.err = cmp.Or(p.err, err); len(items) == 0 {
		p.stop()
	}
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
