package pgstore

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/bound"
)

// BoundDB returns a *sql.DB for the application to use in place of the store's. A statement whose
// context belongs to a guarded request, a Do or a Step runs in that one's transaction, where Begin,
// Commit and Rollback are a savepoint. Any other statement runs on the store's pool.
//
// Others see a request's writes only once it has answered, and a 4xx or 5xx undoes them.
// Closing the handle leaves the store's pool open. Until then, every call returns the same one.
func (s *SQLStore) BoundDB() *sql.DB {
	b := s.binder
	b.once.Do(func() {
		b.init(s, s.isolation, func(ctx context.Context, h backend.Hold) (bound.Conn, error) {
			if own, ok := h.(*sqlHold); ok {
				return b.onPgx(&own.keyTx, own.exclusively)
			}
			tx, err := s.Tx(ctx, h)
			return &boundConn{link: sqlLink{tx}, binder: b}, err
		})
		b.borrowTypes = s.borrowTypes
		b.handle.Pool = s.pool
		if s.pool != nil {
			_, b.handle.Caches = s.pool.Driver().(*stdlib.Driver)
		}
	})
	return b.handle.DB()
}

// BoundDB is [SQLStore.BoundDB] for a store on a pgx pool. It behaves as pgx's driver for
// database/sql does, and in a request it shares a transaction with [Store.BoundPool].
func (s *Store) BoundDB() *sql.DB { return s.bind().handle.DB() }

func (s *Store) bind() *binder {
	b := s.binder
	b.once.Do(func() {
		b.init(s, s.isolation, func(_ context.Context, h backend.Hold) (bound.Conn, error) {
			own, ok := h.(*hold)
			if !ok {
				return nil, errors.New("pgstore: the hold is from another store")
			}
			return b.onPgx(&own.keyTx, own.exclusively)
		})
		b.borrowTypes = s.borrowTypes
		if s.pool != nil {
			b.handle.NewPool, b.handle.Caches = func() *sql.DB { return stdlib.OpenDBFromPool(s.pool) }, true
		}
	})
	return b
}

// binder is what the bound handles of one store share.
type binder struct {
	bound.Binder
	once        sync.Once
	handle      bound.Handle
	constraints atomic.Pointer[constraints]
	onCitus     atomic.Bool
	// borrowTypes calls its argument with the types of one of the pool's connections.
	borrowTypes func(context.Context, func(*pgtype.Map) error) error
}

func (b *binder) init(store backend.Keys, level sql.IsolationLevel, open func(context.Context, backend.Hold) (bound.Conn, error)) {
	b.Store, b.Open, b.Dialect, b.Isolation, b.Option = store, open, bound.Postgres, level, "pgstore.WithIsolation"
	b.Decode = b.decode
	b.handle.Binder = &b.Binder
}

func (b *binder) onPgx(t *keyTx, exclusively func(func() error) error) (bound.Conn, error) {
	c := &pgxConn{boundConn{link: pgxLink{t.conn}, binder: b, conn: t.conn}, exclusively}
	return c, exclusively(func() error {
		c.known, t.bound = knownOn(t.conn), &c.boundConn
		return nil
	})
}

// pgxConn uses a hold's pgx connection only while nothing else does, such as a Stage in another goroutine.
type pgxConn struct {
	boundConn
	exclusively func(func() error) error
}

// locked keeps errors and panics from database/sql, which would try to close the connection under the hold.
func locked[T any](c *pgxConn, f func() (T, error)) (result T, err error) {
	var panicked any
	gone := c.exclusively(func() error {
		defer func() { panicked = recover() }()
		result, err = f()
		return nil
	})
	if panicked != nil {
		panic(panicked)
	}
	return result, cmp.Or(bound.Lost(gone), err)
}

func (c *pgxConn) do(f func() error) error {
	_, err := locked(c, func() (struct{}, error) { return struct{}{}, f() })
	return err
}

func (c *pgxConn) Isolation(ctx context.Context) (string, error) {
	return locked(c, func() (string, error) { return c.boundConn.Isolation(ctx) })
}

func (c *pgxConn) Alone(ctx context.Context, op *bound.Op, s bound.Statement, probe bool) (bool, error) {
	return locked(c, func() (bool, error) { return c.boundConn.Alone(ctx, op, s, probe) })
}

func (c *pgxConn) Begin(ctx context.Context, readOnly bool) error {
	return c.do(func() error { return c.boundConn.Begin(ctx, readOnly) })
}

func (c *pgxConn) Within(ctx context.Context, op *bound.Op, s bound.Statement, probe bool) (bool, error) {
	return locked(c, func() (bool, error) { return c.boundConn.Within(ctx, op, s, probe) })
}

func (c *pgxConn) Commit(ctx context.Context, probe bool) (bool, error) {
	return locked(c, func() (bool, error) { return c.boundConn.Commit(ctx, probe) })
}

func (c *pgxConn) Rollback(ctx context.Context) error {
	return c.do(func() error { return c.boundConn.Rollback(ctx) })
}

func (c *pgxConn) Blocks(ctx context.Context) bool {
	blocks, _ := locked(c, func() (bool, error) { return c.boundConn.Blocks(ctx), nil })
	return blocks
}

// Interrupt implements [bound.Interrupter].
func (c *pgxConn) Interrupt(ctx context.Context) {
	_ = c.conn.PgConn().CancelRequest(ctx) // If it fails, the statement is given up with its connection.
}
