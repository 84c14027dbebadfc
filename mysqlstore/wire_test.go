package mysqlstore_test

import (
	"context"
	"database/sql"
	"errors"
	"net/http"
	"strconv"
	"testing"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/internal/testrig/testhttp"
	"github.com/onceward/onceward/internal/testrig/wire"
	"github.com/onceward/onceward/mysqlstore"
)

func openDB(t *testing.T, dsn string, via route, size int) *sql.DB {
	t.Helper()
	db, err := connect(dsn, via)
	must(t, err)
	t.Cleanup(func() { _ = db.Close() })
	db.SetMaxOpenConns(size)
	return db
}

// shop migrates a database and adds the table that handlers write to.
func shop(t *testing.T, dsn string, via route) *sql.DB {
	t.Helper()
	db := openDB(t, dsn, via, 2)
	must(t, mysqlstore.New(db).Migrate(t.Context()))
	exec(t, db, "CREATE TABLE orders (id SERIAL)")
	return db
}

func exec(t *testing.T, db *sql.DB, statement string) {
	t.Helper()
	_, err := db.ExecContext(t.Context(), statement)
	must(t, err)
}

func order(ctx context.Context, tx *sql.Tx) error {
	_, err := tx.ExecContext(ctx, "INSERT INTO orders () VALUES ()")
	return err
}

func TestCostOnTheWire(t *testing.T) {
	t.Parallel()
	server := testdb.StartMySQL(t, testdb.Options{Settings: []string{"loose-gtid-mode=ON", "loose-enforce-gtid-consistency=ON"}})
	for name, via := range routes {
		t.Run(name, func(t *testing.T) {
			dsn, proxy := server.Database(), wire.New(t, server.Addr())
			admin := shop(t, dsn, plain)
			db := openDB(t, reroute(dsn, func(string) string { return proxy.Addr() }), via, 2)
			commits := func() int { return binaryLogCommits(t, admin) }
			added := via.addedOnMySQL
			if isMariaDB(t, admin) {
				added = via.addedOnMariaDB
			}
			want := func(what string, roundTrips, wantCommits int, f func(key string)) {
				var before int
				for i := range 2 { // The first call connects.
					before = commits()
					proxy.Reset()
					f(strconv.Itoa(i))
				}
				if got, made := proxy.RoundTrips(), commits()-before; got != roundTrips || made != wantCommits {
					t.Errorf("%s took %d round trips and %d commits, want %d and %d", what, got, made, roundTrips, wantCommits)
				}
			}
			const bare = 3
			want("a bare transaction", bare, 1, func(string) {
				tx, err := db.BeginTx(t.Context(), nil)
				must(t, err)
				must(t, errors.Join(order(t.Context(), tx), tx.Commit()))
			})
			h := testhttp.InTx(testhttp.Guard(t, mysqlstore.New(db), idem.Config{}), order)
			want("a first request", bare+added, 1, func(key string) { testhttp.Want(t, testhttp.Post(h, key), http.StatusCreated, false) })
			want("a replay", 1, 0, func(key string) { testhttp.Want(t, testhttp.Post(h, key), http.StatusCreated, true) })
		})
	}
}

func TestNoLockOrSettingReturnsToThePool(t *testing.T) {
	t.Parallel()
	endings := map[string]func(context.Context, *sql.Tx) error{
		"success":  order,
		"error":    func(context.Context, *sql.Tx) error { return errors.New("no") },
		"commit":   func(_ context.Context, tx *sql.Tx) error { return tx.Commit() },
		"rollback": func(_ context.Context, tx *sql.Tx) error { return tx.Rollback() },
		"panic":    func(context.Context, *sql.Tx) error { panic("no") },
		"timeout": func(ctx context.Context, _ *sql.Tx) error {
			<-ctx.Done()
			return nil
		},
	}
	for name, via := range routes {
		t.Run(name, func(t *testing.T) {
			db := shop(t, testdb.MySQL(t)+"?wait_timeout=777", via)
			store := mysqlstore.New(db)
			for ending, f := range endings {
				config := idem.Config{}
				if ending == "timeout" {
					config.Timeout = 50 * time.Millisecond
				}
				for _, key := range []string{ending, ending, ""} {
					func() {
						defer func() { _ = recover() }()
						testhttp.Post(testhttp.InTx(testhttp.Guard(t, store, config), f), key)
					}()
					wantCleanPool(t, db, ending)
				}
			}
		})
	}
}

func wantCleanPool(t *testing.T, db *sql.DB, after string) {
	t.Helper()
	var conns [2]*sql.Conn
	for i := range conns {
		conn, err := db.Conn(t.Context())
		must(t, err)
		conns[i] = conn
		var state string
		must(t, conn.QueryRowContext(t.Context(),
			"SELECT CONCAT_WS(' ', @@autocommit + 0, @@wait_timeout, @onceward IS NULL, RELEASE_ALL_LOCKS())").Scan(&state))
		if state != "1 777 1 0" {
			t.Errorf("after a %s, a pooled connection has %q", after, state)
		}
	}
	must(t, errors.Join(conns[0].Close(), conns[1].Close()))
}

func TestTheConnectorLetsGoOfAServerThatNeverAnswers(t *testing.T) {
	t.Parallel()
	dsn := testdb.MySQL(t)
	shop(t, dsn, plain)
	var proxy *wire.Proxy
	store := mysqlstore.New(openDB(t, reroute(dsn, func(addr string) string {
		proxy = wire.New(t, addr)
		return proxy.Addr()
	}), viaConnector, 2))
	defer proxy.CutAll()
	hold, err := store.Lock(t.Context(), backend.Claim{})
	must(t, err)
	proxy.Silence()
	short, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if err := hold.Commit(short, nil); err == nil {
		t.Error("the commit succeeded")
	}

	// The pool has one place for a holder.
	patient, admit := context.WithTimeout(t.Context(), 30*time.Second)
	defer admit()
	if _, err := store.Lock(patient, backend.Claim{Admitted: admit}); err == nil || !errors.Is(patient.Err(), context.Canceled) {
		t.Errorf("the place was not given back: %v", err)
	}
}

func TestABatchOfASweepReadsLittleMoreThanItDeletes(t *testing.T) {
	t.Parallel()
	db := shop(t, testdb.StartMySQL(t, testdb.Options{}).Database(), plain)
	exec(t, db, "INSERT INTO idempotency_keys (scope, `key`, state, version, fingerprint, fingerprint_version, nonce, recovery_point, "+
		"attempts, retention_ms, created_at, expires_at) SELECT 'a', seq, 'finished', 1, '', 1, '', 'finished', 1, 1000, "+
		"'2020-01-01' + INTERVAL seq SECOND, '2021-01-01' "+
		"FROM JSON_TABLE(CONCAT('[0', REPEAT(',0', 4999), ']'), '$[*]' COLUMNS (seq FOR ORDINALITY)) AS numbers")
	reads := func() int { return status(t, db, "Handler_read_next") }
	before := reads()
	deleted, err := mysqlstore.New(db).DeleteExpired(t.Context(), time.Second, time.Unix(0, 0), 100)
	if read := reads() - before; err != nil || deleted.Count != 100 || read > 200 {
		t.Errorf("read %d rows to delete %d: %v", read, deleted.Count, err)
	}
}
