package pgstore

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/onceward/onceward/idem/backend"
)

var errNotOurs = fmt.Errorf("pgstore: nothing was done: %w", backend.ErrTxEnded)

// guardedTx is the handler's view of a transaction, or of a savepoint in it. It
// cannot end the transaction, or reach the connection once the guard has it back.
type guardedTx struct {
	pgx.Tx
	access    *access
	savepoint bool
}

// send calls f, which sends sql, if the handler may.
func send[T any](t *guardedTx, sql string, f func() (T, error)) (T, error) {
	return during(t.access, func() (none T, err error) {
		if endsTransaction(sql) || t.Tx.Conn().PgConn().TxStatus() == txIdle {
			return none, errNotOurs // Anything more would commit by itself.
		}
		return f()
	})
}

// endsTransaction spots the plain ways to write COMMIT or ROLLBACK as SQL.
func endsTransaction(sql string) bool {
	sql = strings.TrimSpace(sql)
	end := strings.IndexAny(sql, " \t\r\n;")
	if end < 0 {
		end = len(sql)
	}
	switch word := sql[:end]; {
	case strings.EqualFold(word, "commit"), strings.EqualFold(word, "end"), strings.EqualFold(word, "abort"):
		return true
	case strings.EqualFold(word, "rollback"):
		statement, _, _ := strings.Cut(strings.ToLower(sql), ";")
		return !slices.Contains(strings.Fields(statement), "to")
	default:
		return false
	}
}

func (t *guardedTx) finish(ctx context.Context, savepoint func(context.Context) error) error {
	_, err := send(t, "", func() (none struct{}, err error) {
		if !t.savepoint {
			return none, errNotOurs
		}
		return none, savepoint(ctx)
	})
	return err
}

func (t *guardedTx) Commit(ctx context.Context) error   { return t.finish(ctx, t.Tx.Commit) }
func (t *guardedTx) Rollback(ctx context.Context) error { return t.finish(ctx, t.Tx.Rollback) }

func (t *guardedTx) Begin(ctx context.Context) (pgx.Tx, error) {
	nested, err := send(t, "", func() (pgx.Tx, error) { return t.Tx.Begin(ctx) })
	if err != nil {
		return nil, err
	}
	return &guardedTx{Tx: nested, access: t.access, savepoint: true}, nil
}

func (t *guardedTx) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	return send(t, sql, func() (pgconn.CommandTag, error) { return t.Tx.Exec(ctx, sql, args...) })
}

func (t *guardedTx) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	return t.access.rows(send(t, sql, func() (pgx.Rows, error) { return t.Tx.Query(ctx, sql, args...) }))
}

func (t *guardedTx) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return t.access.row(send(t, sql, func() (pgx.Row, error) { return t.Tx.QueryRow(ctx, sql, args...), nil }))
}

func (t *guardedTx) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	results, err := send(t, "", func() (pgx.BatchResults, error) {
		if slices.ContainsFunc(b.QueuedQueries, func(q *pgx.QueuedQuery) bool { return endsTransaction(q.SQL) }) {
			return nil, errNotOurs
		}
		return t.Tx.SendBatch(ctx, b), nil
	})
	if err != nil {
		return pgx.FailedBatchResults(b, err)
	}
	return guardedBatch{results, t.access}
}

func (t *guardedTx) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, rows pgx.CopyFromSource) (int64, error) {
	return send(t, "", func() (int64, error) { return t.Tx.CopyFrom(ctx, table, columns, rows) })
}

func (t *guardedTx) Prepare(ctx context.Context, name, sql string) (*pgconn.StatementDescription, error) {
	return send(t, sql, func() (*pgconn.StatementDescription, error) { return t.Tx.Prepare(ctx, name, sql) })
}

func (t *guardedTx) LargeObjects() pgx.LargeObjects {
	t.access.largeObjects.Store(true)
	return t.Tx.LargeObjects()
}

// Conn returns nil once the transaction is over.
func (t *guardedTx) Conn() *pgx.Conn {
	conn, _ := during(t.access, func() (*pgx.Conn, error) { return t.Tx.Conn(), nil })
	return conn
}
