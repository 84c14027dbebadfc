package backend

import (
	"context"
	"time"
)

// Expirer deletes expired rows through the index on (retention, created_at).
type Expirer interface {
	// NextRetention returns the least retention in use above the given one, or zero.
	NextRetention(ctx context.Context, after time.Duration) (time.Duration, error)
	// DeleteExpired deletes, oldest first, up to limit expired rows that have the
	// retention, have outlasted it, and were created at or after from. It skips
	// rows that others have locked. Expired are finished rows past their lifetime,
	// and running ones past it that have no steps and no live lease.
	DeleteExpired(ctx context.Context, retention time.Duration, from time.Time, limit int) (Deleted, error)
}

// Deleted describes one batch of expired rows.
type Deleted struct {
	Count int
	// Newest is the latest creation time in the batch, where the next one starts.
	Newest time.Time
	// Blobs holds the Blob of each row that had one.
	Blobs map[ID]string
}

// Schedule finds the completer's work.
type Schedule interface {
	// DueKeys returns up to limit keys whose next attempt has come and whose
	// lease is over, longest due first.
	DueKeys(ctx context.Context, limit int) ([]ID, error)
}

// Outbox hands over staged jobs.
type Outbox interface {
	// DueJobs returns up to limit jobs whose next attempt has come, longest due first.
	DueJobs(ctx context.Context, limit int) ([]Job, error)
	// UpdateJob writes the job's Attempts, LastError and NextAttempt if the row
	// still has the given count of attempts, or returns ErrConflict.
	UpdateJob(ctx context.Context, attempts int, job Job) error
	// DeleteJob removes a job. A missing one is no error.
	DeleteJob(ctx context.Context, id string) error
}

// Inspector serves the operator. Its methods may scan whole tables.
type Inspector interface {
	// ListKeys returns matching keys in byte order.
	ListKeys(ctx context.Context, filter KeyFilter) ([]ID, error)
	// ListJobs returns matching jobs, without payloads, in order of id.
	ListJobs(ctx context.Context, filter JobFilter) ([]Job, error)
	// Count counts rows and jobs.
	Count(ctx context.Context) (Counts, error)
	// Check reports why the database cannot serve the store, or nil.
	Check(ctx context.Context) error
	// UnsafeSettings names the server's settings under which a crash can lose a commit that was seen.
	UnsafeSettings(ctx context.Context) ([]string, error)
	// SchemaVersion returns the last migration applied and the last one known.
	SchemaVersion(ctx context.Context) (current, latest int64, err error)
}

// KeyFilter selects a page of keys. An empty State or Scope matches all.
type KeyFilter struct {
	State State
	Scope string
	After ID
	Limit int
}

// JobFilter selects a page of jobs. An empty ID matches all.
type JobFilter struct {
	ID       string
	DeadOnly bool
	After    string
	Limit    int
}

// Counts is the size of both tables.
type Counts struct {
	// States counts keys by state.
	States map[State]int64
	// Expired counts the finished keys that await deletion.
	Expired int64
	// Due counts the keys that await the completer.
	Due int64
	// Jobs counts all jobs; DueJobs and DeadJobs are among them.
	Jobs, DueJobs, DeadJobs int64
}
