package lifecycle

import (
	"context"
	"slices"
)

// awaits is the commit that a callback waits for.
type awaits int

const (
	stepCommit   awaits = iota // That of the running Step.
	writesCommit               // That of the writes that go with the response.
	keyFinish                  // Nothing is uncommitted, but a later attempt would add the callback again.
)

type callback struct {
	run    func(context.Context)
	awaits awaits
	number int
}

// callbacks holds the functions given to AfterCommit.
type callbacks struct {
	waiting []callback
	added   int
	// settled says that the attempt is over, and undone that its writes were rolled back.
	settled, undone bool
}

// take removes and returns the callbacks that match.
func (c *callbacks) take(match func(callback) bool) (taken []callback) {
	c.waiting = slices.DeleteFunc(c.waiting, func(c callback) bool {
		if match(c) {
			taken = append(taken, c)
		}
		return match(c)
	})
	return taken
}

// runAll calls the functions, with a context that does not end and whose statements go to the plain pool.
func runAll(ctx context.Context, due []callback) {
	for _, c := range due {
		if !From(ctx).killed() {
			c.run(context.WithoutCancel(Outside(ctx)))
		}
	}
}

// AfterCommit is idem.AfterCommit.
func AfterCommit(ctx context.Context, fn func(context.Context)) {
	if a, isOutside := lookup(ctx); !a.killed() && (a == nil || isOutside || !postpone(a, fn)) {
		fn(ctx)
	}
}

// postpone reports false if the function should run at once.
func postpone(a *Attempt, fn func(context.Context)) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	c := callback{run: fn, awaits: keyFinish, number: a.after.added}
	switch {
	case a.after.settled:
		return a.after.undone
	case a.steps.inTx:
		c.awaits = stepCommit
	case a.wrote, a.savepoints > 0: // An open transaction reports its writes only when it commits.
		c.awaits = writesCommit
	case a.steps.running != "", a.Task.Keyless():
		return false
	}
	a.after.waiting = append(a.after.waiting, c)
	a.after.added++
	return true
}
