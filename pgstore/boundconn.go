package pgstore

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/onceward/onceward/internal/bound"
)

const (
	saveStatement    = "SAVEPOINT onceward_statement"
	releaseStatement = "RELEASE SAVEPOINT onceward_statement"
	undoStatement    = "ROLLBACK TO SAVEPOINT onceward_statement; " + releaseStatement
	saveTx           = "SAVEPOINT onceward_transaction"
	releaseTx        = "RELEASE SAVEPOINT onceward_transaction"
	undoTx           = "ROLLBACK TO SAVEPOINT onceward_transaction; " + releaseTx
	makeReadOnly     = "SET TRANSACTION READ ONLY" // It ends with its savepoint.

	// Postgres cannot check deferred constraints and leave their modes alone. So all are checked,
	// all are deferred again, and those that start as immediate, if there are any, are put back.
	checkConstraints = "SET CONSTRAINTS ALL IMMEDIATE"
	deferConstraints = "SET CONSTRAINTS ALL DEFERRED"
	immediateOnes    = `FROM pg_catalog.pg_constraint WHERE condeferrable AND NOT condeferred
		AND pg_catalog.has_schema_privilege(connamespace, 'USAGE') AND NOT pg_catalog.pg_is_other_temp_schema(connamespace)`
	restoreConstraints = `DO $$ DECLARE names text := (SELECT string_agg(format('%s.%I', connamespace::regnamespace, conname), ',') ` +
		immediateOnes + `); BEGIN IF names IS NOT NULL THEN EXECUTE 'SET CONSTRAINTS ' || names || ' IMMEDIATE'; END IF; END $$`

	// A transaction gets an id at its first write. If the key's placeholder was that, its locks tell the rest.
	hasWritten = `SELECT CASE WHEN pg_catalog.pg_current_xact_id_if_assigned() IS NULL THEN false ELSE (
		SELECT NOT coalesce(bool_and(c.relname = 'idempotency_keys'), false)
		FROM pg_catalog.pg_locks l JOIN pg_catalog.pg_class c ON c.oid = l.relation
		WHERE l.pid = pg_catalog.pg_backend_pid() AND l.mode NOT IN ('AccessShareLock', 'SIReadLock') AND c.relkind IN ('r', 'p', 'f')) END`
	blocksAnother = `SELECT EXISTS (SELECT FROM pg_catalog.pg_locks
		WHERE NOT granted AND pg_catalog.pg_backend_pid() = ANY (pg_catalog.pg_blocking_pids(pid)))`
)

// errUnsent says that pgx refused a batch's arguments. Sent alone, the statement gets that error as the plain pool words it.
var errUnsent = errors.New("the batch was not sent")

// link is how one of the two stores sends operations in a hold's transaction.
type link interface {
	exec(ctx context.Context, script string) error
	ask(ctx context.Context, query string, answer any) error
	// send reports whether op would have had the same outcome in a batch.
	send(ctx context.Context, op *bound.Op) (batchable bool, err error)
}

// boundConn is a [bound.Conn] for either store.
type boundConn struct {
	link   link
	binder *binder
	// conn and known are nil if the driver is not pgx.
	conn  *pgx.Conn
	known *known
	// opening is what Begin has left for the transaction's first statement to send.
	opening []string
}

func (c *boundConn) Isolation(ctx context.Context) (name string, err error) {
	err = c.link.ask(ctx, "SHOW transaction_isolation", &name)
	return name, err
}

// checks returns the statements that raise the violations of deferred constraints, as a commit would.
func (c *boundConn) checks(ctx context.Context) ([]string, error) {
	checks := c.binder.checks.Load()
	if checks == nil {
		var restore bool
		if err := c.link.ask(ctx, "SELECT EXISTS (SELECT "+immediateOnes+")", &restore); err != nil {
			return nil, bound.Lost(err)
		}
		if checks = &[]string{checkConstraints, deferConstraints}; restore {
			*checks = append(*checks, restoreConstraints)
		}
		c.binder.checks.Store(checks)
	}
	return *checks, nil
}

func (c *boundConn) Alone(ctx context.Context, op *bound.Op, s bound.Statement, probe bool) (wrote bool, err error) {
	after := make([]string, 0, 5)
	if s.Writes || s.Calls {
		checks, err := c.checks(ctx)
		if err != nil {
			return false, err
		}
		after = append(after, checks...)
	}
	if probe && !s.Writes && !s.Locks {
		after = append(after, hasWritten)
	}
	if wrote, err = c.around(ctx, []string{saveStatement}, op, s, append(after, releaseStatement)); err != nil {
		return false, c.undo(ctx, undoStatement, err)
	}
	return wrote || s.Writes || s.Locks, nil
}

// undo rolls back to a savepoint after cause, which it returns.
func (c *boundConn) undo(ctx context.Context, script string, cause error) error {
	// The whole transaction shares one snapshot, so a second try in it could only fail again.
	if code(cause) == serializationFailure || errors.Is(cause, bound.ErrTooManyRows) || c.link.exec(ctx, script) != nil {
		return bound.Lost(cause)
	}
	return cause
}

func (c *boundConn) Begin(ctx context.Context, readOnly bool) error {
	if c.opening = []string{saveTx}; readOnly {
		c.opening = append(c.opening, makeReadOnly)
	}
	// Commit may find the transaction failed, and unable to ask.
	if _, err := c.checks(ctx); err != nil || c.conn != nil {
		return err
	}
	return c.flush(ctx)
}

// flush sends what Begin has left, ahead of a statement that comes by another way. A nil c has nothing.
func (c *boundConn) flush(ctx context.Context) error {
	if c == nil {
		return nil
	}
	_, err := c.script(ctx, c.opening)
	c.opening = nil
	return bound.Lost(err)
}

func (c *boundConn) Within(ctx context.Context, op *bound.Op, s bound.Statement, _ bool) (bool, error) {
	opening := c.opening
	c.opening = nil
	_, err := c.around(ctx, opening, op, s, nil)
	if code(err) == serializationFailure {
		err = bound.Lost(err)
	}
	return err == nil && (s.Writes || s.Locks), err
}

func (c *boundConn) Commit(ctx context.Context, probe bool) (wrote bool, err error) {
	if c.opening != nil {
		c.opening = nil
		return false, nil
	}
	script := slices.Clone(*c.binder.checks.Load())
	if probe {
		script = append(script, hasWritten)
	}
	wrote, err = c.script(ctx, append(script, releaseTx))
	if code(err) == failedTransaction {
		err = pgx.ErrTxCommitRollback
	}
	if err != nil {
		return false, c.undo(ctx, undoTx, err)
	}
	return wrote, nil
}

func (c *boundConn) Rollback(ctx context.Context) error {
	if c.opening != nil {
		c.opening = nil
		return nil
	}
	return bound.Lost(c.link.exec(ctx, undoTx))
}

// around sends op between statements of our own, and returns the answer of hasWritten if that is one.
func (c *boundConn) around(ctx context.Context, before []string, op *bound.Op, s bound.Statement, after []string) (wrote bool, err error) {
	if len(before)+len(after) > 0 && c.known.fits(op) {
		if wrote, err = c.batch(ctx, before, op, after); err == nil {
			return wrote, nil
		}
		c.known.forget(op)
		if !errors.Is(err, errUnsent) {
			return false, err
		}
	}
	if _, err := c.script(ctx, before); err != nil {
		return false, bound.Lost(err)
	}
	switch batchable, err := c.link.send(ctx, op); {
	case err != nil:
		c.known.forget(op)
		return false, err
	case batchable && !s.Several:
		if err := c.known.add(ctx, op); err != nil {
			return false, err
		}
	}
	return c.script(ctx, after)
}

func (c *boundConn) batch(ctx context.Context, before []string, op *bound.Op, after []string) (wrote bool, err error) {
	var b pgx.Batch
	own := make([]pgx.QueuedQuery, 0, len(before)+1+len(after))
	b.QueuedQueries = make([]*pgx.QueuedQuery, 0, cap(own))
	add := func(script []string) {
		for _, sql := range script {
			own = append(own, pgx.QueuedQuery{SQL: sql})
			b.QueuedQueries = append(b.QueuedQueries, &own[len(own)-1])
		}
	}
	take := func(results pgx.BatchResults, script []string) {
		for _, sql := range script {
			if err == nil && sql == hasWritten {
				err = results.QueryRow().Scan(&wrote)
			} else if err == nil {
				_, err = results.Exec()
			}
		}
	}
	add(before)
	if op != nil {
		own = append(own, pgx.QueuedQuery{SQL: op.SQL, Arguments: op.Args})
		b.QueuedQueries = append(b.QueuedQueries, &own[len(own)-1])
	}
	add(after)
	results := c.conn.SendBatch(ctx, &b)
	if pg := c.conn.PgConn(); op != nil && !pg.IsBusy() && !pg.IsClosed() && pg.TxStatus() != txFailed {
		_ = results.Close()
		return false, errUnsent
	}
	if take(results, before); err == nil && op != nil {
		err = pgxLink{c.conn}.read(op, results)
	}
	take(results, after)
	if closed := results.Close(); err == nil {
		err = closed
	}
	return wrote, err
}

// script sends statements of our own, in as few round trips as the driver allows.
func (c *boundConn) script(ctx context.Context, script []string) (wrote bool, err error) {
	switch i := slices.Index(script, hasWritten); {
	case len(script) == 0:
		return false, nil
	case i < 0:
		return false, c.link.exec(ctx, strings.Join(script, ";"))
	case c.conn != nil:
		return c.batch(ctx, script, nil, nil)
	default:
		if err := c.link.ask(ctx, hasWritten, &wrote); err != nil {
			return false, err
		}
		return wrote, c.link.exec(ctx, strings.Join(slices.Delete(script, i, i+1), ";"))
	}
}

func (c *boundConn) Blocks(ctx context.Context) (blocks bool) {
	return c.link.ask(ctx, blocksAnother, &blocks) != nil || blocks
}
