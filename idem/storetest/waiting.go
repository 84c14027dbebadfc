package storetest

import (
	"context"
	"net/http"
	"strconv"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
)

// looking reports each time that a store is asked about a key.
type looking struct {
	*store
	asked chan<- struct{}
}

func (l looking) Lock(ctx context.Context, claim backend.Claim) (backend.Hold, error) {
	defer func() {
		select {
		case l.asked <- struct{}{}:
		default:
		}
	}()
	return l.store.Lock(ctx, claim)
}

// waiters starts n duplicates, and returns once one of them has found the key taken.
func (e *env) waiters(s *store, n int, key string, handler func(*call)) (*app, []<-chan reply) {
	asked := make(chan struct{}, 1)
	a := e.serveOn(&looking{s, asked}, idem.Config{Wait: patience}, handler)
	replies := make([]<-chan reply, n)
	for i := range replies {
		replies[i] = a.start(key)
	}
	await(e, asked)
	return a, replies
}

var waitCases = cases{
	"waiters get the first request's result": func(e *env) {
		for key, config := range map[string]idem.Config{"lock": {}, "lease": {Detached: true}} {
			g := e.gate()
			first := e.serve(config, func(c *call) {
				g.pass()
				order(c)
			}).start(key)
			g.await()
			a, replies := e.waiters(e.store, 10, key, order)
			b, remote := e.waiters(e.store.elsewhere(), 10, key, order)
			different := a.startRequest(request(key, "/other", ""))
			g.open()
			done := await(e, first).fresh(201)
			for _, r := range append(replies, remote...) {
				await(e, r).replays(done)
			}
			await(e, different).refused(422, "key_reused")
			equal(e, "runs", a.runs.Load()+b.runs.Load(), 0)
		}
	},

	"when the holder fails, exactly one waiter takes over": func(e *env) {
		for key, config := range map[string]idem.Config{"lock": {}, "lease": {Detached: true}} {
			g := e.gate()
			first := e.serve(config, func(c *call) {
				g.pass()
				c.answer(errBoom)
			}).start(key)
			g.await()
			a, pending := e.waiters(e.store, 10, key, order)
			b, more := e.waiters(e.store.elsewhere(), 10, key, order)
			g.open()
			await(e, first).fresh(500)
			var replies []reply
			for _, r := range append(pending, more...) {
				replies = append(replies, await(e, r).want(201))
			}
			e.wantOneAnswer(replies)
			equal(e, "runs", a.runs.Load()+b.runs.Load(), 1)
			e.wantEffects(key, 1)
		}
	},

	"waiters are bounded in time and number, and leave with their clients": func(e *env) {
		g := e.gate()
		first := e.serve(idem.Config{}, func(c *call) {
			g.pass()
			order(c)
		}).start("k")
		g.await()
		e.serve(idem.Config{Wait: 30 * time.Millisecond}, order).post("k").inFlight()

		a := e.serve(idem.Config{Wait: 2 * patience, MaxWaiters: 2}, order)
		ctx, hangUp := context.WithCancel(e.Context())
		replies := make(chan reply, 5)
		for range cap(replies) {
			go func() { replies <- a.send(request("k", "/x", "{}").WithContext(ctx)) }()
		}
		for range 3 {
			await(e, replies).inFlight()
		}
		equal(e, "answers to those that may wait", len(replies), 0)
		hangUp()
		for range 2 {
			equal(e, "a success", await(e, replies).status == http.StatusCreated, false)
		}
		equal(e, "runs", a.runs.Load(), 0)
		g.open()
		await(e, first).fresh(201)
	},

	"waiters on many keys do not starve other keys": func(e *env) {
		g := e.gate()
		holders := e.serve(idem.Config{}, func(c *call) {
			g.pass()
			order(c)
		})
		small := e.store
		if !e.embedded() {
			small = e.opener(e.T, e.dsn, 3)
		}
		var replies []<-chan reply
		for i := range 4 {
			replies = append(replies, holders.start(strconv.Itoa(i)))
			g.await()
			_, waiting := e.waiters(small, 2, strconv.Itoa(i), order)
			replies = append(replies, waiting...)
		}
		e.serveOn(small, idem.Config{StoreTimeout: patience / 3}, order).post("other").fresh(201)
		g.open()
		for i, r := range replies {
			if got := await(e, r); got.status != http.StatusServiceUnavailable || i%3 != 0 { // SERIALIZABLE may fail a holder.
				got.want(201)
			}
		}
		equal(e, "effects", e.count("effects"), 5)
	},
}
