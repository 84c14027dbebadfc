package janitor

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/internal/outbox"
)

// jobQueue claims and settles jobs: in batches where the store can, and otherwise one by one.
type jobQueue struct {
	*Janitor
	// batches is nil until a claim in a batch has worked.
	batches atomic.Pointer[backend.Queue]
	// refused is when the store last said that it has no batches.
	refused time.Time
}

// claimed is the result of a claim.
type claimed struct {
	jobs []backend.Job
	// more says that jobs may still be due, and full that they could have been claimed ahead.
	more, full bool
}

// claim is for one goroutine at a time. It reports its errors.
func (q *jobQueue) claim(ctx context.Context, claim backend.JobClaim) claimed {
	bounded, cancel := q.bounded(ctx)
	defer cancel()
	var c claimed
	err := errors.ErrUnsupported
	if store, ok := q.store.(backend.Queue); ok && time.Since(q.refused) >= q.config.PollInterval {
		if c.jobs, err = store.ClaimJobs(bounded, claim); err == nil {
			q.batches.Store(&store)
			c.more, c.full = len(c.jobs) >= claim.Places, len(c.jobs) == claim.Places+claim.Ahead
		} else if errors.Is(err, errors.ErrUnsupported) {
			q.batches.Store(nil)
			q.refused = time.Now()
		}
	}
	if errors.Is(err, errors.ErrUnsupported) {
		c, err = q.claimEach(bounded, claim)
	}
	if ctx.Err() == nil && !q.store.Retryable(err) {
		q.storeError(ctx, observe.Event{}, err)
	}
	return c
}

// claimEach takes nothing ahead, as it could not bound that.
func (q *jobQueue) claimEach(ctx context.Context, claim backend.JobClaim) (c claimed, err error) {
	if claim.Places == 0 {
		return claimed{more: true}, nil
	}
	due, err := q.store.DueJobs(outbox.TakingAll(ctx), claim.Places)
	if err != nil {
		return c, err
	}
	errs := make([]error, len(due))
	var claims sync.WaitGroup
	for i := range due {
		due[i].Attempts++
		due[i].NextAttempt = claim.Lease
		claims.Go(func() { errs[i] = q.store.UpdateJob(ctx, due[i].Attempts-1, due[i]) })
	}
	claims.Wait()
	for i, failed := range errs {
		if failed == nil {
			c.jobs = append(c.jobs, due[i])
		} else if !errors.Is(failed, backend.ErrConflict) {
			err = failed
		}
	}
	c.more = err == nil && len(due) >= claim.Places
	return c, err
}

// settle writes and reports outcomes. It goes on after ctx has ended, as a lost one would repeat a delivery.
func (q *jobQueue) settle(ctx context.Context, outcomes []outcome) {
	store := q.batches.Load()
	if store == nil {
		var writes sync.WaitGroup
		for _, o := range outcomes {
			writes.Go(func() { q.settleOne(ctx, o) })
		}
		writes.Wait()
		return
	}
	var delivered []backend.Job
	var updates []backend.JobUpdate
	for _, o := range outcomes {
		if o.delivered {
			delivered = append(delivered, o.Job)
		} else {
			updates = append(updates, o.JobUpdate)
		}
	}
	for try := 1; len(delivered)+len(updates) > 0; try++ {
		after, cancel := q.afterwards(ctx)
		err := (*store).SettleJobs(after, delivered, updates)
		cancel()
		if err == nil {
			break
		}
		if !q.store.Retryable(err) {
			// The outcome is unknown. A repeated update could undo another janitor's claim, so those are left to their leases.
			updates = nil
		}
		last := try == 5 || len(delivered)+len(updates) == 0 || !sleep(ctx, jitter(10*time.Millisecond<<try))
		if last || !q.store.Retryable(err) {
			q.storeError(ctx, observe.Event{Count: len(outcomes)}, err)
		}
		if last {
			return
		}
	}
	for _, o := range outcomes {
		if o.delivered || updates != nil {
			q.report(ctx, o)
		}
	}
}

func (q *jobQueue) settleOne(ctx context.Context, o outcome) {
	after, cancel := q.afterwards(ctx)
	defer cancel()
	var err error
	if o.delivered {
		err = q.store.DeleteJob(after, o.Job.ID)
	} else {
		err = q.store.UpdateJob(after, o.Claimed, o.Job)
	}
	if q.storeError(ctx, observe.Event{JobID: o.Job.ID, JobKind: o.Job.Kind}, err); err == nil {
		q.report(ctx, o)
	}
}

func (q *jobQueue) report(ctx context.Context, o outcome) {
	if o.event != "" {
		q.events.Emit(ctx, jobEvent(o.event, &o.Job, o.began, o.err))
	}
}
