package bound

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
)

// Tx is a transaction of the application's, inside the guard's. Its session's lock guards it.
type Tx struct {
	Session *Session
	// done is closed when its turn is over.
	done chan struct{}
	// savepoints has the transaction's own, which has no name, and then the application's.
	savepoints savepoints
	statements int
	// wrote says that it has writes, and unsure that only the server knows.
	wrote, unsure bool
	// tables lists what it has written. An empty name stands for any.
	tables []string
}

// ErrTxDone says that a Tx has had its Commit or Rollback.
var ErrTxDone = errors.New("the transaction has already ended")

const errCutOff = misuse("a transaction was still open when a Step or Call began or ended, or the request ended, and was rolled back; " +
	"commit it first, or begin it with idem.Outside")

func (s *Session) begin(ctx context.Context, options sql.TxOptions) (*Tx, error) {
	if err := s.enter(ctx, nil); err != nil {
		return nil, err
	}
	defer s.unlock()
	if options.Isolation == sql.LevelSnapshot {
		options.Isolation = sql.LevelRepeatableRead
	}
	err := s.use(ctx, func(ctx context.Context) error {
		if options.Isolation > s.level {
			return misuse(fmt.Sprintf("a transaction asks for the isolation level %v, but the request's has %v; "+
				"make the store with %s(sql.LevelSerializable), or ask for less", options.Isolation, s.level, s.binder.Option))
		}
		return s.conn.Begin(ctx, options.ReadOnly)
	})
	if err != nil {
		return nil, err
	}
	s.tx = &Tx{Session: s, done: make(chan struct{}), savepoints: savepoints{{ended: s.request.Savepoint()}}}
	return s.tx, nil
}

// admits reports whether a statement from outside the transaction may run without waiting for
// its end. Code often reads by its pool while it has a transaction, and would wait for itself.
func (t *Tx) admits(read Statement) bool {
	if !read.Plain() {
		return false
	}
	return !slices.ContainsFunc(t.tables, func(table string) bool { return table == "" || read.names(table) })
}

func (t *Tx) touch(table string) {
	if !slices.Contains(t.tables, table) {
		t.tables = append(t.tables, table)
	}
}

// during calls f with the session's lock, if the transaction is still open.
func (t *Tx) during(ctx context.Context, f func(*Session) error) error {
	s := t.Session
	if err := s.lock(ctx); err != nil {
		return err
	}
	defer s.unlock()
	if s.tx != t {
		return ErrTxDone
	}
	return f(s)
}

func (t *Tx) report(err error) error {
	if errors.Is(err, errMoved) {
		err = errCutOff
	}
	return t.Session.report(err)
}

// Run runs op in the transaction.
func (t *Tx) Run(ctx context.Context, op *Op, statement Statement) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if statement.refusal != "" {
		return t.report(misuse(statement.refusal))
	}
	return t.report(t.during(ctx, func(s *Session) error {
		t.statements++
		return s.use(ctx, func(ctx context.Context) error {
			wrote, err := s.conn.Within(ctx, op, statement, !t.wrote && !s.wrote.Load())
			t.wrote, t.unsure = t.wrote || wrote, true
			if statement.needsTx && err == nil {
				t.savepoints.follow(s.request, statement.source)
			}
			if statement.Writes {
				t.touch(statement.table)
			}
			if s.binder.Dialect == Postgres && err != nil || wrote && !statement.Writes && !statement.Locks {
				t.touch("") // Nothing runs in a failed transaction, and nobody knows what a function wrote.
			}
			return err
		})
	}))
}

// Commit keeps the transaction's writes, to commit with the guard's.
func (t *Tx) Commit(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		_ = t.Rollback(ctx)
		return err
	}
	return t.report(t.finish(ctx, true, func(ctx context.Context) error {
		s := t.Session
		wrote, err := s.conn.Commit(ctx, t.unsure && !t.wrote && !s.wrote.Load())
		if err == nil && (wrote || t.wrote) {
			s.wrote.Store(true)
		}
		return err
	}))
}

// Rollback undoes the transaction's writes, even if ctx has ended.
func (t *Tx) Rollback(ctx context.Context) error {
	err := t.finish(ctx, false, func(ctx context.Context) error { return t.Session.conn.Rollback(ctx) })
	if errors.Is(err, ErrTxDone) {
		return err
	}
	return nil // Otherwise the guard's transaction has ended or is lost, which undoes this one too.
}

// finish passes on the turn. An interrupt could leave the savepoint in doubt, so only the session's end stops f.
func (t *Tx) finish(ctx context.Context, commit bool, f func(context.Context) error) error {
	ctx = context.WithoutCancel(ctx)
	return t.during(ctx, func(s *Session) error {
		defer close(t.done)
		s.tx = nil
		err := s.use(ctx, f)
		if s.wrote.Load() {
			s.request.Wrote(s.hold) // Before the transaction stops holding back a keyless answer.
		}
		t.savepoints.end(0, !commit || err != nil)
		return err
	})
}
