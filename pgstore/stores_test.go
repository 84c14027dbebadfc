package pgstore_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/pgstore"
)

// wrapped hides pgx's connections, as a tracing driver does.
type wrapped struct{ driver.Connector }

func (w wrapped) Connect(ctx context.Context) (driver.Conn, error) {
	conn, err := w.Connector.Connect(ctx)
	inner, _ := conn.(*stdlib.Conn)
	return struct{ *stdlib.Conn }{inner}, err
}

func connectWrapped(dsn string) (*sql.DB, error) {
	config, err := pgx.ParseConfig(dsn)
	if err != nil {
		return nil, err
	}
	never := stdlib.OptionShouldPing(func(context.Context, stdlib.ShouldPingParams) bool { return false })
	return sql.OpenDB(wrapped{stdlib.GetConnector(*config, never)}), nil
}

// anyTx runs a statement in either type of transaction, and scans its row if there are destinations.
type anyTx func(ctx context.Context, statement string, dest ...any) error

type keys interface {
	backend.Keys
	Check(ctx context.Context) error
}

// erased hides a store's type of transaction.
type erased struct {
	keys
	tx func(context.Context, backend.Hold) (anyTx, error)
}

func (e *erased) Tx(ctx context.Context, h backend.Hold) (anyTx, error) { return e.tx(ctx, h) }

const (
	onPgx     = "pgx"
	onSQL     = "database/sql"
	onWrapped = "a wrapped driver"
)

func openStore(t *testing.T, kind, dsn string, options ...pgstore.Option) *erased {
	t.Helper()
	if kind == onPgx {
		s := pgstore.New(newPool(t, dsn, 4), options...)
		return &erased{s, func(ctx context.Context, h backend.Hold) (anyTx, error) {
			tx, err := s.Tx(ctx, h)
			return func(ctx context.Context, statement string, dest ...any) error {
				if len(dest) > 0 {
					return tx.QueryRow(ctx, statement).Scan(dest...)
				}
				_, err := tx.Exec(ctx, statement)
				return err
			}, err
		}}
	}
	open := connect
	if kind == onWrapped {
		open = connectWrapped
	}
	db, err := open(dsn)
	must(t, err)
	t.Cleanup(func() { _ = db.Close() })
	s := pgstore.NewSQL(db, options...)
	return &erased{s, func(ctx context.Context, h backend.Hold) (anyTx, error) {
		tx, err := s.Tx(ctx, h)
		return func(ctx context.Context, statement string, dest ...any) error {
			if len(dest) > 0 {
				return tx.QueryRowContext(ctx, statement).Scan(dest...)
			}
			_, err := tx.ExecContext(ctx, statement)
			return err
		}, err
	}}
}

func runningRow(key string) *backend.Row {
	return &backend.Row{
		ID: backend.ID{Scope: "s", Key: key}, State: backend.Running, Version: backend.NewVersion(), Fingerprint: []byte{1}, Nonce: []byte{1},
	}
}

// lock returns a granted hold and its transaction.
func (e *erased) lock(t *testing.T, claim backend.Claim) (backend.Hold, anyTx) {
	t.Helper()
	hold, err := e.Lock(t.Context(), claim)
	must(t, err)
	tx, err := e.Tx(t.Context(), hold)
	if err != nil || !hold.Locked() {
		_ = hold.Rollback(t.Context())
		t.Fatalf("locked: %t, with the error %v", hold.Locked(), err)
	}
	return hold, tx
}
