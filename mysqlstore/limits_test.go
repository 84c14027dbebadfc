package mysqlstore_test

import (
	"bytes"
	"context"
	"database/sql"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/go-sql-driver/mysql"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/testrig/quick"
	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/internal/testrig/testhttp"
	"github.com/onceward/onceward/internal/testrig/wire"
	"github.com/onceward/onceward/mysqlstore"
)

func running(key string) *backend.Row {
	return &backend.Row{
		ID: backend.ID{Scope: "a", Key: key}, State: backend.Running, Version: backend.NewVersion(), Fingerprint: []byte{1}, Nonce: []byte{1},
	}
}

func TestAConnectionToAReadOnlyServerIsDestroyed(t *testing.T) {
	t.Parallel()
	ctx, dsn := t.Context(), testdb.StartMySQL(t, testdb.Options{}).Database()
	admin := shop(t, dsn, plain)
	exec(t, admin, "CREATE USER app IDENTIFIED BY 'app'") // root may write to a read-only server.
	exec(t, admin, "GRANT SELECT, INSERT, UPDATE, DELETE ON *.* TO app")
	config, err := mysql.ParseDSN(dsn)
	must(t, err)
	config.User, config.Passwd = "app", "app"
	demote := func() { exec(t, admin, "SET GLOBAL read_only = 1") }
	row := running("k")
	held := func(s *mysqlstore.Store) backend.Hold {
		hold, err := s.Lock(ctx, backend.Claim{ID: row.ID, Wait: time.Minute})
		must(t, err)
		return hold
	}
	must(t, mysqlstore.New(admin).Save(ctx, backend.Claim{ID: row.ID}, 0, row))

	for pool, via := range routes {
		for name, write := range map[string]func(*mysqlstore.Store) error{
			"Check": func(s *mysqlstore.Store) error { demote(); return s.Check(ctx) },
			"Save":  func(s *mysqlstore.Store) error { demote(); return s.Save(ctx, backend.Claim{ID: row.ID}, 0, row) },
			"Renew": func(s *mysqlstore.Store) error { demote(); return s.Renew(ctx, row.ID, row.Version, time.Hour) },
			"DeleteExpired": func(s *mysqlstore.Store) error {
				demote()
				_, err := s.DeleteExpired(ctx, time.Second, time.Time{}, 1)
				return err
			},
			"Commit": func(s *mysqlstore.Store) error {
				hold := held(s)
				demote()
				return hold.Commit(ctx, nil)
			},
			"Stage": func(s *mysqlstore.Store) error {
				hold := held(s)
				defer func() { _ = hold.Rollback(ctx) }()
				demote()
				return hold.Stage(ctx, backend.Job{ID: "j"})
			},
		} {
			exec(t, admin, "SET GLOBAL read_only = 0")
			db := openDB(t, config.FormatDSN(), via, 2)
			store := mysqlstore.New(db)
			must(t, store.Check(ctx))
			testhttp.WantError(t, write(store), "read-only")
			if open := db.Stats().OpenConnections; open != 0 {
				t.Errorf("%s %s left %d connections", name, pool, open)
			}
		}
	}
}

func TestCheckTriesTheLock(t *testing.T) {
	t.Parallel()
	dsn := testdb.MySQL(t)
	shop(t, dsn, plain)
	store := mysqlstore.New(openDB(t, reroute(dsn, func(addr string) string {
		proxy := wire.New(t, addr)
		proxy.CutBeforeMatch(wire.Contains("GET_LOCK"))
		return proxy.Addr()
	}), plain, 2))
	testhttp.WantError(t, store.Check(t.Context()), "GET_LOCK, which failed")
}

func TestTheLargestRowFitsAPacketOfNineMiB(t *testing.T) {
	quick.LeaveOut(t)
	t.Parallel()
	dsn := testdb.StartMySQL(t, testdb.Options{Settings: []string{"max-allowed-packet=9M"}}).Database()
	shop(t, dsn, plain)
	for name, via := range routes {
		store, row := mysqlstore.New(openDB(t, dsn+"?interpolateParams=true", via, 2)), running(name)
		row.Request = bytes.Repeat([]byte{'"'}, 4<<20) // Escaping doubles each byte.
		row.Steps = row.Request
		must(t, store.Save(t.Context(), backend.Claim{ID: row.ID}, 0, row))
		got, err := store.Read(t.Context(), row.ID)
		if must(t, err); !bytes.Equal(got.Request, row.Request) || !bytes.Equal(got.Steps, row.Steps) {
			t.Errorf("%s, the row changed", name)
		}
	}
}

func TestALargeRequestIsWrittenOnceForAllItsSteps(t *testing.T) {
	t.Parallel()
	const size = 1 << 20
	dsn := testdb.StartMySQL(t, testdb.Options{Settings: []string{"binlog-format=ROW", "binlog-row-image=MINIMAL"}}).Database()
	db := shop(t, dsn, plain)
	guard := testhttp.Guard(t, mysqlstore.New(db), idem.Config{StoreTimeout: time.Minute})
	h := guard.Wrap(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		for i := range 100 {
			_, err := idem.Step(r.Context(), guard, strconv.Itoa(i), func(ctx context.Context, tx *sql.Tx) (int, error) { return i, order(ctx, tx) })
			must(t, err)
		}
	}))
	counters := map[string]func() int{"The binary log": func() int { return binaryLogSize(t, db) }}
	redo := "Innodb_redo_log_current_lsn"
	if isMariaDB(t, db) {
		redo = "Innodb_lsn_current"
	}
	for _, name := range []string{"Bytes_received", "Bytes_sent", redo} {
		counters[name] = func() int { return status(t, db, name) }
	}
	before := map[string]int{}
	for name, count := range counters {
		before[name] = count()
	}
	r, w := httptest.NewRequestWithContext(t.Context(), http.MethodPost, "/", strings.NewReader(strings.Repeat("x", size))), httptest.NewRecorder()
	r.Header.Set("Idempotency-Key", "k")
	h.ServeHTTP(w, r)
	testhttp.Want(t, w, http.StatusOK, false)
	for name, n := range before {
		grown := counters[name]() - n
		t.Logf("%s: %d", name, grown)
		if grown > 3*size {
			t.Errorf("%s grew by %d", name, grown)
		}
	}
}
