package sqlitestore

import (
	"context"
	"database/sql"
	"errors"
	"slices"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/sqlstore"
	gen "github.com/onceward/onceward/sqlcgen/sqlite"
)

// QueueReady implements [backend.Queue].
func (s *Store) QueueReady() bool { return s.fullJobs.Load() }

// probeJobs learns whether migration 2 has been applied.
func (s *Store) probeJobs(ctx context.Context) error {
	return explain(s.reading(ctx, func(ctx context.Context, conn *sql.Conn) error {
		_, err := gen.New(conn).ProbeFullJobs(ctx)
		if err != nil && !missingTable(err) {
			return err
		}
		s.fullJobs.Store(err == nil)
		return nil
	}))
}

// needFullJobs looks again while the schema is old, as another process may have migrated it.
func (s *Store) needFullJobs(ctx context.Context) error {
	err := s.ready(ctx)
	if err == nil && !s.QueueReady() {
		err = s.probeJobs(ctx)
	}
	if err == nil && !s.QueueReady() {
		return sqlstore.ErrOldSchema
	}
	return err
}

// The handler may still need last_insert_rowid(), which only an insert can set. So a job takes
// that very rowid, from any job that has it. These are not sqlc's, which knows no rowid.
const (
	now       = "CAST(unixepoch('subsec') * 1e6 AS INTEGER)"
	freeRowid = "UPDATE idempotency_jobs SET rowid = random() WHERE rowid = last_insert_rowid()"
	stageJob  = `INSERT INTO idempotency_jobs (rowid, id, kind, payload, created_at, next_attempt_at)
VALUES (last_insert_rowid(), ?, ?, ?, ` + now + `, ` + now + `)`
	stageFullJob = `INSERT INTO idempotency_jobs (rowid, id, kind, payload, scope, "key", trace, sealed_with, after_id, created_at, next_attempt_at)
VALUES (last_insert_rowid(), ?, ?, ?, ?, ?, ?, ?, ?, ` + now + `, COALESCE(` + now + ` + ?, unixepoch('9000-01-01') * 1000000))`
)

func (s *Store) stage(ctx context.Context, tx *sql.Tx, job backend.Job) (err error) {
	statement, args := stageJob, []any{job.ID, job.Kind, job.Payload}
	if s.QueueReady() {
		statement, args = stageFullJob, append(args, job.Scope, job.Key, job.Trace, job.SealedWith, job.After, sqlstore.FirstAttempt(job))
	} else {
		err = sqlstore.FitsOldSchema(job)
	}
	if err == nil && job.After != "" {
		err = sqlstore.Linked(gen.New(tx).LinkFullJob(ctx, gen.LinkFullJobParams{ID: job.After, NextID: job.ID}))
	}
	if err == nil {
		_, err = tx.ExecContext(ctx, freeRowid)
	}
	if err == nil {
		_, err = tx.ExecContext(ctx, statement, args...)
	}
	return err
}

// transact runs f in a transaction that has the write lock, and commits unless it fails.
func (s *Store) transact(ctx context.Context, f func(context.Context, *gen.Queries) error) error {
	return explain(s.writing(ctx, func(ctx context.Context, conn *sql.Conn) error {
		if _, err := conn.ExecContext(ctx, "BEGIN IMMEDIATE"); err != nil {
			return err
		}
		err := f(ctx, gen.New(conn))
		if err == nil {
			_, err = conn.ExecContext(ctx, "COMMIT")
		}
		if err != nil {
			_, _ = conn.ExecContext(ctx, "ROLLBACK") // SQLite may have done so already.
		}
		return err
	}))
}

// ClaimJobs implements [backend.Queue].
func (s *Store) ClaimJobs(ctx context.Context, claim backend.JobClaim) (jobs []backend.Job, err error) {
	if err := s.needFullJobs(ctx); err != nil {
		return nil, err
	}
	var ids []string
	choose := func(ctx context.Context, q *gen.Queries) (err error) {
		ids, err = sqlstore.Choose(claim, func(lane sqlstore.Lane, limit int) ([]gen.SizeDueJobsRow, error) {
			return q.SizeDueJobs(ctx, gen.SizeDueJobsParams{Earliest: lane.Earliest, Shift: lane.Shift.Microseconds(), Batch: int64(limit)})
		})
		return err
	}
	// An idle janitor does not queue for the one write transaction.
	if err := s.reading(ctx, func(ctx context.Context, conn *sql.Conn) error { return choose(ctx, gen.New(conn)) }); err != nil || len(ids) == 0 {
		return nil, explain(err)
	}
	err = s.transact(ctx, func(ctx context.Context, q *gen.Queries) error {
		if err := choose(ctx, q); err != nil {
			return err
		}
		if err := q.ClaimJobs(ctx, gen.ClaimJobsParams{Column1: claim.Lease.Microseconds(), Ids: ids}); err != nil {
			return err
		}
		rows, err := q.ReadFullJobs(ctx, ids)
		jobs = sqlstore.InOrder(ids, sqlstore.FullJobs(rows))
		return err
	})
	if err != nil {
		return nil, err
	}
	return jobs, nil
}

// SettleJobs implements [backend.Queue].
func (s *Store) SettleJobs(ctx context.Context, delivered []backend.Job, updates []backend.JobUpdate) error {
	if err := s.needFullJobs(ctx); err != nil {
		return err
	}
	return s.transact(ctx, func(ctx context.Context, q *gen.Queries) error {
		for ids := range slices.Chunk(sqlstore.JobIDs(delivered), 1000) {
			if _, err := q.DeleteJobs(ctx, ids); err != nil {
				return err
			}
		}
		for _, id := range sqlstore.Successors(delivered) {
			if err := q.ReleaseFullJob(ctx, id); err != nil {
				return err
			}
		}
		for _, u := range updates {
			if _, err := q.UpdateJob(ctx, jobUpdate(u.Claimed, u.Job)); err != nil {
				return err
			}
		}
		return nil
	})
}

func jobUpdate(attempts int, job backend.Job) gen.UpdateJobParams {
	return gen.UpdateJobParams{
		ID: job.ID, ReadAttempts: int64(attempts), Attempts: int64(job.Attempts), LastError: job.LastError, NextAttempt: sqlstore.Micros(job.NextAttempt),
	}
}

// PurgeJobs implements [backend.Queue].
func (s *Store) PurgeJobs(ctx context.Context, scope string) (int, error) {
	if err := s.needFullJobs(ctx); err != nil {
		return 0, err
	}
	n, err := query(ctx, s, s.writing, (*gen.Queries).PurgeFullJobs, scope)
	return int(n), err
}

// DueJobs implements [backend.Outbox].
func (s *Store) DueJobs(ctx context.Context, limit int) ([]backend.Job, error) {
	if err := s.needFullJobs(ctx); errors.Is(err, errors.ErrUnsupported) {
		rows, err := query(ctx, s, s.reading, (*gen.Queries).DueJobs, int64(limit))
		return sqlstore.DueJobs(rows), err
	} else if err != nil {
		return nil, err
	}
	return sqlstore.DueFullJobs(ctx, limit, func(lane sqlstore.Lane) ([]backend.Job, error) {
		rows, err := query(ctx, s, s.reading, (*gen.Queries).DueFullJobs, gen.DueFullJobsParams{
			Earliest: lane.Earliest, Shift: lane.Shift.Microseconds(), Batch: int64(limit),
		})
		return sqlstore.FullJobs(rows), err
	})
}

// UpdateJob implements [backend.Outbox].
func (s *Store) UpdateJob(ctx context.Context, attempts int, job backend.Job) error {
	return sqlstore.Fenced(query(ctx, s, s.writing, (*gen.Queries).UpdateJob, jobUpdate(attempts, job)))
}

// DeleteJob implements [backend.Outbox].
func (s *Store) DeleteJob(ctx context.Context, id string) error {
	if err := s.ready(ctx); err != nil {
		return err
	}
	if s.QueueReady() {
		return sqlstore.DeleteFullJob(ctx, s, id)
	}
	_, err := query(ctx, s, s.writing, (*gen.Queries).DeleteJobs, []string{id})
	return err
}

// ListJobs implements [backend.Inspector].
func (s *Store) ListJobs(ctx context.Context, f backend.JobFilter) ([]backend.Job, error) {
	params := gen.ListJobsParams{AfterID: f.After, ID: f.ID, DeadOnly: f.DeadOnly, Page: int64(f.Limit)}
	if err := s.needFullJobs(ctx); errors.Is(err, errors.ErrUnsupported) {
		rows, err := query(ctx, s, s.reading, (*gen.Queries).ListJobs, params)
		return sqlstore.ListedJobs(rows), err
	} else if err != nil {
		return nil, err
	}
	rows, err := query(ctx, s, s.reading, (*gen.Queries).ListFullJobs, gen.ListFullJobsParams(params))
	return sqlstore.ListedFullJobs(rows), err
}
