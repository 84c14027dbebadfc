package mysqlstore

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/sqlstore"
	gen "github.com/onceward/onceward/sqlcgen/mysql"
)

// query runs one statement outside any transaction.
func query[A, R any](ctx context.Context, s *Store, method func(*gen.Queries, context.Context, A) (R, error), arg A) (result R, err error) {
	if _, err := s.ready(ctx); err != nil {
		return result, err
	}
	err = s.onConn(ctx, func(conn *sql.Conn) (err error) {
		result, err = method(queries(conn), ctx, arg)
		return err
	})
	return result, explain(err)
}

// onConn runs f on a connection, and destroys one whose server is read-only, so that the pool
// dials the new primary. Like database/sql, it tries again if the driver could send nothing.
func (s *Store) onConn(ctx context.Context, f func(*sql.Conn) error) error {
	for try := 1; ; try++ {
		conn, err := s.db.Conn(ctx)
		if err != nil {
			return err
		}
		if err = f(conn); readOnly(err) {
			sqlstore.Destroy(conn)
		}
		_ = conn.Close()
		if try == 3 || !errors.Is(err, driver.ErrBadConn) {
			return err
		}
	}
}

func atMost(n int) int32 { return int32(min(max(n, 0), math.MaxInt32)) }

func flag(set bool) int64 {
	if set {
		return 1
	}
	return 0
}

// NextRetention implements [backend.Expirer].
func (s *Store) NextRetention(ctx context.Context, after time.Duration) (time.Duration, error) {
	ms, err := query(ctx, s, (*gen.Queries).NextRetention, after.Milliseconds())
	return time.Duration(ms) * time.Millisecond, err
}

// DeleteExpired implements [backend.Expirer].
func (s *Store) DeleteExpired(ctx context.Context, retention time.Duration, from time.Time, limit int) (backend.Deleted, error) {
	if _, err := s.ready(ctx); err != nil {
		return backend.Deleted{}, err
	}
	var rows []gen.LockExpiredRow
	sweep := func(tx *sql.Tx) (err error) {
		rows, err = queries(tx).LockExpired(ctx, gen.LockExpiredParams{
			RetentionMs: retention.Milliseconds(), RetentionUs: retention.Microseconds(),
			FromUs: sqlstore.Since1970(from), Limit: atMost(limit),
		})
		for batch := range slices.Chunk(rows, 2000) {
			if err == nil {
				err = deleteRows(ctx, tx, batch)
			}
		}
		return err
	}
	if err := s.onConn(ctx, func(conn *sql.Conn) error { return sqlstore.ReadCommitted(ctx, conn, sweep) }); err != nil {
		return backend.Deleted{}, explain(err)
	}
	return sqlstore.Deleted(rows), nil
}

// deleteRows is not sqlc's, which cannot parse JSON_TABLE. The join finds each row
// by its primary key; a list in WHERE is read as ranges, which wait for open claims beside them.
// MariaDB's safe mode would take the join for a scan.
func deleteRows(ctx context.Context, tx *sql.Tx, rows []gen.LockExpiredRow) error {
	list := make([]byte, 0, 128*len(rows))
	for _, r := range rows {
		list = fmt.Appendf(list, `,["%x","%x"]`, r.Scope, r.Key)
	}
	// Only hex digits are added.
	_, err := tx.ExecContext(ctx, unsafely+
		"DELETE k FROM JSON_TABLE(_utf8mb4'["+string(list[1:])+"]', '$[*]' COLUMNS ("+
		"scope VARCHAR(510) CHARACTER SET ascii PATH '$[0]', id VARCHAR(576) CHARACTER SET ascii PATH '$[1]')) AS e "+
		"STRAIGHT_JOIN idempotency_keys k FORCE INDEX (PRIMARY) ON k.scope = UNHEX(e.scope) AND k.`key` = UNHEX(e.id)")
	return err
}

// DueKeys implements [backend.Schedule].
func (s *Store) DueKeys(ctx context.Context, limit int) ([]backend.ID, error) {
	rows, err := query(ctx, s, (*gen.Queries).DueKeys, atMost(limit))
	return sqlstore.IDs(rows), err
}

// ClaimKeys implements [backend.KeyClaimer].
func (s *Store) ClaimKeys(ctx context.Context, limit int, postpone time.Duration) ([]backend.DueKey, error) {
	var rows []gen.LockDueKeysRow
	err := s.readCommitted(ctx, func(tx *sql.Tx) (err error) {
		rows, err = queries(tx).LockDueKeys(ctx, atMost(limit))
		for _, r := range rows {
			if err == nil {
				err = queries(tx).PostponeKey(ctx, gen.PostponeKeyParams{Scope: r.Scope, ID: r.Key, Postpone: postpone.Microseconds()})
			}
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return sqlstore.DueKeys(rows), nil
}

// ListKeys implements [backend.Inspector].
func (s *Store) ListKeys(ctx context.Context, f backend.KeyFilter) ([]backend.ID, error) {
	rows, err := query(ctx, s, (*gen.Queries).ListKeys, gen.ListKeysParams{
		AfterScope: f.After.Scope, AfterKey: f.After.Key, Limit: atMost(f.Limit),
		AnyScope: flag(f.Scope == ""), Scope: f.Scope, AnyState: flag(f.State == ""), State: string(f.State),
	})
	return sqlstore.IDs(rows), err
}

// Count implements [backend.Inspector].
func (s *Store) Count(ctx context.Context) (backend.Counts, error) {
	if _, err := s.ready(ctx); err != nil {
		return backend.Counts{}, err
	}
	counts, err := sqlstore.Count(ctx, queries(s.db))
	return counts, explain(err)
}
