package bound_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"net/http"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
	_ "modernc.org/sqlite"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/internal/bound"
	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/internal/testrig/testhttp"
	"github.com/onceward/onceward/mysqlstore"
	"github.com/onceward/onceward/pgstore"
	"github.com/onceward/onceward/sqlitestore"
)

func TestMain(m *testing.M) { testdb.Main(m) }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// app is a database with the tables of a small application, a plain pool, and a bound handle with its guard.
type app struct {
	dialect      bound.Dialect
	plain, bound handle
	wrap         func(http.Handler) http.Handler
	do           func(ctx context.Context, key string, f func(context.Context) error) error
	step         func(ctx context.Context, name string, f func(context.Context) error) error
	keys         atomic.Int64
	// interrupts says that the store can stop a statement and keep its connection.
	interrupts bool
}

// run calls f in a Do with a new key.
func (a *app) run(t testing.TB, f func(context.Context) error) error {
	return a.do(t.Context(), fmt.Sprint(a.keys.Add(1)), f)
}

var schemas = map[bound.Dialect][]string{
	bound.Postgres: {
		"CREATE TABLE accounts (id int PRIMARY KEY, balance bigint NOT NULL CHECK (balance >= 0), name varchar(20))",
		"CREATE TABLE entries (id serial PRIMARY KEY, account int REFERENCES accounts DEFERRABLE INITIALLY DEFERRED, note text)",
		"CREATE TABLE cards (account int REFERENCES accounts DEFERRABLE INITIALLY IMMEDIATE)",
		`CREATE TABLE kinds AS SELECT true AS b, 1::int2 AS s, 1.1::float4 AS f, 2.2::float8 AS d, '\x00ff'::bytea AS y, ''::bytea AS e,
			'2020-01-02'::date AS day, '2020-01-02 03:04:05.678'::timestamp(3) AS ts, 'infinity'::timestamptz AS tz, 'ab'::char(3) AS c,
			'{"a": 1}'::json AS j, '{"a": 1}'::jsonb AS jb, '5bd1d1a6-0c1e-4a0e-9d0b-3c1f6a1b2c3d'::uuid AS u, 7::oid AS o, NULL::text AS z,
			1.50::numeric(6,2) AS n, '{1,2}'::int[] AS a, '1 day'::interval AS i, '<a/>'::xml AS x, '10'::varbit(4) AS v, '03:04'::time AS t`,
		"CREATE FUNCTION pay(who int) RETURNS int LANGUAGE sql AS 'UPDATE accounts SET balance = balance + 1 WHERE id = who; SELECT 1'",
	},
	bound.MySQL: {
		"CREATE TABLE accounts (id int PRIMARY KEY, balance bigint NOT NULL CHECK (balance >= 0), name varchar(20))",
		"CREATE TABLE entries (id int AUTO_INCREMENT PRIMARY KEY, account int, note text, FOREIGN KEY (account) REFERENCES accounts (id))",
		"CREATE TABLE cards (account int, FOREIGN KEY (account) REFERENCES accounts (id))",
		"CREATE TABLE kinds (b bool, s bigint unsigned, f float, d double, y blob, e blob, day date, ts datetime(3), z text, n decimal(6,2))",
		"INSERT INTO kinds VALUES (true, 18446744073709551615, 1.5, 2.2, x'00ff', '', '2020-01-02', '2020-01-02 03:04:05.678', NULL, 1.5)",
		"CREATE FUNCTION pay(who int) RETURNS int DETERMINISTIC BEGIN UPDATE accounts SET balance = balance + 1 WHERE id = who; RETURN 1; END",
	},
	bound.SQLite: {
		"CREATE TABLE accounts (id integer PRIMARY KEY, balance bigint NOT NULL CHECK (balance >= 0), name varchar(20))",
		"CREATE TABLE entries (id integer PRIMARY KEY, account int REFERENCES accounts DEFERRABLE INITIALLY DEFERRED, note text)",
		"CREATE TABLE cards (account int REFERENCES accounts)",
		"CREATE TABLE kinds (b boolean, s int, f real, d double, y blob, e blob, day date, ts datetime, z text, n decimal(6,2))",
		"INSERT INTO kinds VALUES (true, 1, 1.5, 2.2, x'00ff', x'', '2020-01-02', '2020-01-02 03:04:05.678', NULL, 1.5)",
	},
}

type migrator[Tx any] interface {
	idem.Store[Tx]
	Migrate(ctx context.Context) error
}

func newApp[Tx any](t testing.TB, dialect bound.Dialect, store migrator[Tx], plain, front handle) *app {
	must(t, store.Migrate(t.Context()))
	for _, statement := range append(slices.Clip(schemas[dialect]), "INSERT INTO accounts VALUES (1, 100, 'one'), (2, 100, 'two')") {
		_, err := plain.exec(t.Context(), statement)
		must(t, err)
	}
	guard := testhttp.Guard(t, store, idem.Config{})
	return &app{
		dialect: dialect, plain: plain, bound: front, wrap: guard.Wrap, interrupts: dialect == bound.Postgres,
		do: func(ctx context.Context, key string, f func(context.Context) error) error {
			_, err := idem.Do(ctx, guard, "shop", key, 0, func(ctx context.Context, _ int) (int, error) { return 0, f(ctx) })
			return err
		},
		step: func(ctx context.Context, name string, f func(context.Context) error) error {
			_, err := idem.Step(ctx, guard, name, func(ctx context.Context, _ Tx) (int, error) { return 0, f(ctx) })
			return err
		},
	}
}

func closing(t testing.TB, db *sql.DB) *sql.DB {
	t.Cleanup(func() { must(t, db.Close()) })
	return db
}

func open(t testing.TB, name, dsn string) *sql.DB {
	db, err := sql.Open(name, dsn)
	must(t, err)
	db.SetMaxOpenConns(8)
	db.SetMaxIdleConns(8)
	return closing(t, db)
}

func openPool(t testing.TB, mode pgx.QueryExecMode) *pgxpool.Pool {
	config, err := pgxpool.ParseConfig(testdb.Postgres(t))
	must(t, err)
	config.MaxConns, config.ConnConfig.DefaultQueryExecMode = 8, mode
	pool, err := pgxpool.NewWithConfig(t.Context(), config)
	must(t, err)
	t.Cleanup(pool.Close)
	return pool
}

// wrapped hides that a driver is pgx's, as tracing wrappers do.
type wrapped struct{ driver.Connector }

type wrappedConn struct{ fullConn }

type fullConn interface {
	driver.Conn
	driver.ConnBeginTx
	driver.ConnPrepareContext
	driver.ExecerContext
	driver.QueryerContext
	driver.NamedValueChecker
	driver.SessionResetter
}

func (w wrapped) Connect(ctx context.Context) (driver.Conn, error) {
	conn, err := w.Connector.Connect(ctx)
	full, _ := conn.(fullConn)
	return wrappedConn{full}, err
}

func onPgx(mode pgx.QueryExecMode) func(testing.TB) *app {
	return func(t testing.TB) *app {
		pool := openPool(t, mode)
		store := pgstore.New(pool)
		return newApp(t, bound.Postgres, store, pgxHandle{pool}, pgxHandle{store.BoundPool()})
	}
}

func onPostgres(t testing.TB, db *sql.DB) *app {
	store := pgstore.NewSQL(db)
	return newApp(t, bound.Postgres, store, sqlHandle{db, true}, sqlHandle{closing(t, store.BoundDB()), true})
}

func onMySQL(t testing.TB, db *sql.DB, options ...mysqlstore.Option) *app {
	store := mysqlstore.New(db, options...)
	return newApp(t, bound.MySQL, store, sqlHandle{db, false}, sqlHandle{closing(t, store.BoundDB()), false})
}

var targets = map[string]func(testing.TB) *app{
	"pgx-pool":        onPgx(pgx.QueryExecModeCacheStatement),
	"pgx-pool-simple": onPgx(pgx.QueryExecModeSimpleProtocol),
	"pgx-db": func(t testing.TB) *app {
		pool := openPool(t, pgx.QueryExecModeCacheStatement)
		store := pgstore.New(pool)
		return newApp(t, bound.Postgres, store, sqlHandle{closing(t, stdlib.OpenDBFromPool(pool)), true}, sqlHandle{closing(t, store.BoundDB()), true})
	},
	"postgres": func(t testing.TB) *app { return onPostgres(t, open(t, "pgx", testdb.Postgres(t))) },
	"postgres-none-deferrable": func(t testing.TB) *app {
		a := onPostgres(t, open(t, "pgx", testdb.Postgres(t)))
		_, err := a.plain.exec(t.Context(), `ALTER TABLE entries ALTER CONSTRAINT entries_account_fkey NOT DEFERRABLE;
			ALTER TABLE cards ALTER CONSTRAINT cards_account_fkey NOT DEFERRABLE`)
		must(t, err)
		return a
	},
	"postgres-wrapped": func(t testing.TB) *app {
		config, err := pgx.ParseConfig(testdb.Postgres(t))
		must(t, err)
		db := closing(t, sql.OpenDB(wrapped{stdlib.GetConnector(*config)}))
		db.SetMaxOpenConns(8)
		db.SetMaxIdleConns(8)
		a := onPostgres(t, db)
		a.interrupts = false
		return a
	},
	"mysql": func(t testing.TB) *app {
		return onMySQL(t, open(t, "mysql", testdb.MySQL(t)), mysqlstore.WithIsolation(sql.LevelReadCommitted))
	},
	"mysql-connector": func(t testing.TB) *app {
		config, err := mysql.ParseDSN(testdb.MySQL(t) + "?interpolateParams=true&multiStatements=true&parseTime=true")
		must(t, err)
		connector, err := mysqlstore.NewConnector(config)
		must(t, err)
		return onMySQL(t, closing(t, sql.OpenDB(connector)), mysqlstore.WithIsolation(sql.LevelReadCommitted))
	},
	"sqlite": func(t testing.TB) *app {
		db := open(t, "sqlite", filepath.Join(t.TempDir(), "shop.db")+
			"?_pragma=busy_timeout(60000)&_pragma=journal_mode(wal)&_pragma=foreign_keys(1)&_pragma=synchronous(0)&_txlock=immediate")
		store := sqlitestore.New(db)
		return newApp(t, bound.SQLite, store, sqlHandle{db, false}, sqlHandle{closing(t, store.BoundDB()), false})
	},
}
