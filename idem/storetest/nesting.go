package storetest

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"sync"

	"github.com/onceward/onceward/idem"
)

// nest calls Do within Do, depth deep, and writes the key's effect in the innermost.
func nest(ctx context.Context, g *idem.Guard[tx], key string, depth int) error {
	_, err := idem.Do(ctx, g, "inner "+strconv.Itoa(depth), key, 0, func(ctx context.Context, _ int) (bool, error) {
		t, err := g.Tx(ctx)
		if err != nil {
			return false, err
		}
		if depth > 1 {
			return true, nest(ctx, g, key, depth-1)
		}
		return true, t.write(ctx, "inner "+key)
	})
	return err
}

// nestPatiently is nest, again after a serialization failure.
func (e *env) nestPatiently(c *call, depth int) error {
	err := nest(c.ctx, c.guard, c.key(), depth)
	for e.store.Retryable(err) {
		err = nest(c.ctx, c.guard, c.key(), depth)
	}
	return err
}

var nestingCases = cases{
	"nine requests that each call Do finish on a pool of four": func(e *env) {
		g := e.gate()
		a := e.serveOn(e.opener(e.T, e.dsn, 4), idem.Config{}, func(c *call) {
			if !e.embedded() { // With a transaction it cannot give its connection back.
				e.check(c.write("undone"))
			}
			g.pass()
			e.check(e.nestPatiently(c, 1))
			c.answer(errBoom) // The inner Do has committed by itself.
		})
		var replies [9]<-chan reply
		for i := range replies {
			replies[i] = a.start(strconv.Itoa(i))
		}
		for range 3 { // Every place for a request is taken.
			g.await()
		}
		g.open()
		for i, r := range replies {
			await(e, r).fresh(500)
			e.wantEffects("inner "+strconv.Itoa(i), 1)
		}
	},

	"nine requests whose Do queries the pool finish on a pool of four": func(e *env) {
		g, small := e.gate(), e.opener(e.T, e.dsn, 4)
		a := e.serveOn(small, idem.Config{}, func(c *call) {
			g.pass()
			_, err := idem.Do(c.ctx, c.guard, "inner", c.key(), 0, func(ctx context.Context, _ int) (bool, error) {
				row, err := small.Read(ctx, id(c.key()))
				equal(e, "the caller still owns its key", row != nil && row.Lease > 0, true)
				return true, err
			})
			if err == nil {
				err = c.write(c.key())
			}
			c.answer(err)
		})
		var all sync.WaitGroup
		defer all.Wait()
		defer g.open()
		for i := range 9 {
			all.Go(func() {
				a.settle(strconv.Itoa(i)).want(201)
				e.wantEffects(strconv.Itoa(i), 1)
			})
		}
		for range 3 {
			g.await()
		}
	},

	"a Do that could only wait for its callers is a misuse": func(e *env) {
		e.serveOn(e.opener(e.T, e.dsn, 2), idem.Config{}, func(c *call) {
			e.check(c.write("outer"))
			e.wantErr(nest(c.ctx, c.guard, "k", 2), idem.ErrMisuse)
			c.answer(errBoom)
		}).post("k").wantServerError()
		equal(e, "effects", e.count("effects"), 0)
	},

	"when every holder waits for a nested Do, one fails and the others finish": func(e *env) {
		aNetwork(e)
		outer, inner, errs := e.gate(), e.gate(), make(chan error, 2)
		a := e.serveOn(e.opener(e.T, e.dsn, 3), idem.Config{}, func(c *call) {
			e.check(c.write("undone"))
			outer.pass()
			if c.key() == "shallow" {
				inner.pass()
				errs <- e.nestPatiently(c, 1)
			} else {
				_, err := idem.Do(c.ctx, c.guard, caller, "middle", 0, func(ctx context.Context, _ int) (bool, error) {
					e.check((&call{ctx: ctx, guard: c.guard}).write("undone"))
					inner.pass()
					errs <- nest(ctx, c.guard, "deep", 1)
					return false, errBoom
				})
				e.wantErr(err, errBoom)
			}
			c.answer(errBoom)
		})
		shallow, deep := a.start("shallow"), a.start("deep")
		for _, g := range []*gate{outer, inner} {
			g.await()
			g.await()
			g.open()
		}
		err := errors.Join(await(e, errs), await(e, errs))
		e.wantErr(err, idem.ErrUnavailable)
		equal(e, "the cause is named", err != nil && strings.Contains(err.Error(), "nested Do"), true)
		await(e, shallow).wantServerError()
		await(e, deep).wantServerError()
		equal(e, "effects", e.count("effects"), 1)
	},
}
