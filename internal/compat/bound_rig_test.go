package compat_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"net/http"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	_ "github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5/stdlib"
	_ "modernc.org/sqlite"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/internal/compat/shopdb"
	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/mysqlstore"
	"github.com/onceward/onceward/pgstore"
	"github.com/onceward/onceward/sqlitestore"
)

// database has a table of orders, and a store's bound handle.
type database struct {
	driver       string
	plain, bound *sql.DB
	// wrap makes a new guard.
	wrap func(*testing.T, idem.Config, http.Handler) http.Handler
	// sqlStore is nil on a pgx pool.
	sqlStore idem.Store[*sql.Tx]
}

type boundStore[Tx any] interface {
	idem.Store[Tx]
	Migrate(ctx context.Context) error
	BoundDB() *sql.DB
}

func newDatabase[Tx any](t *testing.T, name string, plain *sql.DB, store boundStore[Tx]) *database {
	check(t, store.Migrate(t.Context()))
	db := store.BoundDB()
	t.Cleanup(func() { check(t, db.Close()) })
	d := &database{driver: name, plain: plain, bound: db, wrap: func(t *testing.T, config idem.Config, h http.Handler) http.Handler {
		return newGuard(t, store, config).Wrap(h)
	}}
	d.sqlStore, _ = store.(idem.Store[*sql.Tx])
	return d
}

func openOrders(t *testing.T, name, dsn, schema string) *sql.DB {
	db, err := sql.Open(name, dsn)
	check(t, err)
	t.Cleanup(func() { check(t, db.Close()) })
	db.SetMaxOpenConns(8)
	db.SetMaxIdleConns(8)
	_, err = db.ExecContext(t.Context(), schema)
	check(t, err)
	return db
}

func (s *shop) database(t *testing.T) *database {
	plain := stdlib.OpenDBFromPool(s.pool)
	t.Cleanup(func() { check(t, plain.Close()) })
	return newDatabase(t, "pgx", plain, s.store)
}

// traced hides that a driver is pgx's, as tracing wrappers do.
type traced struct{}

type fullConn interface {
	driver.Conn
	driver.ConnBeginTx
	driver.ConnPrepareContext
	driver.ExecerContext
	driver.QueryerContext
	driver.NamedValueChecker
	driver.SessionResetter
}

func (traced) Open(dsn string) (driver.Conn, error) {
	conn, err := stdlib.GetDefaultDriver().Open(dsn)
	full, _ := conn.(fullConn)
	return struct{ fullConn }{full}, err
}

func init() { sql.Register("traced", traced{}) }

var databases = map[string]func(*testing.T) *database{
	"pgx": func(t *testing.T) *database { return newShop(t).database(t) },
	"postgres": func(t *testing.T) *database {
		db := openOrders(t, "pgx", testdb.Postgres(t), shopdb.Schema)
		return newDatabase(t, "pgx", db, pgstore.NewSQL(db))
	},
	"postgres-wrapped": func(t *testing.T) *database {
		db := openOrders(t, "traced", testdb.Postgres(t), shopdb.Schema)
		return newDatabase(t, "pgx", db, pgstore.NewSQL(db))
	},
	"mysql": func(t *testing.T) *database {
		db := openOrders(t, "mysql", testdb.MySQL(t), "CREATE TABLE orders (id bigint AUTO_INCREMENT PRIMARY KEY, item text NOT NULL)")
		store := mysqlstore.New(db, mysqlstore.WithIsolation(sql.LevelReadCommitted))
		return newDatabase(t, "mysql", db, store)
	},
	"sqlite": func(t *testing.T) *database {
		dsn := filepath.Join(t.TempDir(), "shop.db") + "?_pragma=busy_timeout(60000)&_pragma=journal_mode(wal)&_txlock=immediate"
		db := openOrders(t, "sqlite", dsn, "CREATE TABLE orders (id integer PRIMARY KEY, item text NOT NULL)")
		return newDatabase(t, "sqlite", db, sqlitestore.New(db))
	},
}

func eachDatabase(t *testing.T, test func(*testing.T, *database), names ...string) {
	t.Parallel()
	for _, name := range names {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, databases[name](t))
		})
	}
}

func (d *database) wantOrders(t *testing.T, item string, want int64) {
	t.Helper()
	query := "SELECT count(*) FROM orders WHERE item = ?"
	if d.driver == "pgx" {
		query = "SELECT count(*) FROM orders WHERE item = $1"
	}
	var got int64
	check(t, d.plain.QueryRowContext(t.Context(), query, item).Scan(&got))
	equal(t, "committed orders of "+item, got, want)
}

// journal is a guard's observer, and keeps what would be logged with a cause.
type journal struct {
	mu     sync.Mutex
	events []observe.Event
}

func (j *journal) config() idem.Config {
	return idem.Config{Observer: func(_ context.Context, e observe.Event) {
		j.mu.Lock()
		defer j.mu.Unlock()
		if e.Err != nil {
			j.events = append(j.events, e)
		}
	}}
}

func (j *journal) count(kind observe.Kind, text string) (n int) {
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, e := range j.events {
		if e.Kind == kind && strings.Contains(e.Err.Error(), text) {
			n++
		}
	}
	return n
}
