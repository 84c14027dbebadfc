package janitor

import (
	"context"
	"errors"
	"fmt"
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
	// Scope and Key are those of the request that staged the job, and Trace is what idem.Config.Trace
	// made of its context. They are empty if it had none, or if the release or the schema did not keep them.
	Scope, Key, Trace string
}

// outcome is what the store is to be told of a claimed job, and what is then reported.
type outcome struct {
	backend.JobUpdate
	delivered bool
	// event is the kind to report, if any.
	event observe.Kind
	err   error
	began time.Time
}

// resting is the outcome that leaves a job with the given count of attempts, due after a rest. No rest is death.
func resting(job backend.Job, attempts int, rest time.Duration) outcome {
	claimed := job.Attempts
	job.Attempts, job.NextAttempt, job.Payload = attempts, rest, nil
	return outcome{JobUpdate: backend.JobUpdate{Claimed: claimed, Job: job}}
}

// givenBack undoes a claim, so that another janitor may have the job at once.
func givenBack(job backend.Job) outcome { return resting(job, job.Attempts-1, time.Microsecond) }

func (o outcome) because(kind observe.Kind, cause error) outcome {
	o.event, o.err, o.Job.LastError = kind, cause, record.ErrorText(cause.Error())
	return o
}

// attempt gives a claimed job to Config.Deliver. The claim has counted the attempt, so that a job that kills its process dies too.
func (j *Janitor) attempt(ctx context.Context, job backend.Job) outcome {
	if job.Attempts > j.config.MaxAttempts {
		if job.LastError == "" {
			job.LastError = "no attempt reported its outcome"
		}
		return resting(job, job.Attempts-1, 0).because(observe.JobDead, errors.New(job.LastError))
	}
	payload, err := j.open(&job)
	if err != nil && !errors.Is(err, record.ErrJobAltered) {
		// That is the janitor's fault, so it costs no attempt. The older the job, the less often that is said.
		rest := jitter(max(j.config.Backoff, min(time.Since(job.CreatedAt)/4, time.Minute)))
		return resting(job, job.Attempts-1, rest).because(observe.JobFailed, fmt.Errorf("the job waits for a janitor that has its guard's keyring: %w", err))
	}
	if err == nil {
		limited, cancel := context.WithTimeout(ctx, j.config.DeliverTimeout)
		defer cancel()
		opened := Job{ID: job.ID, Kind: job.Kind, Payload: payload, Attempt: job.Attempts, Scope: job.Scope, Key: job.Key, Trace: job.Trace}
		if at := shielded(func() { err = j.config.Deliver(limited, opened) }); at != "" {
			err = errors.New("Config.Deliver panicked in " + at)
		}
	}
	switch {
	case err == nil:
		o := resting(job, job.Attempts, 0)
		o.delivered, o.event = true, observe.JobDelivered
		return o
	case ctx.Err() != nil: // A shutdown is not the job's fault.
		return givenBack(job)
	case job.Attempts >= j.config.MaxAttempts:
		return resting(job, job.Attempts, 0).because(observe.JobDead, err)
	default:
		return resting(job, job.Attempts, j.config.backoff(job.Attempts)).because(observe.JobFailed, err)
	}
}

// open decrypts a payload. A janitor that delivers needed no keyring before jobs were
// encrypted, so it also tries those of the guards on its store.
func (j *Janitor) open(job *backend.Job) ([]byte, error) {
	payload, err := record.OpenJob(j.config.Keyring, job)
	if err == nil {
		return payload, nil
	}
	for _, ring := range j.guards.Rings() {
		if payload, other := record.OpenJob(ring, job); other == nil {
			return payload, nil
		} else if errors.Is(other, record.ErrJobAltered) {
			err = other
		}
	}
	return nil, err
}

func jobEvent(kind observe.Kind, job *backend.Job, began time.Time, err error) observe.Event {
	return observe.Event{
		Kind: kind, Scope: job.Scope, Key: job.Key, JobID: job.ID, JobKind: job.Kind, JobTrace: job.Trace, Duration: time.Since(began), Err: err,
	}
}
