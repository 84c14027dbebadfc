package idem

import (
	"context"
	"strings"

	"github.com/onceward/onceward/internal/lifecycle"
	"github.com/onceward/onceward/internal/record"
)

// AfterCommit runs fn once the writes made so far have committed: with the running
// Step, or else with the response, just before that is sent. It never runs fn after
// a rollback or on a replay. With no guard, in a Call and under [Outside], it runs fn at once.
//
// If nothing is uncommitted, fn waits until the key finishes, so that a retry does
// not repeat it. A crash can lose fn; [Stage] is the durable way.
//
// When fn has waited for a commit, its context ends if it runs past Config.Timeout. That,
// or a panic in it, is reported as a warning, and changes neither the answer nor later functions.
func AfterCommit(ctx context.Context, fn func(context.Context)) { lifecycle.AfterCommit(ctx, fn) }

// Outside returns a context whose statements a bound handle sends to the plain pool,
// for a write that must stay whatever the answer, such as a count of failed logins.
// A retry repeats such a write. It does not see the request's own writes, and fails
// if it has to wait for their locks.
func Outside(ctx context.Context) context.Context { return lifecycle.Outside(ctx) }

// Info describes the keyed request or the [Do] that is running.
type Info struct {
	// Scope and Key are as the application and the client gave them.
	Scope, Key string
	// Attempt counts from 1. An attempt that committed nothing leaves no trace, and is not counted.
	Attempt int
}

// Current describes the context's request. It reports false with no guard, or no key.
func Current(ctx context.Context) (Info, bool) {
	a := lifecycle.From(ctx)
	if a == nil || a.Task.Keyless() {
		return Info{}, false
	}
	key, _, _ := strings.Cut(a.Task.Key, record.RouteSeparator)
	return Info{Scope: a.Task.Scope, Key: key, Attempt: a.Number}, true
}
