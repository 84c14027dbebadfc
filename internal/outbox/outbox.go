// Package outbox makes the jobs that guards and operators stage.
package outbox

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/keyring"
	"github.com/onceward/onceward/internal/record"
)

// ErrNoChains means that a store cannot keep jobs in order.
var ErrNoChains = errors.New("the store cannot keep jobs in order; apply its migrations, or use a store that implements backend.Queue")

// TakesChains reports whether a store takes chained jobs, and so sealed ones too. It does no I/O. A
// store knows once it has been used, so ask while you have one of its holds, or after you had one.
func TakesChains(store backend.Keys) bool {
	queue, ok := store.(backend.Queue)
	return ok && queue.QueueReady()
}

// Origin is the request that stages a job. Its ID is zero if it has no key.
type Origin struct {
	backend.ID
	Trace   string
	Keyring *keyring.Ring
}

// NewJob returns a job that is ready for Hold.Stage on the store. If after is the id of a job
// just staged in the same hold, this one waits for its delivery. A store that takes no chains
// gets its payloads in clear, and ErrNoChains in place of a job that waits.
func NewJob(store backend.Keys, from Origin, kind string, payload []byte, after string) (backend.Job, error) {
	job := backend.Job{ID: record.NewJobID(), Kind: kind, Payload: payload, Scope: from.Scope, Key: from.Key, After: after}
	if len(from.Trace) <= 255 && !strings.ContainsFunc(from.Trace, func(r rune) bool { return r < ' ' || r > '~' }) {
		job.Trace = from.Trace // One that does not fit is not worth the job.
	}
	switch {
	case TakesChains(store):
		if err := record.SealJob(from.Keyring, &job); err != nil {
			return backend.Job{}, fmt.Errorf("encrypt a job: %w", err)
		}
	case after != "":
		return backend.Job{}, ErrNoChains
	}
	return job, nil
}

// StageUndos stages undos last first, each to wait for the one before it.
func StageUndos(ctx context.Context, store backend.Keys, hold backend.Hold, from Origin, undos []record.Undo) error {
	var after string
	for _, undo := range slices.Backward(undos) {
		job, err := NewJob(store, from, undo.Kind, undo.Payload, after)
		if err == nil {
			err = hold.Stage(ctx, job)
		}
		if err != nil {
			return err
		}
		after = job.ID
	}
	return nil
}

type takesAllKey struct{}

// TakingAll tells a store that the caller of DueJobs can handle sealed and chained jobs. It goes
// in the context so as to pass through a wrapper that hides the store's Queue from a janitor.
func TakingAll(ctx context.Context) context.Context {
	return context.WithValue(ctx, takesAllKey{}, true)
}

// TakesAll reports whether the context is from TakingAll.
func TakesAll(ctx context.Context) bool { return ctx.Value(takesAllKey{}) != nil }
