package bound

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/binding"
)

// Session is the use that bound handles make of one of a guard's transactions.
type Session struct {
	binder     *Binder
	request    binding.Request
	hold       backend.Hold
	registered sync.Once
	// life is what drivers watch in place of a statement's context. Its end costs the connection.
	life   context.Context
	giveUp context.CancelFunc
	// ended is closed when the guard takes the transaction back, and undone says that it rolls back.
	ended  chan struct{}
	undone atomic.Bool
	// told says that the request knows of the writes.
	wrote, told atomic.Bool

	// busy is a mutex that a context can stop waiting for. It guards the connection and the rest.
	busy  chan struct{}
	conn  Conn
	level sql.IsolationLevel
	tx    *Tx
	lost  error
}

func newSession(b *Binder, request binding.Request, hold backend.Hold) *Session {
	s := &Session{binder: b, request: request, hold: hold, ended: make(chan struct{}), busy: make(chan struct{}, 1)}
	s.life, s.giveUp = context.WithCancel(context.Background())
	return s
}

func (s *Session) lock(ctx context.Context) error {
	select {
	case s.busy <- struct{}{}:
		return nil
	default:
	}
	select {
	case s.busy <- struct{}{}:
		return nil
	case <-s.ended: // The lock is never given back after that.
		return errMoved
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *Session) unlock() { <-s.busy }

// Hold returns the guard's transaction.
func (s *Session) Hold() backend.Hold { return s.hold }

// IfIdle calls f with the connection, unless it is in use or no longer the session's.
func (s *Session) IfIdle(f func(Conn)) (called bool) {
	select {
	case s.busy <- struct{}{}:
		defer s.unlock()
		if called = s.conn != nil; called {
			f(s.conn)
		}
	default:
	}
	return called
}

// enter takes the lock, once no transaction of the application's is open that read could disturb or see.
func (s *Session) enter(ctx context.Context, read *Statement) error {
	var idle *Tx // The transaction that was open for all of the last wait.
	for seen := 0; ; {
		if err := s.lock(ctx); err != nil {
			return err
		}
		tx := s.tx
		if tx == nil || s.lost != nil || read != nil && tx.admits(*read) {
			return nil //nolint:nilerr // use reports the loss.
		}
		stuck := tx == idle && tx.statements == seen
		seen = tx.statements
		s.unlock()
		if stuck {
			return misuse(fmt.Sprintf("a statement waited %v for an idle transaction of its own request, as a request's transactions take turns; "+
				"send it in that transaction, after it, or with idem.Outside", Patience))
		}
		select {
		case <-tx.done:
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(Patience):
			idle = tx
		}
	}
}

func (s *Session) run(ctx context.Context, op *Op, statement Statement) error {
	switch {
	case statement.refusal != "":
		return misuse(statement.refusal)
	case statement.needsTx:
		return misuse("savepoints, cursors, LOCK and SET CONSTRAINTS need a transaction; use the handle's Begin")
	}
	if err := s.enter(ctx, &statement); err != nil {
		return err
	}
	defer s.unlock()
	return s.use(ctx, func(ctx context.Context) error {
		wrote, err := s.conn.Alone(ctx, op, statement, !s.wrote.Load())
		if wrote {
			s.wrote.Store(true)
		}
		return err
	})
}

var errPanicked = Lost(errors.New("an argument or a source of rows panicked during a statement"))

// detached has a statement's values, and the session's life.
type detached struct {
	context.Context
	values context.Context
}

func (d detached) Value(key any) any {
	if v := d.Context.Value(key); v != nil { // The context package finds what to hang on to in this way.
		return v
	}
	return d.values.Value(key)
}

// use calls f, which uses the connection. The caller has the lock.
//
// A driver answers a cancelled context by closing its connection, which would undo the request's
// earlier writes. So f gets a context that ends only if it does not return soon after ctx has.
func (s *Session) use(ctx context.Context, f func(context.Context) error) (err error) {
	if s.lost != nil {
		return s.lost
	}
	if s.conn == nil {
		if err := s.open(ctx); err != nil {
			return err
		}
	}
	if ctx.Done() != nil {
		returned := make(chan struct{})
		stop := context.AfterFunc(ctx, func() { s.interrupt(returned) })
		defer func() {
			if !stop() {
				returned <- struct{}{}
				if err != nil {
					err = fmt.Errorf("%w: %w", ctx.Err(), err)
				}
			}
		}()
	}
	s.lost = errPanicked // It stays if f does not return.
	err = f(detached{s.life, ctx})
	s.lost = nil
	if lost, ok := errors.AsType[lostError](err); ok {
		s.lost, err = lost, lost.cause
	} else if s.life.Err() != nil {
		s.lost = Lost(errors.New("a cancelled statement did not stop in time, so its connection was closed"))
	}
	return err
}

func (s *Session) open(ctx context.Context) error {
	// The store has its own bounds on what it does here.
	conn, err := s.binder.Open(context.WithoutCancel(ctx), s.hold)
	if err == nil {
		s.level, err = s.binder.level(detached{s.life, ctx}, conn)
	}
	if err == nil {
		s.conn = conn
	} else if _, refused := errors.AsType[misuse](err); !refused {
		s.lost = Lost(err)
	}
	return err
}

// interrupt stops the running statement. It takes a value from returned only
// when it has finished, so that it cannot hit the next statement instead.
func (s *Session) interrupt(returned <-chan struct{}) {
	defer time.AfterFunc(grace, s.giveUp).Stop()
	for server, ok := s.conn.(Interrupter); ok && s.life.Err() == nil; {
		server.Interrupt(s.life)
		select {
		case <-returned:
			return
		case <-time.After(grace / 10): // The server may not have had the statement yet.
		}
	}
	<-returned
}

// report tells the request what a call, which ended with err, has done.
func (s *Session) report(err error) error {
	if s.wrote.Load() && !s.told.Load() {
		s.request.Wrote(s.hold)
		if s.told.Store(true); s.undone.Load() {
			return s.request.Fail(errors.New("a write ran while a Step or Call began, or the request ended, and was undone; wait for it first"))
		}
	}
	if _, ok := errors.AsType[misuse](err); ok || errors.Is(err, ErrTooManyRows) {
		return s.request.Fail(err)
	}
	return err
}

// end takes the connection for good. A transaction that the application left open is rolled back, as it never committed.
func (s *Session) end(commit bool) error {
	defer s.binder.forget(s.hold)
	defer s.giveUp()
	s.undone.Store(!commit)
	s.seize(commit)
	defer close(s.ended)
	if s.tx != nil {
		defer close(s.tx.done)
		defer s.tx.savepoints.end(0, true)
		defer time.AfterFunc(Patience, s.giveUp).Stop()
		_ = s.use(context.Background(), s.conn.Rollback) // A failure loses the transaction.
	}
	return s.lost
}

// seize takes the lock. Before a commit, a goroutine that outlives its handler gets a little time to finish what it has begun.
func (s *Session) seize(commit bool) {
	select {
	case s.busy <- struct{}{}:
		if s.tx == nil || !commit {
			return
		}
		s.unlock()
	default:
	}
	limit := grace
	if commit {
		ctx, cancel := context.WithTimeout(s.life, grace)
		defer cancel()
		if limit = Patience; s.enter(ctx, nil) == nil {
			return
		}
	}
	defer time.AfterFunc(limit, s.giveUp).Stop()
	s.busy <- struct{}{}
}
