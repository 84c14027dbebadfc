package sqlitestore_test

import (
	"context"
	"database/sql"
	"path/filepath"
	"sync/atomic"
	"testing"

	_ "modernc.org/sqlite"

	"github.com/onceward/onceward/idem/storetest"
	"github.com/onceward/onceward/internal/testrig/quick"
	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/migrations"
	"github.com/onceward/onceward/sqlitestore"
)

func TestMain(m *testing.M) { testdb.Main(m) }

// engine returns the suite's engine for files that are opened with the parameters.
func engine(parameters string, newStore func(*sql.DB) storetest.Store[*sql.Tx]) storetest.Engine[*sql.Tx] {
	db := storetest.Database{
		Create:  func(t *testing.T) string { return filepath.Join(t.TempDir(), "test.db") + parameters },
		Connect: func(dsn string) (*sql.DB, error) { return sql.Open("sqlite", dsn) },
		Dialect: "sqlite3", Files: migrations.SQLite(), SweepRows: 2500,
		Doom: func(_ context.Context, _ *sql.DB, exec func(string) error) error {
			return exec("INSERT OR ROLLBACK INTO locks VALUES (1, 0)")
		},
	}
	engine := storetest.SQLEngine(db, newStore)
	// The suite's own handle needs a busy timeout. The stores must do without.
	engine.Connect = func(dsn string) (*sql.DB, error) { return db.Connect(dsn + "&_pragma=busy_timeout(60000)") }
	return engine
}

func whole(db *sql.DB) storetest.Store[*sql.Tx] { return sqlitestore.New(db) }

// withoutOptions is a store that has only what the contract requires, as one from a third party may.
func withoutOptions(db *sql.DB) storetest.Store[*sql.Tx] {
	return struct{ storetest.Store[*sql.Tx] }{whole(db)}
}

const (
	rollbackJournal = "?_pragma=synchronous(off)"
	writeAheadLog   = "?_pragma=synchronous(off)&_pragma=busy_timeout(60000)&_pragma=journal_mode(wal)"
)

// settings lists the ways to run the store. Each runs every topic of the conformance suite, but under -short only those in its column.
var settings = []struct {
	name       string
	short      []string
	parameters string
	newStore   func(*sql.DB) storetest.Store[*sql.Tx]
	// largeSweep makes the sweep's backlog the suite's default, but under -short.
	largeSweep bool
}{
	{"write-ahead log", quick.MostTopics, writeAheadLog, whole, true},
	{"rollback journal", quick.DriverTopics, rollbackJournal, whole, false},
	{"no optional interface", nil, writeAheadLog, withoutOptions, false},
}

func TestConformance(t *testing.T) {
	t.Parallel()
	for _, setting := range settings {
		t.Run(setting.name, func(t *testing.T) {
			t.Parallel()
			e := engine(setting.parameters, setting.newStore)
			e.Topics = quick.Topics(t, setting.short)
			if setting.largeSweep {
				e.SweepRows = quick.Or(e.SweepRows, 0)
			}
			storetest.Run(t, e)
		})
	}
}

func TestACaseIsSkippedIfAndOnlyIfTheStoreLacksItsInterface(t *testing.T) {
	t.Parallel()
	skipped := func(name string, newStore func(*sql.DB) storetest.Store[*sql.Tx]) int64 {
		var count atomic.Int64
		e := engine(writeAheadLog, newStore)
		e.Topics = []string{"undos"}
		create := e.Create
		e.Create = func(t *testing.T) string {
			t.Cleanup(func() {
				if t.Skipped() {
					count.Add(1)
				}
			})
			return create(t)
		}
		t.Run(name, func(t *testing.T) { storetest.Run(t, e) })
		return count.Load()
	}
	if n := skipped("with a queue", whole); n != 0 {
		t.Errorf("%d cases were skipped for a store that has a queue", n)
	}
	if skipped("without", withoutOptions) == 0 {
		t.Error("the cases passed in silence for a store that has no queue")
	}
}
