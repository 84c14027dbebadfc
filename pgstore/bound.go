package pgstore

import (
	"context"
	"database/sql"
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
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
	b := &s.binder
	b.once.Do(func() {
		b.init(s, s.isolation, func(ctx context.Context, h backend.Hold) (link, *pgx.Conn, error) {
			tx, err := s.Tx(ctx, h)
			return sqlLink{tx}, nil, err
		})
		b.handle.Pool = s.pool
	})
	return b.handle.DB()
}

// BoundDB is [SQLStore.BoundDB] for a store on a pgx pool. It behaves as pgx's driver for
// database/sql does, and in a request it shares a transaction with [Store.BoundPool].
func (s *Store) BoundDB() *sql.DB {
	return s.bind().handle.DB()
}

func (s *Store) bind() *binder {
	b := &s.binder
	b.once.Do(func() {
		b.init(s, s.isolation, func(ctx context.Context, h backend.Hold) (link, *pgx.Conn, error) {
			tx, err := s.Tx(ctx, h)
			if err != nil {
				return nil, nil, err
			}
			conn := tx.Conn()
			if conn == nil {
				return nil, nil, errTxOver
			}
			return pgxLink{conn}, conn, nil
		})
		if s.pool != nil {
			b.handle.NewPool = func() *sql.DB { return stdlib.OpenDBFromPool(s.pool) }
		}
	})
	return b
}

// binder is what the bound handles of one store share.
type binder struct {
	bound.Binder
	once   sync.Once
	handle bound.Handle
	// checks are the statements that check deferred constraints in this database.
	checks atomic.Pointer[[]string]
}

func (b *binder) init(store backend.Keys, level sql.IsolationLevel, open func(context.Context, backend.Hold) (link, *pgx.Conn, error)) {
	b.Store, b.Dialect, b.Isolation, b.Option = store, bound.Postgres, level, "pgstore.WithIsolation"
	b.handle.Binder = &b.Binder
	b.Open = func(ctx context.Context, h backend.Hold) (bound.Conn, error) {
		link, conn, err := open(ctx, h)
		c := &boundConn{link: link, binder: b, conn: conn}
		if conn != nil {
			c.known = knownOn(conn)
		}
		return c, err
	}
}
