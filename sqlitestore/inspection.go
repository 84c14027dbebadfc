package sqlitestore

import (
	"context"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/sqlstore"
	gen "github.com/onceward/onceward/sqlcgen/sqlite"
)

// Peek implements [backend.Peeker]. It sees only this store's locks.
func (s *Store) Peek(ctx context.Context, id backend.ID) (row *backend.Row, locked bool, err error) {
	s.locks.mu.Lock()
	lock, locked := s.locks.held[id]
	s.locks.mu.Unlock()
	if locked && lock.writing.Load() {
		return nil, true, nil // Outside WAL mode a read could wait for its commit.
	}
	row, err = s.Read(ctx, id)
	return row, locked, err
}

// FindKeys implements [backend.KeyFinder].
func (s *Store) FindKeys(ctx context.Context, f backend.KeySearch) ([]backend.ID, error) {
	return sqlstore.FindKeys(f, func(after string, limit int) ([]string, error) {
		return query(ctx, s, s.reading, (*gen.Queries).ScopesWithKeys, gen.ScopesWithKeysParams{
			AfterScope: after, FromKey: f.From, ToKey: f.To, Page: int64(limit),
		})
	}, func(after backend.ID, limit int) ([]gen.KeysInScopeRow, error) {
		return query(ctx, s, s.reading, (*gen.Queries).KeysInScope, gen.KeysInScopeParams{
			Scope: after.Scope, AfterKey: after.Key, FromKey: f.From, ToKey: f.To, Page: int64(limit),
		})
	})
}

// CountOverdue implements [backend.OverdueCounter].
func (s *Store) CountOverdue(ctx context.Context, by time.Duration) (int64, error) {
	return query(ctx, s, s.reading, (*gen.Queries).CountOverdue, by.Microseconds())
}
