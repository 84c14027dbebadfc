package mysqlstore

import (
	"context"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/sqlstore"
	gen "github.com/onceward/onceward/sqlcgen/mysql"
)

// Peek implements [backend.Peeker].
func (s *Store) Peek(ctx context.Context, id backend.ID) (row *backend.Row, locked bool, err error) {
	server, err := s.ready(ctx)
	if err != nil {
		return nil, false, err
	}
	held, err := query(ctx, s, (*gen.Queries).LockIsHeld, lockName(server.database, id))
	if err == nil {
		row, err = s.Read(ctx, id)
	}
	return row, held == 1, err
}

// FindKeys implements [backend.KeyFinder].
func (s *Store) FindKeys(ctx context.Context, f backend.KeySearch) ([]backend.ID, error) {
	return sqlstore.FindKeys(f, func(after string, limit int) ([]string, error) {
		rows, err := query(ctx, s, (*gen.Queries).ScopesWithKeys, gen.ScopesWithKeysParams{AfterScope: after, FromKey: f.From, ToKey: f.To, Limit: atMost(limit)})
		return sqlstore.Map(rows, func(r gen.ScopesWithKeysRow) string { return r.Scope }), err
	}, func(after backend.ID, limit int) ([]gen.KeysInScopeRow, error) {
		return query(ctx, s, (*gen.Queries).KeysInScope, gen.KeysInScopeParams{
			Scope: after.Scope, AfterKey: after.Key, FromKey: f.From, ToKey: f.To, Limit: atMost(limit),
		})
	})
}

// CountOverdue implements [backend.OverdueCounter].
func (s *Store) CountOverdue(ctx context.Context, by time.Duration) (int64, error) {
	return query(ctx, s, (*gen.Queries).CountOverdue, any(by.Microseconds()))
}
