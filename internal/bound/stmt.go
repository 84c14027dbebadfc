package bound

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"slices"
)

// stmt is a prepared statement. Each execution goes where its own context says.
type stmt struct {
	conn  *conn
	query string
	// own is prepared on the real connection that conn has now.
	own rawStmt
	// shared is prepared on the plain pool.
	shared *sql.Stmt
}

type rawStmt interface {
	driver.Stmt
	driver.StmtExecContext
	driver.StmtQueryContext
}

func (c *conn) Prepare(query string) (driver.Stmt, error) {
	return c.PrepareContext(context.Background(), query)
}

func (c *conn) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	s := &stmt{conn: c, query: query}
	op, own, err := c.route(ctx, Prepare, query, nil)
	if op == nil {
		_, err = onPool(ctx, c, own, "", s.prepare)
	}
	if err != nil {
		return nil, err
	}
	return s, nil
}

func (s *stmt) prepare(ctx context.Context, p *plainConn) (rawStmt, error) {
	if s.own == nil {
		prepared, err := p.raw.PrepareContext(ctx, s.query)
		if err != nil {
			return nil, err
		}
		var ok bool
		if s.own, ok = prepared.(rawStmt); !ok {
			return nil, errors.Join(fmt.Errorf("a bound handle needs a driver that takes contexts, which %T does not", prepared), prepared.Close())
		}
		p.statements = append(p.statements, s)
	}
	return s.own, nil
}

func (s *stmt) closeOwn() error {
	if s.own == nil {
		return nil
	}
	own, p := s.own, s.conn.plain
	s.own, p.statements = nil, slices.DeleteFunc(p.statements, func(other *stmt) bool { return other == s })
	return own.Close()
}

func (s *stmt) Close() error {
	err := s.closeOwn()
	if s.shared != nil {
		s.shared, err = nil, errors.Join(err, s.conn.unshare(s.query))
	}
	return err
}

// NumInput leaves the count to whoever runs the statement.
func (*stmt) NumInput() int { return -1 }

// onShared reports whether any connection of the plain pool will do, and if so prepares for that.
func (s *stmt) onShared(ctx context.Context, own *Session) (ok bool, err error) {
	if ok = s.conn.plain == nil && own == nil && !s.conn.Caches; ok && s.shared == nil {
		s.shared, err = s.conn.share(ctx, s.query)
	}
	return ok && err == nil, err
}

func (s *stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	op, own, err := s.conn.route(ctx, Exec, s.query, args)
	if op != nil {
		return op.Result, err
	}
	if ok, err := s.onShared(ctx, own); ok {
		return s.shared.ExecContext(ctx, arguments(args)...)
	} else if err != nil {
		return nil, err
	}
	return execute(ctx, s, own, args, (*plainConn).exec, rawStmt.ExecContext)
}

func (s *stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	op, own, err := s.conn.route(ctx, Query, s.query, args)
	if op != nil {
		return op.rows(err)
	}
	if ok, err := s.onShared(ctx, own); ok {
		rows, err := s.shared.QueryContext(ctx, arguments(args)...)
		if err != nil {
			return nil, err
		}
		return stream(rows)
	} else if err != nil {
		return nil, err
	}
	return execute(ctx, s, own, args, (*plainConn).query, rawStmt.QueryContext)
}

// execute runs s on the real connection: as text if the driver will, as preparing it for one use costs more.
func execute[T any](ctx context.Context, s *stmt, own *Session, args []driver.NamedValue,
	asText func(*plainConn, context.Context, string, []driver.NamedValue) (T, error),
	asPrepared func(rawStmt, context.Context, []driver.NamedValue) (T, error),
) (T, error) {
	return onPool(ctx, s.conn, own, s.query, func(ctx context.Context, p *plainConn) (none T, err error) {
		if s.own == nil {
			if result, err := asText(p, ctx, s.query, slices.Clone(args)); !errors.Is(err, driver.ErrSkip) {
				return result, err
			}
		}
		prepared, err := s.prepare(ctx, p)
		if err != nil {
			return none, err
		}
		converted, err := p.convert(prepared, args)
		if err != nil {
			return none, err
		}
		return asPrepared(prepared, ctx, converted)
	})
}

var errNoContext = errors.New("a bound handle takes statements only with a context")

func (*stmt) Exec([]driver.Value) (driver.Result, error) { return nil, errNoContext }
func (*stmt) Query([]driver.Value) (driver.Rows, error)  { return nil, errNoContext }
