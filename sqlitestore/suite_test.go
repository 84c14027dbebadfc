package sqlitestore_test

import (
	"context"
	"database/sql"
	"path/filepath"
	"testing"

	_ "modernc.org/sqlite"

	"github.com/onceward/onceward/idem/storetest"
	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/migrations"
	"github.com/onceward/onceward/sqlitestore"
)

func TestMain(m *testing.M) { testdb.Main(m) }

func conform(t *testing.T, parameters string, sweepRows int) {
	t.Helper()
	db := storetest.Database{
		Create:  func(t *testing.T) string { return filepath.Join(t.TempDir(), "test.db") + parameters },
		Connect: func(dsn string) (*sql.DB, error) { return sql.Open("sqlite", dsn) },
		Dialect: "sqlite3", Files: migrations.SQLite(), SweepRows: sweepRows,
		Doom: func(_ context.Context, _ *sql.DB, exec func(string) error) error {
			return exec("INSERT OR ROLLBACK INTO locks VALUES (1, 0)")
		},
	}
	engine := storetest.SQLEngine(db, func(db *sql.DB) storetest.Store[*sql.Tx] { return sqlitestore.New(db) })
	// The suite's own handle needs a busy timeout. The stores must do without.
	engine.Connect = func(dsn string) (*sql.DB, error) { return db.Connect(dsn + "&_pragma=busy_timeout(60000)") }
	storetest.Run(t, engine)
}

func TestConformance(t *testing.T) {
	t.Parallel()
	conform(t, "?_pragma=synchronous(off)", 2500)
}

func TestConformanceInWALMode(t *testing.T) {
	t.Parallel()
	conform(t, "?_pragma=synchronous(off)&_pragma=busy_timeout(60000)&_pragma=journal_mode(wal)", 0)
}
