package pgstore

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"net"
	"time"

	"github.com/jackc/pgx/v5/stdlib"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/sqlstore"
)

// sqlHold is a hold on a *sql.DB with pgx's driver. It touches the pgx connection only
// under database/sql's lock, so never at the same time as a handler's goroutine.
type sqlHold struct {
	keyTx
	pinned  *sql.Conn
	socket  net.Conn
	standIn *standIn

	tx *sql.Tx
	// finished gets the end of tx, whoever asked for it.
	finished chan struct{}
	// closing says that the guard is ending tx. It is guarded by database/sql's lock.
	closing bool
}

func (s *SQLStore) acquire(ctx context.Context, server *server, claim backend.Claim) (*sqlHold, error) {
	if err := server.gate.Enter(ctx, claim); err != nil {
		return nil, err
	}
	pinned, err := s.pool.Conn(ctx)
	if err != nil {
		server.gate.Leave()
		return nil, err
	}
	h := &sqlHold{keyTx: keyTx{store: s.base, gate: server.gate, claim: claim}, pinned: pinned}
	err = pinned.Raw(func(driverConn any) (err error) {
		c, ok := driverConn.(*stdlib.Conn)
		if !ok {
			return errors.New("some of the pool's connections are not pgx's")
		}
		h.conn, h.socket = c.Conn(), c.Conn().PgConn().Conn()
		h.standIn, err = standInFor(h.conn)
		return err
	})
	if err != nil {
		h.release()
		return nil, err
	}
	return h, nil
}

// exclusively calls f while no statement of the handler's is running.
func (h *sqlHold) exclusively(f func() error) error {
	return h.pinned.Raw(func(any) error { return f() })
}

func (h *sqlHold) release() {
	_ = h.exclusively(func() error {
		if h.conn != nil && h.conn.IsClosed() {
			return driver.ErrBadConn // The pool drops it.
		}
		return nil
	})
	_ = h.pinned.Close() // This waits until tx has let go.
	h.gate.Leave()
}

// handlerTx returns the transaction as the handler sees it.
func (h *sqlHold) handlerTx() (_ *sql.Tx, err error) {
	if h.tx == nil {
		h.shared, h.finished = true, make(chan struct{})
		h.tx, err = h.standIn.begin(h.pinned, h.finish)
	}
	return h.tx, err
}

// finish carries out a handler's own Commit or Rollback. A commit halts the key
// in the same transaction, so that no retry repeats the writes.
func (h *sqlHold) finish(commit bool) error {
	defer close(h.finished)
	if h.closing {
		if commit {
			return errTxOver
		}
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Duration(sqlstore.Silence(h.claim, time.Second))*time.Second)
	defer cancel()
	defer func() { h.shared = false }() // This end was seen, so Rollback need not halt the key.
	if commit {
		return h.commit(ctx, h.halted())
	}
	return h.rollback(ctx)
}

// Stage implements [backend.Hold].
func (h *sqlHold) Stage(ctx context.Context, job backend.Job) error {
	return h.exclusively(func() error {
		if h.status() == txIdle {
			return backend.ErrTxEnded // The job would commit by itself.
		}
		if err := h.bound.flush(ctx); err != nil {
			return explain(err)
		}
		return explain(h.store.stage(ctx, h.store.queries(h.conn), h.path, job))
	})
}

// Commit implements [backend.Hold].
func (h *sqlHold) Commit(ctx context.Context, row *backend.Row) error {
	return h.close(ctx, func() error { return h.commit(ctx, row) })
}

// Rollback implements [backend.Hold].
func (h *sqlHold) Rollback(ctx context.Context) error {
	return h.close(ctx, func() error { return h.rollback(ctx) })
}

// close takes the transaction back from the handler, ends it with end, and gives everything back.
func (h *sqlHold) close(ctx context.Context, end func() error) error {
	if h.tx == nil {
		defer h.release()
		return h.exclusively(end)
	}
	// Taking it back waits for the handler's goroutines, and watches no context.
	recalled := make(chan error, 1)
	go func() { recalled <- h.recall() }()
	select {
	case err := <-recalled:
		defer h.release()
		return h.exclusively(func() error {
			if err == nil {
				return end()
			}
			_ = h.rollback(ctx)
			return backend.ErrTxEnded
		})
	case <-ctx.Done():
		_ = h.socket.Close() // This rolls back.
		go func() {
			<-recalled //nolint:errcheck // The caller has its error already.
			_ = h.exclusively(func() error { return h.conn.Close(ctx) })
			h.release()
		}()
		return explain(errors.Join(errors.New("the transaction was still in use"), context.Cause(ctx)))
	}
}

// recall closes tx, with its rows and statements, and leaves the server's transaction open.
// It returns an error if the handler had ended tx.
func (h *sqlHold) recall() error {
	_ = h.exclusively(func() error {
		h.closing = true
		return nil
	})
	err := h.tx.Rollback()
	if !errors.Is(err, sql.ErrTxDone) {
		return nil // Any other error is a dead connection's, which the next statement reports.
	}
	<-h.finished
	return err
}
