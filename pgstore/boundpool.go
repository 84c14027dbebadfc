package pgstore

import (
	"context"
	"database/sql"
	"errors"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/onceward/onceward/internal/binding"
	"github.com/onceward/onceward/internal/bound"
)

// BoundPool has the query and Begin methods of a *pgxpool.Pool. A statement whose context belongs
// to a guarded request, a Do or a Step runs in that one's transaction, where Begin, Commit and
// Rollback are a savepoint. Any other statement runs on the store's pool. It is safe for concurrent use.
//
// Others see a request's writes only once it has answered, and a 4xx or 5xx undoes them.
type BoundPool struct{ router }

// BoundPool returns a handle for the application to use in place of the store's pool. It needs no closing.
func (s *Store) BoundPool() *BoundPool {
	s.bind()
	return &BoundPool{router{store: s, plain: s.pool}}
}

// Exec is [pgxpool.Pool.Exec].
func (p *BoundPool) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	return p.router.Exec(ctx, sql, args...)
}

// Query is [pgxpool.Pool.Query]. In a request it reads all rows at once, up to 64 MiB.
func (p *BoundPool) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	return p.router.Query(ctx, sql, args...)
}

// QueryRow is [pgxpool.Pool.QueryRow].
func (p *BoundPool) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return p.router.QueryRow(ctx, sql, args...)
}

// SendBatch is [pgxpool.Pool.SendBatch]. If one of its statements fails, all are undone.
func (p *BoundPool) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	return p.router.SendBatch(ctx, b)
}

// CopyFrom is [pgxpool.Pool.CopyFrom]. In a request, rows must not send statements of their own.
func (p *BoundPool) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, rows pgx.CopyFromSource) (int64, error) {
	return p.router.CopyFrom(ctx, table, columns, rows)
}

// Ping is [pgxpool.Pool.Ping].
func (p *BoundPool) Ping(ctx context.Context) error { return p.store.pool.Ping(ctx) }

// Begin is [pgxpool.Pool.Begin].
func (p *BoundPool) Begin(ctx context.Context) (pgx.Tx, error) {
	return p.BeginTx(ctx, pgx.TxOptions{})
}

// BeginTx is [pgxpool.Pool.BeginTx]. In a request, it fails if it asks for more isolation than the store has.
func (p *BoundPool) BeginTx(ctx context.Context, options pgx.TxOptions) (pgx.Tx, error) {
	request, outside := binding.From(ctx, p.store)
	if request != nil && !outside {
		if options.BeginQuery != "" || options.CommitQuery != "" {
			return nil, request.Fail(errors.New("a transaction in a request is a savepoint, and can have no BeginQuery or CommitQuery"))
		}
		tx, err := p.store.binder.Begin(ctx, request, sql.TxOptions{
			Isolation: bound.ParseLevel(string(options.IsoLevel)), ReadOnly: options.AccessMode == pgx.ReadOnly,
		})
		if err != nil {
			return nil, err
		} else if tx != nil {
			return &boundTx{router: router{store: p.store, tx: tx}, savepoints: new(atomic.Int64)}, nil
		}
	}
	tx, err := p.store.pool.BeginTx(ctx, options)
	if err != nil || !outside || request == nil {
		return tx, err
	}
	return outsideTx{&router{store: p.store, plain: tx, outside: request}, unrouted{tx}}, nil
}

// querier is a pool or a transaction.
type querier interface {
	Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error)
	Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
	QueryRow(ctx context.Context, sql string, args ...any) pgx.Row
	SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults
	CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, rows pgx.CopyFromSource) (int64, error)
}

// router is a querier that sends each statement to tx if that is set, or else where its context says.
type router struct {
	store *Store
	tx    *bound.Tx
	plain querier
	// outside is the request that began plain with idem.Outside, if plain is a transaction.
	outside binding.Request
}

// destination is where one statement goes: into request's transaction if inside is set.
type destination struct {
	request binding.Request
	inside  bool
}

func (r *router) find(ctx context.Context) destination {
	if r.tx != nil || r.outside != nil {
		return destination{r.outside, r.tx != nil}
	}
	request, outside := binding.From(ctx, r.store)
	return destination{request, request != nil && !outside}
}

// run runs op in the request's transaction, unless it turns out to belong on the plain pool.
func (r *router) run(ctx context.Context, to destination, op *bound.Op, s bound.Statement, out *outcome) (ran bool) {
	op.Native, out.rows.store = out, r.store
	if r.tx != nil {
		out.rows.session, out.rows.err = r.tx.Session, txError(r.tx.Run(ctx, op, s))
	} else {
		out.rows.session, out.rows.err = r.store.binder.Run(ctx, to.request, op, s)
	}
	return out.rows.session != nil || out.rows.err != nil
}

func txError(err error) error {
	if errors.Is(err, bound.ErrTxDone) {
		return pgx.ErrTxClosed
	}
	return err
}

// watch keeps a statement on the plain pool from waiting long for its own request.
func (r *router) watch(ctx context.Context, to destination) (watched context.Context, stop func()) {
	if own := r.store.binder.Current(to.request); own != nil {
		return own.Watch(ctx)
	}
	return ctx, func() {}
}

func (r *router) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	to := r.find(ctx)
	if to.inside {
		if out := new(outcome); r.run(ctx, to, &bound.Op{Kind: bound.Exec, SQL: sql, Args: args}, bound.Postgres.Classify(sql), out) {
			if out.rows.err != nil {
				return pgconn.CommandTag{}, out.rows.err
			}
			return out.rows.tag, nil
		}
	}
	ctx, stop := r.watch(ctx, to)
	defer stop()
	tag, err := r.plain.Exec(ctx, sql, args...)
	return tag, bound.Blame(ctx, err)
}

func (r *router) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	return r.query(ctx, r.find(ctx), false, sql, args)
}

func (r *router) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	to := r.find(ctx)
	if to.request == nil && !to.inside {
		return r.plain.QueryRow(ctx, sql, args...)
	}
	rows, _ := r.query(ctx, to, true, sql, args)
	return firstRow{rows}
}

func (r *router) query(ctx context.Context, to destination, firstOnly bool, sql string, args []any) (pgx.Rows, error) {
	if to.inside {
		out := &outcome{rows: boundRows{firstOnly: firstOnly}}
		if r.run(ctx, to, &bound.Op{Kind: bound.Query, SQL: sql, Args: args}, bound.Postgres.Classify(sql), out) {
			if out.unsent || code(out.rows.err) == "" {
				return &out.rows, out.rows.err
			}
			return &out.rows, nil // As in pgx, the server's error comes from the rows.
		}
	}
	ctx, stop := r.watch(ctx, to)
	rows, err := r.plain.Query(ctx, sql, args...)
	if to.request == nil {
		return rows, err
	} else if err != nil {
		stop()
	}
	return watchedRows{rows, ctx, stop}, bound.Blame(ctx, err)
}

func (r *router) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	to := r.find(ctx)
	if to.inside {
		var all bound.Statement
		for _, q := range b.QueuedQueries {
			all = all.And(bound.Postgres.Classify(q.SQL))
		}
		results := &boundBatch{queued: b.QueuedQueries}
		if out := (&outcome{run: results.fill}); r.run(ctx, to, &bound.Op{}, all, out) {
			if results.ended = out.rows.err; results.results == nil && results.ended != nil {
				return pgx.FailedBatchResults(b, results.ended)
			}
			for _, rows := range results.results {
				rows.store, rows.session = r.store, out.rows.session
			}
			return results
		}
	}
	if to.request == nil {
		return r.plain.SendBatch(ctx, b)
	}
	ctx, stop := r.watch(ctx, to)
	return watchedBatch{r.plain.SendBatch(ctx, b), ctx, stop}
}

func (r *router) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, rows pgx.CopyFromSource) (int64, error) {
	to := r.find(ctx)
	if to.inside {
		var copied int64
		out := &outcome{run: func(ctx context.Context, conn *pgx.Conn) (err error) {
			copied, err = conn.CopyFrom(ctx, table, columns, rows)
			return err
		}}
		if r.run(ctx, to, &bound.Op{}, bound.Postgres.Classify("INSERT INTO "+table.Sanitize()), out) {
			if out.rows.err != nil {
				return 0, out.rows.err
			}
			return copied, nil
		}
	}
	ctx, stop := r.watch(ctx, to)
	defer stop()
	copied, err := r.plain.CopyFrom(ctx, table, columns, rows)
	return copied, bound.Blame(ctx, err)
}
