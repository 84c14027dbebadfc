package pgstore

import (
	"context"
	"database/sql"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/onceward/onceward/internal/bound"
)

// savepoint has the statements about one savepoint.
type savepoint struct{ set, release, undo string }

func newSavepoint(name string) savepoint {
	return savepoint{"SAVEPOINT " + name, "RELEASE " + name, "ROLLBACK TO " + name + "; RELEASE " + name}
}

var (
	ofStatement = newSavepoint("onceward_statement")
	ofTx        = [2]savepoint{newSavepoint("onceward_transaction_0"), newSavepoint("onceward_transaction_1")}
)

const (
	makeReadOnly = "SET TRANSACTION READ ONLY" // It ends with its savepoint.

	// Postgres cannot check deferred constraints and leave their modes alone. So all are checked,
	// all are deferred again, and those that start as immediate, if there are any, are put back.
	checkConstraints = "SET CONSTRAINTS ALL IMMEDIATE"
	deferConstraints = "SET CONSTRAINTS ALL DEFERRED"
	anyImmediate     = "SELECT bool_or(NOT condeferred) FROM pg_catalog.pg_constraint WHERE condeferrable"
	immediateOnes    = `FROM pg_catalog.pg_constraint WHERE condeferrable AND NOT condeferred
		AND pg_catalog.has_schema_privilege(connamespace, 'USAGE') AND NOT pg_catalog.pg_is_other_temp_schema(connamespace)`
	restoreConstraints = `DO $$ DECLARE names text := (SELECT string_agg(format('%s.%I', connamespace::regnamespace, conname), ',') ` +
		immediateOnes + `); BEGIN IF names IS NOT NULL THEN EXECUTE 'SET CONSTRAINTS ' || names || ' IMMEDIATE'; END IF; END $$`

	// A transaction gets an id at its first write. If the key's placeholder was that, or a sequence, which
	// takes one for some of its values and keeps nothing that a rollback could undo, its locks tell the rest.
	// They tell all on Citus, where a write to a worker takes no id here.
	hasWritten = `SELECT CASE WHEN pg_catalog.pg_current_xact_id_if_assigned() IS NULL AND pg_catalog.current_setting('citus.version', true) IS NULL THEN false ELSE (
		SELECT NOT coalesce(bool_and(c.relname = 'idempotency_keys' OR c.relkind = 'S'), pg_catalog.pg_current_xact_id_if_assigned() IS NULL)
		FROM pg_catalog.pg_locks l JOIN pg_catalog.pg_class c ON c.oid = l.relation
		WHERE l.pid = pg_catalog.pg_backend_pid() AND l.mode NOT IN ('AccessShareLock', 'SIReadLock') AND c.relkind IN ('r', 'p', 'f', 'S')) END`
	blocksAnother = `SELECT EXISTS (SELECT FROM pg_catalog.pg_locks
		WHERE NOT granted AND pg_catalog.pg_backend_pid() = ANY (pg_catalog.pg_blocking_pids(pid)))`
	blocksAnotherOnCitus = `SELECT EXISTS (SELECT FROM pg_catalog.citus_lock_waits WHERE blocking_gpid = pg_catalog.citus_backend_gpid())`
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
	tx    openTx
	// unreleased is the savepoint of a transaction that has committed, until the next statement.
	unreleased *savepoint
}

// openTx is a transaction of the application's.
type openTx struct {
	*savepoint
	checks []string
	// unsent says that the server has yet to hear of it.
	readOnly, unsent bool
}

func (c *boundConn) Isolation(ctx context.Context) (name string, err error) {
	err = c.link.ask(ctx, "SHOW transaction_isolation", &name)
	return name, err
}

// constraints is what the catalog said about deferrable constraints, which most databases lack.
type constraints struct {
	// checks raise the violations of deferred ones, as a commit would.
	checks []string
	// expires makes the store ask again. Until then, only the guard's commit checks a database's first one.
	expires time.Time
}

func (c *boundConn) checks(ctx context.Context) ([]string, error) {
	last, now := c.binder.constraints.Load(), time.Now()
	if last != nil && now.Before(last.expires) {
		return last.checks, nil
	}
	var immediate sql.NullBool
	if err := c.link.ask(ctx, anyImmediate, &immediate); err != nil {
		return nil, bound.Lost(err)
	}
	found := &constraints{expires: now.Add(time.Second)}
	if immediate.Valid {
		found.checks = []string{checkConstraints, deferConstraints}
	}
	if immediate.Bool {
		found.checks = append(found.checks, restoreConstraints)
	}
	c.binder.constraints.Store(found)
	return found.checks, nil
}

// afterRelease returns script with the release that Commit has left ahead of it.
func (c *boundConn) afterRelease(script ...string) []string {
	if c.unreleased != nil {
		script = append([]string{c.unreleased.release}, script...)
		c.unreleased = nil
	}
	return script
}

func (c *boundConn) Alone(ctx context.Context, op *bound.Op, s bound.Statement, probe bool) (wrote bool, err error) {
	closing := make([]string, 0, 5)
	if s.Writes || s.Calls {
		checks, err := c.checks(ctx)
		if err != nil {
			return false, err
		}
		closing = append(closing, checks...)
	}
	if probe && !s.Writes && !s.Locks {
		closing = append(closing, hasWritten)
	}
	if wrote, err = c.around(ctx, c.afterRelease(ofStatement.set), op, s, append(closing, ofStatement.release)); err != nil {
		return false, c.undo(ctx, ofStatement.undo, err)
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
	checks, err := c.checks(ctx) // Commit may find the transaction failed, and unable to ask.
	// If the release of the last savepoint fails, a rollback must not find that one by this one's name.
	if c.tx = (openTx{savepoint: &ofTx[0], checks: checks, readOnly: readOnly, unsent: err == nil}); c.unreleased == &ofTx[0] {
		c.tx.savepoint = &ofTx[1]
	}
	if err != nil || c.conn != nil {
		return err
	}
	return c.flush(ctx)
}

// opening returns what Begin has left for the transaction's first statement to send.
func (c *boundConn) opening() []string {
	if !c.tx.unsent {
		return nil
	}
	if c.tx.unsent = false; c.tx.readOnly {
		return c.afterRelease(c.tx.set, makeReadOnly)
	}
	return c.afterRelease(c.tx.set)
}

// flush sends that ahead of a statement that comes by another way. A nil c has nothing.
func (c *boundConn) flush(ctx context.Context) error {
	if c == nil {
		return nil
	}
	_, err := c.script(ctx, c.opening())
	return bound.Lost(err)
}

func (c *boundConn) Within(ctx context.Context, op *bound.Op, s bound.Statement, _ bool) (bool, error) {
	_, err := c.around(ctx, c.opening(), op, s, nil)
	if code(err) == serializationFailure {
		err = bound.Lost(err)
	}
	return err == nil && (s.Writes || s.Locks), err
}

func (c *boundConn) Commit(ctx context.Context, probe bool) (wrote bool, err error) {
	tx := c.tx
	if c.tx = (openTx{}); tx.unsent {
		return false, nil
	}
	if c.conn != nil && !probe && !tx.readOnly && tx.checks == nil && !c.conn.IsClosed() && c.conn.PgConn().TxStatus() != txFailed {
		c.unreleased = tx.savepoint // Nothing can fail, so this need not take a round trip.
		return false, nil
	}
	script := slices.Clone(tx.checks)
	if probe {
		script = append(script, hasWritten)
	}
	wrote, err = c.script(ctx, append(script, tx.release))
	if code(err) == failedTransaction {
		err = pgx.ErrTxCommitRollback
	}
	if err != nil {
		return false, c.undo(ctx, tx.undo, err)
	}
	return wrote, nil
}

func (c *boundConn) Rollback(ctx context.Context) error {
	tx := c.tx
	if c.tx = (openTx{}); tx.unsent {
		return nil
	}
	return bound.Lost(c.link.exec(ctx, tx.undo))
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
	question := blocksAnother
	if c.binder.onCitus.Load() {
		question = blocksAnotherOnCitus
	}
	return c.link.ask(ctx, question, &blocks) != nil || blocks
}
