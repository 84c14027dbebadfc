package bound

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"strings"
	"time"

	"github.com/onceward/onceward/internal/binding"
)

// conn is a connection of a bound *sql.DB. It is only a router, and holds nothing while it is idle.
type conn struct {
	*connector
	// tx is its transaction, if that is in a request's.
	tx *Tx
	// plain is the real connection, from its first use until database/sql takes conn back.
	// So a transaction, open rows or a sql.Conn keep theirs, as on the plain pool.
	plain *plainConn
}

// ResetSession runs when database/sql hands the connection out.
func (c *conn) ResetSession(context.Context) error {
	c.passOnLimit()
	return nil
}

// IsValid runs when database/sql takes the connection back.
func (c *conn) IsValid() bool { return c.Close() == nil }

func (c *conn) Close() error {
	if c.plain != nil {
		c.plain.release()
		c.plain = nil
	}
	return nil
}

// CheckNamedValue takes any argument. The real driver checks it once the route is known.
func (*conn) CheckNamedValue(*driver.NamedValue) error { return nil }

func arguments(named []driver.NamedValue) []any {
	args := make([]any, len(named))
	for i, arg := range named {
		if args[i] = arg.Value; arg.Name != "" {
			args[i] = sql.Named(arg.Name, arg.Value)
		}
	}
	return args
}

// route runs a call in the request's transaction. If it belongs on the plain pool instead,
// op is nil, and own is the session that the call's request has open, if any.
func (c *conn) route(ctx context.Context, kind Kind, query string, args []driver.NamedValue) (op *Op, own *Session, err error) {
	var request binding.Request
	if c.tx == nil {
		if c.plain != nil && c.plain.inTx {
			return nil, c.Current(c.plain.request), nil
		}
		var outside bool
		if request, outside = binding.From(ctx, c.Store); request == nil || outside {
			return nil, c.Current(request), nil
		}
	}
	var statement Statement
	if kind != Prepare {
		statement, err = c.classify(ctx, query)
	}
	op = &Op{Kind: kind, SQL: query, Args: arguments(args)}
	if err != nil {
		return op, nil, err
	}
	if c.tx != nil {
		op.session = c.tx.Session
		return op, nil, c.tx.Run(ctx, op, statement)
	}
	if c.Begun != nil && statement.Plain() && !statement.needsTx {
		// While there is nothing of the request's to see, a read need not become the one writer.
		// Its rows are buffered all the same, as open ones could block the request's transaction.
		if hold, err := request.Hold(ctx); err != nil {
			return op, nil, err
		} else if hold != nil && !c.Begun(hold) && c.plain == nil && !c.single() {
			if err = op.Send(ctx, c.pool); errors.Is(err, ErrTooManyRows) {
				err = request.Fail(err)
			}
			return op, nil, err
		}
	}
	op.session, err = c.Run(ctx, request, op, statement)
	if op.session != nil || err != nil {
		return op, nil, err
	}
	return nil, nil, nil
}

// classify reads a statement with the quoting of the pool's sessions.
func (c *conn) classify(ctx context.Context, query string) (Statement, error) {
	if c.Backslashes == nil || !strings.Contains(query, `\`) {
		return c.Dialect.Classify(query), nil
	}
	escape, err := c.Backslashes(ctx)
	return classify(lexer{dialect: c.Dialect, backslashes: escape, rest: query}), err
}

// single reports whether the pool has just one connection, which a request's transaction takes.
func (c *conn) single() bool { return c.pool.Stats().MaxOpenConnections == 1 }

// onPool calls f, which sends query on the plain pool, so that it cannot wait long for its own request.
func onPool[T any](ctx context.Context, c *conn, own *Session, query string, f func(context.Context, *plainConn) (T, error)) (none T, err error) {
	switch {
	case own == nil:
	case c.Begun != nil:
		if c.Dialect.Classify(query).Writes || c.single() {
			select {
			case <-own.ended:
			case <-ctx.Done():
				return none, ctx.Err()
			case <-time.After(Patience):
				return none, ErrOwnLock
			}
		}
	case c.LockWaits == nil:
		var stop func()
		ctx, stop = own.Watch(ctx)
		defer stop()
	}
	if c.plain == nil {
		if c.plain, err = borrow(ctx, c.pool); err != nil {
			return none, Blame(ctx, err)
		}
	}
	if own != nil && c.LockWaits != nil {
		err = c.plain.limitWaits(ctx, c.LockWaits)
	}
	if err == nil {
		none, err = f(ctx, c.plain)
	}
	if c.plain.check(err); own == nil {
		return none, err
	}
	if c.LockWaits != nil && c.LockWaits.RanOut(err) {
		err = errors.Join(ErrOwnLock, err)
	}
	return none, Blame(ctx, err)
}

func (c *conn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	op, own, err := c.route(ctx, Exec, query, args)
	if op != nil {
		return op.Result, err
	}
	return onPool(ctx, c, own, query, func(ctx context.Context, p *plainConn) (driver.Result, error) { return p.exec(ctx, query, args) })
}

func (c *conn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	op, own, err := c.route(ctx, Query, query, args)
	if op != nil {
		return op.rows(err)
	}
	return onPool(ctx, c, own, query, func(ctx context.Context, p *plainConn) (driver.Rows, error) { return p.query(ctx, query, args) })
}

func (o *Op) rows(err error) (driver.Rows, error) {
	if o.Rows == nil || errors.Is(err, ErrTooManyRows) {
		return nil, err
	}
	o.Rows.err = err
	o.Rows.session = o.session
	return o.Rows, nil
}

// Ping tries the plain pool, unless the request has a connection, which may be the only one.
func (c *conn) Ping(ctx context.Context) error {
	_, err := c.ping(ctx)
	return err
}

func (c *conn) ping(ctx context.Context) (driver.Result, error) {
	if request, _ := binding.From(ctx, c.Store); request != nil {
		return c.ExecContext(ctx, "SELECT 1", nil)
	}
	return onPool(ctx, c, nil, "", func(ctx context.Context, p *plainConn) (driver.Result, error) {
		if pinger, ok := p.raw.(driver.Pinger); ok {
			return nil, pinger.Ping(ctx)
		}
		return driver.ResultNoRows, nil
	})
}

func (c *conn) Begin() (driver.Tx, error) { return c.BeginTx(context.Background(), driver.TxOptions{}) }

func (c *conn) BeginTx(ctx context.Context, options driver.TxOptions) (driver.Tx, error) {
	request, outside := binding.From(ctx, c.Store)
	if request != nil && !outside {
		var err error
		c.tx, err = c.Binder.Begin(ctx, request, sql.TxOptions{Isolation: sql.IsolationLevel(options.Isolation), ReadOnly: options.ReadOnly})
		if err != nil {
			return nil, err
		} else if c.tx != nil {
			return boundTx{ctx, c}, nil
		}
	}
	statement := "BEGIN"
	if options.ReadOnly {
		statement = ""
	}
	return onPool(ctx, c, c.Current(request), statement, func(ctx context.Context, p *plainConn) (driver.Tx, error) {
		return p.begin(ctx, request, options)
	})
}

type boundTx struct {
	ctx  context.Context
	conn *conn
}

func (t boundTx) take() (tx *Tx) {
	tx, t.conn.tx = t.conn.tx, nil
	return tx
}

func (t boundTx) Commit() error   { return t.take().Commit(t.ctx) }
func (t boundTx) Rollback() error { return t.take().Rollback(t.ctx) }
