package pgstore_test

import (
	"context"
	"database/sql"
	"net/http"
	"os"
	"strconv"
	"testing"
	"time"

	_ "github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/pressly/goose/v3"
	goosedb "github.com/pressly/goose/v3/database"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/internal/testrig/testhttp"
	"github.com/onceward/onceward/janitor"
	"github.com/onceward/onceward/migrations"
	"github.com/onceward/onceward/pgstore"
)

func TestAWrongSetUpIsNamed(t *testing.T) {
	t.Parallel()
	dsn := testdb.Postgres(t)
	pool := shop(t, dsn)
	mysql, err := sql.Open("mysql", testdb.MySQL(t))
	must(t, err)
	defer mysql.Close()

	for words, store := range map[string]interface {
		Check(ctx context.Context) error
		Migrate(ctx context.Context) error
	}{
		"not PostgreSQL":    pgstore.NewSQL(mysql),
		"read-only":         pgstore.New(newPool(t, with(dsn, "default_transaction_read_only", "on"), 2)),
		"allow at least 2":  pgstore.New(newPool(t, dsn, 1)),
		"allows 1":          pgstore.NewSQL(openDB(t, dsn, 1)),
		"the pool is nil":   pgstore.New(nil),
		"*sql.DB is nil":    pgstore.NewSQL(nil),
		`WithSchema("a\"")`: pgstore.New(pool, pgstore.WithSchema(`a"`)),
		"WithIsolation":     pgstore.New(pool, pgstore.WithIsolation(sql.LevelReadUncommitted)),
	} {
		testhttp.WantError(t, store.Check(t.Context()), words)
		testhttp.WantError(t, store.Migrate(t.Context()), words)
	}

	must(t, exec(t.Context(), pool, "ALTER TABLE idempotency_keys SET UNLOGGED"))
	store := pgstore.New(pool)
	testhttp.WantError(t, store.Check(t.Context()), "unlogged")
	testhttp.Want(t, testhttp.Post(testhttp.InTx(testhttp.Guard(t, store, idem.Config{}), order), "a"), http.StatusServiceUnavailable, false)
	wantOrders(t, pool, 0)
}

func TestPlainGooseAndMigrateShareAHistory(t *testing.T) {
	t.Parallel()
	db := openDB(t, testdb.Postgres(t), 4)
	versions, err := goosedb.NewStore(goose.DialectPostgres, migrations.Table)
	must(t, err)
	plain, err := goose.NewProvider("", db, os.DirFS("../migrations/postgres"), goose.WithStore(versions))
	must(t, err)
	_, err = plain.Up(t.Context())
	must(t, err)
	store := pgstore.NewSQL(db)
	must(t, store.Check(t.Context()))
	must(t, store.Migrate(t.Context()))
	_, err = plain.DownTo(t.Context(), 0)
	must(t, err)
	testhttp.WantError(t, store.Check(t.Context()), "Migrate")
}

func TestBothStoresShareRowsAndLocks(t *testing.T) {
	t.Parallel()
	for name, options := range map[string][]pgstore.Option{"in the search path": nil, "in a schema": {pgstore.WithSchema("Once ward")}} {
		t.Run(name, func(t *testing.T) {
			dsn := testdb.Postgres(t)
			pool := shop(t, dsn, options...)
			native := testhttp.Guard(t, pgstore.New(pool, options...), idem.Config{})
			std := testhttp.Guard(t, pgstore.NewSQL(openDB(t, dsn, 4), options...), idem.Config{})
			viaPgx, viaSQL := testhttp.InTx(native, order), testhttp.InTx(std, orderSQL)

			testhttp.Want(t, testhttp.Post(testhttp.InTx(native, func(ctx context.Context, tx pgx.Tx) error {
				testhttp.Want(t, testhttp.Post(viaSQL, "a"), http.StatusConflict, false)
				return order(ctx, tx)
			}), "a"), http.StatusCreated, false)
			testhttp.Want(t, testhttp.Post(testhttp.InTx(std, func(ctx context.Context, tx *sql.Tx) error {
				testhttp.Want(t, testhttp.Post(viaPgx, "b"), http.StatusConflict, false)
				return orderSQL(ctx, tx)
			}), "b"), http.StatusCreated, false)

			testhttp.Want(t, testhttp.Post(viaSQL, "a"), http.StatusCreated, true)
			testhttp.Want(t, testhttp.Post(viaPgx, "b"), http.StatusCreated, true)
			wantOrders(t, pool, 2)
		})
	}
}

func TestSchemasShareNoKeys(t *testing.T) {
	t.Parallel()
	pool := shop(t, testdb.Postgres(t))
	tenant := pgstore.New(pool, pgstore.WithSchema("tenant"))
	must(t, tenant.Migrate(t.Context()))
	other := testhttp.InTx(testhttp.Guard(t, tenant, idem.Config{}), order)
	testhttp.Want(t, testhttp.Post(testhttp.InTx(testhttp.Guard(t, pgstore.New(pool), idem.Config{}), func(ctx context.Context, tx pgx.Tx) error {
		testhttp.Want(t, testhttp.Post(other, "a"), http.StatusCreated, false)
		return order(ctx, tx)
	}), "a"), http.StatusCreated, false)
	wantOrders(t, pool, 2)
}

func TestAStoppedDatabaseGives503AndLosesNothing(t *testing.T) {
	t.Parallel()
	server := testdb.StartPostgres(t, testdb.Options{})
	dsn := server.Database()
	pool, runs := shop(t, dsn), 0
	guard := testhttp.Guard(t, pgstore.New(pool), idem.Config{})
	h := guard.Wrap(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { runs++ }))
	testhttp.Want(t, testhttp.Post(h, "a"), http.StatusOK, false)

	server.Stop()
	for _, key := range []string{"a", "b"} {
		w := testhttp.Post(h, key)
		if testhttp.Want(t, w, http.StatusServiceUnavailable, false); w.Header().Get("Retry-After") == "" {
			t.Error("no Retry-After")
		}
	}
	server.Start()
	pool.Reset()
	if testhttp.Want(t, testhttp.Post(h, "a"), http.StatusOK, true); runs != 1 {
		t.Errorf("the handler ran %d times", runs)
	}
}

func TestASweepOfAPartitionedTableSparesLiveKeys(t *testing.T) {
	t.Parallel()
	pool := shop(t, testdb.Postgres(t))
	must(t, exec(t.Context(), pool, `ALTER TABLE idempotency_keys RENAME TO plain;
		CREATE TABLE idempotency_keys (LIKE plain INCLUDING ALL) PARTITION BY HASH (scope, key);
		CREATE TABLE even PARTITION OF idempotency_keys FOR VALUES WITH (MODULUS 2, REMAINDER 0);
		CREATE TABLE odd PARTITION OF idempotency_keys FOR VALUES WITH (MODULUS 2, REMAINDER 1)`))
	store := pgstore.New(pool)
	for i := range 20 {
		ttl := time.Hour
		if i%4 == 0 {
			ttl = time.Millisecond
		}
		h := testhttp.InTx(testhttp.Guard(t, store, idem.Config{TTL: ttl}), order)
		testhttp.Want(t, testhttp.Post(h, strconv.Itoa(i)), http.StatusCreated, false)
	}
	j, err := janitor.New(store, janitor.Config{})
	must(t, err)
	deleted := 0
	for deleted < 5 {
		n, err := j.Sweep(t.Context())
		must(t, err)
		deleted += n
	}
	if deleted != 5 {
		t.Errorf("deleted %d keys, of which 5 had expired", deleted)
	}
}

// The examples need a server, so go test does not run them by itself.
func TestTheExamplesRun(t *testing.T) {
	dsn := testdb.Postgres(t)
	t.Setenv("DATABASE_URL", dsn)
	pool := newPool(t, dsn, 2)
	must(t, exec(t.Context(), pool, "CREATE TABLE orders (id serial, item text)"))
	ExampleNew()
	ExampleNew()
	var orders int
	must(t, pool.QueryRow(t.Context(), "SELECT count(*) FROM orders").Scan(&orders))
	if orders != 1 {
		t.Errorf("%d orders", orders)
	}
	ExampleNewSQL()
	must(t, pgstore.New(pool).Check(t.Context()))
}

func TestTheExamplesOfBoundHandlesPlaceOneOrder(t *testing.T) {
	for name, example := range map[string]func(){
		"Store.BoundPool": ExampleStore_BoundPool, "Store.BoundDB": ExampleStore_BoundDB, "SQLStore.BoundDB": ExampleSQLStore_BoundDB,
	} {
		t.Run(name, func(t *testing.T) {
			dsn := testdb.Postgres(t)
			t.Setenv("DATABASE_URL", dsn)
			pool := newPool(t, dsn, 2)
			must(t, exec(t.Context(), pool, "CREATE TABLE orders (id serial, item text)"))
			example()
			var orders int
			must(t, pool.QueryRow(t.Context(), "SELECT count(*) FROM orders").Scan(&orders))
			if orders != 1 {
				t.Errorf("%d orders", orders)
			}
		})
	}
}
