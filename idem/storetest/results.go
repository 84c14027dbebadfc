package storetest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/observe"
)

// stepOf saves a value in a Step that also writes.
func stepOf[T any](c *call, value T) (T, error) {
	return idem.Step(c.ctx, c.guard, "s", func(ctx context.Context, t tx) (T, error) { return value, t.write(ctx, "s") })
}

func doOf[T any](e *env, g *idem.Guard[tx], value T) (T, error) {
	return idem.Do(e.Context(), g, caller, "do", 0, func(context.Context, int) (T, error) { return value, nil })
}

var resultCases = cases{
	"a large integer in an interface comes back exact": func(e *env) {
		const want = "map[id:1234567890123456789 rate:0.5]"
		value := map[string]any{"id": int64(1234567890123456789), "rate": 0.5}
		a := e.serve(idem.Config{}, func(c *call) {
			got, err := stepOf(c, value)
			equal(e, "the Step's result", fmt.Sprint(got), want)
			c.answer(errors.Join(err, failFirst(c.ctx, c)))
		})
		for _, status := range []int{500, 201} {
			a.post("k").fresh(status)
			got, err := doOf(e, a.guard, value)
			e.check(err)
			equal(e, "the result of Do", fmt.Sprint(got), want)
		}
		equal(e, "warnings", e.seen(observe.Warning), 0)
	},

	"a result whose field was renamed is unreadable, not zero": func(e *env) {
		type before struct{ Amount int }
		type after struct{ Cents int }
		old := e.serve(idem.Config{}, func(c *call) {
			_, err := stepOf(c, before{4200})
			c.answer(errors.Join(err, errBoom))
		})
		old.post("k").fresh(500)
		e.serve(idem.Config{}, func(c *call) {
			_, err := stepOf(c, after{4200})
			e.wantErr(err, idem.ErrUnreadable)
			c.answer(c.write("charged"))
		}).post("k").refused(500, "record_unreadable")
		e.wantEffects("charged", 0)

		_, err := doOf(e, old.guard, before{4200})
		e.check(err)
		_, err = doOf(e, old.guard, after{4200})
		e.wantErr(err, idem.ErrUnreadable)
	},

	"a result that loses data gets one warning, which names its type": func(e *env) {
		type price struct{ cents int }
		a := e.serve(idem.Config{}, func(c *call) {
			_, err := stepOf(c, price{4200})
			c.answer(err)
		})
		a.post("a").fresh(201)
		a.post("b").fresh(201)
		equal(e, "warnings", e.seen(observe.Warning), 1)
		equal(e, "it names the type", strings.Contains(fmt.Sprint(e.lastError()), "storetest.price"), true)
	},

	"a result too deep to read back is refused before it is saved": func(e *env) {
		deep := json.RawMessage(strings.Repeat("[", 9999) + strings.Repeat("]", 9999))
		e.serve(idem.Config{}, func(c *call) {
			_, err := stepOf(c, deep)
			c.answer(err)
		}).post("k").refused(500, "result_too_large")
		e.wantEffects("s", 0)
		e.serve(idem.Config{}, order).post("k").fresh(201)
	},

	"Do stores a refusal by Reject, and never runs it again": func(e *env) {
		g, runs := e.guardOn(e.store, idem.Config{}), 0
		do := func(key string, status int) error {
			_, err := idem.Do(e.Context(), g, caller, key, 0, func(ctx context.Context, _ int) (string, error) {
				runs++
				e.check(errors.Join((&call{ctx: ctx, guard: g}).write("undone"), idem.Reject(ctx, status)))
				return "", errBoom
			})
			return err
		}
		e.wantErr(do("final", http.StatusUnprocessableEntity), errBoom)
		again := do("final", http.StatusUnprocessableEntity)
		e.wantErr(again, idem.ErrRejected)
		equal(e, "it says why", strings.Contains(fmt.Sprint(again), "422: boom"), true)
		equal(e, "runs", runs, 1)
		for range 2 {
			e.wantErr(do("passing", http.StatusTooManyRequests), errBoom)
		}
		e.wantEffects("undone", 0)
	},

	"a Do on its own caller's key is a misuse at once": func(e *env) {
		e.serve(idem.Config{Wait: patience}, func(c *call) {
			_, err := idem.Do(c.ctx, c.guard, caller, c.key(), 0, func(context.Context, int) (int, error) { return 0, nil })
			e.wantErr(err, idem.ErrMisuse)
			order(c)
		}).post("k").fresh(201)
	},
}
