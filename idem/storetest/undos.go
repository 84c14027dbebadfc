package storetest

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/keyring"
	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/idem/operator"
	"github.com/onceward/onceward/janitor"
)

// booking reserves a seat and charges a card, each with an undo, and leaves the rest to end.
func booking(end func(c *call)) func(*call) {
	return func(c *call) {
		_, err := idem.Step(c.ctx, c.guard, "seat", func(ctx context.Context, t tx) (int, error) {
			return 0, errors.Join(t.write(ctx, "seat "+c.key()), idem.Undo(ctx, "free", []byte(secret)), idem.Undo(ctx, "notify", nil))
		})
		if err == nil {
			_, err = c.remote("charged", func(ctx context.Context) error { return idem.Undo(ctx, "refund", []byte(c.key())) })
		}
		if err != nil {
			c.answer(err)
		} else {
			end(c)
		}
	}
}

func status(code int) func(*call) { return func(c *call) { c.WriteHeader(code) } }

// deliverAll returns the kinds and payloads of all jobs, in the order of their delivery.
func (e *env) deliverAll(ring *keyring.Ring) string {
	var mu sync.Mutex
	var got []string
	stop := e.runJanitor(e.store, janitor.Config{Keyring: ring, Deliver: func(_ context.Context, job janitor.Job) error {
		mu.Lock()
		defer mu.Unlock()
		got = append(got, job.Kind+":"+string(job.Payload))
		return nil
	}})
	e.eventually("no job was left", func() bool { return e.count("idempotency_jobs") == 0 })
	stop()
	return strings.Join(got, " ")
}

const undone = "refund:k notify: free:" + secret

func (e *env) cancel(key string, config operator.Config, force bool) error {
	op, err := operator.New(e.store, config)
	e.must(err)
	_, err = op.CancelKey(e.Context(), caller, key, operator.CancelOptions{Force: force})
	return err
}

var undoCases = needing(aQueue, cases{
	"undos run once, last first, when the key finishes with a failure and not before": func(e *env) {
		ring := e.ring("a")
		config := idem.Config{Keyring: ring}
		for _, code := range []int{503, 409} {
			e.serve(config, booking(status(code))).post("k").fresh(code)
			equal(e, "jobs of a key that can be resumed", e.count("idempotency_jobs"), 0)
		}
		a := e.serve(config, booking(func(c *call) {
			e.check(c.write("undone"))
			c.WriteHeader(http.StatusUnprocessableEntity)
		}))
		first := a.post("k").fresh(422)
		a.post("k").replays(first)
		e.wantEffects("undone", 0)
		equal(e, "the jobs", e.deliverAll(ring), undone)
	},

	"an undo waits until the one before it has succeeded": func(e *env) {
		e.serve(idem.Config{}, booking(status(402))).post("k").fresh(402)
		config := janitor.Config{MaxAttempts: 2, Backoff: time.Millisecond, Deliver: func(_ context.Context, job janitor.Job) error {
			equal(e, "the job", job.Kind, "refund")
			return errBoom
		}}
		stop := e.runJanitor(e.store, config)
		e.awaitEvents(observe.JobDead, 1)
		stop()
		op, err := operator.New(e.store, operator.Config{})
		e.must(err)
		retried, err := op.RetryDeadJobs(e.Context())
		e.must(err)
		equal(e, "dead jobs", retried, 1)
		equal(e, "the jobs", e.deliverAll(nil), undone)
	},

	"a success drops the undos, also if its response is not stored": func(e *env) {
		e.serve(idem.Config{}, booking(order)).post("stored").fresh(201)
		e.serve(idem.Config{}, booking(func(c *call) { e.check(idem.NoStore(c.ctx)) })).post("k").fresh(200)
		e.serve(idem.Config{}, booking(status(422))).post("k").fresh(422)
		equal(e, "jobs", e.count("idempotency_jobs"), 0)
	},

	"a redirect after a failed Step is undone, unless the handler wrote something else": func(e *env) {
		a := e.serve(idem.Config{}, booking(func(c *call) {
			_, _ = idem.Step(c.ctx, c.guard, "booked", func(context.Context, tx) (int, error) { return 0, errBoom })
			if c.key() == "waitlisted" {
				e.check(c.write(c.key()))
			}
			c.WriteHeader(http.StatusSeeOther)
		}))
		a.post("waitlisted").fresh(303)
		equal(e, "warnings", e.seen(observe.Warning), 1)
		a.post("k").fresh(303)
		equal(e, "the jobs", e.deliverAll(nil), undone)
	},

	"an undo is saved only with its result": func(e *env) {
		doom, tries := e.doomable(), 0
		e.serve(idem.Config{}, func(c *call) {
			_, _ = idem.Step(c.ctx, c.guard, "s", func(ctx context.Context, t tx) (int, error) {
				tries++
				if e.check(idem.Undo(ctx, "try", fmt.Append(nil, tries))); tries == 1 && !e.embedded() {
					return 0, doom(ctx, t)
				}
				return 0, nil
			})
			_, _ = idem.Step(c.ctx, c.guard, "failing", func(ctx context.Context, _ tx) (int, error) {
				return 0, errors.Join(idem.Undo(ctx, "never", nil), errBoom)
			})
			c.WriteHeader(http.StatusGone)
		}).post("k").fresh(410)
		equal(e, "the jobs", e.deliverAll(nil), fmt.Sprint("try:", tries))
	},

	"an Undo outside a Step or Call, or a huge one, fails the request": func(e *env) {
		e.serve(idem.Config{}, func(c *call) {
			e.wantErr(idem.Undo(c.ctx, "refund", nil), idem.ErrMisuse)
		}).post("outside").refused(500, "internal_error")
		e.serve(idem.Config{MaxStoredBytes: 20}, booking(order)).post("k").refused(500, "result_too_large")
		e.wantEffects("seat k", 0)
	},

	"a rejected Do is undone": func(e *env) {
		g := e.guardOn(e.store, idem.Config{})
		_, err := idem.Do(e.Context(), g, caller, "k", 0, func(ctx context.Context, _ int) (int, error) {
			_, err := idem.Call(ctx, "charged", func(ctx context.Context, _ string) (int, error) { return 0, idem.Undo(ctx, "refund", nil) })
			return 0, errors.Join(err, idem.Reject(ctx, http.StatusUnprocessableEntity), errBoom)
		})
		e.wantErr(err, errBoom)
		equal(e, "the jobs", e.deliverAll(nil), "refund:")
	},

	"an operator's cancel stages the undos, and refuses every retry": func(e *env) {
		ring := e.ring("a")
		config, keys := idem.Config{Keyring: ring}, operator.Config{Keyring: ring}
		e.serve(config, booking(status(503))).post("k").fresh(503)
		e.wantErr(e.cancel("k", keys, true), operator.ErrWrongState)
		e.serve(config, booking(status(403))).post("k").fresh(403)
		equal(e, "it was cancelled without its keyring", e.cancel("k", operator.Config{}, true) == nil, false)
		e.must(e.cancel("k", keys, false))
		e.wantErr(e.cancel("k", keys, true), operator.ErrWrongState)
		a := e.serve(config, booking(order))
		a.post("k").refused(422, "request_cancelled")
		equal(e, "runs", a.runs.Load(), 0)
		equal(e, "the jobs", e.deliverAll(ring), undone)
	},

	"a cancel must be forced if an outcome is unknown": func(e *env) {
		g := e.guardOn(e.store, idem.Config{})
		do := func() error {
			_, err := idem.Do(e.Context(), g, caller, "call", 0, func(ctx context.Context, _ int) (int, error) {
				return idem.Call(ctx, "charged", func(context.Context, string) (int, error) { return 0, errBoom })
			})
			return err
		}
		e.wantErr(do(), errBoom)
		e.serve(idem.Config{AtMostOnce: true}, booking(func(*call) { panic(errBoom) })).post("died")
		for key, cause := range map[string]string{"call": "the Call charged", "died": "its last attempt"} {
			err := e.cancel(key, operator.Config{}, false)
			e.wantErr(err, operator.ErrOutcomeUnknown)
			equal(e, fmt.Sprint(err, " names ", cause), strings.Contains(fmt.Sprint(err), cause), true)
			equal(e, "it has finished", e.row(key).State == backend.Finished, false)
			e.must(e.cancel(key, operator.Config{}, true))
		}
		e.wantErr(do(), idem.ErrRejected)
		equal(e, "jobs", e.count("idempotency_jobs"), 3)
	},
})

var undoNetworkCases = needing(aQueue, cases{
	"a cut at any round trip of a refusal with undos": func(e *env) {
		healthy, keys := e.serve(idem.Config{}, booking(status(422))), 0
		e.atEachCut(func(t trial) {
			e.serveOn(t.store, idem.Config{}, booking(func(c *call) {
				t.arm()
				c.WriteHeader(http.StatusUnprocessableEntity)
			})).post(t.key).wantUnless(t.disarm(), 422)
			e.lapseLeases()
			healthy.settle(t.key).want(422)
			keys++
			equal(e, "jobs", e.count("idempotency_jobs"), 3*keys)
		})
	},
})
