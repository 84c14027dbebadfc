package pgstore

import (
	"context"
	"strconv"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/onceward/onceward/internal/bound"
)

// boundTx is a transaction that the bound pool began in a request's, or a savepoint in that.
type boundTx struct {
	router
	// savepoint is empty for the transaction itself.
	savepoint  string
	savepoints *atomic.Int64
	closed     atomic.Bool
}

func (t *boundTx) Begin(ctx context.Context) (pgx.Tx, error) {
	nested := &boundTx{router: t.router, savepoint: "sp_" + strconv.FormatInt(t.savepoints.Add(1), 10), savepoints: t.savepoints}
	if _, err := t.Exec(ctx, "SAVEPOINT "+nested.savepoint); err != nil {
		return nil, err
	}
	return nested, nil
}

func (t *boundTx) Commit(ctx context.Context) error {
	return t.finish(ctx, t.tx.Commit, "RELEASE SAVEPOINT ")
}

func (t *boundTx) Rollback(ctx context.Context) error {
	return t.finish(ctx, t.tx.Rollback, "ROLLBACK TO SAVEPOINT ")
}

func (t *boundTx) finish(ctx context.Context, whole func(context.Context) error, nested string) error {
	switch {
	case t.closed.Swap(true):
		return pgx.ErrTxClosed
	case t.savepoint == "":
		return txError(whole(ctx))
	default:
		_, err := t.router.Exec(ctx, nested+t.savepoint)
		return err
	}
}

// open returns where the transaction's statements go.
func (t *boundTx) open() querier {
	if t.closed.Load() {
		return closedTx()
	}
	return &t.router
}

// closedTx returns a transaction whose every method fails with pgx.ErrTxClosed.
func closedTx() pgx.Tx {
	var b pgx.Batch
	b.BeginTx(pgx.TxOptions{})
	return pgx.FailedBatchResults(&b, pgx.ErrTxClosed).Tx()
}

func (t *boundTx) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	return t.open().Exec(ctx, sql, args...)
}

func (t *boundTx) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	return t.open().Query(ctx, sql, args...)
}

func (t *boundTx) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return t.open().QueryRow(ctx, sql, args...)
}

func (t *boundTx) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	return t.open().SendBatch(ctx, b)
}

func (t *boundTx) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, rows pgx.CopyFromSource) (int64, error) {
	return t.open().CopyFrom(ctx, table, columns, rows)
}

// direct calls f in the transaction, which takes it for the statement s.
func (t *boundTx) direct(ctx context.Context, s bound.Statement, f func(context.Context, *pgx.Conn) error) error {
	out := &outcome{run: f}
	t.run(ctx, destination{}, &bound.Op{}, s, out)
	return out.rows.err
}

func (t *boundTx) Prepare(ctx context.Context, name, sql string) (description *pgconn.StatementDescription, err error) {
	// Later only its name is seen, so it is judged now.
	err = t.direct(ctx, bound.Postgres.Classify(sql), func(ctx context.Context, conn *pgx.Conn) (err error) {
		description, err = conn.Prepare(ctx, name, sql)
		return err
	})
	return description, err
}

// guarded returns the guard's own transaction, or a closed one. Nothing sees what is done there, so it counts as a write.
func (t *boundTx) guarded() pgx.Tx {
	tx := closedTx()
	_ = t.direct(context.Background(), bound.Statement{Writes: true}, func(context.Context, *pgx.Conn) error {
		if own, ok := t.tx.Session.Hold().(*hold); ok {
			tx = &own.tx
		}
		return nil
	})
	return tx
}

func (t *boundTx) LargeObjects() pgx.LargeObjects { return t.guarded().LargeObjects() }

// Conn returns nil once the transaction is over.
func (t *boundTx) Conn() *pgx.Conn { return t.guarded().Conn() }

// outsideTx is a transaction on the plain pool that a request began with idem.Outside.
type outsideTx struct {
	*router
	unrouted
}

// unrouted puts a transaction's methods a level below the router's.
type unrouted struct{ pgx.Tx }

// watchedRows and watchedBatch are results from the plain pool that can still wait for their own request.
type watchedRows struct {
	pgx.Rows
	ctx  context.Context
	stop func()
}

func (r watchedRows) Err() error { return bound.Blame(r.ctx, r.Rows.Err()) }

func (r watchedRows) Next() bool {
	more := r.Rows.Next()
	if !more {
		r.stop()
	}
	return more
}

func (r watchedRows) Close() {
	r.Rows.Close()
	r.stop()
}

type watchedBatch struct {
	pgx.BatchResults
	ctx  context.Context
	stop func()
}

func (b watchedBatch) Close() error {
	defer b.stop()
	return bound.Blame(b.ctx, b.BatchResults.Close())
}
