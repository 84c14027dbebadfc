package mysqlstore

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"sync/atomic"
)

// script makes the two statements around a transaction.
type script struct {
	// lock is the name for GET_LOCK, or empty for a transaction with no key.
	lock word
	// join sends each of them with the nearest write of the row. Without it they travel alone.
	join joiner
	// ended says that end went with the last write, and succeeded.
	ended atomic.Bool
}

// begin turns autocommit off: after a deadlock the transaction is gone, and the
// handler's next statement would commit by itself. wait_timeout ends a silent holder.
func (*script) begin(silence int64) statement {
	return statement{"SET @onceward = @@session.wait_timeout, autocommit = 0, wait_timeout = ?", []any{silence}}
}

// restore clears @onceward in the assignment that releases the lock, as a block pays for each one.
// RELEASE_LOCK is never above 1, but no optimizer can know that and skip it.
const restore = "wait_timeout = @onceward, @onceward = IF(RELEASE_LOCK(?) > 1, 0, NULL)"

// end undoes begin. Turning autocommit on commits, so it must never follow work that is to be undone.
//
// It may let go of GET_LOCK a moment before it commits. That is safe because the
// transaction has written the row, whose lock stops the next claim until then.
func (s *script) end() statement {
	if s.lock == "" {
		return statement{text: "SET autocommit = 1, wait_timeout = @onceward, @onceward = NULL"}
	}
	return statement{"SET autocommit = 1, " + restore, []any{s.lock}}
}

// fencedEnd is end, if the statement before it changed one row. A write that matches
// nothing is no error, so the fence is a 2, which autocommit refuses.
func (s *script) fencedEnd() statement {
	return statement{"SET autocommit = 2 - (ROW_COUNT() = 1), " + restore, []any{s.lock}}
}

// opening sends begin with the claim.
type opening struct {
	inline
	join  joiner
	begin statement
}

func (o opening) ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error) {
	return driver.ResultNoRows, o.join.exec(ctx, o.Querier, o.begin, statement{query, args})
}

// closing sends end with the last write, and so commits if that matches its row.
// A write with a value too large to inline travels alone.
type closing struct {
	inline
	script *script
}

func (c closing) ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error) {
	if !allInline(args) {
		return c.inline.ExecContext(ctx, query, args...)
	}
	switch err := c.script.join.exec(ctx, c.Querier, statement{query, args}, c.script.fencedEnd()); {
	case err == nil:
		c.script.ended.Store(true)
		return driver.RowsAffected(1), nil
	case number(err) == wrongValue:
		return driver.RowsAffected(0), nil
	default:
		return nil, err
	}
}
