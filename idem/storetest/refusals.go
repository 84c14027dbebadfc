package storetest

import (
	"context"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/idem/operator"
	"github.com/onceward/onceward/janitor"
)

// completeAll has a completer do all that it would do with the running keys, once their time had come.
func (e *env) completeAll(h http.Handler) {
	e.lapseLeases()
	e.sql("UPDATE idempotency_keys SET next_attempt_at = created_at WHERE next_attempt_at IS NOT NULL AND state = 'running'")
	e.pass(e.store, janitor.Config{Handler: h})
}

func (e *env) release(key string) {
	op, err := operator.New(e.store, operator.Config{})
	e.must(err)
	_, err = op.ReleaseKey(e.Context(), caller, key)
	e.must(err)
}

// backdate makes a key two hours older. No SQL for that is the same on every engine.
func (e *env) backdate(key string) {
	row := e.row(key)
	read := row.Version
	row.Version, row.NextAttempt = backend.NewVersion(), row.CreatedAt.Sub(row.ReadAt)-2*time.Hour
	e.must(e.save(read, &row))
	e.sql("UPDATE idempotency_keys SET created_at = next_attempt_at WHERE next_attempt_at IS NOT NULL")
}

// payout is a Step, a check, and a payment. The check answers by itself if it fails.
func payout(allowed func(c *call) bool) func(*call) {
	return func(c *call) {
		if _, err := c.step("step " + c.key()); err != nil {
			c.answer(err)
		} else if allowed(c) {
			order(c)
		}
	}
}

func resumed(c *call) bool {
	_, ok := idem.Resumed(c.ctx)
	return ok
}

// refuseWhile answers 403 for as long as the flag is set.
func refuseWhile(frozen *atomic.Bool, before func()) func(*call) bool {
	return func(c *call) bool {
		if !frozen.Load() {
			return true
		}
		before()
		c.WriteHeader(http.StatusForbidden)
		return false
	}
}

var refusalCases = cases{
	"AtMostOnce halts a key whose success the guard does not accept": func(e *env) {
		var mails atomic.Int64
		redirecting := e.serve(idem.Config{AtMostOnce: true}, payout(func(c *call) bool {
			if c.run == 1 {
				c.WriteHeader(http.StatusServiceUnavailable)
			} else {
				mails.Add(1)
				c.WriteHeader(http.StatusSeeOther)
			}
			return false
		}))
		redirecting.post("redirect").fresh(503)
		e.completeAll(redirecting)
		equal(e, "events", e.seen(observe.Halted), 1)
		e.completeAll(redirecting)
		redirecting.post("redirect").refused(500, "key_halted")
		equal(e, "mails before a redirect", mails.Swap(0), 1)

		careless := e.serve(idem.Config{AtMostOnce: true}, func(c *call) {
			mails.Add(1)
			_ = c.inStep(func(context.Context, tx) error { return errBoom })
		})
		careless.post("step").refused(503, "step_failed")
		careless.post("step").refused(500, "key_halted")
		equal(e, "mails before a failed Step", mails.Load(), 1)
	},

	"a request that its client was refused is carried out only if that client retries": func(e *env) {
		refusals := map[string]func(c *call){
			"403":      func(c *call) { c.WriteHeader(http.StatusForbidden) },
			"429":      func(c *call) { c.WriteHeader(http.StatusTooManyRequests) },
			"no-store": func(c *call) { e.check(idem.NoStore(c.ctx)); c.WriteHeader(http.StatusPaymentRequired) },
			"reject":   func(c *call) { e.check(idem.Reject(c.ctx, http.StatusConflict)) },
			"abort":    func(c *call) { e.check(idem.Abort(c.ctx)); c.WriteHeader(http.StatusBadRequest) },
			"written":  func(c *call) { e.check(c.write(c.key())); c.WriteHeader(http.StatusConflict) },
			"call": func(c *call) {
				_, _ = c.remote("charged", func(context.Context) error { return errBoom })
				c.WriteHeader(http.StatusPaymentRequired)
			},
			"failure": func(c *call) { c.WriteHeader(http.StatusServiceUnavailable) },
		}
		frozen := true
		a := e.serve(idem.Config{}, payout(func(c *call) bool {
			if frozen {
				refusals[c.key()](c)
			}
			return !frozen
		}))
		for key := range refusals {
			equal(e, "the guard's own problem", a.post(key).problem.Code, "")
		}
		frozen = false
		e.completeAll(a)
		e.wantOneRide("failure")
		delete(refusals, "failure")
		equal(e, "events", e.seen(observe.Stuck), len(refusals))
		for key := range refusals {
			e.wantEffects(key, 0)
			equal(e, key+"'s state", e.row(key).State, backend.Stuck)
			a.post(key).fresh(201)
			e.wantOneRide(key)
		}
	},

	"a retry that is turned away before its recovery point is a refusal too": func(e *env) {
		for key, status := range map[string]int{"login": http.StatusFound, "gone": http.StatusNotFound} {
			e.abandon(key)
			e.serve(idem.Config{}, func(c *call) { c.WriteHeader(status) }).post(key).fresh(status)
			a := e.serve(idem.Config{}, ride(succeed))
			e.completeAll(a)
			e.wantEffects(key, 0)
			a.post(key).fresh(201)
			e.wantOneRide(key)
		}
	},

	"the guard's own refusal of a duplicate leaves a request to the completer": func(e *env) {
		e.abandon("k")
		a := e.serve(idem.Config{}, ride(succeed))
		a.send(request("k", "/other", "")).refused(422, "key_reused")
		e.completeAll(a)
		e.wantOneRide("k")
	},

	"an owner that was taken over sends no refusal": func(e *env) {
		var frozen atomic.Bool
		var winner reply
		frozen.Store(true)
		got := e.serve(idem.Config{}, payout(refuseWhile(&frozen, func() {
			e.lapseLeases()
			winner = e.serveOn(e.replica(), idem.Config{}, stepThenOrder).post("k").fresh(201)
		}))).post("k")
		got.replays(winner)
	},

	"the completer's own refusal is final only after new progress, or by Reject": func(e *env) {
		a := e.serve(idem.Config{}, payout(func(c *call) bool {
			switch {
			case c.r.Header.Get("X-Signature") != "":
				return true
			case !resumed(c):
				c.WriteHeader(http.StatusServiceUnavailable)
				return false
			case c.key() == "declined":
				_, err := c.remote("charged", func(context.Context) error { return nil })
				e.check(err)
			case c.key() == "rejected":
				e.check(idem.Reject(c.ctx, http.StatusBadRequest))
			case c.key() == "login":
				e.check(c.write("undone"))
				c.WriteHeader(http.StatusFound)
				return false
			}
			c.WriteHeader(http.StatusBadRequest)
			return false
		}))
		want := map[string]int{"unsigned": 201, "login": 201, "declined": 400, "rejected": 400}
		for key := range want {
			a.post(key).fresh(503)
		}
		e.completeAll(a)
		equal(e, "the state after a failed try", e.row("unsigned").State, backend.Running)
		for key, status := range want {
			signed := request(key, "/x", "{}")
			signed.Header.Set("X-Signature", "ok")
			equal(e, key+" was replayed", a.send(signed).want(status).replayed(), status == 400)
		}
		e.wantOneRide("unsigned")
		e.wantEffects("undone", 0)
	},

	"a Reject of the completer's request that does not finish the key leaves it stuck": func(e *env) {
		e.abandon("k")
		e.completeAll(e.serve(idem.Config{}, func(c *call) { e.check(idem.Reject(c.ctx, http.StatusUnprocessableEntity)) }))
		e.completeAll(e.serve(idem.Config{}, ride(succeed)))
		e.wantEffects("k", 0)
		equal(e, "the state", e.row("k").State, backend.Stuck)
	},

	"a detached attempt that died with no step is never sent, and is removed in time": func(e *env) {
		v := e.victim("detached")
		v.hear()
		v.kill()
		a := e.serve(idem.Config{Detached: true}, order)
		e.expire()
		equal(e, "deleted while leased", e.sweep(janitor.Config{}), 0)
		e.completeAll(a)
		equal(e, "runs", a.runs.Load(), 0)
		equal(e, "deleted", e.sweep(janitor.Config{}), 1)
		a.post("k").fresh(201)
	},

	"a refusal that format 1 left free is carried out only after an operator's release": func(e *env) {
		e.abandon("k")
		e.sql("UPDATE idempotency_keys SET last_error = 'the handler answered 403'")
		a := e.serve(idem.Config{}, ride(succeed))
		e.completeAll(a)
		e.wantEffects("k", 0)
		e.release("k")
		e.completeAll(a)
		e.wantOneRide("k")
	},

	"a saved request with no step is never sent, and its client may retry": func(e *env) {
		e.abandon("k")
		e.sql("UPDATE idempotency_keys SET steps = NULL, lease_until = created_at") // As format 1 has a detached attempt.
		a := e.serve(idem.Config{Detached: true}, order)
		e.completeAll(a)
		equal(e, "runs", a.runs.Load(), 0)
		a.post("k").fresh(201)
	},

	"a Call is repeated only within CallWindow of its start, or of an operator's release": func(e *env) {
		charges := 0
		config := idem.Config{CallWindow: time.Hour}
		failing := e.serve(config, ride(func(context.Context, *call) error { charges++; return errBoom }))
		e.serve(config, stepThenFail).post("k").fresh(500)
		e.backdate("k")
		failing.post("k").fresh(500)
		failing.post("k").fresh(500)
		e.backdate("k")
		e.completeAll(failing)
		failing.post("k").refused(500, "key_halted")

		e.release("k")
		failing.post("k").fresh(500)
		e.backdate("k")
		failing.post("k").refused(500, "key_halted")
		equal(e, "charges", charges, 3)
	},

	"an inner Do that passes its CallWindow does not renew its caller's": func(e *env) {
		inner, charges := e.guardOn(e.store, idem.Config{CallWindow: time.Nanosecond}), 0
		a := e.serve(idem.Config{CallWindow: time.Hour}, ride(func(ctx context.Context, _ *call) error {
			charges++
			_, err := idem.Do(ctx, inner, caller, "inner", 0, func(ctx context.Context, _ int) (int, error) {
				return idem.Call(ctx, "sent", func(context.Context, string) (int, error) { return 0, errBoom })
			})
			return err
		}))
		a.post("k").fresh(500)
		a.post("k").fresh(500)
		e.backdate("k")
		a.post("k").refused(500, "key_halted")
		equal(e, "charges", charges, 2)
	},
}

var refusalNetworkCases = cases{
	"a refusal that cannot be recorded is a 503": func(e *env) {
		s, proxy := e.proxied()
		var frozen atomic.Bool
		frozen.Store(true)
		e.serveOn(s, idem.Config{}, payout(refuseWhile(&frozen, func() {
			proxy.Refuse(true)
			proxy.CutAll()
		}))).post("k").refused(503, "store_unavailable")
	},

	"a detached refusal while the database is out of reach is never carried out": func(e *env) {
		s, proxy := e.proxied()
		config := idem.Config{Detached: true}
		e.serveOn(s, config, func(c *call) {
			proxy.Refuse(true)
			proxy.CutAll()
			c.WriteHeader(http.StatusForbidden)
		}).post("k").fresh(403)
		a := e.serve(config, order)
		e.completeAll(a)
		e.wantEffects("k", 0)
		a.post("k").fresh(201)
	},

	"a cut at any round trip of a refusal": func(e *env) {
		var frozen atomic.Bool
		frozen.Store(true)
		e.atEachCut(func(t trial) {
			got := e.serveOn(t.store, idem.Config{}, payout(refuseWhile(&frozen, t.arm))).post(t.key)
			if got.wantUnless(t.disarm(), 403); got.status == http.StatusForbidden {
				equal(e, "the state", e.row(t.key).State, backend.Stuck)
			}
		})
	},
}
