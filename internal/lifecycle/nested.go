package lifecycle

import (
	"context"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/record"
)

// makeRoom readies a task's caller for it, if that is an attempt too. One that has its connection only
// for the key's lock takes a lease instead, so that the task does not use up the connections that the pool keeps free.
func makeRoom(ctx context.Context, e *Engine, t *Task) error {
	a := From(ctx)
	switch {
	case a == nil:
		return nil
	case owns(a, e.Keys, t.ID):
		return Misuse("a Do has the key of its own caller, and could only wait for that; give it another")
	}
	a.lock()
	defer a.mu.Unlock()
	if a.usable() != nil || a.Engine.Keys != e.Keys || a.tx.hold == nil || a.tx.lent {
		return nil // The task does not depend on its caller's fate.
	}
	return a.fail(a.tx.checkpoint(record.Started, nil))
}

// owns reports whether the attempt, or one that encloses it, is at work on the key. It may be nil.
func owns(a *Attempt, keys backend.Keys, id backend.ID) bool {
	return a != nil && (a.Engine.Keys == keys && a.Task.ID == id && a.ctx.Err() == nil || owns(a.tx.outer, keys, id))
}

// holds returns the open transactions of the attempt and those that enclose it. It may be nil.
func holds(a *Attempt) []backend.Hold {
	if a == nil {
		return nil
	}
	open := holds(a.tx.outer)
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.closed && a.tx.hold != nil {
		open = append(open, a.tx.hold)
	}
	return open
}
