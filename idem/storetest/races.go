package storetest

import (
	"context"
	"net/http"
	"strconv"
	"sync/atomic"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/janitor"
)

// wantOneAnswer wants each reply to be a 409 or the same success.
func (e *env) wantOneAnswer(replies []reply) {
	e.Helper()
	bodies := map[string]bool{}
	for _, r := range replies {
		if r.status != http.StatusConflict {
			bodies[r.want(201).body] = true
		}
	}
	equal(e, "different successes", len(bodies), 1)
}

// hooked runs a function before each Save.
type hooked struct {
	*store
	beforeSave func()
}

func (h hooked) Save(ctx context.Context, claim backend.Claim, version int64, row *backend.Row) error {
	h.beforeSave()
	return h.store.Save(ctx, claim, version, row)
}

var raceCases = cases{
	"a duplicate in flight gets 409, or 429": func(e *env) {
		g := e.gate()
		a := e.serve(idem.Config{}, func(c *call) {
			order(c)
			g.pass()
		})
		first := a.start("k")
		g.await()
		a.post("k").inFlight()
		e.serve(idem.Config{InFlightStatus: 429}, order).post("k").refused(429, "request_in_flight")
		if !e.embedded() {
			e.serveOn(e.replica(), idem.Config{}, order).post("k").inFlight()
		}
		e.wantEffects("k", 0)
		g.open()
		done := await(e, first).fresh(201)
		a.post("k").replays(done)
	},

	"fifty duplicates on two replicas have one effect": func(e *env) {
		other := e.replica()
		for key, handler := range map[string]func(*call){"order": order, "ride": ride(succeed)} {
			apps := []*app{e.serve(idem.Config{}, handler), e.serveOn(other, idem.Config{}, handler)}
			replies := make([]reply, 50)
			together(len(replies), func(i int) { replies[i] = apps[i%2].post(key) })
			e.wantOneAnswer(append([]reply{apps[0].settle(key)}, replies...))
			e.wantEffects(key, 1)
		}
		e.wantOneRide("ride")
	},

	"a finished key is replayed while another has its lock": func(e *env) {
		first := e.serve(idem.Config{}, order).post("k").fresh(201)
		cold := e.replica()
		hold, err := cold.Lock(e.Context(), backend.Claim{ID: id("k")})
		e.must(err)
		a := e.serveOn(cold, idem.Config{}, order)
		together(16, func(int) { a.post("k").replays(first) })
		e.check(hold.Rollback(e.Context()))
	},

	"new keys never conflict with their neighbours": func(e *env) {
		a := e.serve(idem.Config{}, order)
		const callers, each = 16, 8
		together(callers, func(i int) {
			for n := range each {
				key := strconv.Itoa(1000 + n*callers + i)
				r := a.post(key)
				// SERIALIZABLE may fail any transaction, but that is no conflict of keys.
				for try := 0; try < 5 && r.status == http.StatusServiceUnavailable && e.Dialect == "postgres"; try++ {
					r = a.post(key)
				}
				r.fresh(201)
			}
		})
		equal(e, "effects", e.count("effects"), callers*each)
	},

	"an error that loses its key to another request is answered as a duplicate": func(e *env) {
		var winner reply
		competitor := e.serve(idem.Config{}, order)
		slow := &hooked{e.store, func() { winner = competitor.post("k") }}
		got := e.serveOn(slow, idem.Config{}, func(c *call) {
			e.check(c.write("k"))
			c.WriteHeader(http.StatusBadRequest)
		}).post("k")
		got.replays(winner.fresh(201))
		e.wantEffects("k", 1)
	},

	"handlers that hold a transaction can still query the pool": func(e *env) {
		small := e.opener(e.T, e.dsn, 3)
		a := e.serveOn(small, idem.Config{}, func(c *call) {
			err := c.write("x")
			if err == nil {
				ctx, cancel := context.WithTimeout(c.ctx, patience/3)
				defer cancel()
				_, err = small.Read(ctx, id("other"))
			}
			c.answer(err)
		})
		together(12, func(i int) { a.settle(strconv.Itoa(i)).want(201) })
		e.wantEffects("x", 12)
	},

	"a slow handler that has no transaction blocks no other key": func(e *env) {
		g := e.gate()
		slow := e.serve(idem.Config{}, func(c *call) {
			g.pass()
			order(c)
		}).start("slow")
		g.await()
		e.serve(idem.Config{}, order).post("quick").fresh(201)
		g.open()
		await(e, slow).fresh(201)
	},

	"a key that is reused while the janitor deletes it runs once": func(e *env) {
		const keys = 12
		a, j := e.serve(idem.Config{}, order), e.janitor(e.replica(), janitor.Config{BatchSize: 1})
		for round := 1; round <= 3; round++ {
			var busy atomic.Int32
			busy.Store(keys)
			together(keys+1, func(i int) {
				if i < keys {
					defer busy.Add(-1)
					r := a.post(strconv.Itoa(i))
					for try := 0; try < 5 && r.status == http.StatusServiceUnavailable && e.store.Retryable(e.lastError()); try++ {
						r = a.post(strconv.Itoa(i)) // SERIALIZABLE, as above.
					}
					r.fresh(201)
					return
				}
				for n := 0; n < 3 && busy.Load() > 0; n++ {
					_, err := j.Sweep(e.Context())
					e.check(err)
				}
			})
			equal(e, "effects", e.count("effects"), round*keys)
			equal(e, "rows", e.count("idempotency_keys"), keys)
			e.expire()
		}
	},
}
