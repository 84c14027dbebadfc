package mysqlstore_test

import (
	"context"
	"database/sql"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	_ "github.com/jackc/pgx/v5/stdlib"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/internal/testrig/testhttp"
	"github.com/onceward/onceward/janitor"
	"github.com/onceward/onceward/mysqlstore"
)

// transactionVariable returns the server's name for a setting of transactions, as MariaDB 10.11 and MySQL have none in common.
func transactionVariable(t *testing.T, db *sql.DB, setting string) (name string) {
	t.Helper()
	query := "SHOW VARIABLES WHERE Variable_name IN ('tx_" + setting + "', 'transaction_" + setting + "')"
	must(t, db.QueryRowContext(t.Context(), query).Scan(&name, new(string)))
	return name
}

func TestAWrongSetUpIsNamed(t *testing.T) {
	t.Parallel()
	server := testdb.StartMySQL(t, testdb.Options{})
	dsn := server.Database()
	db := shop(t, dsn, plain)
	postgres, err := sql.Open("pgx", testdb.Postgres(t))
	must(t, err)
	defer postgres.Close()
	on := func(dsn string) *mysqlstore.Store { return mysqlstore.New(openDB(t, dsn, plain, 2)) }

	for words, store := range map[string]*mysqlstore.Store{
		"not MySQL":         mysqlstore.New(postgres),
		"read-only":         on(dsn + "?" + transactionVariable(t, db, "read_only") + "=1"),
		"autocommit off":    on(dsn + "?autocommit=0"),
		"READ UNCOMMITTED":  on(dsn + "?" + transactionVariable(t, db, "isolation") + "=%27READ-UNCOMMITTED%27"),
		"names no database": on(dsn[:strings.LastIndex(dsn, "/")+1]),
		"allow at least 2":  mysqlstore.New(openDB(t, dsn, plain, 1)),
		"*sql.DB is nil":    mysqlstore.New(nil),
		"WithIsolation":     mysqlstore.New(db, mysqlstore.WithIsolation(sql.LevelReadUncommitted)),
	} {
		testhttp.WantError(t, store.Check(t.Context()), words)
		testhttp.WantError(t, store.Migrate(t.Context()), words)
	}

	exec(t, db, "ALTER TABLE idempotency_keys ENGINE = MyISAM")
	store := mysqlstore.New(db)
	testhttp.WantError(t, store.Check(t.Context()), "MyISAM, which is not transactional")
	testhttp.Want(t, testhttp.Post(testhttp.InTx(testhttp.Guard(t, store, idem.Config{}), order), "a"), http.StatusServiceUnavailable, false)

	exec(t, db, "SET GLOBAL read_only = 1")
	testhttp.WantError(t, store.Check(t.Context()), "read-only, perhaps a replica")
}

func TestTwoDatabasesOnOneServerShareNoLock(t *testing.T) {
	t.Parallel()
	guard := func() *idem.Guard[*sql.Tx] {
		return testhttp.Guard(t, mysqlstore.New(shop(t, testdb.MySQL(t), plain)), idem.Config{})
	}
	other := testhttp.InTx(guard(), order)
	testhttp.Want(t, testhttp.Post(testhttp.InTx(guard(), func(ctx context.Context, tx *sql.Tx) error {
		testhttp.Want(t, testhttp.Post(other, "a"), http.StatusCreated, false)
		return order(ctx, tx)
	}), "a"), http.StatusCreated, false)
}

func TestDDLInAHandlerNeverRepeatsAWrite(t *testing.T) {
	t.Parallel()
	for name, via := range routes {
		t.Run(name, func(t *testing.T) {
			db := shop(t, testdb.MySQL(t), via)
			h := testhttp.InTx(testhttp.Guard(t, mysqlstore.New(db), idem.Config{}), func(ctx context.Context, tx *sql.Tx) error {
				must(t, order(ctx, tx))
				_, err := tx.ExecContext(ctx, "DROP TABLE absent") // Commits, and then fails.
				return err
			})
			for range 2 {
				testhttp.Want(t, testhttp.Post(h, "a"), http.StatusInternalServerError, false)
			}
			var orders int
			if must(t, db.QueryRowContext(t.Context(), "SELECT COUNT(*) FROM orders").Scan(&orders)); orders != 1 {
				t.Errorf("%d orders", orders)
			}
		})
	}
}

func TestASweepWorksInSafeMode(t *testing.T) {
	t.Parallel()
	store := mysqlstore.New(shop(t, testdb.MySQL(t)+"?sql_safe_updates=1", plain))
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

// The placeholder has the guard's retention, which the shortest write of a response leaves alone.
func TestAKeyIsSweptByTheTTLThatItsHandlerSet(t *testing.T) {
	t.Parallel()
	db := shop(t, testdb.MySQL(t), plain)
	store := mysqlstore.New(db)
	h := testhttp.InTx(testhttp.Guard(t, store, idem.Config{}), func(ctx context.Context, _ *sql.Tx) error { return idem.SetTTL(ctx, time.Millisecond) })
	testhttp.Want(t, testhttp.Post(h, "k"), http.StatusCreated, false)
	j, err := janitor.New(store, janitor.Config{})
	must(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
	defer cancel()
	for number(t, db, "SELECT COUNT(*) FROM idempotency_keys") > 0 {
		_, err := j.Sweep(ctx)
		must(t, err)
	}
}

// The example needs a server, so go test does not run it by itself.
func TestTheExampleRuns(t *testing.T) {
	dsn := testdb.MySQL(t)
	t.Setenv("MYSQL_DSN", dsn)
	ExampleNewConnector()
	must(t, mysqlstore.New(openDB(t, dsn, plain, 2)).Check(t.Context()))
}

func TestTheExampleOfABoundHandlePlacesOneOrder(t *testing.T) {
	dsn := testdb.MySQL(t)
	t.Setenv("MYSQL_DSN", dsn)
	db := openDB(t, dsn, plain, 2)
	_, err := db.ExecContext(t.Context(), "CREATE TABLE orders (item text)")
	must(t, err)
	ExampleStore_BoundDB()
	var orders int
	must(t, db.QueryRowContext(t.Context(), "SELECT count(*) FROM orders").Scan(&orders))
	if orders != 1 {
		t.Errorf("%d orders", orders)
	}
}
