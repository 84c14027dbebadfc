package storetest

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/janitor"
)

// stopDuring ends a janitor's context while its work is at the gate, and waits until it has stopped.
func (e *env) stopDuring(g *gate, config janitor.Config) {
	config.Concurrency, config.Drain = 1, patience
	ctx, stop := context.WithCancel(e.Context())
	defer stop()
	j := e.janitor(e.store, config)
	var running sync.WaitGroup
	running.Go(func() { j.Run(ctx) })
	g.await()
	stop()
	g.open()
	running.Wait()
}

var shutdownCases = cases{
	"an orderly stop sends a mail once, and takes no new one": func(e *env) {
		e.stage("first", "second")
		g := e.gate()
		var mails atomic.Int32
		config := janitor.Config{Deliver: func(ctx context.Context, _ janitor.Job) error {
			mails.Add(1)
			g.pass() // The mailer has it, and has yet to answer.
			return ctx.Err()
		}}
		e.stopDuring(g, config)
		equal(e, "mails before the stop", mails.Load(), 1)
		e.runJanitor(e.store, config)
		e.eventually("no job was left", func() bool { return e.count("idempotency_jobs") == 0 })
		equal(e, "mails", mails.Load(), 2)
	},

	"an orderly stop lets the completer finish an AtMostOnce key": func(e *env) {
		config, g := idem.Config{AtMostOnce: true}, e.gate()
		e.serve(config, stepThenFail).post("k").fresh(500)
		e.makeDue()
		e.stopDuring(g, janitor.Config{Handler: e.serve(config, payout(func(*call) bool { g.pass(); return true }))})
		equal(e, "the state", e.row("k").State, backend.Finished)
		e.wantOneRide("k")
	},

	"under AtMostOnce, Do keeps a success although its context has ended": func(e *env) {
		g, runs := e.guardOn(e.store, idem.Config{AtMostOnce: true, Lease: shortLease}), 0
		for range 2 {
			ctx, cancel := context.WithCancel(e.Context())
			got, err := idem.Do(ctx, g, caller, "k", 0, func(ctx context.Context, _ int) (int, error) {
				runs++
				cancel()
				began := e.row("k").ReadAt
				e.eventually("the first lease ran out", func() bool { return e.row("k").ReadAt.Sub(began) > shortLease })
				equal(e, "the key is still leased", e.row("k").Lease > 0, true)
				return 7, nil
			})
			cancel()
			e.check(err)
			equal(e, "the result", got, 7)
		}
		equal(e, "runs", runs, 1)
	},
}
