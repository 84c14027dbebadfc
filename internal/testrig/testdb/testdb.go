// Package testdb gives tests real database servers.
//
// [Postgres] and [MySQL] share one server per engine and test process, and give each caller a
// database of its own. A package that uses them calls [Main] from TestMain. The server is the first of:
//
//  1. The one at ONCEWARD_TEST_POSTGRES_URL or ONCEWARD_TEST_MYSQL_URL. Its user must be able to
//     create databases and end their sessions.
//  2. Local binaries, run in a temporary directory. ONCEWARD_TEST_CONTAINERS=1 passes over them.
//  3. A container of ONCEWARD_TEST_POSTGRES_IMAGE or ONCEWARD_TEST_MYSQL_IMAGE, by default the
//     official postgres:17 and mysql:8.4.
//
// [Citus] shares a cluster in the first or the third way.
//
// [StartPostgres], [StartMySQL], [StartCitus], [PgBouncer] and the like start private servers, always from local binaries.
//
// Local binaries are the machine's own, or those in a root directory that .ci/unstable has made:
// ONCEWARD_TEST_POSTGRES_ROOT (also for PgBouncer), ONCEWARD_TEST_MARIADB_ROOT and ONCEWARD_TEST_MYSQL_ROOT.
// [MySQL] and [StartMySQL] run MariaDB, unless the last of these is set or the machine has only Oracle's server.
package testdb

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strconv"
	"sync"
	"testing"

	"go.uber.org/goleak"
)

// TB is the part of [testing.TB] that private servers need, so that a program can start them too.
// Fatalf must not return.
type TB interface {
	Helper()
	Cleanup(func())
	Errorf(format string, args ...any)
	Fatalf(format string, args ...any)
}

var (
	sharedPostgres = &shared{engine: postgres}
	sharedMySQL    = &shared{engine: localMySQL()}
)

// Main runs the tests, stops the shared servers, checks that no goroutine is left, and exits.
func Main(m *testing.M) {
	code := m.Run()
	err := errors.Join(sharedPostgres.close(), sharedMySQL.close(), closeCitus())
	if err == nil && code == 0 {
		err = goleak.Find()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "testdb:", err)
		code = 1
	}
	os.Exit(code)
}

// Postgres returns the postgres:// URL of an empty database that is dropped when the test ends.
func Postgres(t testing.TB) string {
	t.Helper()
	return sharedPostgres.database(t)
}

// MySQL returns the go-sql-driver DSN of an empty database that is dropped when the test ends.
// The DSN uses TCP and has no parameters.
func MySQL(t testing.TB) string {
	t.Helper()
	return sharedMySQL.database(t)
}

// shared is the process's server for one engine, found on first use.
type shared struct {
	engine *engine

	once sync.Once
	dsn  string
	stop func() error
	err  error
}

func (s *shared) database(t TB) string {
	t.Helper()
	s.once.Do(func() { s.dsn, s.stop, s.err = s.engine.find((*engine).startContainer) })
	if s.err != nil {
		t.Fatalf("testdb: %v", s.err)
	}
	name := s.engine.create(t, s.dsn)
	t.Cleanup(func() {
		if err := s.engine.drop(s.dsn, name); err != nil {
			t.Errorf("testdb: drop database %s: %v", name, err)
		}
	})
	return s.engine.withDatabase(s.dsn, name)
}

func (s *shared) close() error {
	if s.stop == nil {
		return nil
	}
	return s.stop()
}

// find returns an administrator's DSN for a server, and how to stop it if it was started here.
func (e *engine) find(container func(*engine) (string, func() error, error)) (dsn string, stop func() error, err error) {
	if raw := os.Getenv(e.env + "_URL"); raw != "" {
		if dsn, err = e.fromURL(raw); err != nil {
			return "", nil, fmt.Errorf("%s_URL: %w", e.env, err)
		}
		return dsn, nil, nil
	}
	forced, err := strconv.ParseBool(cmp.Or(os.Getenv("ONCEWARD_TEST_CONTAINERS"), "0"))
	if err != nil {
		return "", nil, fmt.Errorf("ONCEWARD_TEST_CONTAINERS: want 1 or 0: %w", err)
	}
	if forced {
		return container(e)
	}
	if _, err := e.locate(); err == nil || os.Getenv(e.rootEnv) != "" {
		s, err := launch(e, Options{})
		if err != nil {
			return "", nil, err
		}
		return s.DSN(), s.close, nil
	}
	if dsn, stop, err = container(e); err != nil {
		return "", nil, fmt.Errorf("no server for the tests: install %s, set %s_URL, or make Docker available: %w", e.pkg, e.env, err)
	}
	return dsn, stop, nil
}
