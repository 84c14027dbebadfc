package storetest

import (
	"context"
	"database/sql"
	"testing"
)

// SQLEngine returns the engine of a store whose handlers get a *sql.Tx. Each pool
// is opened with db.Connect, and given to newStore.
func SQLEngine(db Database, newStore func(*sql.DB) Store[*sql.Tx]) Engine[*sql.Tx] {
	return Engine[*sql.Tx]{
		Database: db,
		Open: func(t *testing.T, dsn string, size int) Store[*sql.Tx] {
			t.Helper()
			pool, err := db.Connect(dsn)
			if err != nil {
				t.Fatal(err)
			}
			t.Cleanup(func() { _ = pool.Close() }) // It may report a connection that a case has cut.
			pool.SetMaxOpenConns(size)
			pool.SetMaxIdleConns(size)
			return newStore(pool)
		},
		Exec: func(ctx context.Context, tx *sql.Tx, statement string) error {
			_, err := tx.ExecContext(ctx, statement)
			return err
		},
		QueryInt: func(ctx context.Context, tx *sql.Tx, query string) (n int64, err error) {
			err = tx.QueryRowContext(ctx, query).Scan(&n)
			return n, err
		},
		Commit:   func(_ context.Context, tx *sql.Tx) error { return tx.Commit() },
		Rollback: func(_ context.Context, tx *sql.Tx) error { return tx.Rollback() },
	}
}
