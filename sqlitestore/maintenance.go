package sqlitestore

import (
	"context"
	"database/sql"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/sqlstore"
	gen "github.com/onceward/onceward/sqlcgen/sqlite"
)

// access is Store.reading or Store.writing.
type access func(context.Context, func(context.Context, *sql.Conn) error) error

// query runs one statement outside any transaction.
func query[A, R any](ctx context.Context, s *Store, as access, method func(*gen.Queries, context.Context, A) (R, error), arg A) (result R, err error) {
	if err := s.ready(ctx); err != nil {
		return result, err
	}
	err = as(ctx, func(ctx context.Context, conn *sql.Conn) error {
		result, err = method(gen.New(conn), ctx, arg)
		return err
	})
	return result, explain(err)
}

// NextRetention implements [backend.Expirer].
func (s *Store) NextRetention(ctx context.Context, after time.Duration) (time.Duration, error) {
	ms, err := query(ctx, s, s.reading, (*gen.Queries).NextRetention, after.Milliseconds())
	return time.Duration(ms) * time.Millisecond, err
}

// DeleteExpired implements [backend.Expirer].
func (s *Store) DeleteExpired(ctx context.Context, retention time.Duration, from time.Time, limit int) (backend.Deleted, error) {
	rows, err := query(ctx, s, s.writing, (*gen.Queries).DeleteExpired, gen.DeleteExpiredParams{
		RetentionMs: retention.Milliseconds(), FromUs: sqlstore.Since1970(from), Batch: int64(limit),
	})
	return sqlstore.Deleted(rows), err
}

// DueKeys implements [backend.Schedule].
func (s *Store) DueKeys(ctx context.Context, limit int) ([]backend.ID, error) {
	rows, err := query(ctx, s, s.reading, (*gen.Queries).DueKeys, int64(limit))
	return sqlstore.IDs(rows), err
}

// ClaimKeys implements [backend.KeyClaimer].
func (s *Store) ClaimKeys(ctx context.Context, limit int, postpone time.Duration) ([]backend.DueKey, error) {
	// An idle janitor does not queue for the one write transaction.
	if due, err := s.DueKeys(ctx, 1); err != nil || len(due) == 0 {
		return nil, err
	}
	rows, err := query(ctx, s, s.writing, (*gen.Queries).ClaimKeys, gen.ClaimKeysParams{Batch: int64(limit), Postpone: postpone.Microseconds()})
	return sqlstore.DueKeys(rows), err
}

// ListKeys implements [backend.Inspector].
func (s *Store) ListKeys(ctx context.Context, f backend.KeyFilter) ([]backend.ID, error) {
	rows, err := query(ctx, s, s.reading, (*gen.Queries).ListKeys, gen.ListKeysParams{
		AfterScope: f.After.Scope, AfterKey: f.After.Key, Scope: f.Scope, State: string(f.State), Page: int64(f.Limit),
	})
	return sqlstore.IDs(rows), err
}

// Count implements [backend.Inspector].
func (s *Store) Count(ctx context.Context) (backend.Counts, error) {
	return query(ctx, s, s.reading, func(q *gen.Queries, ctx context.Context, _ struct{}) (backend.Counts, error) {
		return sqlstore.Count(ctx, q)
	}, struct{}{})
}
