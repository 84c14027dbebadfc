package bound

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"

	"github.com/onceward/onceward/internal/binding"
)

// rawConn is what a real driver's connection must do.
type rawConn interface {
	driver.ConnBeginTx
	driver.ConnPrepareContext
}

// plainConn is a connection of the plain pool, used at the level of its driver: a second pass through
// database/sql would cost each query a goroutine and a copy of its rows. That is safe because the
// pool leaves a connection alone while it is out, and the bound *sql.DB makes one call at a time.
type plainConn struct {
	held *sql.Conn
	raw  rawConn
	// bad says that the connection must not be used again.
	bad bool
	// statements have something prepared on it.
	statements []*stmt
	// restore undoes limitWaits.
	restore string

	tx   driver.Tx
	inTx bool
	// request began tx with idem.Outside, or is nil.
	request binding.Request
}

func borrow(ctx context.Context, pool *sql.DB) (*plainConn, error) {
	held, err := pool.Conn(ctx)
	if err != nil {
		return nil, err
	}
	p := &plainConn{held: held}
	if err := held.Raw(func(raw any) error {
		var ok bool
		if p.raw, ok = raw.(rawConn); !ok {
			return fmt.Errorf("a bound handle needs a driver that takes contexts, which %T does not", raw)
		}
		return nil
	}); err != nil {
		_ = held.Close()
		return nil, err
	}
	return p, nil
}

func (p *plainConn) release() {
	for len(p.statements) > 0 {
		p.check(p.statements[0].closeOwn())
	}
	if p.restore != "" && !p.bad {
		ctx, cancel := context.WithTimeout(context.Background(), Patience)
		defer cancel()
		_, err := p.exec(ctx, p.restore, nil)
		p.bad = err != nil
	}
	if p.bad {
		_ = p.held.Raw(func(any) error { return driver.ErrBadConn })
	}
	_ = p.held.Close()
}

func (p *plainConn) check(err error) { p.bad = p.bad || errors.Is(err, driver.ErrBadConn) }

func (p *plainConn) limitWaits(ctx context.Context, waits *LockWaits) error {
	if p.restore != "" {
		return nil
	}
	p.restore = waits.Restore
	_, err := p.exec(ctx, waits.Limit, nil)
	return err
}

// convert returns the arguments as database/sql would give them to the real connection, or its statement.
func (p *plainConn) convert(prepared driver.Stmt, given []driver.NamedValue) ([]driver.NamedValue, error) {
	checker, ok := prepared.(driver.NamedValueChecker)
	if !ok {
		checker, _ = p.raw.(driver.NamedValueChecker)
	}
	args := given[:0]
	for _, arg := range given {
		err := driver.ErrSkip
		if arg.Ordinal = len(args) + 1; checker != nil {
			err = checker.CheckNamedValue(&arg)
		}
		if errors.Is(err, driver.ErrSkip) {
			arg.Value, err = driver.DefaultParameterConverter.ConvertValue(arg.Value)
		}
		switch {
		case err == nil:
			args = append(args, arg)
		case errors.Is(err, driver.ErrRemoveArgument):
		case arg.Name != "":
			return nil, fmt.Errorf("sql: converting argument with name %q type: %w", arg.Name, err)
		default:
			return nil, fmt.Errorf("sql: converting argument $%d type: %w", arg.Ordinal, err)
		}
	}
	if prepared != nil && prepared.NumInput() >= 0 && prepared.NumInput() != len(args) {
		return nil, fmt.Errorf("sql: expected %d arguments, got %d", prepared.NumInput(), len(args))
	}
	return args, nil
}

// exec and query return driver.ErrSkip if the driver wants the statement prepared.
func (p *plainConn) exec(ctx context.Context, query string, args []driver.NamedValue) (_ driver.Result, err error) {
	execer, ok := p.raw.(driver.ExecerContext)
	if !ok {
		return nil, driver.ErrSkip
	}
	if args, err = p.convert(nil, args); err != nil {
		return nil, err
	}
	return execer.ExecContext(ctx, query, args)
}

func (p *plainConn) query(ctx context.Context, query string, args []driver.NamedValue) (_ driver.Rows, err error) {
	queryer, ok := p.raw.(driver.QueryerContext)
	if !ok {
		return nil, driver.ErrSkip
	}
	if args, err = p.convert(nil, args); err != nil {
		return nil, err
	}
	return queryer.QueryContext(ctx, query, args)
}

func (p *plainConn) begin(ctx context.Context, request binding.Request, options driver.TxOptions) (_ driver.Tx, err error) {
	if p.tx, err = p.raw.BeginTx(ctx, options); err != nil {
		return nil, err
	}
	p.inTx, p.request = true, request
	return p, nil
}

func (p *plainConn) Commit() error   { return p.finish(p.tx.Commit()) }
func (p *plainConn) Rollback() error { return p.finish(p.tx.Rollback()) }

// finish drops a connection whose transaction may still be open, if its driver cannot tell the pool so.
func (p *plainConn) finish(err error) error {
	_, resets := p.raw.(driver.SessionResetter)
	p.inTx, p.request, p.bad = false, nil, p.bad || err != nil && !resets
	p.check(err)
	return err
}
