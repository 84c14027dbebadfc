package sqlitestore

import (
	"context"
	"database/sql"

	"github.com/onceward/onceward/internal/sqlstore"
	gen "github.com/onceward/onceward/sqlcgen/sqlite"
)

// Rehearse implements [backend.Rehearser]. It is the one writer while it runs.
func (s *Store) Rehearse(ctx context.Context) error {
	if err := s.ready(ctx); err != nil {
		return err
	}
	return sqlstore.Rehearsal[*Store]{
		Undone: func(ctx context.Context, f func(context.Context, *sql.Tx) error) error {
			return s.writing(ctx, func(ctx context.Context, conn *sql.Conn) error {
				return sqlstore.RolledBack(ctx, conn, sql.LevelDefault, func(ctx context.Context, tx *sql.Tx) error {
					if err := gen.New(tx).TakeWriteLock(ctx); err != nil {
						return err
					}
					return f(ctx, tx)
				})
			})
		},
		Open: func(dry *sql.DB) *Store { return New(dry) },
	}.Run(ctx)
}
