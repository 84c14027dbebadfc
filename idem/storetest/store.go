package storetest

import (
	"context"
	"errors"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/local"
)

// store hides a store's transaction type, so that no case need be generic. Guards and janitors
// must not be able to tell it from the store itself, or the suite would not run as production does.
// So a case that wants to watch a method embeds a *store, and not one of its interfaces.
type store struct {
	untyped
	// Slot has what the store's guards and janitors share within a process. It is nil if they share nothing.
	*local.Slot
	tx func(ctx context.Context, hold backend.Hold) (tx, error)
}

func wrap[Tx any](engine Engine[Tx], inner Store[Tx]) *store {
	return &store{untyped: inner, Slot: local.SlotOf(inner), tx: func(ctx context.Context, hold backend.Hold) (tx, error) {
		native, err := inner.Tx(ctx, hold)
		return tx{
			exec:     func(ctx context.Context, statement string) error { return engine.Exec(ctx, native, statement) },
			number:   func(ctx context.Context, query string) (int64, error) { return engine.QueryInt(ctx, native, query) },
			commit:   func(ctx context.Context) error { return engine.Commit(ctx, native) },
			rollback: func(ctx context.Context) error { return engine.Rollback(ctx, native) },
		}, err
	}}
}

// elsewhere returns the store as another process has it: its guards and janitors share nothing with those of s.
func (s *store) elsewhere() *store {
	return &store{untyped: s.untyped, Slot: new(local.Slot), tx: s.tx}
}

// plain returns the store without its optional parts or its shared state, as a wrapper that knows none of them would.
func (s *store) plain() *store { return &store{untyped: struct{ untyped }{s.untyped}, tx: s.tx} }

func (s *store) Tx(ctx context.Context, hold backend.Hold) (tx, error) { return s.tx(ctx, hold) }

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

func (s *store) Peek(ctx context.Context, id backend.ID) (row *backend.Row, locked bool, err error) {
	if peeker, ok := s.untyped.(backend.Peeker); ok {
		return peeker.Peek(ctx, id)
	}
	row, err = s.Read(ctx, id)
	return row, false, err
}

type tx struct {
	exec             func(ctx context.Context, statement string) error
	number           func(ctx context.Context, query string) (int64, error)
	commit, rollback func(ctx context.Context) error
}

// write makes the effect that the suite counts.
func (t tx) write(ctx context.Context, name string) error {
	return t.exec(ctx, "INSERT INTO effects (name) VALUES ('"+name+"')")
}
