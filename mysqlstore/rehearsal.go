package mysqlstore

import (
	"context"
	"database/sql"

	"github.com/onceward/onceward/internal/sqlstore"
)

// Rehearse implements [backend.Rehearser].
func (s *Store) Rehearse(ctx context.Context) error {
	if _, err := s.ready(ctx); err != nil { // A rollback undoes only InnoDB's tables.
		return err
	}
	return sqlstore.Rehearsal[*Store]{
		Undone: func(ctx context.Context, f func(context.Context, *sql.Tx) error) error {
			conn, err := s.db.Conn(ctx)
			if err != nil {
				return err
			}
			defer sqlstore.Destroy(conn) // The statement that releases a key's lock would commit, so it is never sent.
			return sqlstore.RolledBack(ctx, conn, sql.LevelReadCommitted, f)
		},
		Open: func(dry *sql.DB) *Store { return New(dry) },
	}.Run(ctx)
}
