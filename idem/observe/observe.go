// Package observe defines the events that guards and janitors report.
package observe

import (
	"context"
	"time"
)

// Kind is what happened. The set is small, so it is safe as a metric's label. A release may add to it.
type Kind string

// Events of a guard. A keyed request that reaches the store ends with exactly
// one of the first seven.
const (
	// Executed means that the handler ran and its own response was sent, stored or not.
	// It has an Err if the function of idem.Do failed.
	Executed Kind = "executed"
	// Replayed means that the answer came from a finished row.
	Replayed Kind = "replayed"
	// InFlight means that a duplicate was turned away.
	InFlight Kind = "in_flight"
	// Mismatch means that a known key came with a different request.
	Mismatch Kind = "mismatch"
	// Halted means that the key awaits an operator.
	Halted Kind = "halted"
	// StoreError means that the database or the blob store failed. Work in the
	// background, such as a renewal, reports it too.
	StoreError Kind = "store_error"
	// Failed means that the guard withheld the handler's response: a panic, a
	// timeout, a lost transaction or a misuse.
	Failed Kind = "failed"
	// Resumed means that an attempt took over an unfinished key, for a client or for the completer.
	Resumed Kind = "resumed"
	// LeaseLost means that an attempt was taken over, or could not renew its lease.
	LeaseLost Kind = "lease_lost"
	// Warning names a hazard in the application's code, in Err. A guard reports each only once.
	Warning Kind = "warning"
)

// Events of a janitor.
const (
	// SweepStarted begins a sweep, which ends with SweepFinished or SweepFailed.
	SweepStarted Kind = "sweep_started"
	// SweepProgress follows each batch.
	SweepProgress Kind = "sweep_progress"
	// SweepFinished means that a sweep ran to its end, or to a shutdown.
	SweepFinished Kind = "sweep_finished"
	// SweepFailed means that a sweep met an error.
	SweepFailed Kind = "sweep_failed"
	// Completed means that the completer finished an abandoned request.
	Completed Kind = "completed"
	// Stuck means that the completer gave up, or that a guard refused a client after a recovery point.
	Stuck Kind = "stuck"
	// JobDelivered means that a staged job was handed over.
	JobDelivered Kind = "job_delivered"
	// JobFailed means that a job will be tried again.
	JobFailed Kind = "job_failed"
	// JobDead means that a job has run out of tries.
	JobDead Kind = "job_dead"
	// JobHung means that a delivery has not returned although its context has ended.
	JobHung Kind = "job_hung"
)

// Event is one report. Fields that do not apply to its Kind are zero.
type Event struct {
	Kind Kind
	// Scope and Key are unbounded: never use them as labels.
	Scope, Key string
	// JobID and JobKind describe a staged job, and JobTrace is the trace context of the request that staged it.
	JobID, JobKind, JobTrace string
	// Status is the HTTP status that was answered.
	Status int
	// Count is the number of rows that a sweep has deleted so far, or of the completer's tries on a stuck key.
	Count int
	// Duration is the time from the start of the work to this event.
	Duration time.Duration
	Err      error
}

// Observer receives events. It is called inline from many goroutines, so it must not block.
type Observer func(ctx context.Context, e Event)
