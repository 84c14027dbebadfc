package pgstore

import (
	"context"
	"database/sql"
	"errors"
	"strconv"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/sqlstore"
	gen "github.com/onceward/onceward/sqlcgen/postgres"
)

// SQLStore is a store on a *sql.DB, whose handlers get a *sql.Tx: for GORM, sqlx,
// ent and bun. database/sql cannot batch, so it adds three round trips.
type SQLStore struct {
	*base
	pool *sql.DB
}

// NewSQL returns a store on db, which needs at least two connections and stays the caller's to close.
func NewSQL(db *sql.DB, options ...Option) *SQLStore {
	s := &SQLStore{newBase(dbHandle{stdDBTX{db}, db}, options), db}
	if db == nil {
		s.invalid = errors.New("the *sql.DB is nil")
	}
	return s
}

// Lock begins a transaction, asks for the key's lock and reads the row.
func (s *SQLStore) Lock(ctx context.Context, claim backend.Claim) (backend.Hold, error) {
	return s.lock(ctx, claim, s.isolation)
}

func (s *SQLStore) lock(ctx context.Context, claim backend.Claim, level sql.IsolationLevel) (backend.Hold, error) {
	server, err := s.ready(ctx)
	if err != nil {
		return nil, err
	}
	defer server.gate.LimitWait(&claim)()
	for {
		if err := server.gate.Enter(ctx, claim); err != nil {
			return nil, explain(err)
		}
		session := &session{store: s, server: server, id: claim.ID, level: level}
		h := &sqlstore.Hold{Session: session, Claim: claim, Gate: server.gate}
		if err = session.Start(ctx, h); err == nil {
			return h, nil
		}
		_ = h.Rollback(ctx)
		if claim.Wait == 0 || !waitEnded(err) {
			return nil, explain(err)
		}
		claim.Wait, claim.Admitted = 0, nil
	}
}

// Save locks the key, writes the row and commits.
func (s *SQLStore) Save(ctx context.Context, claim backend.Claim, version int64, row *backend.Row) error {
	return sqlstore.Save(ctx, func(ctx context.Context, claim backend.Claim) (backend.Hold, error) {
		return s.lock(ctx, claim, sql.LevelReadCommitted) // No handler writes here.
	}, claim, version, row)
}

// Tx returns the hold's transaction.
func (*SQLStore) Tx(ctx context.Context, h backend.Hold) (*sql.Tx, error) {
	return sqlstore.Lend(ctx, h)
}

type session struct {
	store  *SQLStore
	server *server
	id     backend.ID
	level  sql.IsolationLevel
	found  *backend.Row
}

func (s *session) queries(tx *sql.Tx) *gen.Queries { return s.store.queries(stdDBTX{tx}) }

func (s *session) Start(ctx context.Context, h *sqlstore.Hold) error {
	conn, err := s.store.pool.Conn(ctx)
	if err != nil {
		return err
	}
	tx, err := h.Begin(ctx, conn, &sql.TxOptions{Isolation: s.level})
	if err != nil {
		return err
	}
	mark := sqlstore.Mark(h.Claim)
	o, err := s.server.open(ctx, s.queries(tx), h.Claim, mark)
	s.found = o.row
	if h.Granted, h.Found = o.locked, o.row; o.row == nil && !sqlstore.Keyless(h.Claim) {
		h.Marked = mark.Version
	}
	return err
}

func (s *session) Write(ctx context.Context, tx *sql.Tx, version int64, row *backend.Row) error {
	return write(ctx, s.queries(tx), s.id, version, s.found, row)
}

func (s *session) Mark(ctx context.Context, tx *sql.Tx, version, next int64) error {
	return sqlstore.Fenced(s.queries(tx).MarkKey(ctx, gen.MarkKeyParams{
		Scope: s.id.Scope, Key: s.id.Key, ReadVersion: version, Version: next, LastError: backend.MarkError,
	}))
}

func (s *session) Stage(ctx context.Context, tx *sql.Tx, job backend.Job) error {
	return stage(ctx, s.queries(tx), job)
}

// A failed transaction keeps its claim until the rollback, so no rival can have won.
func (*session) Lost(context.Context, *sql.Tx, int64) bool { return false }

// The lock and the settings end with the transaction.
func (*session) Restore(_ context.Context, _ *sql.Conn, clean bool) bool { return clean }

func (s *session) Leave()                { s.server.gate.Leave() }
func (*session) Explain(err error) error { return explain(err) }

type dbHandle struct {
	stdDBTX
	pool *sql.DB
}

func (d dbHandle) gate() (*sqlstore.Gate, error) {
	return sqlstore.GateFor(d.pool, d.pool.Stats().MaxOpenConnections)
}

func (d dbHandle) readCommitted(ctx context.Context, f func(gen.DBTX) error) error {
	return sqlstore.ReadCommitted(ctx, d.pool, func(tx *sql.Tx) error { return f(stdDBTX{tx}) })
}

func (d dbHandle) withDB(f func(*sql.DB) error) error { return f(d.pool) }

// stdDBTX lets the queries generated for pgx run on database/sql.
type stdDBTX struct{ db sqlstore.Querier }

func (s stdDBTX) Exec(ctx context.Context, query string, args ...any) (pgconn.CommandTag, error) {
	result, err := s.db.ExecContext(ctx, query, args...)
	if err != nil {
		return pgconn.CommandTag{}, err
	}
	n, err := result.RowsAffected()
	return pgconn.NewCommandTag(strconv.FormatInt(n, 10)), err
}

func (s stdDBTX) QueryRow(ctx context.Context, query string, args ...any) pgx.Row {
	return s.db.QueryRowContext(ctx, query, args...)
}

func (s stdDBTX) Query(ctx context.Context, query string, args ...any) (pgx.Rows, error) {
	rows, err := s.db.QueryContext(ctx, query, args...) //nolint:rowserrcheck // The generated caller checks.
	return stdRows{rows: rows}, err
}

// stdRows has the four methods that generated code calls.
type stdRows struct {
	pgx.Rows
	rows *sql.Rows
}

func (r stdRows) Next() bool             { return r.rows.Next() }
func (r stdRows) Scan(dest ...any) error { return r.rows.Scan(dest...) }
func (r stdRows) Err() error             { return r.rows.Err() }
func (r stdRows) Close()                 { _ = r.rows.Close() }
