package storetest

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/observe"
)

var stepCases = cases{
	"a retry skips finished steps, which it finds by name": func(e *env) {
		a := e.serve(idem.Config{}, func(c *call) {
			names := []string{"a", "b"}
			if c.run > 1 {
				names = []string{"new", "b", "a"}
			}
			var madeBy []int
			for _, name := range names {
				run, err := c.step(name)
				e.check(err)
				madeBy = append(madeBy, run)
			}
			if c.run == 1 {
				c.WriteHeader(http.StatusBadGateway)
			}
			_, _ = fmt.Fprint(c, madeBy)
		})
		a.post("k").fresh(502)
		row := e.row("k")
		equal(e, "the recovery point", row.RecoveryPoint, "b")
		equal(e, "the lease", row.Lease, 0)
		equal(e, "the lifetime", row.Lifetime, 0)
		equal(e, "the last error", row.LastError, "the handler answered 502")
		a.send(request("k", "/other", "")).refused(422, "key_reused")

		equal(e, "the results", a.post("k").fresh(200).body, "[2 1 1]")
		equal(e, "effects", e.count("effects"), 3)
		row = e.row("k")
		equal(e, "attempts", row.Attempts, 2)
		equal(e, "what a finished row keeps", len(row.Request)+len(row.Steps), 0)
		equal(e, "events", e.seen(observe.Resumed), 1)
	},

	"a result goes through its encoding on the first run": func(e *env) {
		type partly struct {
			Kept string
			Lost string `json:"-"`
		}
		e.serve(idem.Config{}, func(c *call) {
			got, err := idem.Step(c.ctx, c.guard, "s", func(context.Context, tx) (partly, error) { return partly{"a", "b"}, nil })
			equal(e, "the result", got, partly{Kept: "a"})
			c.answer(err)
		}).post("k").fresh(201)
	},

	"a failed Step rolls back, and later ones refuse": func(e *env) {
		e.serve(idem.Config{}, func(c *call) {
			_, err := idem.Step(c.ctx, c.guard, "s", func(ctx context.Context, t tx) (int, error) {
				return 0, errors.Join(t.write(ctx, "x"), errBoom)
			})
			e.wantErr(err, errBoom)
			_, err = c.step("other")
			e.wantErr(err, idem.ErrStepFailed)
			_, err = c.remote("call", func(context.Context) error { panic("it ran") })
			e.wantErr(err, idem.ErrStepFailed)
			c.answer(err)
		}).post("k").fresh(500)
		equal(e, "effects", e.count("effects"), 0)
		equal(e, "rows", e.count("idempotency_keys"), 0)
	},

	"a success after a failed Step is refused": func(e *env) {
		e.serve(idem.Config{}, func(c *call) {
			_, _ = idem.Step(c.ctx, c.guard, "s", func(context.Context, tx) (int, error) { return 0, errBoom })
			c.answer(c.write("x"))
		}).post("k").refused(503, "step_failed")
		e.wantEffects("x", 0)
		equal(e, "rows", e.count("idempotency_keys"), 0)
	},

	"a Step that loses its transaction runs again or fails whole": func(e *env) {
		doom, tries := e.doomable(), 0
		var cause error
		got := e.serve(idem.Config{}, func(c *call) {
			_, err := idem.Step(c.ctx, c.guard, "s", func(ctx context.Context, t tx) (int, error) {
				err := t.write(ctx, "x")
				if tries++; tries == 1 {
					cause = doom(ctx, t)
					return 0, cause
				}
				return 0, err
			})
			c.answer(err)
		}).post("k")
		if e.embedded() { // One writer cannot deadlock.
			got.fresh(500)
			e.wantEffects("x", 0)
			return
		}
		equal(e, fmt.Sprint(cause, " is retryable"), e.store.Retryable(cause), true)
		got.fresh(201)
		e.wantEffects("x", 1)
	},

	"a Step outlives a 4xx": func(e *env) {
		a := e.serve(idem.Config{}, func(c *call) {
			_, err := c.step("declined")
			e.check(errors.Join(err, c.write("undone")))
			c.WriteHeader(http.StatusPaymentRequired)
		})
		first := a.post("k").fresh(402)
		a.post("k").replays(first)
		e.wantEffects("declined", 1)
		e.wantEffects("undone", 0)
	},

	"a Call's key is the same on every attempt, and on nothing else": func(e *env) {
		sent := map[string][]string{}
		a := e.serve(idem.Config{}, func(c *call) {
			var err error
			for _, name := range []string{"a", "b"} {
				if err == nil {
					_, err = idem.Call(c.ctx, name, func(ctx context.Context, key string) (int, error) {
						equal(e, "the row is committed first", e.row(c.key()).Lease > 0, true)
						sent[key] = append(sent[key], name+strconv.Itoa(c.run))
						if name == "a" {
							return 0, failFirst(ctx, c)
						}
						return 0, nil
					})
				}
			}
			c.answer(err)
		})
		a.post("k").fresh(500)
		a.post("k").fresh(201)
		a.post("other").fresh(201)
		e.expire()
		a.post("k").fresh(201)
		equal(e, "different keys", len(sent), 6)
		equal(e, "both attempts sent one key", strings.Contains(fmt.Sprint(sent), "[a1 a2]"), true)
	},

	"after a failed Call nothing commits and nothing is stored": func(e *env) {
		for key, status := range map[string]int{"success": 201, "refusal": 402} {
			got := e.serve(idem.Config{}, func(c *call) {
				_, _ = c.remote("charged", func(context.Context) error { return errBoom })
				e.wantErr(c.write(key), idem.ErrStepFailed)
				c.WriteHeader(status)
			}).post(key)
			state := backend.Stuck
			if key == "success" {
				got.refused(503, "step_failed")
				state = backend.Running
			}
			equal(e, "the state", e.row(key).State, state)
			e.serve(idem.Config{}, ride(succeed)).post(key).fresh(201)
			e.wantOneRide(key)
		}
	},

	"Calls hold no connection": func(e *env) {
		const calls = 12
		g := e.gate()
		a := e.serveOn(e.opener(e.T, e.dsn, 2), idem.Config{}, ride(func(context.Context, *call) error {
			g.pass()
			return nil
		}))
		var replies []<-chan reply
		for i := range calls {
			replies = append(replies, a.start(strconv.Itoa(i)))
			g.await()
		}
		g.open()
		for _, r := range replies {
			await(e, r).fresh(201)
		}
	},

	"an error before the saved recovery point never finishes a key": func(e *env) {
		a := e.serve(idem.Config{}, func(c *call) {
			switch c.run {
			case 2:
				c.WriteHeader(http.StatusNotFound)
			case 3:
				c.WriteHeader(http.StatusFound)
			default:
				ride(failFirst)(c)
			}
		})
		for _, status := range []int{500, 404, 302, 201} {
			a.post("k").fresh(status)
		}
		e.wantOneRide("k")
	},

	"misuse fails the request, and says what to do": func(e *env) {
		inStep := func(c *call, f func(ctx context.Context) error) error {
			_, err := idem.Step(c.ctx, c.guard, "outer", func(ctx context.Context, t tx) (int, error) {
				e.check(t.write(ctx, "undone"))
				_ = f(ctx)
				return 0, nil
			})
			return err
		}
		nothing := func(context.Context) error { return nil }
		step := func(c *call, name string) error { _, err := c.step(name); return err }
		remote := func(c *call, f func(context.Context) error) error { _, err := c.remote("call", f); return err }
		for key, mistake := range map[string]func(c *call) error{
			"step-after-tx": func(c *call) error { return errors.Join(c.write("undone"), step(c, "undone")) },
			"call-after-tx": func(c *call) error { return errors.Join(c.write("undone"), remote(c, nothing)) },
			"step-in-step":  func(c *call) error { return inStep(c, func(context.Context) error { return step(c, "undone") }) },
			"call-in-step":  func(c *call) error { return inStep(c, func(context.Context) error { return remote(c, nothing) }) },
			"tx-in-call":    func(c *call) error { return remote(c, func(context.Context) error { return c.write("undone") }) },
			"twice":         func(c *call) error { return errors.Join(step(c, "once"), step(c, "once")) },
			"nameless":      func(c *call) error { return step(c, "") },
			"unencodable": func(c *call) error {
				_, err := idem.Step(c.ctx, c.guard, "s", func(ctx context.Context, t tx) (chan int, error) { return nil, t.write(ctx, "undone") })
				return err
			},
		} {
			e.serve(idem.Config{}, func(c *call) {
				e.wantErr(mistake(c), idem.ErrMisuse)
				c.answer(nil)
			}).post(key).refused(500, "internal_error")
		}
		outside := &call{ctx: e.Context(), guard: e.guardOn(e.store, idem.Config{})}
		for _, err := range []error{outside.write("undone"), step(outside, "undone"), remote(outside, nothing)} {
			e.wantErr(err, idem.ErrMisuse)
		}
		e.wantEffects("undone", 0)
		e.wantEffects("once", 1)
	},

	"a huge step result is refused, and its writes undone": func(e *env) {
		e.serve(idem.Config{MaxStoredBytes: 1000}, func(c *call) {
			_, err := idem.Step(c.ctx, c.guard, "s", func(ctx context.Context, t tx) (string, error) {
				return strings.Repeat("x", 1000), t.write(ctx, "x")
			})
			e.wantErr(err, idem.ErrTooLarge)
		}).post("k").refused(500, "result_too_large")
		e.wantEffects("x", 0)
	},
}
