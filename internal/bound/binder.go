// Package bound runs the statements of code that holds a pool in the transaction of
// the request that they belong to, so that the code cannot tell the difference.
//
// A [Binder] finds a statement's [Session], of which each of a guard's transactions has
// one. The session makes statements and the application's own transactions take turns,
// and a store's [Conn] sends them. [Handle] puts a *sql.DB in front of that.
package bound

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/binding"
)

const (
	// MaxRowBytes is the most that one statement may return in a request, where its rows are buffered.
	MaxRowBytes = 64 << 20
	// Patience is how long a statement waits for what its own request may never let go of.
	Patience = 5 * time.Second
	// grace is how long a statement that nobody wants any more may run, before its connection is given up.
	grace = time.Second
)

var (
	// ErrTooManyRows is for a Conn's operation to return past MaxRowBytes.
	ErrTooManyRows = fmt.Errorf("a statement in a request returned over %d MiB, which is the most that a bound handle buffers; "+
		"read it in pages, or with idem.Outside", MaxRowBytes>>20)
	// ErrOwnLock is the cause when a statement sent with idem.Outside is given up.
	ErrOwnLock = errors.New("a statement sent with idem.Outside waited for a lock while its own request's transaction held locks, " +
		"which last until the response; send it before the request writes, or from idem.AfterCommit")
)

// Conn is a guard's transaction, as one engine runs operations in it. It gets one call
// at a time. An error that has cost the whole transaction must come from [Lost].
//
// With probe set, a method must find out whether a statement that looks like a read wrote.
type Conn interface {
	// Isolation returns the name of the level that the connection's transactions have by default.
	Isolation(ctx context.Context) (string, error)
	// Alone runs op as autocommit would: if it fails, it undoes only itself.
	Alone(ctx context.Context, op *Op, s Statement, probe bool) (wrote bool, err error)
	// Begin starts a transaction of the application's, in which Within runs op. Commit or Rollback ends it, even if it fails.
	Begin(ctx context.Context, readOnly bool) error
	Within(ctx context.Context, op *Op, s Statement, probe bool) (wrote bool, err error)
	Commit(ctx context.Context, probe bool) (wrote bool, err error)
	Rollback(ctx context.Context) error
}

// Interrupter is a Conn that can ask its server to stop the running statement. It is called beside that statement.
type Interrupter interface{ Interrupt(ctx context.Context) }

// Blocker is a Conn that can tell whether another connection may be waiting for it.
type Blocker interface {
	Blocks(ctx context.Context) bool
}

type lostError struct{ cause error }

func (e lostError) Unwrap() []error { return []error{backend.ErrTxLost, e.cause} }

func (e lostError) Error() string {
	return "the request's transaction is lost, with its earlier writes: " + e.cause.Error()
}

// Lost wraps an error after which the guard's transaction must not commit.
func Lost(err error) error {
	if err == nil {
		return nil
	}
	return lostError{err}
}

// Binder holds the sessions of one store. Its exported fields do not change.
type Binder struct {
	Store   backend.Keys
	Dialect Dialect
	// Isolation is the level that the store asks for, and Option the name of the function that sets it.
	Isolation sql.IsolationLevel
	Option    string
	// Open returns the transaction of one of the store's holds.
	Open func(ctx context.Context, hold backend.Hold) (Conn, error)
	// Decode is for a driver that fills some destinations by itself, as it may from Go 1.27. It does
	// the same for a value that the session has buffered, or reports that dest is for database/sql.
	Decode func(s *Session, column Column, value driver.Value, dest any) (decoded bool, err error)

	defaultLevel atomic.Int64
	mu           sync.Mutex
	sessions     map[backend.Hold]*Session
}

// errMoved says that a session ended before a statement got its turn, so that it belongs elsewhere now.
var errMoved = errors.New("the request's transaction has ended")

// Run runs op in the request's transaction, as a statement by itself.
// A nil session and no error mean that nothing was done, as op belongs on the plain pool.
func (b *Binder) Run(ctx context.Context, request binding.Request, op *Op, statement Statement) (*Session, error) {
	return b.route(ctx, request, func(s *Session) error { return s.run(ctx, op, statement) })
}

// Begin starts a transaction of the application's in the request's.
// A nil Tx and no error mean that it belongs on the plain pool.
func (b *Binder) Begin(ctx context.Context, request binding.Request, options sql.TxOptions) (tx *Tx, err error) {
	_, err = b.route(ctx, request, func(s *Session) (err error) {
		tx, err = s.begin(ctx, options)
		return err
	})
	return tx, err
}

func (b *Binder) route(ctx context.Context, request binding.Request, f func(*Session) error) (*Session, error) {
	for {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		hold, err := request.Hold(ctx)
		if hold == nil || err != nil {
			return nil, err
		}
		s := b.session(request, hold)
		if err := f(s); !errors.Is(err, errMoved) {
			err = s.report(err)
			return s, err
		}
	}
}

func (b *Binder) session(request binding.Request, hold backend.Hold) *Session {
	b.mu.Lock()
	s, found := b.sessions[hold]
	if !found {
		if b.sessions == nil {
			b.sessions = map[backend.Hold]*Session{}
		}
		s = newSession(b, request, hold)
		b.sessions[hold] = s
	}
	b.mu.Unlock()
	// Nobody uses the session until the guard knows of it.
	s.registered.Do(func() { request.OnEnd(hold, s.end) })
	return s
}

func (b *Binder) forget(hold backend.Hold) {
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.sessions, hold)
}

// Current returns the session that the request has open, or nil.
func (b *Binder) Current(request binding.Request) *Session {
	if request == nil {
		return nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, s := range b.sessions {
		if s.request == request {
			return s
		}
	}
	return nil
}

// level returns the isolation level of the guard's transactions, if a bound handle can work at it.
func (b *Binder) level(ctx context.Context, conn Conn) (sql.IsolationLevel, error) {
	level := b.Isolation
	if level == sql.LevelDefault {
		level = sql.IsolationLevel(b.defaultLevel.Load())
	}
	if level == sql.LevelDefault {
		name, err := conn.Isolation(ctx)
		if err != nil {
			return level, err
		}
		level = ParseLevel(name)
		b.defaultLevel.Store(int64(level))
	}
	if level == sql.LevelRepeatableRead {
		return level, misuse("at REPEATABLE READ a request's first read would fix the snapshot of all its later transactions, " +
			"so a bound handle refuses that level; make the store with " + b.Option + "(sql.LevelReadCommitted), or sql.LevelSerializable")
	}
	return level, nil
}

// ParseLevel reads an isolation level as a server spells it. Any level below REPEATABLE READ counts as READ COMMITTED.
func ParseLevel(name string) sql.IsolationLevel {
	switch name = strings.ToLower(name); {
	case name == "serializable":
		return sql.LevelSerializable
	case strings.HasPrefix(name, "repeatable"):
		return sql.LevelRepeatableRead
	default:
		return sql.LevelReadCommitted
	}
}

// misuse is an error that fails the request.
type misuse string

func (m misuse) Error() string { return string(m) }
