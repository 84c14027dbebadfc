package sqlstore

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/outbox"
)

// Lane is a range of next_attempt_at. Janitors that know only migration 1 would hand over
// ciphertext and ignore chains, so such jobs are kept where they never look. That needs no
// index of its own, whose build would make the migration slow.
type Lane struct {
	// Earliest is where the lane begins, in microseconds since 1970.
	Earliest int64
	// Shift is added to the time of each job in it.
	Shift time.Duration
}

const (
	year        = 365 * 24 * time.Hour
	hiddenShift = 200 * year
	year2200    = 7258118400e6
)

// Lanes returns that of plain jobs, and that of sealed and chained ones.
func Lanes() []Lane { return []Lane{{0, 0}, {year2200, hiddenShift}} }

// NextAttempt reads a job's next_attempt_at, in either lane.
func NextAttempt(now, t time.Time) time.Duration {
	switch {
	case t.Year() >= 8000:
		return 0
	case t.UnixMicro() >= year2200:
		return backend.Until(now, t.Add(-hiddenShift))
	default:
		return backend.Until(now, t)
	}
}

// FirstAttempt returns how far from now a new job's time is. It is NULL while the job waits for another.
func FirstAttempt(job backend.Job) sql.NullInt64 {
	if job.SealedWith == "" && job.After == "" {
		return sql.NullInt64{Valid: true}
	}
	return sql.NullInt64{Int64: hiddenShift.Microseconds(), Valid: job.After == ""}
}

// ErrOldSchema is the error of a Queue's methods at migration 1.
var ErrOldSchema = fmt.Errorf("%w at the first version of the schema: %w", errors.ErrUnsupported, backend.ErrNotMigrated)

// FitsOldSchema refuses a job that would be mishandled without the columns of migration 2.
func FitsOldSchema(job backend.Job) error {
	if job.SealedWith != "" || job.After != "" {
		return ErrOldSchema
	}
	return nil
}

// Linked reads the outcome of the update that gives a job its successor.
func Linked(rows int64, err error) error {
	if err == nil && rows != 1 {
		return errors.New("the job named by After is missing, or has a successor already")
	}
	return err
}

// Successors returns the ids of the jobs that wait for the given ones.
func Successors(jobs []backend.Job) []string {
	ids := []string{}
	for _, job := range jobs {
		if job.Next != "" {
			ids = append(ids, job.Next)
		}
	}
	return ids
}

// JobIDs returns the ids of jobs.
func JobIDs(jobs []backend.Job) []string {
	return Map(jobs, func(job backend.Job) string { return job.ID })
}

// DeleteFullJob is Outbox.DeleteJob for a job that may have a successor.
func DeleteFullJob(ctx context.Context, store interface {
	backend.Queue
	backend.Inspector
}, id string,
) error {
	jobs, err := store.ListJobs(ctx, backend.JobFilter{ID: id, Limit: 1})
	if err != nil || len(jobs) == 0 || jobs[0].ID != id {
		return err
	}
	return store.SettleJobs(ctx, jobs, nil)
}

// DueFullJobs is Outbox.DueJobs over the lanes that the caller can handle.
func DueFullJobs(ctx context.Context, limit int, due func(Lane) ([]backend.Job, error)) (jobs []backend.Job, err error) {
	for _, lane := range Lanes() {
		if lane.Shift != 0 && !outbox.TakesAll(ctx) {
			continue
		}
		found, err := due(lane)
		if err != nil {
			return nil, err
		}
		jobs = append(jobs, found...)
	}
	slices.SortStableFunc(jobs, func(a, b backend.Job) int { return cmp.Compare(a.NextAttempt, b.NextAttempt) })
	return jobs[:min(len(jobs), limit)], nil
}

// The shapes of the generated rows of MySQL and SQLite.
type (
	candidate = struct {
		ID                            string
		Attempts, NextAttemptAt, Size int64
	}
	listedJob = struct {
		ReadAt, CreatedAt, NextAttemptAt int64
		ID, Kind                         string
		Attempts                         int64
		LastError                        string
	}
	dueJob = struct {
		ReadAt, CreatedAt, NextAttemptAt int64
		ID, Kind                         string
		Attempts                         int64
		LastError                        string
		Payload                          []byte
	}
	listedFullJob = struct {
		ReadAt, CreatedAt, NextAttemptAt                          int64
		ID, Kind                                                  string
		Attempts                                                  int64
		LastError, Scope, Key, Trace, SealedWith, AfterID, NextID string
	}
	fullJob = struct {
		ReadAt, CreatedAt, NextAttemptAt               int64
		ID, Kind                                       string
		Attempts                                       int64
		LastError                                      string
		Payload                                        []byte
		Scope, Key, Trace, SealedWith, AfterID, NextID string
	}
)

// Choose returns the ids that a claim takes, longest due first, from the head of each lane.
func Choose[R ~candidate](claim backend.JobClaim, head func(lane Lane, limit int) ([]R, error)) (ids []string, err error) {
	var all []candidate
	limit := claim.Places + claim.Ahead
	for _, lane := range Lanes() {
		rows, err := head(lane, limit)
		if err != nil {
			return nil, err
		}
		for _, row := range rows {
			c := candidate(row)
			c.NextAttemptAt -= lane.Shift.Microseconds()
			all = append(all, c)
		}
	}
	slices.SortStableFunc(all, func(a, b candidate) int { return cmp.Compare(a.NextAttemptAt, b.NextAttemptAt) })
	var bytes, tried int64
	for i, c := range all[:min(len(all), limit)] {
		bytes, tried = bytes+c.Size, max(tried, c.Attempts)
		if i >= claim.Places && (bytes > claim.AheadBytes || tried >= int64(claim.AheadAttempts)) {
			break
		}
		ids = append(ids, c.ID)
	}
	return ids, nil
}

// InOrder sorts jobs as their ids are.
func InOrder(ids []string, jobs []backend.Job) []backend.Job {
	place := make(map[string]int, len(ids))
	for i, id := range ids {
		place[id] = i
	}
	slices.SortFunc(jobs, func(a, b backend.Job) int { return place[a.ID] - place[b.ID] })
	return jobs
}

// DueJobs maps jobs of migration 1 with their payloads.
func DueJobs[R ~dueJob](rows []R) []backend.Job {
	return Map(rows, func(r R) backend.Job { return job(dueJob(r)) })
}

// ListedJobs maps jobs of migration 1 without their payloads.
func ListedJobs[R ~listedJob](rows []R) []backend.Job {
	return Map(rows, func(row R) backend.Job {
		r := listedJob(row)
		return job(dueJob{r.ReadAt, r.CreatedAt, r.NextAttemptAt, r.ID, r.Kind, r.Attempts, r.LastError, nil})
	})
}

// FullJobs maps jobs with their payloads.
func FullJobs[R ~fullJob](rows []R) []backend.Job {
	return Map(rows, func(row R) backend.Job {
		r := fullJob(row)
		j := job(dueJob{r.ReadAt, r.CreatedAt, r.NextAttemptAt, r.ID, r.Kind, r.Attempts, r.LastError, r.Payload})
		j.Scope, j.Key, j.Trace, j.SealedWith, j.After, j.Next = r.Scope, r.Key, r.Trace, r.SealedWith, r.AfterID, r.NextID
		return j
	})
}

// ListedFullJobs maps jobs without their payloads.
func ListedFullJobs[R ~listedFullJob](rows []R) []backend.Job {
	return FullJobs(Map(rows, func(row R) fullJob {
		r := listedFullJob(row)
		return fullJob{r.ReadAt, r.CreatedAt, r.NextAttemptAt, r.ID, r.Kind, r.Attempts, r.LastError, nil, r.Scope, r.Key, r.Trace, r.SealedWith, r.AfterID, r.NextID}
	}))
}

func job(r dueJob) backend.Job {
	return backend.Job{
		ID: r.ID, Kind: r.Kind, Payload: r.Payload, Attempts: int(r.Attempts), LastError: r.LastError,
		NextAttempt: NextAttempt(micros(r.ReadAt), micros(r.NextAttemptAt)), CreatedAt: micros(r.CreatedAt),
	}
}
