package main

import (
	"context"
	"database/sql"
	"fmt"
	"io/fs"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/pressly/goose/v3"
	"github.com/pressly/goose/v3/database"

	"github.com/onceward/onceward/internal/dburl"
	"github.com/onceward/onceward/migrations"
)

// An application registers its Go migrations for the whole process, as this does.
func init() {
	goose.AddNamedMigrationContext("00003_grant_bonus.go", func(ctx context.Context, tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, "INSERT INTO bonuses VALUES (100)")
		return err
	}, nil)
}

var gooseDialects = map[dburl.Engine]goose.Dialect{
	dburl.Postgres: goose.DialectPostgres,
	dburl.MySQL:    goose.DialectMySQL,
	dburl.SQLite:   goose.DialectSQLite3,
}

// applicationGoose returns the provider of an application that has applied three migrations of its own.
// Its folder also has the given files, which are pending.
func (r *rig) applicationGoose(pending ...string) *goose.Provider {
	r.Helper()
	folder := fstest.MapFS{
		"00001_bonuses.sql": {Data: []byte("-- +goose Up\nCREATE TABLE bonuses (amount INTEGER);\n")},
		"00002_orders.sql":  {Data: []byte("-- +goose Up\nCREATE TABLE orders (id INTEGER);\n")},
	}
	for i, text := range pending {
		folder[fmt.Sprintf("%05d_onceward.sql", 4+i)] = &fstest.MapFile{Data: []byte(text)}
	}
	provider, err := goose.NewProvider(gooseDialects[r.db.Engine], r.db.DB, folder)
	r.check(err)
	_, err = provider.UpTo(r.Context(), 3)
	r.check(err)
	return provider
}

// migrateWithGoose is the recipe of docs/running.md.
func migrateWithGoose(ctx context.Context, db *sql.DB, dialect goose.Dialect, files fs.FS) error {
	versions, err := database.NewStore(dialect, migrations.Table)
	if err != nil {
		return err
	}
	provider, err := goose.NewProvider("", db, files, goose.WithStore(versions), goose.WithDisableGlobalRegistry(true))
	if err != nil {
		return err
	}
	_, err = provider.Up(ctx)
	return err
}

func TestTheManualsGooseProviderLeavesTheApplicationsMigrationsAlone(t *testing.T) {
	files := map[dburl.Engine]fs.FS{
		dburl.Postgres: migrations.Postgres(),
		dburl.MySQL:    migrations.MySQL(),
		dburl.SQLite:   migrations.SQLite(),
	}
	onEachEngine(t, func(r *rig) {
		if r.db.Engine == dburl.MySQL {
			// goose reads the times in its version table.
			r = newRig(r.T, r.urlWith("parseTime=true"))
		}
		r.applicationGoose()
		migrate := func() {
			r.Helper()
			r.check(migrateWithGoose(r.Context(), r.db.DB, gooseDialects[r.db.Engine], files[r.db.Engine]))
		}
		migrate()
		r.check(r.db.Store.Check(r.Context()))
		r.wantRecorded("[0 1 2]")

		// The provider and Migrate can take turns.
		r.expect(exitOK, "up to date", "migrate", "up")
		r.expect(exitOK, "version 1 of 2", "migrate", "down", "-yes")
		migrate()
		r.expect(exitOK, "up to date", "migrate", "status")

		var bonuses int
		r.check(r.db.QueryRow("SELECT count(*) FROM bonuses").Scan(&bonuses))
		if bonuses != 1 {
			r.Errorf("the application's Go migration ran %d times", bonuses)
		}
	})
}

func TestPrintedSQLAppliesInAnApplicationsGooseFolder(t *testing.T) {
	onEachEngine(t, func(r *rig) {
		up := r.expect(exitOK, "", "migrate", "sql")
		down := r.expect(exitOK, "", "migrate", "sql", "-down")
		provider := r.applicationGoose(up + down)

		_, err := provider.Up(r.Context())
		r.check(err)
		r.check(r.db.Store.Check(r.Context()))
		r.expect(exitOK, "up to date", "migrate", "status")

		_, err = provider.Down(r.Context())
		r.check(err)
		r.expect(exitOK, "version 0 of", "migrate", "status")

		_, err = provider.Up(r.Context())
		r.check(err)
		r.put("ada", "k", finished)
		r.expect(exitOK, "up to date", "migrate", "up")
		r.wantRecorded("[0 1 2]")
		r.expect(exitOK, "finished", "keys", "show", "ada", "k")
	})
}

func TestPrintedSQLUpgradesInAnApplicationsGooseFolder(t *testing.T) {
	onEachEngine(t, func(r *rig) {
		r.check(r.db.Store.MigrateTo(r.Context(), 1))
		provider := r.applicationGoose(r.expect(exitOK, "", "migrate", "sql", "-after", "1"))
		_, err := provider.Up(r.Context())
		r.check(err)
		r.expect(exitOK, "up to date", "migrate", "status")

		// A script may take an empty output to mean that no migration is due.
		if rest := r.expect(exitOK, "", "migrate", "sql", "-after", "2"); rest != "" {
			r.Errorf("with no migration left, it printed %q", rest)
		}
	})
}

// MySQL is left out, as it commits each change to the schema at once.
func TestPrintedSQLStaysInsideGoosesTransaction(t *testing.T) {
	t.Parallel()
	for _, engine := range []string{"postgres", "sqlite"} {
		r := newRig(t, engines[engine](t))
		provider := r.applicationGoose(r.expect(exitOK, "", "migrate", "sql") + "SELECT * FROM nowhere;\n")
		if _, err := provider.Up(t.Context()); err == nil || !strings.Contains(err.Error(), "nowhere") {
			t.Fatalf("%s: got %v, want the last statement to fail", engine, err)
		}
		r.expect(exitOK, "version 0 of", "migrate", "status")
	}
}
