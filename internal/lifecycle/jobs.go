package lifecycle

import (
	"context"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/outbox"
)

// Stage is idem.Stage, for a kind and a payload that have been checked.
func Stage(ctx context.Context, a *Attempt, kind string, payload []byte) (id string, err error) {
	from := a.origin(ctx)
	err = a.Write(func(ctx context.Context, hold backend.Hold) error {
		job, err := outbox.NewJob(a.Engine.Keys, from, kind, payload, "")
		if err == nil {
			err = hold.Stage(ctx, job)
		}
		if err == nil {
			id, a.tx.staged = job.ID, true // The commit will wake the janitors of the process.
		}
		return err
	})
	if err == nil && from.Keyring != nil && !outbox.TakesChains(a.Engine.Keys) {
		a.Engine.Warn(ctx, "clear jobs", "the payloads of jobs are not encrypted, although Config.Keyring is set; "+
			"apply the store's migrations and restart, or use a store that implements backend.Queue")
	}
	return id, err
}

// origin describes the attempt to its jobs. It calls the application's code.
func (a *Attempt) origin(ctx context.Context) outbox.Origin {
	from := outbox.Origin{ID: a.Task.ID, Keyring: a.Engine.Keyring}
	if a.Engine.Trace != nil {
		if inner := Unwrap(ctx); inner != nil {
			ctx = inner
		}
		from.Trace = a.Engine.Trace(ctx)
	}
	return from
}
