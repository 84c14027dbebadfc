package storetest

import (
	"context"
	"errors"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/janitor"
)

// stage commits one job of each kind.
func (e *env) stage(kinds ...string) {
	e.serve(idem.Config{}, func(c *call) {
		for _, kind := range kinds {
			_, err := idem.Stage(c.ctx, kind, nil)
			e.check(err)
		}
	}).post("").fresh(200)
}

var jobCases = cases{
	"a job exists only if its transaction commits": func(e *env) {
		staged := map[string]string{}
		payload := noise(100)
		stage := func(ctx context.Context, kind string) (int, error) {
			id, err := idem.Stage(ctx, kind, []byte(payload))
			staged[kind] = id
			return 0, err
		}
		for key, status := range map[string]int{"kept": 201, "refused": 400, "failed": 500} {
			a := e.serve(idem.Config{}, func(c *call) {
				_, err := idem.Step(c.ctx, c.guard, "s", func(ctx context.Context, _ tx) (int, error) {
					_, err := stage(ctx, "step "+key)
					if status == http.StatusInternalServerError {
						err = errors.Join(err, errBoom)
					}
					return 0, err
				})
				if err == nil {
					_, err = stage(c.ctx, key)
					e.check(err)
				}
				c.WriteHeader(status)
			})
			a.post(key).want(status)
			a.post(key).want(status)
		}
		equal(e, "jobs", e.count("idempotency_jobs"), 3)
		delivered := make(chan janitor.Job, 3)
		e.runJanitor(e.store, janitor.Config{Deliver: func(_ context.Context, job janitor.Job) error {
			delivered <- job
			return nil
		}})
		left := map[string]bool{"step kept": true, "kept": true, "step refused": true}
		for range 3 {
			job := await(e, delivered)
			equal(e, job.Kind+" was committed", left[job.Kind], true)
			equal(e, "the id", job.ID, staged[job.Kind])
			equal(e, "the payload", string(job.Payload), payload)
			delete(left, job.Kind)
		}
		e.awaitEvents(observe.JobDelivered, 3)
		equal(e, "jobs", e.count("idempotency_jobs"), 0)
	},

	"two janitors share the jobs, and a bad or slow one blocks no others": func(e *env) {
		kinds := []string{"slow", "bad", "panic"}
		for i := range 40 {
			kinds = append(kinds, strconv.Itoa(i))
		}
		e.stage(kinds...)
		var mu sync.Mutex
		ids, g := map[string][]string{}, e.gate()
		config := janitor.Config{MaxAttempts: 3, Backoff: time.Millisecond, DeliverTimeout: time.Hour, Deliver: func(_ context.Context, job janitor.Job) error {
			mu.Lock()
			ids[job.Kind] = append(ids[job.Kind], job.ID)
			equal(e, "the attempt", job.Attempt, len(ids[job.Kind]))
			equal(e, "the id", job.ID, ids[job.Kind][0])
			mu.Unlock()
			switch job.Kind {
			case "slow":
				g.pass()
			case "bad":
				return errBoom
			case "panic":
				panic(errBoom)
			}
			return nil
		}}
		e.runJanitor(e.store, config)
		e.runJanitor(e.replica(), config)
		e.awaitEvents(observe.JobDelivered, 40)
		e.awaitEvents(observe.JobDead, 2)
		e.sql("UPDATE idempotency_jobs SET kind = kind") // An open transaction would block this.
		g.open()
		e.awaitEvents(observe.JobDelivered, 41)

		dead, err := e.store.ListJobs(e.Context(), backend.JobFilter{DeadOnly: true, Limit: 10})
		e.must(err)
		equal(e, "dead jobs", len(dead), 2)
		mu.Lock()
		defer mu.Unlock()
		for _, job := range dead {
			equal(e, "it says why", job.LastError != "", true)
			equal(e, "attempts", len(ids[job.Kind]), 3)
			delete(ids, job.Kind)
		}
		for kind, seen := range ids {
			equal(e, "deliveries of "+kind, len(seen), 1)
		}
	},

	"a job that outlasts a shutdown's Drain goes to the next janitor": func(e *env) {
		e.stage("receipt")
		began := make(chan janitor.Job, 2)
		config := janitor.Config{MaxAttempts: 1, DeliverTimeout: time.Hour, Drain: time.Millisecond, Deliver: func(ctx context.Context, job janitor.Job) error {
			began <- job
			<-ctx.Done()
			return ctx.Err()
		}}
		stop := e.runJanitor(e.store, config)
		first := await(e, began)
		stop()
		e.runJanitor(e.store, config)
		equal(e, "the id", await(e, began).ID, first.ID)
	},
}
