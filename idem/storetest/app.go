package storetest

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"time"

	"github.com/onceward/onceward/idem"
)

// app is a guarded handler.
type app struct {
	http.Handler
	e     *env
	guard *idem.Guard[tx]
	runs  atomic.Int32
}

func (e *env) guardOn(s idem.Store[tx], config idem.Config) *idem.Guard[tx] {
	e.Helper()
	if config.Scope == nil {
		config.Scope = func(r *http.Request) (string, error) { return r.Header.Get("X-User"), nil }
	}
	config.Observer, config.Logger = e.observe, slog.New(slog.DiscardHandler)
	config.Lease = cmp.Or(config.Lease, time.Hour)
	config.Timeout = cmp.Or(config.Timeout, 2*patience)
	config.StoreTimeout = cmp.Or(config.StoreTimeout, patience)
	g, err := idem.New(s, config)
	e.must(err)
	return g
}

func (e *env) serve(config idem.Config, handler func(c *call)) *app {
	e.Helper()
	return e.serveOn(e.store, config, handler)
}

func (e *env) serveOn(s idem.Store[tx], config idem.Config, handler func(c *call)) *app {
	e.Helper()
	a := &app{e: e, guard: e.guardOn(s, config)}
	a.Handler = a.guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		handler(&call{ResponseWriter: w, r: r, ctx: r.Context(), guard: a.guard, run: int(a.runs.Add(1))})
	}))
	return a
}

// call is one run of a handler.
type call struct {
	http.ResponseWriter
	r     *http.Request
	ctx   context.Context
	guard *idem.Guard[tx]
	// run counts the app's runs from 1.
	run int
}

func (c *call) key() string { return c.r.Header.Get("Idempotency-Key") }

// write makes an effect in the guard's transaction.
func (c *call) write(name string) error {
	t, err := c.guard.Tx(c.ctx)
	if err != nil {
		return err
	}
	return t.write(c.ctx, name)
}

// step makes an effect in a Step, and returns the number of the run that made it.
func (c *call) step(name string) (int, error) {
	return idem.Step(c.ctx, c.guard, name, func(ctx context.Context, t tx) (int, error) { return c.run, t.write(ctx, name) })
}

// remote runs f in a Call, and returns the key that it got.
func (c *call) remote(name string, f func(ctx context.Context) error) (string, error) {
	return idem.Call(c.ctx, name, func(ctx context.Context, key string) (string, error) { return key, f(ctx) })
}

// answer gives 201 with a body that no other run has, or 500 for an error.
func (c *call) answer(err error) {
	if err != nil {
		http.Error(c, err.Error(), http.StatusInternalServerError)
		return
	}
	c.WriteHeader(http.StatusCreated)
	_, _ = fmt.Fprintf(c, "run %d of %p", c.run, c.guard)
}

// order is the common request: one effect, named after its key.
func order(c *call) { c.answer(c.write(c.key())) }

// ride is a Step, a Call that runs f, and a last write.
func ride(f func(ctx context.Context, c *call) error) func(*call) {
	return func(c *call) {
		_, err := c.step("step " + c.key())
		if err == nil {
			_, err = c.remote("charged", func(ctx context.Context) error { return f(ctx, c) })
		}
		if err == nil {
			err = c.write(c.key())
		}
		c.answer(err)
	}
}

func succeed(context.Context, *call) error { return nil }

func failFirst(_ context.Context, c *call) error {
	if c.run == 1 {
		return errBoom
	}
	return nil
}

func (e *env) wantOneRide(key string) {
	e.Helper()
	e.wantEffects("step "+key, 1)
	e.wantEffects(key, 1)
}

func request(key, target, body string) *http.Request {
	r := httptest.NewRequestWithContext(context.Background(), http.MethodPost, target, strings.NewReader(body))
	r.Header.Set("Content-Type", "application/json")
	r.Header.Set("X-User", caller)
	if key != "" {
		r.Header.Set("Idempotency-Key", key)
	}
	return r
}

func (a *app) post(key string) reply { return a.send(request(key, "/x", "{}")) }

// start posts in the background.
func (a *app) start(key string) <-chan reply { return a.startRequest(request(key, "/x", "{}")) }

func (a *app) startRequest(r *http.Request) <-chan reply {
	done := make(chan reply, 1)
	go func() { done <- a.send(r) }()
	return done
}

// settle posts until the answer is not one that asks for a retry.
func (a *app) settle(key string) (r reply) {
	a.e.Helper()
	a.e.eventually("the key "+key+" got a final answer", func() bool {
		r = a.post(key)
		serialization := strings.Contains(r.body, "SQLSTATE 40001") // In the handler's own statement.
		return r.status != http.StatusConflict && r.status != http.StatusServiceUnavailable && !serialization
	})
	return r
}

// send serves a request. A panic is the status 0, as its client would get nothing.
func (a *app) send(r *http.Request) (got reply) {
	got.e = a.e
	defer func() { got.panicked = recover() != nil }()
	w := httptest.NewRecorder()
	a.ServeHTTP(w, r)
	got.status, got.header, got.body = w.Code, w.Header(), w.Body.String()
	if got.header.Get("Content-Type") == "application/problem+json" {
		a.e.check(json.Unmarshal(w.Body.Bytes(), &got.problem))
	}
	return got
}

type reply struct {
	e        *env
	status   int
	header   http.Header
	body     string
	problem  idem.Problem
	panicked bool
}

func (r reply) replayed() bool { return r.header.Get("Idempotent-Replayed") == "true" }

func (r reply) want(status int) reply {
	r.e.Helper()
	if r.status != status {
		r.e.Errorf("got %d %.300q (panic: %v), want %d; %v", r.status, r.body, r.panicked, status, r.e.lastError())
	}
	return r
}

// fresh wants the handler's own answer.
func (r reply) fresh(status int) reply {
	r.e.Helper()
	equal(r.e, "replayed", r.replayed(), false)
	equal(r.e, "the problem", r.problem.Code, "")
	return r.want(status)
}

func (r reply) replays(first reply) reply {
	r.e.Helper()
	equal(r.e, "replayed", r.replayed(), true)
	equal(r.e, "the body", r.body, first.body)
	return r.want(first.status)
}

func (r reply) refused(status int, code string) reply {
	r.e.Helper()
	equal(r.e, "the problem", r.problem.Code, code)
	if status == http.StatusConflict || status == http.StatusTooManyRequests || status == http.StatusServiceUnavailable {
		equal(r.e, "Retry-After is set", r.header.Get("Retry-After") != "", true)
	}
	return r.want(status)
}

func (r reply) inFlight() {
	r.e.Helper()
	r.refused(http.StatusConflict, "request_in_flight")
}

func (r reply) wantServerError() {
	r.e.Helper()
	if r.status < http.StatusInternalServerError {
		r.e.Errorf("got %d %.300q, want a 5xx", r.status, r.body)
	}
}

func (e *env) lastError() (err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, event := range e.events {
		err = cmp.Or(event.Err, err)
	}
	return err
}
