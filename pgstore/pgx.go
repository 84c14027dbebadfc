package pgstore

import (
	"context"
	"database/sql"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/sqlstore"
	gen "github.com/onceward/onceward/sqlcgen/postgres"
)

// Store is a store on a pgx pool, whose handlers get a pgx.Tx.
type Store struct {
	*base
	pool *pgxpool.Pool
}

// New returns a store on pool, which needs at least two connections and stays the caller's to close.
func New(pool *pgxpool.Pool, options ...Option) *Store {
	s := &Store{newBase(poolHandle{pool}, options), pool}
	if pool == nil {
		s.invalid = errors.New("the pool is nil")
	}
	return s
}

var isolationLevels = map[sql.IsolationLevel]pgx.TxIsoLevel{
	sql.LevelReadCommitted: pgx.ReadCommitted, sql.LevelRepeatableRead: pgx.RepeatableRead, sql.LevelSerializable: pgx.Serializable,
}

// Lock begins a transaction, asks for the key's lock and reads the row, in one round trip.
func (s *Store) Lock(ctx context.Context, claim backend.Claim) (backend.Hold, error) {
	server, err := s.ready(ctx)
	if err != nil {
		return nil, err
	}
	defer server.gate.LimitWait(&claim)()
	for {
		h, err := s.acquire(ctx, server, claim)
		if err != nil {
			return nil, explain(err)
		}
		var mark *backend.Row
		if s.snapshot.Load() {
			mark = sqlstore.Mark(claim)
		}
		var b batcher
		b.batch.BeginTx(pgx.TxOptions{IsoLevel: isolationLevels[s.isolation]})
		h.tx.Tx, err = b.send(ctx, h.conn.Conn(), func(db gen.DBTX) (err error) {
			h.opened, err = server.open(ctx, s.queries(db), claim, mark)
			return err
		})
		h.version = backend.VersionOf(h.row)
		switch {
		case err == nil && h.snapshot && mark == nil:
			s.snapshot.Store(true) // This connection's level is higher than the one that Check saw.
		case err == nil:
			if mark != nil && h.row == nil && !sqlstore.Keyless(claim) {
				h.version = mark.Version
			}
			return h, nil
		case claim.Wait > 0 && waitEnded(err):
			claim.Wait = 0
		default:
			_ = h.end(ctx)
			return nil, explain(err)
		}
		_ = h.end(ctx)
		claim.Admitted = nil
	}
}

func (s *Store) acquire(ctx context.Context, server *server, claim backend.Claim) (*hold, error) {
	if err := server.gate.Enter(ctx, claim); err != nil {
		return nil, err
	}
	conn, err := s.pool.Acquire(ctx)
	if err != nil {
		server.gate.Leave()
		return nil, err
	}
	h := &hold{store: s, gate: server.gate, conn: conn, claim: claim}
	h.tx.loan = &h.loan
	return h, nil
}

// Save locks the key, writes the row and commits, in one round trip.
func (s *Store) Save(ctx context.Context, claim backend.Claim, version int64, row *backend.Row) error {
	if version == 0 && row == nil {
		return sqlstore.Save(ctx, s.Lock, claim, version, row) // No write could raise the conflict.
	}
	server, err := s.ready(ctx)
	if err != nil {
		return err
	}
	h, err := s.acquire(ctx, server, claim)
	if err != nil {
		return explain(err)
	}
	stored := claim.Known
	if backend.VersionOf(stored) != version {
		stored = nil
	}
	var b batcher
	b.batch.BeginTx(pgx.TxOptions{IsoLevel: pgx.ReadCommitted}) // No handler writes here.
	_, err = b.send(ctx, h.conn.Conn(), func(db gen.DBTX) error {
		if err := awaitLock(ctx, s.queries(db), claim); waitEnded(err) {
			return backend.ErrBusy
		} else if err != nil {
			return err
		}
		return s.writeAndCommit(ctx, db, claim.ID, version, stored, row)
	})
	_ = h.end(ctx)
	return explain(err)
}

func (s *Store) writeAndCommit(ctx context.Context, db gen.DBTX, id backend.ID, version int64, stored, row *backend.Row) error {
	if err := write(ctx, s.queries(db), id, version, stored, row); err != nil {
		return err
	}
	_, err := db.Exec(ctx, "commit")
	return refusedCommit(err)
}

// Tx returns the hold's transaction. Its Commit and Rollback do nothing and return an error.
func (s *Store) Tx(_ context.Context, h backend.Hold) (pgx.Tx, error) {
	own, ok := h.(*hold)
	if !ok {
		return nil, errors.New("pgstore: the hold is from another store")
	}
	own.lent = true
	return &own.tx, nil
}

type hold struct {
	opened
	store *Store
	gate  *sqlstore.Gate
	conn  *pgxpool.Conn
	claim backend.Claim
	// version is the row's as this transaction sees it, which may be the mark's.
	version int64
	tx      guardedTx
	loan    loan
	lent    bool
}

// AdmittedBy implements [sqlstore.Gated].
func (h *hold) AdmittedBy() *sqlstore.Gate { return h.gate }

func (h *hold) Locked() bool      { return h.locked }
func (h *hold) Row() *backend.Row { return h.row }

func (h *hold) Stage(ctx context.Context, job backend.Job) error {
	h.lent = true
	return explain(stage(ctx, h.store.queries(&h.tx), job))
}

// Transaction states, as the server reports them.
const (
	txIdle   = 'I'
	txFailed = 'E'
)

func (h *hold) Commit(ctx context.Context, row *backend.Row) error {
	if !h.takeBack(ctx) {
		return errors.Join(backend.ErrTxLost, errors.New("the handler returned while a goroutine was using its transaction"))
	}
	switch conn := h.conn.Conn().PgConn(); {
	case conn.IsBusy():
		_ = h.end(ctx)
		return errors.Join(backend.ErrTxLost, errors.New("the handler left rows or a batch open"))
	case conn.TxStatus() == txFailed:
		_ = h.end(ctx)
		return backend.ErrTxLost
	case conn.TxStatus() == txIdle:
		_ = h.Rollback(ctx)
		return backend.ErrTxEnded
	}
	var b batcher
	_, err := b.send(ctx, h.conn.Conn(), func(db gen.DBTX) error {
		return h.store.writeAndCommit(ctx, db, h.claim.ID, h.version, h.row, row)
	})
	_ = h.end(ctx)
	return explain(err)
}

func (h *hold) Rollback(ctx context.Context) error {
	if !h.takeBack(ctx) {
		return nil
	}
	conn := h.conn.Conn().PgConn()
	escaped := h.lent && !sqlstore.Keyless(h.claim) && !conn.IsClosed() && conn.TxStatus() == txIdle
	err := h.end(ctx)
	if escaped {
		// The handler got past the wrapper and ended the transaction. It may have
		// committed, so leave the mark that a *sql.Tx would have left.
		mark := *sqlstore.Mark(h.claim)
		if h.row != nil {
			mark = *h.row
			mark.State, mark.LastError, mark.Lease, mark.NextAttempt = backend.Halted, backend.MarkError, 0, 0
		}
		mark.Version = backend.NewVersion()
		err = errors.Join(backend.ErrTxEnded, h.store.Save(ctx, h.claim, backend.VersionOf(h.row), &mark))
	}
	return explain(err)
}

// takeBack ends the handler's loan. If a goroutine is still in a call, it ends
// the hold too: closing the socket rolls back, and the connection goes once that call returns.
func (h *hold) takeBack(ctx context.Context) (ours bool) {
	idle := h.loan.recall()
	if idle == nil {
		return true
	}
	_ = h.conn.Conn().PgConn().Conn().Close()
	go func() {
		<-idle
		_ = h.conn.Conn().Close(ctx)
		h.conn.Release()
		h.gate.Leave()
	}()
	return false
}

// end rolls back what is still open. The pool destroys a connection that is not then idle.
func (h *hold) end(ctx context.Context) (err error) {
	defer h.gate.Leave()
	defer h.conn.Release()
	if h.conn.Conn().PgConn().TxStatus() != txIdle {
		_, err = h.conn.Exec(ctx, "rollback")
	}
	if h.loan.largeObjects.Load() && err == nil {
		// They hold pgx's own transaction, which has not heard of the end. This tells it, and sends nothing.
		done, cancel := context.WithCancel(ctx)
		cancel()
		_ = h.tx.Tx.Commit(done)
	}
	return err
}

type poolHandle struct{ *pgxpool.Pool }

func (p poolHandle) gate() (*sqlstore.Gate, error) {
	return sqlstore.GateFor(p.Pool, int(p.Stat().MaxConns()))
}

func (p poolHandle) readCommitted(ctx context.Context, f func(gen.DBTX) error) error {
	return pgx.BeginTxFunc(ctx, p, pgx.TxOptions{IsoLevel: pgx.ReadCommitted}, func(tx pgx.Tx) error { return f(tx) })
}

func (p poolHandle) withDB(f func(*sql.DB) error) error {
	db := stdlib.OpenDBFromPool(p.Pool)
	defer db.Close() // This leaves the pool open.
	return f(db)
}
