// Package sqlitestore keeps idempotency keys in SQLite 3.42 or later, for
// development, tests and single-node services. It imports no driver, and handlers
// get a *sql.Tx.
//
// SQLite has one writer, so a transaction begins only when a handler asks for
// it; ask late. Keys are locked in the process. Two processes on one file may
// both start a handler, but only one commits.
//
// A ":memory:" database exists once for each connection, so it needs
// SetMaxOpenConns(1), and then a handler that has the Tx must not query the pool.
package sqlitestore

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/bound"
	"github.com/onceward/onceward/internal/local"
	"github.com/onceward/onceward/internal/sqlstore"
	gen "github.com/onceward/onceward/sqlcgen/sqlite"
)

// Store is a store on a *sql.DB.
type Store struct {
	slot //nolint:unused // Guards reach it through an interface.
	settings
	db      *sql.DB
	checked atomic.Bool
	locks   keyLocks
	// writer queues this process's writers, who would otherwise poll in SQLite's busy handler.
	writer chan struct{}
	// fullJobs says that migration 2 has been applied.
	fullJobs atomic.Bool

	bindOnce sync.Once
	handle   *bound.Handle
}

type settings struct{ noHooks bool }

// slot holds what the store's guards share.
type slot = local.Slot //nolint:unused // See Store.

// Option changes a store's settings.
type Option func(*settings)

// WithoutHooks leaves the commit and rollback hooks of connections alone, for
// applications that set their own. A handler that ignores an error that rolled
// back its transaction can then go on to write outside it.
func WithoutHooks() Option { return func(s *settings) { s.noHooks = true } }

// New returns a store on db, which stays the caller's to close.
func New(db *sql.DB, options ...Option) *Store {
	s := &Store{db: db, writer: make(chan struct{}, 1)}
	for _, option := range options {
		option(&s.settings)
	}
	return s
}

func (s *Store) ready(ctx context.Context) error {
	if s.checked.Load() {
		return nil
	}
	return s.Check(ctx)
}

// Check reports why the database cannot serve the store, or nil. The first request does the same.
func (s *Store) Check(ctx context.Context) error {
	err := s.checkEngine(ctx)
	if err == nil {
		err = s.writing(ctx, func(ctx context.Context, conn *sql.Conn) error {
			if _, err := gen.New(conn).NextRetention(ctx, 0); err != nil {
				return err
			}
			return gen.New(conn).TakeWriteLock(ctx)
		})
	}
	if err = explain(err); err == nil {
		err = s.probeJobs(ctx)
	}
	s.checked.Store(err == nil)
	return err
}

// UnsafeSettings names the settings under which a crash can lose a commit that was seen.
func (s *Store) UnsafeSettings(ctx context.Context) (settings []string, err error) {
	const full = 2
	var level int
	var journal string
	err = s.reading(ctx, func(ctx context.Context, conn *sql.Conn) error {
		return errors.Join(
			conn.QueryRowContext(ctx, "PRAGMA synchronous").Scan(&level),
			conn.QueryRowContext(ctx, "PRAGMA journal_mode").Scan(&journal))
	})
	if err != nil {
		return nil, explain(err)
	}
	if level < full {
		settings = append(settings, fmt.Sprintf("synchronous = %d", level))
	}
	if journal == "off" || journal == "memory" {
		settings = append(settings, "journal_mode = "+journal)
	}
	return settings, nil
}

// checkEngine is the part of Check that needs no table.
func (s *Store) checkEngine(ctx context.Context) error {
	if s.db == nil {
		return errors.New("the *sql.DB is nil")
	}
	if err := bound.Refuse(s.db); err != nil {
		return err
	}
	conn, err := s.db.Conn(ctx)
	if busy(err) {
		return nil // Only SQLite says so.
	} else if err != nil {
		return err
	}
	defer conn.Close()
	var version string
	var subsecond bool
	err = conn.QueryRowContext(ctx, "SELECT sqlite_version(), unixepoch('subsec') IS NOT NULL").Scan(&version, &subsecond)
	switch {
	case err != nil && !busy(err) && conn.QueryRowContext(ctx, "SELECT 1").Scan(new(int)) == nil:
		return fmt.Errorf("the database is not SQLite 3.42 or later; for others, use pgstore or mysqlstore: %w", err)
	case err == nil && !subsecond:
		return fmt.Errorf("the database is SQLite %s, not 3.42 or later", version)
	case busy(err):
		return nil
	default:
		return err
	}
}

// pinned is a connection that waits for other processes' locks.
type pinned struct {
	*sql.Conn
	impatient bool
}

// pin gives a connection a busy timeout if it has none, until release.
func (s *Store) pin(ctx context.Context) (p pinned, err error) {
	// A new connection runs the DSN's pragmas before it can be given one.
	if err := sqlstore.Poll(ctx, func() (done bool, err error) {
		if p.Conn, err = s.db.Conn(ctx); busy(err) {
			return false, nil
		}
		return true, err
	}); err != nil {
		return p, err
	}
	ctx = context.WithoutCancel(ctx)
	var ms int
	if err = p.QueryRowContext(ctx, "PRAGMA busy_timeout").Scan(&ms); err == nil && ms == 0 {
		p.impatient = true
		_, err = p.ExecContext(ctx, "PRAGMA busy_timeout = 5000")
	}
	if err != nil {
		_ = p.Close()
	}
	return p, err
}

func (p pinned) restore(ctx context.Context) bool {
	if !p.impatient {
		return true
	}
	_, err := p.ExecContext(context.WithoutCancel(ctx), "PRAGMA busy_timeout = 0")
	return err == nil
}

// reading runs f on a connection. The context that f gets never ends, as an
// interrupt can cost the connection, and with it a database in memory.
func (s *Store) reading(ctx context.Context, f func(context.Context, *sql.Conn) error) error {
	p, err := s.pin(ctx)
	if err != nil {
		return err
	}
	defer p.Close()
	err = f(context.WithoutCancel(ctx), p.Conn)
	if !p.restore(ctx) {
		sqlstore.Destroy(p.Conn)
	}
	return err
}

// writing is reading, as the one writer.
func (s *Store) writing(ctx context.Context, f func(context.Context, *sql.Conn) error) error {
	if err := s.becomeWriter(ctx); err != nil {
		return err
	}
	defer func() { <-s.writer }()
	return s.reading(ctx, f)
}

func (s *Store) becomeWriter(ctx context.Context) error {
	select {
	case s.writer <- struct{}{}:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("another request has the one write transaction: %w", context.Cause(ctx))
	}
}

// Drivers have no error type in common, but all pass on SQLite's own words.
func says(err error, words string) bool { return err != nil && strings.Contains(err.Error(), words) }

func busy(err error) bool { return says(err, "database is locked") || says(err, "table is locked") }

func missingTable(err error) bool { return says(err, "no such table") || says(err, "no such column") }

// Retryable reports whether err means that another connection had the database locked.
func (*Store) Retryable(err error) bool { return busy(err) }

func explain(err error) error {
	switch {
	case err == nil:
		return nil
	case says(err, "no such savepoint"):
		return backend.ErrTxLost
	case missingTable(err):
		return fmt.Errorf("sqlitestore: %w: %w", backend.ErrNotMigrated, err)
	case says(err, "readonly database"):
		return fmt.Errorf("sqlitestore: the database is read-only: %w", err)
	default:
		return fmt.Errorf("sqlitestore: %w", err)
	}
}
