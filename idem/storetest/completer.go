package storetest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/janitor"
)

func fail(context.Context, *call) error { return errBoom }

// abandon leaves rides that failed in their Calls, and are due for the completer.
func (e *env) abandon(keys ...string) {
	a := e.serve(idem.Config{}, ride(fail))
	for _, key := range keys {
		a.post(key).fresh(500)
	}
	e.makeDue()
}

var completerCases = cases{
	"the completer finishes a request whose client never came back": func(e *env) {
		var resumedAs string
		a := e.serve(idem.Config{SaveHeaders: []string{"x-tenant"}}, ride(func(ctx context.Context, c *call) error {
			scope, resumed := idem.Resumed(ctx)
			if !resumed {
				return errBoom
			}
			body, err := io.ReadAll(c.r.Body)
			resumedAs = fmt.Sprint(scope, " ", c.r.URL, " ", string(body), " ", c.r.Header)
			return err
		}))
		post := func() reply {
			r := request("k", "/x?a=1&access_token="+secret, `{"to":"home"}`)
			for _, name := range []string{"Authorization", "Cookie", "X-Api-Key"} {
				r.Header.Set(name, secret)
			}
			r.Header.Set("X-Tenant", "t")
			return a.send(r)
		}
		post().fresh(500)
		e.wantNoClearText()
		e.makeDue()
		e.runJanitor(e.store, janitor.Config{Handler: a})
		e.awaitEvents(observe.Completed, 1)
		equal(e, "the request", resumedAs, `alice /x?a=1 {"to":"home"} map[Content-Type:[application/json] Idempotency-Key:[k] X-Tenant:[t]]`)
		equal(e, "replayed", post().want(201).replayed(), true)
		equal(e, "the saved request", len(e.row("k").Request), 0)
		e.wantOneRide("k")
	},

	"the completer leaves a key alone while its lease lasts": func(e *env) {
		g := e.gate()
		owner := e.serve(idem.Config{}, ride(func(context.Context, *call) error { g.pass(); return nil })).start("owned")
		g.await()
		e.abandon("abandoned")
		a := e.serve(idem.Config{}, ride(succeed))
		e.runJanitor(e.store, janitor.Config{Handler: a})
		e.awaitEvents(observe.Completed, 1)
		equal(e, "the completer's tries", e.row("owned").Resumes, 0)
		g.open()
		await(e, owner).fresh(201)
	},

	"completers racing clients give one effect, with bounded concurrency": func(e *env) {
		keys := strings.Split("abcdefghijkl", "")
		e.abandon(keys...)
		var active atomic.Int32
		a := e.serve(idem.Config{}, ride(func(ctx context.Context, _ *call) error {
			if _, resumed := idem.Resumed(ctx); resumed {
				defer active.Add(-1)
				equal(e, "within the bound", active.Add(1) <= 2, true)
				time.Sleep(10 * time.Millisecond)
			}
			return nil
		}))
		for _, s := range []*store{e.store, e.replica()} {
			e.runJanitor(s, janitor.Config{Handler: a, Concurrency: 1, Backoff: 20 * time.Millisecond})
		}
		together(len(keys)/2, func(i int) { a.settle(keys[2*i]).want(201) })
		e.eventually("all finished", func() bool { return e.count("idempotency_keys WHERE state = 'finished'") == len(keys) })
		for _, key := range keys {
			e.wantOneRide(key)
		}
	},

	"the completer backs off": func(e *env) {
		e.abandon("k")
		a := e.serve(idem.Config{}, ride(fail))
		e.runJanitor(e.store, janitor.Config{Handler: a, Backoff: 10 * time.Minute})
		for try, rest := range []time.Duration{10 * time.Minute, 20 * time.Minute, 40 * time.Minute} {
			e.awaitEvents(observe.Executed, 2+try)
			row := e.row("k")
			equal(e, "tries", row.Resumes, try+1)
			equal(e, fmt.Sprint(row.NextAttempt, " is near ", rest), (row.NextAttempt-rest).Abs() < rest/3, true)
			if try < 2 {
				e.makeDue()
			}
		}
	},

	"after the limit a key is stuck, reported and kept": func(e *env) {
		e.abandon("retried", "forgotten")
		a := e.serve(idem.Config{}, ride(fail))
		e.runJanitor(e.store, janitor.Config{Handler: a, MaxAttempts: 2, Backoff: 20 * time.Millisecond})
		e.eventually("both were stuck", func() bool { return e.count("idempotency_keys WHERE state = 'stuck'") == 2 })
		e.awaitEvents(observe.Stuck, 2)
		row := e.row("forgotten")
		equal(e, "tries", row.Resumes, 2)
		equal(e, "the cause is kept", strings.Contains(row.LastError, "boom"), true)
		equal(e, "it is kept for", row.NextAttempt.Round(time.Hour), 30*24*time.Hour)
		equal(e, "deleted", e.sweep(janitor.Config{}), 0)

		fixed := e.serve(idem.Config{}, ride(succeed))
		fixed.settle("retried").fresh(201)
		e.wantOneRide("retried")
		e.makeDue()
		e.awaitEvents(observe.Halted, 1)
		equal(e, "the saved request", len(e.row("forgotten").Request), 0)
		fixed.post("forgotten").refused(500, "key_halted")
	},

	"a request that the completer cannot route or send whole is stuck, not finished": func(e *env) {
		config := idem.Config{MaxStoredBytes: 500}
		large := func() *http.Request { return request("large", "/x", strconv.Quote(strings.Repeat("x", 500))) }
		e.serve(config, ride(fail)).send(large()).fresh(500)
		e.abandon("outside", "inside", "panic")
		inside := e.serve(config, func(c *call) { c.WriteHeader(http.StatusNotFound) })
		e.runJanitor(e.store, janitor.Config{MaxAttempts: 1, Backoff: time.Hour, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			switch r.Header.Get("Idempotency-Key") {
			case "outside":
				w.WriteHeader(http.StatusUnauthorized)
			case "panic":
				panic(errBoom)
			default:
				inside.ServeHTTP(w, r)
			}
		})})
		e.awaitEvents(observe.Stuck, 4)
		for key, cause := range map[string]string{"large": "too large", "outside": "401", "inside": "404", "panic": "panicked on the completer's request, in github.com/onceward/onceward/idem/storetest."} {
			row := e.row(key)
			equal(e, "the state", row.State, backend.Stuck)
			equal(e, row.LastError+" names "+cause, strings.Contains(row.LastError, cause), true)
		}
		equal(e, "runs", inside.runs.Load(), 1)
		e.serve(config, ride(succeed)).send(large()).fresh(201)
		e.wantOneRide("large")
	},

	"the completer stops at any final answer": func(e *env) {
		answers := map[string]int{"redirect": 303, "refusal": 402, "unstored": 200, "unguarded": 200, "hung": 0}
		for key := range answers {
			e.abandon(key)
		}
		guarded := e.serve(idem.Config{}, func(c *call) {
			_, err := c.step("step " + c.key())
			_, err2 := c.remote("charged", func(context.Context) error { return nil })
			e.check(errors.Join(err, err2))
			if c.key() == "unstored" {
				e.check(idem.NoStore(c.ctx))
			}
			c.WriteHeader(answers[c.key()])
		})
		var unguarded atomic.Int64
		config := janitor.Config{MaxAttempts: 2, Backoff: time.Millisecond, HandlerTimeout: time.Second}
		config.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			switch r.Header.Get("Idempotency-Key") {
			case "unguarded":
				unguarded.Add(1)
				time.Sleep(100 * time.Millisecond) // Past its backoff, and several polls.
			case "hung":
				<-r.Context().Done()
			default:
				guarded.ServeHTTP(w, r)
			}
		})
		e.runJanitor(e.store, config)
		e.awaitEvents(observe.Completed, 3)
		e.awaitEvents(observe.Stuck, 2)
		equal(e, "guarded runs", guarded.runs.Load(), 3)
		equal(e, "unguarded runs", unguarded.Load(), 1)
	},

	"the completer never runs again what AtMostOnce forbids": func(e *env) {
		v := e.victim("at most once")
		v.hear()
		v.kill()
		e.abandon("stepped")
		e.sql("UPDATE idempotency_keys SET lease_until = created_at") // Both have died.
		e.makeDue()
		a := e.serve(idem.Config{AtMostOnce: true}, order)
		e.runJanitor(e.store, janitor.Config{Handler: a})
		e.awaitEvents(observe.Halted, 2)
		equal(e, "runs", a.runs.Load(), 0)
	},
}
