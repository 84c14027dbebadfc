package testdb

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"strings"
	"testing"
)

func TestMain(m *testing.M) { Main(m) }

var engines = map[string]struct {
	*engine
	shared  func(testing.TB) string
	private func(TB, Options) *Server
}{
	"postgres": {postgres, Postgres, StartPostgres},
	"mysql":    {localMySQL(), MySQL, StartMySQL},
}

func connect(t *testing.T, e *engine, dsn string) *sql.DB {
	t.Helper()
	db, err := e.open(dsn)
	check(t, err)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func execute(t *testing.T, db *sql.DB, statements ...string) {
	t.Helper()
	for _, s := range statements {
		_, err := db.Exec(s)
		check(t, err)
	}
}

func expect(t *testing.T, db *sql.DB, query, want string) {
	t.Helper()
	var got string
	check(t, db.QueryRow(query).Scan(&got))
	if got != want {
		t.Errorf("%s = %s, want %s", query, got, want)
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestEachCallerGetsAnEmptyDatabase(t *testing.T) {
	for name, e := range engines {
		for i := range 4 {
			t.Run(fmt.Sprint(name, i), func(t *testing.T) {
				t.Parallel()
				execute(t, connect(t, e.engine, e.shared(t)), "CREATE TABLE t (n int)")
			})
		}
	}
}

func TestDatabaseIsDroppedDespiteAnOpenTransaction(t *testing.T) {
	for name, e := range engines {
		t.Run(name, func(outer *testing.T) {
			var dsn string
			outer.Run("user", func(t *testing.T) {
				dsn = e.shared(t)
				db := connect(outer, e.engine, dsn)
				execute(t, db, "CREATE TABLE t (n int)")
				tx, err := db.BeginTx(context.Background(), nil)
				check(t, err)
				outer.Cleanup(func() { _ = tx.Rollback() })
				_, err = tx.Exec("INSERT INTO t VALUES (1)")
				check(t, err)
			})
			if connect(outer, e.engine, dsn).Ping() == nil {
				outer.Error("the database outlived its test")
			}
		})
	}
}

func TestMySQLDSNIsPlainAndSurvivesItsURLForm(t *testing.T) {
	if dsn := MySQL(t); strings.Contains(dsn, "?") || !strings.Contains(dsn, "@tcp(") {
		t.Errorf("DSN = %s", dsn)
	}
	const dsn, want = "u:p@s/s@tcp(127.0.0.1:3307)/db", "mysql://u:p%40s%2Fs@127.0.0.1:3307/db"
	if got := MySQLURL(dsn); got != want {
		t.Errorf("MySQLURL = %s, want %s", got, want)
	}
	if got, err := mariadb.fromURL(want); got != dsn {
		t.Errorf("fromURL = %s, %v, want %s", got, err, dsn)
	}
}

func TestURLInTheEnvironmentComesFirst(t *testing.T) {
	for e, raw := range map[*engine]string{postgres: Postgres(t), mariadb: MySQLURL(MySQL(t))} {
		t.Setenv(e.env+"_URL", raw)
		s := &shared{engine: e}
		dsn := s.database(t)
		check(t, connect(t, e, dsn).Ping())
		if s.stop != nil || !strings.Contains(dsn, must(url.Parse(raw)).Host) {
			t.Errorf("got %s, want a database at %s", dsn, raw)
		}
	}
}

func TestNoServerIsAnErrorThatSaysWhatToDo(t *testing.T) {
	absent := *postgres
	absent.binary = "absent"
	absent.rootEnv = ""
	noDocker := func(*engine) (string, func() error, error) { return "", nil, errors.New("no Docker") }
	for name, tc := range map[string]struct {
		engine           *engine
		url, force, want string
	}{
		"nothing installed":     {&absent, "", "", "install postgresql, set ONCEWARD_TEST_POSTGRES_URL"},
		"containers forced":     {postgres, "", "1", "no Docker"},
		"unclear switch":        {postgres, "", "please", "ONCEWARD_TEST_CONTAINERS"},
		"bad Postgres URL":      {postgres, "nonsense", "", "ONCEWARD_TEST_POSTGRES_URL"},
		"bad MySQL URL":         {mariadb, "nonsense", "", "ONCEWARD_TEST_MYSQL_URL"},
		"database as parameter": {postgres, "postgres://127.0.0.1/?dbname=precious", "", "in the path"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Setenv(tc.engine.env+"_URL", tc.url)
			t.Setenv("ONCEWARD_TEST_CONTAINERS", tc.force)
			if _, _, err := tc.engine.find(noDocker); err == nil || !strings.Contains(err.Error(), tc.want) {
				t.Errorf("error = %v, want one with %q", err, tc.want)
			}
		})
	}
}

func TestPgBouncerSharesSessionsBetweenClients(t *testing.T) {
	pooled := PgBouncer(t, Postgres(t)) + "&default_query_exec_mode=exec"
	var pid string
	check(t, connect(t, postgres, pooled).QueryRow("SELECT pg_backend_pid()").Scan(&pid))
	// The first client is still connected, so only transaction mode lends its session out.
	expect(t, connect(t, postgres, pooled), "SELECT pg_backend_pid()", pid)
}

func TestServerKeepsItsCommitsThroughKillAndStop(t *testing.T) {
	for name, e := range engines {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := e.private(t, Options{Durable: true, Settings: []string{"max_connections=37"}})
			dsn := s.Database()
			execute(t, connect(t, e.engine, dsn), "CREATE TABLE t (n int)")
			for i, stop := range []func(){s.Kill, s.Stop} {
				db := connect(t, e.engine, dsn)
				execute(t, db, "INSERT INTO t VALUES (1)")
				stop()
				if db.Ping() == nil {
					t.Fatal("the server still answers")
				}
				s.Start()
				expect(t, connect(t, e.engine, dsn), "SELECT count(*) FROM t", fmt.Sprint(i+1))
			}
			settings := map[*engine]string{
				postgres:     "SELECT current_setting('max_connections') || ' ' || current_setting('fsync')::bool::int",
				localMySQL(): "SELECT CONCAT(@@max_connections, ' ', @@log_bin AND @@sync_binlog)",
			}
			expect(t, connect(t, e.engine, dsn), settings[e.engine], "37 1")
		})
	}
}

func TestInitCanBuildAStandby(t *testing.T) {
	t.Parallel()
	primary := StartPostgres(t, Options{})
	standby := StartPostgres(t, Options{Init: func(s *Server) error {
		return run(s.Command("pg_basebackup", "-d", primary.DSN(), "-D", s.DataDir(), "-R", "-c", "fast", "--no-sync"))
	}})
	expect(t, connect(t, postgres, standby.DSN()), "SELECT pg_is_in_recovery()", "true")
}

func TestFailedStartShowsTheLogAndLeavesNothing(t *testing.T) {
	t.Parallel()
	var dir string
	_, err := launch(postgres, Options{Settings: []string{"no_such_setting=1"}, Init: func(s *Server) error {
		dir = s.Dir()
		return postgres.initialize(s)
	}})
	if err == nil || !strings.Contains(err.Error(), "no_such_setting") {
		t.Errorf("error = %v, want the server's complaint", err)
	}
	if _, err := os.Stat(dir); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("%s is left: %v", dir, err)
	}
}

func BenchmarkDatabase(b *testing.B) {
	for name, e := range engines {
		e.shared(b) // starts the server
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				e.shared(b)
			}
		})
	}
}
