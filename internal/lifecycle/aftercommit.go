package lifecycle

import (
	"context"
	"fmt"
	"reflect"
	"runtime"
	"slices"
	"time"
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

// runAll calls the functions, each with a context whose statements go to the plain pool.
func (a *Attempt) runAll(ctx context.Context, due []callback) {
	for _, c := range due {
		if !a.killed() {
			a.runCallback(context.WithoutCancel(Outside(ctx)), c)
		}
	}
}

// runCallback keeps one function from harming a request that has committed. Its context ends if it runs
// past Timeout, and otherwise never, since the function may have started a goroutine that goes on with it.
func (a *Attempt) runCallback(ctx context.Context, c callback) {
	limited, cancel := context.WithCancelCause(ctx)
	timer := time.AfterFunc(a.Engine.Timeout, func() { cancel(ErrTimeout) })
	defer func() {
		if !timer.Stop() {
			a.Engine.Warn(ctx, "after commit", "the function given to AfterCommit at "+c.place()+" ran past Config.Timeout, so its context was ended")
		}
		// The panic's value is the application's, and may hold anything, so it stays out of the log.
		if recover() != nil {
			a.Engine.Warn(ctx, "after commit", "the function given to AfterCommit at "+c.place()+" panicked; the request had committed, and went on")
		}
	}()
	c.run(limited)
}

// place returns the file and line of the function.
func (c callback) place() string {
	f := runtime.FuncForPC(reflect.ValueOf(c.run).Pointer())
	if f == nil {
		return "an unknown place"
	}
	file, line := f.FileLine(f.Entry())
	return fmt.Sprintf("%s:%d", file, line)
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
