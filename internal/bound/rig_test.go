package bound_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"net/http"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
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

// handle is a pool or a transaction of either API. Its SQL has ? for an argument, and it puts results into words.
type handle interface {
	exec(ctx context.Context, query string, args ...any) (string, error)
	query(ctx context.Context, query string, args ...any) (cursor, error)
	begin(ctx context.Context, options sql.TxOptions) (handle, error)
	end(ctx context.Context, commit bool) error
}

// cursor returns a line about the columns, and then one for each row. It closes itself after "" or an error.
type cursor func() (string, error)

var marks = regexp.MustCompile(`\?`)

func numbered(query string) string {
	n := 0
	return marks.ReplaceAllStringFunc(query, func(string) string { n++; return fmt.Sprint("$", n) })
}

type sqlHandle struct {
	on interface {
		ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
		QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
		PrepareContext(ctx context.Context, query string) (*sql.Stmt, error)
	}
	postgres bool
}

func (h sqlHandle) text(query string) string {
	if h.postgres {
		return numbered(query)
	}
	return query
}

func (h sqlHandle) exec(ctx context.Context, query string, args ...any) (string, error) {
	result, err := h.on.ExecContext(ctx, h.text(query), args...)
	return sqlResult(query, result, err)
}

func sqlResult(query string, result sql.Result, err error) (string, error) {
	if err != nil || strings.Contains(query, "SAVEPOINT") || strings.HasPrefix(query, "SELECT") {
		return "", err
	}
	words := fmt.Sprint(result.RowsAffected())
	if strings.HasPrefix(query, "INSERT INTO entries") { // After other statements, SQLite gives the connection's last one.
		words += fmt.Sprint(result.LastInsertId())
	}
	return words, nil
}

func (h sqlHandle) query(ctx context.Context, query string, args ...any) (cursor, error) {
	return sqlCursor(h.on.QueryContext(ctx, h.text(query), args...)) //nolint:rowserrcheck // The cursor checks.
}

func sqlCursor(rows *sql.Rows, err error) (cursor, error) {
	if err != nil {
		return nil, err
	}
	var row []any
	return func() (words string, err error) {
		if row == nil {
			columns, err := rows.ColumnTypes()
			for _, c := range columns {
				words += fmt.Sprintln(c.Name(), c.DatabaseTypeName(), c.ScanType(), fmt.Sprint(c.Length()), fmt.Sprint(c.Nullable()), fmt.Sprint(c.DecimalSize()))
				row = append(row, new(any))
			}
			return words, err
		}
		if !rows.Next() {
			return "", rows.Err()
		}
		err = rows.Scan(row...)
		for _, value := range row {
			if p, ok := value.(*any); ok {
				words += fmt.Sprintf("%T %#[1]v, ", *p)
			}
		}
		return words, err
	}, nil
}

func (h sqlHandle) begin(ctx context.Context, options sql.TxOptions) (handle, error) {
	tx, err := dbOf(h).BeginTx(ctx, &options)
	return sqlHandle{tx, h.postgres}, err
}

// dbOf returns nil for a handle that is not a *sql.DB.
func dbOf(h handle) *sql.DB {
	s, _ := h.(sqlHandle)
	db, _ := s.on.(*sql.DB)
	return db
}

func (h sqlHandle) end(_ context.Context, commit bool) error {
	tx, _ := h.on.(*sql.Tx)
	if commit {
		return tx.Commit()
	}
	return tx.Rollback()
}

// pgxHandle's interface is sqlc's DBTX, and go-transaction-manager's Tr.
type pgxHandle struct {
	on interface {
		Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error)
		Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
		QueryRow(ctx context.Context, sql string, args ...any) pgx.Row
		SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults
		CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, rows pgx.CopyFromSource) (int64, error)
		Begin(ctx context.Context) (pgx.Tx, error)
	}
}

func (h pgxHandle) exec(ctx context.Context, query string, args ...any) (string, error) {
	tag, err := h.on.Exec(ctx, numbered(query), args...)
	if err != nil {
		return "", err
	}
	return tag.String(), nil
}

func (h pgxHandle) query(ctx context.Context, query string, args ...any) (cursor, error) {
	rows, _ := h.on.Query(ctx, numbered(query), args...) //nolint:sqlclosecheck // The cursor does.
	described := false
	return func() (words string, err error) {
		if !described {
			described = true
			return "columns", nil
		}
		if !rows.Next() {
			return "", rows.Err()
		}
		for _, f := range rows.FieldDescriptions() {
			words += fmt.Sprintln(f.Name, f.DataTypeOID, f.TypeModifier, f.Format)
		}
		values, err := rows.Values()
		return fmt.Sprintf("%s%v %q", words, values, rows.RawValues()), err
	}, nil
}

func (h pgxHandle) begin(ctx context.Context, options sql.TxOptions) (handle, error) {
	pool, ok := h.on.(interface { // This is go-transaction-manager's Transactional.
		BeginTx(ctx context.Context, options pgx.TxOptions) (pgx.Tx, error)
	})
	if !ok {
		tx, err := h.on.Begin(ctx)
		return pgxHandle{tx}, err
	}
	var o pgx.TxOptions
	if options.Isolation != sql.LevelDefault {
		o.IsoLevel = pgx.TxIsoLevel(strings.ToLower(options.Isolation.String()))
	}
	if options.ReadOnly {
		o.AccessMode = pgx.ReadOnly
	}
	tx, err := pool.BeginTx(ctx, o)
	return pgxHandle{tx}, err
}

func (h pgxHandle) end(ctx context.Context, commit bool) error {
	tx, _ := h.on.(pgx.Tx)
	if commit {
		return tx.Commit(ctx)
	}
	return tx.Rollback(ctx)
}

// drain returns the rest of a cursor.
func drain(next cursor, err error) (all string, _ error) {
	for line := "-"; err == nil && line != ""; all += line + "\n" {
		line, err = next()
	}
	return all, err
}

// number returns the one value of a query.
func number(ctx context.Context, h handle, query string) (n int64, err error) {
	switch h := h.(type) {
	case pgxHandle:
		err = h.on.QueryRow(ctx, query).Scan(&n)
	case sqlHandle:
		rows, err := h.on.QueryContext(ctx, query)
		if err != nil {
			return 0, err
		}
		defer rows.Close()
		rows.Next()
		err = rows.Scan(&n)
		return n, errors.Join(err, rows.Err())
	}
	return n, err
}
