package testdb

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
)

var postgres = &engine{
	env:     "ONCEWARD_TEST_POSTGRES",
	rootEnv: "ONCEWARD_TEST_POSTGRES_ROOT",
	pkg:     "postgresql",
	binary:  "postgres",
	dirs:    []string{"/usr/lib/postgresql/*/bin", "/usr/pgsql-*/bin", "/opt/homebrew/opt/postgresql@*/bin"},

	initialize: setup{program: "initdb", args: func(dir string) []string {
		return []string{"-D", filepath.Join(dir, "data"), "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync"}
	}}.fill,
	args: func(s *Server) []string {
		return slices.Concat(
			[]string{"-D", s.DataDir(), "-h", "127.0.0.1", "-p", strconv.Itoa(s.Port()), "-k", s.Dir()},
			postgresSettings(s.durable), prefixed("--", s.Settings))
	},
	shutdown: syscall.SIGINT,
	abort:    syscall.SIGQUIT,

	image:     "postgres:17",
	imagePort: "5432/tcp",
	imageEnv:  map[string]string{"POSTGRES_PASSWORD": password},
	imageArgs: append([]string{"postgres"}, postgresSettings(false)...),

	adminDSN: func(addr string) string {
		return "postgres://postgres:" + password + "@" + addr + "/postgres?sslmode=disable"
	},
	fromURL: func(raw string) (string, error) {
		if u, err := url.Parse(raw); err != nil || (u.Scheme != "postgres" && u.Scheme != "postgresql") {
			return "", errors.New("want postgres://user:password@host:port/database")
		} else if query := u.Query(); query.Has("dbname") || query.Has("database") {
			// It would override each test's own database, and the tests would write to this one.
			return "", errors.New("name the database in the path, not in a parameter")
		}
		return raw, nil
	},
	withDatabase: func(dsn, name string) string {
		u := must(url.Parse(dsn))
		u.Scheme, u.Path = "postgres", "/"+name
		return u.String()
	},
	open: openPostgres,
	createDatabase: func(ctx context.Context, db *sql.DB, name string) error {
		// Copying files takes half the time of logging pages, but needs checkpoints that are cheap.
		const strategy = `SELECT CASE WHEN current_setting('server_version_num')::int >= 150000
			AND current_setting('fsync') = 'off' THEN ' STRATEGY file_copy' ELSE '' END`
		var clause string
		if err := db.QueryRowContext(ctx, strategy).Scan(&clause); err != nil {
			return err
		}
		_, err := db.ExecContext(ctx, "CREATE DATABASE "+name+clause)
		return err
	},
	dropDatabase: func(ctx context.Context, db *sql.DB, name string) error {
		_, err := db.ExecContext(ctx, "DROP DATABASE IF EXISTS "+name+" WITH (FORCE)")
		return err
	},
}

func postgresSettings(durable bool) []string {
	settings := []string{"--max_connections=1000"}
	if !durable {
		settings = append(settings, "--fsync=off", "--full_page_writes=off")
	}
	return settings
}

func openPostgres(dsn string) (*sql.DB, error) {
	cfg, err := pgx.ParseConfig(dsn)
	if err != nil {
		return nil, err
	}
	return stdlib.OpenDB(*cfg), nil
}

// PgBouncer starts a PgBouncer in transaction mode in front of the server at postgresURL, and
// returns the URL of the same database through it. It stops when the test ends.
func PgBouncer(t testing.TB, postgresURL string) string {
	t.Helper()
	return StartPgBouncer(t, postgresURL).DSN()
}

// StartPgBouncer is [PgBouncer] for a test that kills it, or has further settings, each "name=value".
func StartPgBouncer(t testing.TB, postgresURL string, settings ...string) *Server {
	t.Helper()
	target, err := pgx.ParseConfig(postgresURL)
	if err != nil {
		t.Fatalf("testdb: %v", err)
	}
	return start(t, &engine{
		rootEnv: postgres.rootEnv,
		pkg:     "pgbouncer",
		binary:  "pgbouncer",
		dirs:    systemDirs,
		initialize: func(s *Server) error {
			ini := fmt.Sprintf(pgbouncerINI, target.Host, target.Port, s.Port()) + strings.Join(settings, "\n") + "\n"
			users := `"` + target.User + `" "` + target.Password + "\"\n"
			return errors.Join(s.writeFile("pgbouncer.ini", ini), s.writeFile("users.txt", users))
		},
		args:  func(*Server) []string { return []string{"pgbouncer.ini"} },
		abort: syscall.SIGKILL,
		adminDSN: func(addr string) string {
			u := must(url.Parse(postgresURL))
			query := u.Query()
			query.Set("sslmode", "disable")
			u.Host, u.RawQuery = addr, query.Encode()
			return u.String()
		},
		open: openPostgres,
	}, Options{})
}

const pgbouncerINI = `[databases]
* = host=%s port=%d

[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %d
unix_socket_dir =
auth_type = trust
auth_file = users.txt
pool_mode = transaction
server_tls_sslmode = prefer
; Hands successive transactions to different sessions, which exposes any reliance on one.
server_round_robin = 1
max_client_conn = 400
default_pool_size = 50
ignore_startup_parameters = extra_float_digits
`

// must is for parsing what has been parsed or built before.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
