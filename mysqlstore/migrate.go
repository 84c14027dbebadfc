package mysqlstore

import (
	"context"
	"database/sql"
	"fmt"

	"github.com/pressly/goose/v3"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/sqlstore"
	"github.com/onceward/onceward/migrations"
)

// Migrate creates or updates the tables. Any number of replicas may call it at once.
func (s *Store) Migrate(ctx context.Context) error { return s.migrate(ctx, sqlstore.Latest) }

// MigrateTo migrates up or down to a version. Zero drops the tables and all that they hold.
func (s *Store) MigrateTo(ctx context.Context, version int64) error {
	if err := sqlstore.CheckTarget(version); err != nil {
		return explain(err)
	}
	return s.migrate(ctx, version)
}

// SchemaVersion returns the last migration applied and the last one known.
func (s *Store) SchemaVersion(ctx context.Context) (current, latest int64, err error) {
	current, latest, err = s.migrator().Version(ctx)
	return current, latest, explain(err)
}

func (s *Store) migrator() sqlstore.Migrator {
	return sqlstore.Migrator{Dialect: goose.DialectMySQL, DB: s.db, Files: migrations.MySQL(), Missing: missingTable, Table: migrations.Table, Denied: denied}
}

func (s *Store) migrate(ctx context.Context, target int64) error {
	server, err := s.checkServer(ctx)
	if err == nil {
		lock := lockName(server.database, backend.ID{}) // No key is empty.
		err = sqlstore.Poll(ctx, func() (bool, error) {
			done, err := s.tryMigrate(ctx, lock, target)
			if number(err) == lockTimeout {
				return false, sqlstore.Yield(ctx, err)
			}
			return done, err
		})
	}
	if err != nil {
		return fmt.Errorf("mysqlstore: migrate: %w", err)
	}
	return s.probeJobs(ctx)
}

func (s *Store) tryMigrate(ctx context.Context, lock string, target int64) (done bool, err error) {
	conn, err := s.db.Conn(ctx)
	if err != nil {
		return false, err
	}
	defer conn.Close()
	var granted sql.NullBool
	if err = (inline{conn}).QueryRowContext(ctx, "SELECT GET_LOCK(?, 0)", lock).Scan(&granted); err == nil && !granted.Bool {
		return false, nil
	}
	defer func() {
		if _, err := (inline{conn}).ExecContext(ctx, "DO RELEASE_LOCK(?)", lock); err != nil {
			sqlstore.Destroy(conn)
		}
	}()
	if err != nil {
		return false, err
	}
	return true, s.migrator().Migrate(ctx, target)
}
