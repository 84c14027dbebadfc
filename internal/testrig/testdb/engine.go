package testdb

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"strings"
	"syscall"
	"time"
)

const (
	password = "onceward"
	// patience bounds every wait on a server. It is long because test machines are busy.
	patience = 2 * time.Minute
)

// engine is what differs between kinds of server.
type engine struct {
	env     string // prefix of its environment variables
	rootEnv string // the variable that may name a root directory with its programs
	pkg     string // the Debian package
	binary  string
	dirs    []string // patterns for where the binary may be, besides PATH

	initialize func(*Server) error
	args       func(*Server) []string
	shutdown   syscall.Signal // stops it cleanly
	abort      syscall.Signal // stops it at once, leaving nothing outside its directory

	image          string
	imagePort      string
	imageEnv       map[string]string
	imageArgs      []string
	adminDSN       func(addr string) string
	fromURL        func(raw string) (string, error)
	withDatabase   func(dsn, name string) string
	open           func(dsn string) (*sql.DB, error)
	createDatabase func(ctx context.Context, db *sql.DB, name string) error
	dropDatabase   func(ctx context.Context, db *sql.DB, name string) error
}

// admin runs f on a connection of its own, so that no idle one shows up in a test's session counts.
func (e *engine) admin(dsn string, f func(context.Context, *sql.DB) error) error {
	db, err := e.open(dsn)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	return errors.Join(f(ctx, db), db.Close())
}

func (e *engine) create(t TB, dsn string) string {
	t.Helper()
	name := "test_" + strings.ToLower(rand.Text()[:12])
	err := e.admin(dsn, func(ctx context.Context, db *sql.DB) error { return e.createDatabase(ctx, db, name) })
	if err != nil {
		t.Fatalf("testdb: create database: %v", err)
	}
	return name
}

func (e *engine) drop(dsn, name string) error {
	return e.admin(dsn, func(ctx context.Context, db *sql.DB) error { return e.dropDatabase(ctx, db, name) })
}

// await returns once the server answers, or alive reports that it never will.
func (e *engine) await(dsn string, alive func() bool) error {
	return e.admin(dsn, func(ctx context.Context, db *sql.DB) error {
		for {
			err := db.PingContext(ctx)
			if err == nil || ctx.Err() != nil || !alive() {
				return err
			}
			time.Sleep(20 * time.Millisecond)
		}
	})
}

var systemDirs = []string{"/usr/sbin", "/usr/local/sbin", "/usr/libexec"}

func prefixed(prefix string, settings []string) []string {
	args := make([]string, len(settings))
	for i, s := range settings {
		args[i] = prefix + s
	}
	return args
}
