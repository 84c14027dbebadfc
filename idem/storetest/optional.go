package storetest

import (
	"context"
	"errors"
	"time"

	"github.com/onceward/onceward/idem/backend"
)

// These methods pass on the optional parts of a store, or answer as one that lacks them.

func (s *store) QueueReady() bool {
	queue, ok := s.untyped.(backend.Queue)
	return ok && queue.QueueReady()
}

func (s *store) ClaimJobs(ctx context.Context, claim backend.JobClaim) ([]backend.Job, error) {
	if queue, ok := s.untyped.(backend.Queue); ok {
		return queue.ClaimJobs(ctx, claim)
	}
	return nil, errors.ErrUnsupported
}

func (s *store) SettleJobs(ctx context.Context, delivered []backend.Job, updates []backend.JobUpdate) error {
	if queue, ok := s.untyped.(backend.Queue); ok {
		return queue.SettleJobs(ctx, delivered, updates)
	}
	return errors.ErrUnsupported
}

func (s *store) PurgeJobs(ctx context.Context, scope string) (int, error) {
	if queue, ok := s.untyped.(backend.Queue); ok {
		return queue.PurgeJobs(ctx, scope)
	}
	return 0, errors.ErrUnsupported
}

func (s *store) ClaimKeys(ctx context.Context, limit int, postpone time.Duration) ([]backend.DueKey, error) {
	if claimer, ok := s.untyped.(backend.KeyClaimer); ok {
		return claimer.ClaimKeys(ctx, limit, postpone)
	}
	return nil, errors.ErrUnsupported
}

// plain returns the store without its optional parts, as a wrapper that knows none of them would.
func (s *store) plain() *store { return &store{untyped: struct{ untyped }{s.untyped}, tx: s.tx} }

// ifQueue makes cases of the optional [backend.Queue]. A store without one has nothing to pass.
func ifQueue(all cases) cases {
	for name, run := range all {
		all[name] = func(e *env) {
			if _, ok := e.store.untyped.(backend.Queue); ok {
				run(e)
			}
		}
	}
	return all
}
