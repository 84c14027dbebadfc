package sqlitestore

import (
	"context"
	"database/sql"
	"reflect"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/bound"
	"github.com/onceward/onceward/internal/sqlstore"
)

// BoundDB returns a *sql.DB for the application to use in place of the store's. A statement whose
// context belongs to a guarded request, a Do or a Step runs in that one's transaction, where Begin,
// Commit and Rollback are a savepoint. Any other statement runs on the store's pool.
//
// A request becomes the one writer at its first write or Begin, and stays so until it has answered. Others see its
// writes only then, and a 4xx or 5xx undoes them. Closing the handle leaves the store's pool open. Until then,
// every call returns the same one.
func (s *Store) BoundDB() *sql.DB {
	s.bindOnce.Do(func() {
		s.handle = &bound.Handle{Pool: s.db, Begun: sqlstore.Lent, Binder: &bound.Binder{
			Store: s, Dialect: bound.SQLite, Isolation: sql.LevelLinearizable,
			Open: func(ctx context.Context, h backend.Hold) (bound.Conn, error) {
				tx, err := s.Tx(ctx, h)
				return &boundConn{tx: tx, conn: sqlstore.ConnOf(h)}, err
			},
		}}
	})
	return s.handle.DB()
}

type boundConn struct {
	tx   *sql.Tx
	conn *sql.Conn
}

func (*boundConn) Isolation(context.Context) (string, error) { return "serializable", nil }

// exec sends statements about a savepoint, which fail only if the transaction is gone.
func (c *boundConn) exec(ctx context.Context, script string) error {
	_, err := c.tx.ExecContext(ctx, script)
	return bound.Lost(err)
}

// Alone leaves it to SQLite to undo a statement that fails. The savepoint is for deferred foreign keys.
func (c *boundConn) Alone(ctx context.Context, op *bound.Op, s bound.Statement, _ bool) (bool, error) {
	if !s.Writes {
		return false, op.Send(ctx, c.tx)
	}
	if err := c.Begin(ctx, false); err != nil {
		return false, err
	}
	wrote, err := c.Within(ctx, op, s, false)
	if _, ended := c.Commit(ctx, false); ended != nil {
		if err != nil && says(ended, "no such savepoint") {
			return false, bound.Lost(err)
		}
		return false, ended
	}
	return wrote, err
}

func (c *boundConn) Begin(ctx context.Context, _ bool) error {
	return c.exec(ctx, "SAVEPOINT onceward_transaction")
}

func (c *boundConn) Within(ctx context.Context, op *bound.Op, s bound.Statement, _ bool) (bool, error) {
	err := op.Send(ctx, c.tx)
	return s.Writes && (err == nil || s.Partial), err
}

func (c *boundConn) Commit(ctx context.Context, _ bool) (bool, error) {
	if !c.violated() {
		return false, c.exec(ctx, "RELEASE onceward_transaction")
	}
	if err := c.Rollback(ctx); err != nil {
		return false, err
	}
	return false, foreignKeyError{}
}

func (c *boundConn) Rollback(ctx context.Context) error {
	return c.exec(ctx, "ROLLBACK TO onceward_transaction; RELEASE onceward_transaction")
}

// violated reports whether a deferred foreign key would fail a commit now. SQL has no cheap way to ask, but
// modernc.org/sqlite has a method. With a driver that lacks it, the guard's own commit finds the violation.
func (c *boundConn) violated() (violated bool) {
	const deferredForeignKeys = 10 // SQLITE_DBSTATUS_DEFERRED_FKS
	_ = c.conn.Raw(func(driverConn any) error {
		status := reflect.ValueOf(driverConn).MethodByName("Status")
		if !status.IsValid() {
			return nil
		}
		if t := status.Type(); t.NumIn() == 2 && t.In(0).Kind() == reflect.Int32 && t.In(1).Kind() == reflect.Bool && t.NumOut() == 3 {
			count := status.Call([]reflect.Value{reflect.ValueOf(deferredForeignKeys).Convert(t.In(0)), reflect.ValueOf(false)})[0]
			violated = !count.IsZero()
		}
		return nil
	})
	return violated
}

// foreignKeyError has the text and the code of the driver's error, whose type nobody else can make.
type foreignKeyError struct{}

func (foreignKeyError) Error() string {
	return "constraint failed: FOREIGN KEY constraint failed (787)"
}
func (foreignKeyError) Code() int { return 787 }
