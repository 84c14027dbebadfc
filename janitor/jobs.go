package janitor

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/internal/record"
)

// Job is what idem.Stage staged.
type Job struct {
	// ID is the same on every attempt. Pass it on, so that the receiver can drop a repeat.
	ID      string
	Kind    string
	Payload []byte
	// Attempt counts from 1.
	Attempt int
}

// claimJob hides a job from other janitors for as long as its delivery may take.
// It counts the attempt first, so that a job that kills its process dies too.
func (j *Janitor) claimJob(ctx context.Context, job backend.Job) (func(context.Context), error) {
	read := job.Attempts
	if read >= j.config.MaxAttempts {
		return nil, j.failJob(ctx, job, errors.New(cmp.Or(job.LastError, "no attempt reported its outcome")), 0)
	}
	job.Attempts++
	job.NextAttempt = j.config.DeliverTimeout + j.config.backoff(1)
	if err := j.store.UpdateJob(ctx, read, job); err != nil {
		return nil, err
	}
	return func(ctx context.Context) { j.deliver(ctx, job) }, nil
}

func (j *Janitor) deliver(ctx context.Context, job backend.Job) {
	began := time.Now()
	limited, cancel := context.WithTimeout(ctx, j.config.DeliverTimeout)
	defer cancel()
	payload, err := record.OpenJob(j.config.Keyring, &job)
	if at := shielded(func() {
		if err == nil {
			err = j.config.Deliver(limited, Job{job.ID, job.Kind, payload, job.Attempts})
		}
	}); at != "" {
		err = errors.New("Config.Deliver panicked in " + at)
	}

	after, cancel := j.afterwards(ctx)
	defer cancel()
	switch {
	case err == nil:
		if err = j.store.DeleteJob(after, job.ID); err == nil {
			j.events.Emit(ctx, observe.Event{Kind: observe.JobDelivered, JobID: job.ID, JobKind: job.Kind, Duration: time.Since(began)})
		}
	case ctx.Err() != nil: // A shutdown is not the job's fault, so another janitor may have it at once.
		claimed := job.Attempts
		job.Attempts, job.NextAttempt = claimed-1, time.Microsecond
		err = j.store.UpdateJob(after, claimed, job)
	default:
		err = j.failJob(after, job, err, time.Since(began))
	}
	j.storeError(ctx, observe.Event{JobID: job.ID, JobKind: job.Kind}, err)
}

func (j *Janitor) failJob(ctx context.Context, job backend.Job, cause error, took time.Duration) error {
	kind := observe.JobFailed
	job.LastError, job.NextAttempt = record.ErrorText(cause.Error()), j.config.backoff(job.Attempts)
	if job.Attempts >= j.config.MaxAttempts {
		kind, job.NextAttempt = observe.JobDead, 0
	}
	if err := j.store.UpdateJob(ctx, job.Attempts, job); err != nil {
		return err
	}
	j.events.Emit(ctx, observe.Event{Kind: kind, JobID: job.ID, JobKind: job.Kind, Duration: took, Err: cause})
	return nil
}
