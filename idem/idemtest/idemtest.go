// Package idemtest tests an application's own handlers.
//
// [Check] and [CheckFunc] cut an operation off wherever a crash could, retry it,
// and fail if its effects are repeated or lost. For unit tests, [NewGuard] makes a
// throwaway store, [Context] stands in for a request, [TakeJobs] returns what was
// staged, and [janitor.Janitor.RunOnce] does the janitor's work at once.
//
// Import it from tests only, as it links in package testing.
package idemtest

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/onceward/onceward/idem"
)

// Option changes how [Check] finishes an operation that it has cut off.
type Option func(*checker)

// ByCompleter lets the janitor's completer finish each operation that was cut off after a Step or
// in a Call, in place of its client. That finds authentication which does not accept
// [idem.Resumed], and a handler that needs a header which is not saved.
func ByCompleter() Option { return func(c *checker) { c.byCompleter = true } }

// Check fails the test unless an operation has its effects once, whatever happens to its requests.
//
// h is the application, guard included, and is called directly. Each call of newRequest
// must make a new operation. Check adds an Idempotency-Key header if there is none, and
// repeats the request itself. effects counts what operations have done so far: rows,
// charges, mails. Nothing else may change that count while Check runs.
//
// A clean run shows by how much an operation raises the count. Then a new operation is cut
// off at each boundary and retried: before and after every commit, and before and after a
// Call's function. Duplicates also race. Each operation must raise the count by the same
// amount, and end with one answer. Under AtMostOnce, it may halt with fewer effects instead.
//
// A cut ends the handler's goroutine. Deferred functions run, so that its locks are freed,
// but can no longer reach the database through the guard or a bound handle. A lock that is not
// freed by defer stays held, and the check fails once the guard's Timeout has passed.
func Check(t testing.TB, h http.Handler, newRequest func() *http.Request, effects func() int64, options ...Option) {
	t.Helper()
	if h == nil || newRequest == nil || effects == nil {
		t.Fatal("idemtest: Check needs a handler, a newRequest and an effects function")
	}
	c := &checker{effects: effects, handler: h, next: func() (*operation, error) { return requestOperation(h, newRequest()) }}
	for _, option := range options {
		option(c)
	}
	c.report(t)
}

// CheckFunc is [Check] for a function that uses [idem.Do], or that calls an RPC interceptor.
// The function must pass its context on, and do the same operation whenever it gets the same key.
// Its values are compared as JSON. An error fails the check, unless [idem.Reject] has stored it.
func CheckFunc[T any](t testing.TB, do func(ctx context.Context, key string) (T, error), effects func() int64) {
	t.Helper()
	if do == nil || effects == nil {
		t.Fatal("idemtest: CheckFunc needs a function and an effects function")
	}
	c := &checker{effects: effects, next: func() (*operation, error) { return functionOperation(t.Context(), do), nil }}
	c.report(t)
}

func requestOperation(h http.Handler, r *http.Request) (*operation, error) {
	if r == nil {
		return nil, errors.New("newRequest returned nil")
	}
	var body []byte
	if r.Body != nil {
		defer r.Body.Close()
		var err error
		if body, err = io.ReadAll(r.Body); err != nil {
			return nil, fmt.Errorf("read the body that newRequest gave: %w", err)
		}
	}
	first := r.Clone(r.Context())
	if first.Header == nil {
		first.Header = http.Header{}
	}
	if first.Header.Get("Idempotency-Key") == "" && first.Header.Get("X-Idempotency-Key") == "" {
		first.Header.Set("Idempotency-Key", rand.Text())
	}
	return &operation{ctx: r.Context(), call: func(ctx context.Context) answer {
		w, again := httptest.NewRecorder(), first.Clone(ctx)
		again.Body = io.NopCloser(bytes.NewReader(body))
		h.ServeHTTP(w, again)
		return answer{status: w.Code, body: w.Body.String(), replayed: w.Header().Get("Idempotent-Replayed") == "true"}
	}}, nil
}

func functionOperation[T any](ctx context.Context, do func(context.Context, string) (T, error)) *operation {
	key := rand.Text()
	o := &operation{ctx: ctx}
	o.call = func(ctx context.Context) answer {
		value, err := do(ctx, key)
		if err != nil {
			// A stored refusal is one answer, though the first caller gets its own error and the others ErrRejected.
			if status := o.rejection(); status != 0 && !errors.Is(err, idem.ErrMismatch) {
				return answer{status: status}
			}
			return answer{err: err}
		}
		encoded, err := json.Marshal(value)
		return answer{body: string(encoded), err: err}
	}
	return o
}
