package mysqlstore

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"strconv"
	"sync/atomic"
)

// script makes the two statements around a transaction.
type script struct {
	// lock is the name for GET_LOCK, or empty for a transaction with no key.
	lock string
	// taken says that they stand for BEGIN and COMMIT, on a connection from NewConnector.
	taken bool
	// joins says that the connection takes two statements at once, and stops at the first error.
	joins bool
	ended atomic.Bool
}

// begin turns autocommit off: after a deadlock the transaction is gone, and the
// handler's next statement would commit by itself. wait_timeout ends a silent holder.
func (*script) begin(silence int64) string {
	return "SET @onceward = @@session.wait_timeout, @onceward_database = DATABASE(), autocommit = 0, wait_timeout = " + strconv.FormatInt(silence, 10)
}

// end undoes begin. Turning autocommit on commits, so it must never follow work that is to be undone.
func (s *script) end(autocommit string) string {
	if s.lock == "" {
		return "SET autocommit = " + autocommit + ", wait_timeout = @onceward, @onceward = NULL, @onceward_database = NULL"
	}
	return "SET autocommit = " + autocommit + ", wait_timeout = @onceward, @onceward = RELEASE_LOCK('" + s.lock + "'), @onceward = NULL, @onceward_database = NULL"
}

// opening sends begin with the claim, whose arguments are all inline.
type opening struct {
	*sql.Tx
	begin string
}

func (o opening) ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error) {
	return o.Tx.ExecContext(ctx, o.begin+";"+query, args...)
}

// closing sends end with the last write, and so commits if that matches its row.
// A write with a value too large to inline is prepared instead, and travels alone.
type closing struct {
	*sql.Tx
	script *script
}

func (c closing) ExecContext(ctx context.Context, query string, _ ...any) (sql.Result, error) {
	// A write that matches nothing is no error, so the fence is a value that autocommit refuses.
	switch _, err := c.Tx.ExecContext(ctx, query+";"+c.script.end("IF(ROW_COUNT() = 1, 1, 2)")); {
	case err == nil:
		c.script.ended.Store(true)
		return driver.RowsAffected(1), nil
	case number(err) == wrongValue:
		return driver.RowsAffected(0), nil
	default:
		return nil, err
	}
}
