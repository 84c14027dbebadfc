package pgstore_test

import (
	"context"
	"crypto/rand"
	"database/sql"
	"net/url"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	_ "github.com/jackc/pgx/v5/stdlib"

	"github.com/onceward/onceward/idem/storetest"
	"github.com/onceward/onceward/internal/testrig/quick"
	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/migrations"
	"github.com/onceward/onceward/pgstore"
)

func TestMain(m *testing.M) { testdb.Main(m) }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func with(dsn, name, value string) string {
	u, _ := url.Parse(dsn)
	query := u.Query()
	query.Set(name, value)
	u.RawQuery = strings.ReplaceAll(query.Encode(), "+", "%20")
	return u.String()
}

func reroute(dsn string, via func(string) string) string {
	u, _ := url.Parse(dsn)
	u.Host = via(u.Host)
	return u.String()
}

func newPool(t *testing.T, dsn string, size int) *pgxpool.Pool {
	t.Helper()
	config, err := pgxpool.ParseConfig(dsn)
	must(t, err)
	config.MaxConns = int32(size)
	// The pool's ping of an idle connection would upset counts of round trips.
	config.ShouldPing = func(context.Context, pgxpool.ShouldPingParams) bool { return false }
	pool, err := pgxpool.NewWithConfig(context.Background(), config)
	must(t, err)
	t.Cleanup(pool.Close)
	return pool
}

func connect(dsn string) (*sql.DB, error) { return sql.Open("pgx", dsn) }

// database gives each case a schema, which is much cheaper than a database. The
// parameters are pairs of name and value.
func database(t *testing.T, parameters ...string) storetest.Database {
	t.Helper()
	shared := sync.OnceValues(func() (string, *pgxpool.Pool) {
		dsn := testdb.Postgres(t)
		return dsn, newPool(t, dsn, 2)
	})
	return storetest.Database{
		Create: func(t *testing.T) string {
			dsn, admin := shared()
			schema := "s" + strings.ToLower(rand.Text())
			must(t, exec(t.Context(), admin, "CREATE SCHEMA "+schema))
			for i := 0; i < len(parameters); i += 2 {
				dsn = with(dsn, parameters[i], parameters[i+1])
			}
			return with(dsn, "search_path", schema)
		},
		Connect: connect, Reroute: reroute, Dialect: "postgres", Files: migrations.Postgres(), SweepRows: 2500,
		Doom: func(_ context.Context, _ *sql.DB, exec func(string) error) error {
			return exec("DO $$ BEGIN RAISE deadlock_detected; END $$")
		},
	}
}

func pgxEngine(db storetest.Database, options ...pgstore.Option) storetest.Engine[pgx.Tx] {
	return storetest.Engine[pgx.Tx]{
		Database: db,
		Open: func(t *testing.T, dsn string, size int) storetest.Store[pgx.Tx] {
			return pgstore.New(newPool(t, dsn, size), options...)
		},
		Exec: func(ctx context.Context, tx pgx.Tx, statement string) error {
			_, err := tx.Exec(ctx, statement)
			return err
		},
		QueryInt: func(ctx context.Context, tx pgx.Tx, query string) (n int64, err error) {
			err = tx.QueryRow(ctx, query).Scan(&n)
			return n, err
		},
		Commit:   func(ctx context.Context, tx pgx.Tx) error { return tx.Commit(ctx) },
		Rollback: func(ctx context.Context, tx pgx.Tx) error { return tx.Rollback(ctx) },
	}
}

func sqlEngine(db storetest.Database, options ...pgstore.Option) storetest.Engine[*sql.Tx] {
	return storetest.SQLEngine(db, func(pool *sql.DB) storetest.Store[*sql.Tx] { return pgstore.NewSQL(pool, options...) })
}

const (
	mode      = "default_query_exec_mode"
	isolation = "default_transaction_isolation"
)

// settings lists the ways to run the store. Each runs every topic of the conformance suite, but under -short
// only those in its column. A further driver needs those that depend on the driver, and a further
// setting of the server needs fewer still, as the rest are policy over statements that the first sends too.
var settings = []struct {
	name  string
	short []string
	run   func(t *testing.T, topics []string)
}{
	{"pgx", quick.MostTopics, conformOnPgx},
	{"database-sql", quick.DriverTopics, conformOnDatabaseSQL},
	{"another driver", quick.DriverTopics, conformOnAnotherDriver},
	{"serializable with the simple protocol", quick.ServerTopics, conformAtSerializable},
	{"repeatable read in another schema with describe_exec", quick.ServerTopics, conformInAnotherSchema},
	{"database-sql at serializable", nil, conformOnDatabaseSQLAtSerializable},
	{"cached descriptions", nil, conformWithCachedDescriptions},
	{"PgBouncer with exec", nil, conformThroughPgBouncer},
}

func TestConformance(t *testing.T) {
	t.Parallel()
	for _, setting := range settings {
		t.Run(setting.name, func(t *testing.T) {
			t.Parallel()
			setting.run(t, quick.Topics(t, setting.short))
		})
	}
}

func conform[Tx any](t *testing.T, engine storetest.Engine[Tx], topics []string) {
	engine.Topics = topics
	storetest.Run(t, engine)
}

func conformOnPgx(t *testing.T, topics []string) {
	db := database(t)
	db.SweepRows = quick.Or(db.SweepRows, 0)
	conform(t, pgxEngine(db), topics)
}

func conformWithCachedDescriptions(t *testing.T, topics []string) {
	conform(t, pgxEngine(database(t, mode, "cache_describe")), topics)
}

func conformAtSerializable(t *testing.T, topics []string) {
	conform(t, pgxEngine(database(t, mode, "simple_protocol", isolation, "serializable", "timezone", "Asia/Kathmandu")), topics)
}

func conformInAnotherSchema(t *testing.T, topics []string) {
	db := database(t, mode, "describe_exec")
	// Only the suite's own handle has the store's schema in its search path.
	schemas := func(dsn string) (own, store string) {
		u, _ := url.Parse(dsn)
		own = u.Query().Get("search_path")
		return own, "Keys of " + own
	}
	db.Connect = func(dsn string) (*sql.DB, error) {
		own, store := schemas(dsn)
		return connect(with(dsn, "search_path", own+`,"`+store+`"`))
	}
	engine := pgxEngine(db)
	engine.Open = func(t *testing.T, dsn string, size int) storetest.Store[pgx.Tx] {
		_, store := schemas(dsn)
		return pgstore.New(newPool(t, dsn, size), pgstore.WithSchema(store), pgstore.WithIsolation(sql.LevelRepeatableRead))
	}
	conform(t, engine, topics)
}

func conformThroughPgBouncer(t *testing.T, topics []string) {
	db := database(t)
	db.Create = func(t *testing.T) string { return with(testdb.PgBouncer(t, testdb.Postgres(t)), mode, "exec") }
	conform(t, pgxEngine(db), topics)
}

func conformOnDatabaseSQL(t *testing.T, topics []string) { conform(t, sqlEngine(database(t)), topics) }

func conformOnDatabaseSQLAtSerializable(t *testing.T, topics []string) {
	conform(t, sqlEngine(database(t), pgstore.WithIsolation(sql.LevelSerializable)), topics)
}

func conformOnAnotherDriver(t *testing.T, topics []string) {
	db := database(t)
	db.Connect = connectWrapped
	conform(t, sqlEngine(db), topics)
}
