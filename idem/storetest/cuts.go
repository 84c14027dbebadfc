package storetest

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/janitor"
)

// trial is one run of a flow, with a key of its own.
type trial struct {
	// store is behind the proxy.
	store *store
	key   string
	// arm starts the count of round trips. disarm ends it, and reports whether one was cut.
	arm    func()
	disarm func() (cut bool)
}

// atEachCut tries a flow once for each of its round trips, and loses that
// trip's request, and then its reply.
func (e *env) atEachCut(try func(t trial)) {
	s, proxy := e.proxied()
	for side, cutAt := range []func(int) <-chan struct{}{proxy.CutBefore, proxy.CutAfter} {
		for n, cut := 1, true; cut; n++ {
			key := fmt.Sprintf("%d-%d", side, n)
			// A new connection would spend the count on its start-up.
			try(trial{s, "warm" + key, func() {}, func() bool { return false }})
			var fired <-chan struct{}
			try(trial{s, key, func() { fired = cutAt(n) }, func() bool {
				proxy.Reset()
				select {
				case <-fired:
				default:
					cut = false
				}
				return cut
			}})
			if e.Failed() {
				e.Fatalf("that was with the cut %s round trip %d", []string{"before", "after"}[side], n)
			}
			equal(e, "the first cut fired", cut || n > 1, true)
		}
	}
}

// flow is one way through the life cycle.
type flow struct {
	config  idem.Config
	handler func(c *call)
	// prepare brings the key to where the flow starts.
	prepare func(a *app, key string)
	status  int
	effects func(key string) map[string]int
}

// cutEverywhere wants a retry to finish the flow, wherever it was cut.
func (e *env) cutEverywhere(f flow) {
	healthy := e.serve(f.config, f.handler)
	e.atEachCut(func(t trial) {
		if f.prepare != nil {
			f.prepare(healthy, t.key)
		}
		a := e.serveOn(t.store, f.config, f.handler)
		t.arm()
		first := a.post(t.key)
		first.wantUnless(t.disarm(), f.status)
		e.lapseLeases()
		if last := healthy.settle(t.key).want(f.status); first.status == f.status {
			last.replays(first)
		}
		for name, want := range f.effects(t.key) {
			e.wantEffects(name, want)
		}
	})
}

// wantUnless wants the status, or after a cut an answer that asks for a retry.
func (r reply) wantUnless(cut bool, status int) {
	r.e.Helper()
	if !cut {
		r.want(status)
	} else if r.status != status && r.status != http.StatusConflict {
		r.wantServerError()
	}
}

func effects(n int) func(string) map[string]int {
	return func(key string) map[string]int { return map[string]int{key: n} }
}

func rideEffects(key string) map[string]int { return map[string]int{key: 1, "step " + key: 1} }

// stepThenOrder is the shortest request with a recovery point.
func stepThenOrder(c *call) {
	if _, err := c.step("step " + c.key()); err != nil {
		c.answer(err)
		return
	}
	order(c)
}

// stepThenFail leaves what stepThenOrder resumes.
func stepThenFail(c *call) {
	_, err := c.step("step " + c.key())
	c.answer(errors.Join(err, errBoom))
}

// waitBehind sends n duplicates of a request that ends, with the given error, only when one of them waits.
func (e *env) waitBehind(t trial, n int, outcome error) (holder reply, waiters []reply, cut bool) {
	g := e.gate()
	held := e.serve(idem.Config{}, func(c *call) {
		err := c.write(c.key())
		g.pass()
		c.answer(errors.Join(err, outcome))
	}).start(t.key)
	g.await()
	a := e.serveOn(&blocking{t.store, g.open}, idem.Config{Wait: patience}, order)
	waiters = make([]reply, n)
	t.arm()
	together(n, func(i int) { waiters[i] = a.post(t.key) })
	cut = t.disarm()
	g.open()
	return await(e, held), waiters, cut
}

// pass has a janitor do what is due, and no more: further polls would upset the count of round trips.
func (e *env) pass(s *store, config janitor.Config) {
	ctx, done := context.WithCancel(e.Context())
	defer done()
	config.Concurrency, config.SweepInterval, config.Backoff = 1, 365*24*time.Hour, time.Hour
	e.janitor(&onePass{store: s, done: done}, config).Run(ctx)
}

var cutCases = cases{
	"a cut at any round trip of the common request": func(e *env) {
		e.cutEverywhere(flow{handler: order, status: 201, effects: effects(1)})
	},

	"a cut at any round trip of a replay": func(e *env) {
		e.cutEverywhere(flow{handler: order, status: 201, effects: effects(1), prepare: func(a *app, key string) { a.post(key) }})
	},

	"a cut at any round trip of a reuse after expiry": func(e *env) {
		e.cutEverywhere(flow{handler: order, status: 201, effects: effects(2), prepare: func(a *app, key string) {
			a.post(key)
			e.expire()
		}})
	},

	"a cut at any round trip of a stored error": func(e *env) {
		e.cutEverywhere(flow{status: 400, effects: effects(0), handler: func(c *call) {
			if err := c.write(c.key()); err != nil {
				c.answer(err)
				return
			}
			c.WriteHeader(http.StatusBadRequest)
		}})
	},

	"a cut at any round trip of a detached request with a job": func(e *env) {
		e.cutEverywhere(flow{config: idem.Config{Detached: true}, status: 201, effects: effects(1), handler: func(c *call) {
			if _, err := idem.Stage(c.ctx, "receipt", nil); err != nil {
				c.answer(err)
				return
			}
			order(c)
		}})
		equal(e, "jobs", e.count("idempotency_jobs"), e.count("effects"))
	},

	"a cut at any round trip of a Step, a Call and a response": func(e *env) {
		var mu sync.Mutex
		sent := map[string]string{}
		e.cutEverywhere(flow{status: 201, effects: rideEffects, handler: func(c *call) {
			_, err := c.step("step " + c.key())
			if err == nil {
				_, err = idem.Call(c.ctx, "charged", func(_ context.Context, key string) (int, error) {
					mu.Lock()
					defer mu.Unlock()
					if before, ok := sent[c.key()]; ok {
						equal(e, "the Call's key", key, before)
					}
					sent[c.key()] = key
					return 0, nil
				})
			}
			if err == nil {
				err = c.write(c.key())
			}
			c.answer(err)
		}})
	},

	"a cut at any round trip of a resume": func(e *env) {
		failing := e.serve(idem.Config{}, stepThenFail)
		e.cutEverywhere(flow{handler: stepThenOrder, status: 201, effects: rideEffects, prepare: func(_ *app, key string) {
			failing.post(key)
			e.wantEffects("step "+key, 1)
		}})
	},

	"a cut at any round trip of a request with no key": func(e *env) {
		e.atEachCut(func(t trial) {
			a := e.serveOn(t.store, idem.Config{}, func(c *call) { c.answer(errors.Join(c.write(t.key), c.write(t.key))) })
			t.arm()
			got := a.post("")
			got.wantUnless(t.disarm(), 201)
			made := e.count("effects WHERE name = '" + t.key + "'")
			equal(e, fmt.Sprint(made, " of 2 effects fit a ", got.status), made == 2 || made == 0 && got.status >= 500, true)
			equal(e, "runs", a.runs.Load(), 1)
		})
		equal(e, "rows", e.count("idempotency_keys"), 0)
	},

	"a cut at any round trip of AtMostOnce": func(e *env) {
		config := idem.Config{AtMostOnce: true}
		handler := func(c *call) {
			_ = c.write(c.key()) // An error as the answer would allow another run.
			c.answer(nil)
		}
		e.atEachCut(func(t trial) {
			a, healthy := e.serveOn(t.store, config, handler), e.serve(config, handler)
			t.arm()
			first := a.post(t.key)
			first.wantUnless(t.disarm(), 201)
			e.lapseLeases()
			last, made := healthy.settle(t.key), 1
			if first.status == http.StatusCreated {
				last.replays(first)
			} else if last.status != http.StatusCreated {
				last.refused(500, "key_halted")
				made = 0
			}
			e.wantEffects(t.key, made)
			equal(e, "a second run", a.runs.Load()+healthy.runs.Load() > 1, false)
		})
		equal(e, "some keys were halted", e.seen(observe.Halted) > 0, true)
	},

	"a cut at any round trip of the release after a Step and a 5xx": func(e *env) {
		healthy := e.serve(idem.Config{}, stepThenOrder)
		e.atEachCut(func(t trial) {
			reported := e.seen(observe.StoreError)
			e.serveOn(t.store, idem.Config{}, func(c *call) {
				_, err := c.step("step " + c.key())
				e.check(errors.Join(err, c.write(c.key())))
				t.arm()
				c.answer(errBoom)
			}).post(t.key).fresh(500)
			if cut := t.disarm(); e.row(t.key).Lease > 0 {
				equal(e, "a reported cut kept the lease", cut && e.seen(observe.StoreError) > reported, true)
				e.lapseLeases()
			}
			healthy.settle(t.key).fresh(201)
			e.wantOneRide(t.key)
		})
	},

	"a cut at any round trip of waiters that get the result": func(e *env) {
		e.atEachCut(func(t trial) {
			holder, waiters, cut := e.waitBehind(t, 2, nil)
			holder.fresh(201)
			served := 0
			for _, got := range waiters {
				if got.wantUnless(cut, 201); got.status == http.StatusCreated {
					got.replays(holder)
					served++
				}
			}
			equal(e, "the cut spared the other waiter", served > 0, true)
			e.wantEffects(t.key, 1)
		})
	},

	"a cut at any round trip of a waiter that takes over": func(e *env) {
		healthy := e.serve(idem.Config{}, order)
		e.atEachCut(func(t trial) {
			holder, waiters, cut := e.waitBehind(t, 1, errBoom)
			holder.want(500)
			waiters[0].wantUnless(cut, 201)
			if last := healthy.settle(t.key).want(201); waiters[0].status == http.StatusCreated {
				last.replays(waiters[0].fresh(201))
			}
			e.wantEffects(t.key, 1)
		})
	},

	"a cut at any round trip of the completer": func(e *env) {
		failing, healthy := e.serve(idem.Config{}, stepThenFail), e.serve(idem.Config{}, stepThenOrder)
		e.atEachCut(func(t trial) {
			failing.post(t.key).fresh(500)
			e.makeDue()
			t.arm()
			e.pass(t.store, janitor.Config{Handler: e.serveOn(t.store, idem.Config{}, stepThenOrder)})
			cut := t.disarm()
			e.eventually("the completer finished the key", func() bool {
				if e.row(t.key).State == backend.Finished {
					return true
				}
				equal(e, "a cut explains another pass", cut, true)
				e.lapseLeases()
				e.makeDue()
				e.pass(e.store, janitor.Config{Handler: healthy})
				return false
			})
			equal(e, "replayed", healthy.post(t.key).want(201).replayed(), true)
			e.wantOneRide(t.key)
		})
	},

	"a cut at any round trip of a job's failure and delivery": func(e *env) {
		e.atEachCut(func(t trial) {
			e.stage(t.key)
			var seen []janitor.Job
			config := janitor.Config{Deliver: func(_ context.Context, job janitor.Job) error {
				if seen = append(seen, job); len(seen) == 1 {
					return errBoom
				}
				return nil
			}}
			pass := func(s *store) {
				e.sql("UPDATE idempotency_jobs SET next_attempt_at = created_at WHERE next_attempt_at IS NOT NULL")
				e.pass(s, config)
			}
			t.arm()
			pass(t.store)
			pass(t.store)
			cut := t.disarm()
			e.eventually("the job was deleted", func() bool {
				if e.count("idempotency_jobs") == 0 {
					return true
				}
				equal(e, "a cut explains another pass", cut, true)
				pass(e.store)
				return false
			})
			equal(e, fmt.Sprint(len(seen), " tries are a failure, a success and at most one repeat"), len(seen) == 2 || cut && len(seen) == 3, true)
			for i := 1; i < len(seen); i++ {
				equal(e, "the id", seen[i].ID, seen[0].ID)
				equal(e, "the attempt is a later one", seen[i].Attempt > seen[i-1].Attempt, true)
			}
		})
	},

	"a cut at any round trip of a sweep": func(e *env) {
		e.serve(idem.Config{}, stepThenFail).post("unfinished").fresh(500)
		a := e.serve(idem.Config{}, order)
		a.post("first").fresh(201)
		e.atEachCut(func(t trial) {
			// With the last trial's live key, these fill more than a batch.
			a.post("a" + t.key).fresh(201)
			a.post("b" + t.key).fresh(201)
			e.expire()
			live := a.post(t.key).fresh(201)
			t.arm()
			deleted, err := e.janitor(t.store, janitor.Config{BatchSize: 2}).Sweep(e.Context())
			if cut := t.disarm(); !cut {
				e.check(err)
			}
			left := e.count("idempotency_keys") - 2
			equal(e, fmt.Sprint(deleted, " deleted and ", left, " left of 3 fit the error ", err), deleted+left <= 3 && (err != nil || left == 0), true)
			e.eventually("the rest was deleted", func() bool {
				e.sweep(janitor.Config{})
				return e.count("idempotency_keys") <= 2
			})
			a.post(t.key).replays(live)
			equal(e, "the unfinished key", e.row("unfinished").State, backend.Running)
		})
	},
}
