package pgstore

import (
	"context"
	"database/sql"
	"errors"
	"sync"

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

// Lock begins a transaction, asks for the key's lock and reads the row, in one round trip.
func (s *Store) Lock(ctx context.Context, claim backend.Claim) (backend.Hold, error) {
	server, err := s.ready(ctx)
	if err != nil {
		return nil, err
	}
	defer server.gate.LimitWait(&claim)()
	h, err := s.acquire(ctx, server, claim)
	if err != nil {
		return nil, explain(err)
	}
	if h.tx.Tx, err = h.begin(ctx, server); err != nil {
		h.release(ctx)
		return nil, explain(err)
	}
	return h, nil
}

func (s *Store) acquire(ctx context.Context, server *server, claim backend.Claim) (*hold, error) {
	if err := server.gate.Enter(ctx, claim); err != nil {
		return nil, err
	}
	pooled, err := s.pool.Acquire(ctx)
	if err != nil {
		server.gate.Leave()
		return nil, err
	}
	h := &hold{keyTx: keyTx{store: s.base, gate: server.gate, conn: pooled.Conn(), claim: claim}, pooled: pooled}
	h.tx.access = &h.access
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
	defer h.release(ctx)
	return h.save(ctx, version, row)
}

// Tx returns the hold's transaction. Its Commit and Rollback do nothing and return an error.
func (s *Store) Tx(_ context.Context, h backend.Hold) (pgx.Tx, error) {
	own, ok := h.(*hold)
	if !ok {
		return nil, errors.New("pgstore: the hold is from another store")
	}
	own.shared = true
	return &own.tx, nil
}

// hold is a hold on a pgx pool.
type hold struct {
	keyTx
	pooled *pgxpool.Conn
	tx     guardedTx
	access access
	turn   sync.Mutex
}

func (h *hold) Stage(ctx context.Context, job backend.Job) error {
	h.shared = true
	return explain(h.exclusively(func() error {
		if err := h.bound.flush(ctx); err != nil {
			return err
		}
		return h.store.stage(ctx, h.store.queries(&h.tx), h.path, job)
	}))
}

// exclusively calls f while no statement of a bound handle is running.
func (h *hold) exclusively(f func() error) error {
	h.turn.Lock()
	defer h.turn.Unlock()
	return f()
}

func (h *hold) Commit(ctx context.Context, row *backend.Row) error {
	if !h.takeBack(ctx) {
		return errors.Join(backend.ErrTxLost, errors.New("the handler returned while a goroutine was using its transaction"))
	}
	defer h.release(ctx)
	return h.commit(ctx, row)
}

func (h *hold) Rollback(ctx context.Context) error {
	if !h.takeBack(ctx) {
		return nil
	}
	defer h.release(ctx)
	return h.rollback(ctx)
}

// takeBack ends the handler's access. If a goroutine is still in a call, it ends
// the hold too: closing the socket rolls back, and the connection goes once that call returns.
func (h *hold) takeBack(ctx context.Context) (ours bool) {
	idle := h.access.recall()
	if idle == nil {
		return true
	}
	_ = h.conn.PgConn().Conn().Close()
	go func() {
		<-idle
		_ = h.conn.Close(ctx)
		h.release(ctx)
	}()
	return false
}

// release gives back the connection of a transaction that has ended.
func (h *hold) release(ctx context.Context) {
	if h.access.largeObjects.Load() && !h.conn.IsClosed() {
		// They hold pgx's own transaction, which has not heard of the end. This tells it, and sends nothing.
		done, cancel := context.WithCancel(ctx)
		cancel()
		_ = h.tx.Tx.Commit(done)
	}
	h.pooled.Release()
	h.gate.Leave()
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
