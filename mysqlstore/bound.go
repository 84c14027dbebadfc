package mysqlstore

import (
	"context"
	"database/sql"
	"fmt"
	"time"

	"github.com/go-sql-driver/mysql"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/bound"
)

// BoundDB returns a *sql.DB for the application to use in place of the store's. A statement whose
// context belongs to a guarded request, a Do or a Step runs in that one's transaction, where Begin,
// Commit and Rollback are a savepoint. Any other statement runs on the store's pool.
//
// It refuses to work at REPEATABLE READ, InnoDB's default, where a request's first read would fix the
// snapshot of all its later transactions. Choose another level with [WithIsolation], or for the pool.
//
// Others see a request's writes only once it has answered, and a 4xx or 5xx undoes them.
// Closing the handle leaves the store's pool open. Until then, every call returns the same one.
func (s *Store) BoundDB() *sql.DB {
	s.bindOnce.Do(func() {
		s.handle = &bound.Handle{Pool: s.db, LockWaits: &lockWaits, Backslashes: s.backslashes, Binder: &bound.Binder{
			Store: s, Dialect: bound.MySQL, Isolation: s.isolation, Option: "mysqlstore.WithIsolation",
			Open: func(ctx context.Context, h backend.Hold) (bound.Conn, error) {
				tx, err := s.Tx(ctx, h)
				return &boundConn{store: s, tx: tx}, err
			},
		}}
	})
	return s.handle.DB()
}

func (s *Store) backslashes(ctx context.Context) (bool, error) {
	server, err := s.ready(ctx)
	if err != nil {
		return false, err
	}
	return server.backslashes, nil
}

const lockWaitTimeout = 1205

var lockWaits = bound.LockWaits{
	// On MySQL the lesser of an unsigned number and a signed one is a decimal, which the variable refuses.
	Limit: fmt.Sprintf("SET @onceward_wait = @@session.innodb_lock_wait_timeout, "+
		"innodb_lock_wait_timeout = CAST(LEAST(@@session.innodb_lock_wait_timeout, %d) AS UNSIGNED)", bound.Patience/time.Second),
	Restore: "SET innodb_lock_wait_timeout = @onceward_wait, @onceward_wait = NULL",
	RanOut:  func(err error) bool { return number(err) == lockWaitTimeout },
}

// boundConn needs no savepoint for a statement, as InnoDB undoes one that fails.
type boundConn struct {
	store    *Store
	tx       *sql.Tx
	readOnly bool
}

func (c *boundConn) Isolation(ctx context.Context) (level string, err error) {
	err = c.tx.QueryRowContext(ctx, "SHOW SESSION VARIABLES WHERE Variable_name IN ('transaction_isolation', 'tx_isolation')").Scan(new(string), &level)
	return level, err
}

// exec sends a statement about a savepoint, which fails only if the transaction is gone.
func (c *boundConn) exec(ctx context.Context, statement string) error {
	_, err := c.tx.ExecContext(ctx, statement)
	return bound.Lost(err)
}

// changes counts the statements with which the connection has tried to write, those in functions included.
// The counts of written rows would not do, as a read fills temporary tables to group or sort.
func (c *boundConn) changes(ctx context.Context) (sum int64, err error) {
	rows, err := c.tx.QueryContext(ctx, `SHOW SESSION STATUS WHERE Variable_name IN ('Com_insert', 'Com_insert_select',
		'Com_replace', 'Com_replace_select', 'Com_update', 'Com_update_multi', 'Com_delete', 'Com_delete_multi')`)
	if err != nil {
		return 0, bound.Lost(err)
	}
	defer rows.Close()
	for rows.Next() {
		var n int64
		if err := rows.Scan(new(string), &n); err != nil {
			return 0, bound.Lost(err)
		}
		sum += n
	}
	return sum, bound.Lost(rows.Err())
}

func (c *boundConn) Alone(ctx context.Context, op *bound.Op, s bound.Statement, probe bool) (wrote bool, err error) {
	var before int64
	if probe = probe && s.Calls && !s.Writes && !s.Locks; probe {
		if before, err = c.changes(ctx); err != nil {
			return false, err
		}
	}
	if s.Partial { // A procedure can commit. The savepoint would be gone then.
		if err := c.exec(ctx, "SAVEPOINT onceward_statement"); err != nil {
			return false, err
		}
	}
	err = op.Send(ctx, c.tx)
	if c.store.Retryable(err) {
		return false, bound.Lost(err) // InnoDB has rolled back the whole transaction.
	}
	if s.Partial {
		if _, err := c.tx.ExecContext(ctx, "RELEASE SAVEPOINT onceward_statement"); err != nil {
			return false, bound.Lost(fmt.Errorf("a statement or procedure ended the transaction: %w", err))
		}
	}
	if err != nil && !s.Partial {
		return false, err
	}
	if probe {
		after, err := c.changes(ctx)
		if wrote = after != before; err != nil {
			return false, err
		}
	}
	return wrote || s.Writes || s.Locks, err
}

func (c *boundConn) Begin(ctx context.Context, readOnly bool) error {
	c.readOnly = readOnly
	return c.exec(ctx, "SAVEPOINT onceward_transaction")
}

func (c *boundConn) Within(ctx context.Context, op *bound.Op, s bound.Statement, probe bool) (bool, error) {
	if c.readOnly && s.Writes { // The server cannot make a part of a transaction read-only.
		return false, &mysql.MySQLError{Number: readOnlyTx, SQLState: [5]byte([]byte("25006")), Message: "Cannot execute statement in a READ ONLY transaction"}
	}
	return c.Alone(ctx, op, s, probe)
}

func (c *boundConn) Commit(ctx context.Context, _ bool) (bool, error) {
	return false, c.exec(ctx, "RELEASE SAVEPOINT onceward_transaction")
}

// Rollback leaves the savepoint for the next one of its name to replace.
func (c *boundConn) Rollback(ctx context.Context) error {
	return c.exec(ctx, "ROLLBACK TO SAVEPOINT onceward_transaction")
}
