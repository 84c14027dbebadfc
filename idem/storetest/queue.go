package storetest

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/outbox"
)

// commitJobs stages jobs as they are, in one transaction.
func (e *env) commitJobs(jobs ...backend.Job) {
	e.Helper()
	hold, err := e.store.Lock(e.Context(), backend.Claim{})
	e.must(err)
	for _, job := range jobs {
		e.check(hold.Stage(e.Context(), job))
	}
	e.must(hold.Commit(e.Context(), nil))
}

// claim takes what is due for an hour, and lists the ids.
func (e *env) claim(claim backend.JobClaim) (jobs []backend.Job, ids string) {
	e.Helper()
	claim.Lease = time.Hour
	jobs, err := e.store.ClaimJobs(e.Context(), claim)
	e.must(err)
	return jobs, idsOf(jobs)
}

// claimOnly ends the case unless the one job that is due has the id.
func (e *env) claimOnly(id string) []backend.Job {
	e.Helper()
	jobs, got := e.claim(backend.JobClaim{Places: 9})
	if got != id {
		e.Fatalf("the claim got %q, want %q", got, id)
	}
	return jobs
}

func idsOf(jobs []backend.Job) (ids string) {
	for _, job := range jobs {
		ids += job.ID
	}
	return ids
}

func (e *env) listJobs(deadOnly bool) []backend.Job {
	e.Helper()
	jobs, err := e.store.ListJobs(e.Context(), backend.JobFilter{DeadOnly: deadOnly, Limit: 1000})
	e.must(err)
	return jobs
}

// wantHidden asks what a release that knows only migration 1 asks, to deliver jobs and to retry them.
func (e *env) wantHidden() {
	e.Helper()
	due, err := e.store.DueJobs(e.Context(), 100)
	e.must(err)
	equal(e, "jobs that an Outbox's caller sees", idsOf(due), "")
	equal(e, "jobs that look dead", e.count("idempotency_jobs WHERE next_attempt_at IS NULL"), 0)
}

func rest(job backend.Job, d time.Duration) []backend.JobUpdate {
	job.NextAttempt = d
	return []backend.JobUpdate{{Claimed: job.Attempts, Job: job}}
}

var queueCases = needing(aQueue, cases{
	"a claimed job comes back as staged, and an update compares its attempts": func(e *env) {
		const odd = `é'"\?😀 $1`
		for _, sealedWith := range []string{"", "k"} {
			want := backend.Job{ID: "a", Kind: odd, Payload: fullRow("").Steps, Scope: odd, Key: odd + "k", Trace: "t", SealedWith: sealedWith}
			e.commitJobs(want)
			jobs := e.claimOnly("a")
			got := jobs[0]
			equal(e, "the lease", got.NextAttempt.Round(10*time.Minute), time.Hour)
			want.Attempts, want.NextAttempt, want.CreatedAt = 1, got.NextAttempt, got.CreatedAt
			equal(e, "the job", fmt.Sprintf("%+v", got), fmt.Sprintf("%+v", want))
			_, again := e.claim(backend.JobClaim{Places: 5})
			equal(e, "a second claim", again, "")

			got.LastError, got.NextAttempt = odd, 3*time.Hour
			e.must(e.store.SettleJobs(e.Context(), nil, []backend.JobUpdate{{Claimed: 2, Job: got}}))
			equal(e, "the error after a stale update", e.listJobs(false)[0].LastError, "")
			e.wantErr(e.store.UpdateJob(e.Context(), 2, got), backend.ErrConflict)
			e.must(e.store.SettleJobs(e.Context(), nil, rest(got, 3*time.Hour)))
			listed := e.listJobs(false)[0]
			equal(e, "the listing", fmt.Sprint(listed.LastError, listed.Scope, listed.Key, listed.NextAttempt.Round(10*time.Minute)), odd+odd+odd+"k3h0m0s")
			e.must(e.store.SettleJobs(e.Context(), jobs, nil))
			equal(e, "jobs", e.count("idempotency_jobs"), 0)
		}
	},

	"a claim takes the longest due, and looks ahead only within its bounds": func(e *env) {
		for i, id := range strings.Split("gfedcba", "") {
			e.commitJobs(backend.Job{ID: id, Kind: "k", Payload: make([]byte, 100), SealedWith: []string{"", "k"}[i%2]})
			time.Sleep(2 * time.Millisecond) // SQLite's clock counts milliseconds.
		}
		for _, c := range []struct {
			claim backend.JobClaim
			want  string
		}{
			{backend.JobClaim{Places: 2, Ahead: 9, AheadAttempts: 9, AheadBytes: 1}, "gf"},
			{backend.JobClaim{Ahead: 9, AheadBytes: 1000}, ""},
			{backend.JobClaim{Places: 1, Ahead: 9, AheadAttempts: 1, AheadBytes: 299}, "ed"},
			{backend.JobClaim{Ahead: 2, AheadAttempts: 1, AheadBytes: 1000}, "cb"},
		} {
			_, got := e.claim(c.claim)
			equal(e, fmt.Sprintf("%+v", c.claim), got, c.want)
		}
	},

	"a chain is claimed in order, and is hidden from an earlier release in every state": func(e *env) {
		ctx := e.Context()
		e.commitJobs(backend.Job{ID: "c", Kind: "k"}, backend.Job{ID: "b", Kind: "k", After: "c"}, backend.Job{ID: "a", Kind: "k", After: "b"})
		for _, id := range []string{"c", "b", "a"} {
			e.wantHidden()
			jobs := e.claimOnly(id)
			e.must(e.store.SettleJobs(ctx, nil, rest(jobs[0], 0)))
			e.wantHidden()
			e.claimOnly("")
			equal(e, "the dead", idsOf(e.listJobs(true)), id)
			counts, err := e.store.Count(ctx)
			e.must(err)
			equal(e, "the dead and the due", [2]int64{counts.DeadJobs, counts.DueJobs}, [2]int64{1, 0})

			e.must(e.store.UpdateJob(ctx, 1, backend.Job{ID: id, NextAttempt: -time.Second}))
			e.wantHidden()
			due, err := e.store.DueJobs(outbox.TakingAll(ctx), 9)
			e.must(err)
			equal(e, "due, for a janitor behind a wrapper", idsOf(due), id)
			if id == "b" {
				e.must(e.store.DeleteJob(ctx, id))
			} else {
				e.must(e.store.SettleJobs(ctx, jobs, nil))
			}
		}
		equal(e, "jobs", e.count("idempotency_jobs"), 0)
	},

	"a job cannot wait for one that is missing, or has a successor": func(e *env) {
		for _, after := range []string{"missing", "a"} {
			hold, err := e.store.Lock(e.Context(), backend.Claim{})
			e.must(err)
			e.check(hold.Stage(e.Context(), backend.Job{ID: "a", Kind: "k"}))
			e.check(hold.Stage(e.Context(), backend.Job{ID: "b", Kind: "k", After: "a"}))
			equal(e, "it is refused", hold.Stage(e.Context(), backend.Job{ID: "c", Kind: "k", After: after}) != nil, true)
			e.check(hold.Rollback(e.Context()))
		}
	},

	"claims and settlements wait for no request that has staged a job": func(e *env) {
		aNetwork(e)
		e.commitJobs(backend.Job{ID: "a", Kind: "k"}, backend.Job{ID: "c", Kind: "k", SealedWith: "k"})
		hold, err := e.store.Lock(e.Context(), backend.Claim{})
		e.must(err)
		e.check(hold.Stage(e.Context(), backend.Job{ID: "b", Kind: "k"}))
		jobs := e.claimOnly("ac")
		e.check(e.store.SettleJobs(e.Context(), jobs[:1], rest(jobs[1], time.Hour)))
		e.check(hold.Commit(e.Context(), nil))
	},

	"a purge deletes the jobs of one caller": func(e *env) {
		e.commitJobs(backend.Job{ID: "a", Kind: "k", Scope: caller}, backend.Job{ID: "b", Kind: "k", Scope: caller, After: "a"},
			backend.Job{ID: "c", Kind: "k", Scope: "Alice"}, backend.Job{ID: "d", Kind: "k"})
		n, err := e.store.PurgeJobs(e.Context(), caller)
		e.must(err)
		equal(e, "deleted", n, 2)
		equal(e, "left", idsOf(e.listJobs(false)), "cd")
	},

	"the first schema takes only plain jobs, and a store notices the next": func(e *env) {
		ctx := e.Context()
		e.commitJobs(backend.Job{ID: "a", Kind: "k"})
		e.must(e.store.MigrateTo(ctx, 1))
		e.must(e.store.Check(ctx))
		equal(e, "it takes chains", outbox.TakesChains(e.store), false)
		_, err := outbox.NewJob(e.store, outbox.Origin{}, "k", nil, "a")
		e.wantErr(err, outbox.ErrNoChains)
		_, err = e.store.ClaimJobs(ctx, backend.JobClaim{Places: 1})
		e.wantErr(err, errors.ErrUnsupported)
		hold, err := e.store.Lock(ctx, backend.Claim{})
		e.must(err)
		e.wantErr(hold.Stage(ctx, backend.Job{ID: "x", Kind: "k", SealedWith: "k"}), backend.ErrNotMigrated)
		e.check(hold.Rollback(ctx))
		e.commitJobs(backend.Job{ID: "b", Kind: "k", Scope: caller})
		equal(e, "jobs", idsOf(e.listJobs(false)), "ab")

		e.must(e.replica().Migrate(ctx))
		_, got := e.claim(backend.JobClaim{Places: 9})
		equal(e, "the claim", got, "ab")
		equal(e, "it takes chains", outbox.TakesChains(e.store), true)
	},
})
