package operator

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/onceward/onceward/idem/backend"
)

// JobState says what a job is waiting for.
type JobState string

// The states of a [Job].
const (
	// JobDue awaits a janitor.
	JobDue JobState = "due"
	// JobWaiting awaits the end of its backoff, or of a delivery under way.
	JobWaiting JobState = "waiting"
	// JobDead awaits an operator.
	JobDead JobState = "dead"
	// JobBlocked awaits the delivery of the job that its After names.
	JobBlocked JobState = "blocked"
)

// Job describes a staged job that has not been delivered.
type Job struct {
	ID        string    `json:"id"`
	Kind      string    `json:"kind"`
	State     JobState  `json:"state"`
	Attempts  int       `json:"attempts"`
	LastError string    `json:"last_error"`
	CreatedAt time.Time `json:"created_at"`
	// Scope and Key are those of the request that staged the job, if they were kept.
	Scope string `json:"scope"`
	Key   string `json:"key"`
	// After is the id of a job that must be delivered first.
	After string `json:"after"`
}

// JobQuery selects a page of jobs.
type JobQuery struct {
	DeadOnly bool
	// After and Limit are as in [KeyQuery].
	After string
	Limit int
}

// Jobs lists jobs in order of id, which is about the order of their creation.
func (o *Operator) Jobs(ctx context.Context, q JobQuery) (Page[Job], error) {
	limit, badLimit := pageSize(q.Limit)
	after, badCursor := decodeCursor(q.After, 1)
	if err := errors.Join(badLimit, badCursor); err != nil {
		return Page[Job]{}, err
	}
	jobs, err := o.store.ListJobs(ctx, backend.JobFilter{DeadOnly: q.DeadOnly, After: after[0], Limit: limit + 1})
	if err != nil {
		return Page[Job]{}, err
	}
	page := Page[Job]{Items: []Job{}}
	if len(jobs) > limit {
		jobs = jobs[:limit]
		page.Next = encodeCursor(jobs[limit-1].ID)
	}
	for _, j := range jobs {
		state := JobDead
		switch {
		case j.After != "":
			state = JobBlocked
		case j.NextAttempt < 0:
			state = JobDue
		case j.NextAttempt > 0:
			state = JobWaiting
		}
		page.Items = append(page.Items, Job{j.ID, j.Kind, state, j.Attempts, j.LastError, j.CreatedAt.UTC(), j.Scope, j.Key, j.After})
	}
	return page, nil
}

// RetryJob makes a dead job due at once, with all its tries. It refuses any other
// with [ErrWrongState], since a janitor may be delivering that. A blocked
// job is made due only if the one before it has been deleted without a delivery.
func (o *Operator) RetryJob(ctx context.Context, id string) error {
	if err := checkName("job's id", id); err != nil {
		return err
	}
	jobs, err := o.store.ListJobs(ctx, backend.JobFilter{ID: id, Limit: 1})
	switch {
	case err != nil:
	case len(jobs) == 0:
		err = ErrNotFound
	case jobs[0].After != "":
		err = o.unblock(ctx, jobs[0])
	case jobs[0].NextAttempt != 0:
		err = fmt.Errorf("%w: it is not dead, so a janitor will try it anyway", ErrWrongState)
	default:
		err = o.store.UpdateJob(ctx, jobs[0].Attempts, backend.Job{ID: id, LastError: jobs[0].LastError, NextAttempt: now})
		if errors.Is(err, backend.ErrConflict) {
			err = fmt.Errorf("%w: it was retried meanwhile", ErrWrongState)
		}
	}
	if err != nil {
		return fmt.Errorf("job %q: %w", id, err)
	}
	return nil
}

func (o *Operator) unblock(ctx context.Context, job backend.Job) error {
	before, err := o.store.ListJobs(ctx, backend.JobFilter{ID: job.After, Limit: 1})
	if err != nil {
		return err
	}
	queue, ok := o.store.(backend.Queue)
	if len(before) > 0 || !ok {
		return fmt.Errorf("%w: it waits for the job %q", ErrWrongState, job.After)
	}
	return queue.SettleJobs(ctx, []backend.Job{{ID: job.After, Next: job.ID}}, nil)
}

// PurgeJobs deletes the jobs that one caller's keyed requests staged, and counts them. They are never
// delivered, though one may be a refund; a janitor may still deliver those that it has claimed. It
// returns [errors.ErrUnsupported] if the store, or its schema, keeps no scope with a job.
func (o *Operator) PurgeJobs(ctx context.Context, scope string) (deleted int, err error) {
	if err := checkName("scope", scope); err != nil {
		return 0, err
	}
	queue, ok := o.store.(backend.Queue)
	if !ok {
		return 0, fmt.Errorf("%w: the store keeps no scope with a job", errors.ErrUnsupported)
	}
	return queue.PurgeJobs(ctx, scope)
}

// RetryDeadJobs is [Operator.RetryJob] for every dead job. The count holds after an error too.
func (o *Operator) RetryDeadJobs(ctx context.Context) (retried int, err error) {
	for q := (JobQuery{DeadOnly: true}); ; {
		page, err := o.Jobs(ctx, q)
		if err != nil {
			return retried, err
		}
		for _, job := range page.Items {
			if err := o.RetryJob(ctx, job.ID); err == nil {
				retried++
			} else if !errors.Is(err, ErrWrongState) && !errors.Is(err, ErrNotFound) {
				return retried, err
			}
		}
		if q.After = page.Next; q.After == "" {
			return retried, nil
		}
	}
}
