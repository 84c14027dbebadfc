package mysqlstore

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"sync/atomic"

	"github.com/go-sql-driver/mysql"
)

// NewConnector is [mysql.NewConnector], for [database/sql.OpenDB]. The store then
// adds two round trips on any server, as the statements that set up and restore a
// connection also serve as BEGIN and COMMIT. If config has MultiStatements, they
// travel with the row's writes, and the store adds no round trip at all. It can
// also close the rows that a handler left open, which would otherwise fail the request.
// The application's own transactions are untouched.
func NewConnector(config *mysql.Config) (driver.Connector, error) {
	if config == nil {
		return nil, errors.New("mysqlstore: the config is nil")
	}
	inner, err := mysql.NewConnector(config)
	if err != nil {
		return nil, explain(err)
	}
	return connector{inner}, nil
}

type connector struct{ driver.Connector }

// mysqlConn is all that the driver's connections do, and so all that a wrapper must pass on.
type mysqlConn interface {
	driver.Conn
	driver.ConnBeginTx
	driver.ConnPrepareContext
	driver.ExecerContext
	driver.QueryerContext
	driver.NamedValueChecker
	driver.Pinger
	driver.SessionResetter
	driver.Validator
}

func (c connector) Connect(ctx context.Context) (driver.Conn, error) {
	conn, err := c.Connector.Connect(ctx)
	if full, ok := conn.(mysqlConn); ok && err == nil {
		return scriptedConn{full}, nil
	}
	return conn, err
}

// takeover is how a session and a connection from NewConnector agree on a transaction. It
// travels in the context of BeginTx, and so passes through any wrapper of the driver.
type takeover struct {
	script *script
	// semicolons is the joiner that the script gets if the connection takes over. It may be nil.
	semicolons joiner
	// tx is nil on any other connection.
	tx driver.Tx
	// keepOpen makes Rollback close only the *sql.Tx.
	keepOpen atomic.Bool
}

type takeoverKey struct{}

// scripted reports whether the script's statements stand for BEGIN and COMMIT.
func (t *takeover) scripted() bool {
	_, ok := t.tx.(scriptedTx)
	return ok
}

// recall fails if the handler has ended the transaction.
func (t *takeover) recall(lent *sql.Tx) (driver.Tx, error) {
	t.keepOpen.Store(true)
	return t.tx, lent.Rollback()
}

func (t *takeover) Commit() error { return t.tx.Commit() }

func (t *takeover) Rollback() error {
	if t.keepOpen.Load() {
		return nil
	}
	return t.tx.Rollback()
}

type scriptedConn struct{ mysqlConn }

// BeginTx sends nothing for the store, whose first statement turns autocommit off.
func (c scriptedConn) BeginTx(ctx context.Context, options driver.TxOptions) (_ driver.Tx, err error) {
	switch t, _ := ctx.Value(takeoverKey{}).(*takeover); {
	case t == nil:
		return c.mysqlConn.BeginTx(ctx, options)
	case options != (driver.TxOptions{}):
		t.tx, err = c.mysqlConn.BeginTx(ctx, options)
		return t, err
	default:
		// With no BEGIN, a block would hide the transaction from a proxy that sends reads to replicas.
		t.script.join = t.semicolons
		t.tx = scriptedTx{ctx, c.mysqlConn, t.script}
		return t, nil
	}
}

type scriptedTx struct {
	// ctx lets the store give up on a silent server, which the driver's own COMMIT does not.
	ctx    context.Context
	conn   mysqlConn
	script *script
}

func (t scriptedTx) Commit() error {
	if t.script.ended.Load() {
		return nil
	}
	return t.exec(t.script.end().String())
}

func (t scriptedTx) Rollback() error {
	end := t.script.end().String()
	if t.script.join != nil {
		return t.exec("ROLLBACK;" + end)
	}
	if err := t.exec("ROLLBACK"); err != nil {
		return err
	}
	return t.exec(end)
}

func (t scriptedTx) exec(statement string) error {
	_, err := t.conn.ExecContext(t.ctx, statement, nil)
	return err
}
