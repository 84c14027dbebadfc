package pgstore

import (
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

var errTxOver = fmt.Errorf("pgstore: the transaction has ended with its request or Step; do not keep it: %w", pgx.ErrTxClosed)

// access counts a handler's calls on a connection. A goroutine can outlive its
// handler, as under http.TimeoutHandler, and must never share the connection
// with the guard or the next request.
type access struct {
	largeObjects atomic.Bool

	mu    sync.Mutex
	calls int
	over  bool
	idle  chan struct{} // Closed by the last call that outlived the recall.
}

func (a *access) enter() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.over {
		a.calls++
	}
	return !a.over
}

func (a *access) leave() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.calls--; a.calls == 0 && a.idle != nil {
		close(a.idle)
	}
}

// recall refuses all further calls. If one is running, it returns a channel that closes after it.
func (a *access) recall() <-chan struct{} {
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.over && a.calls > 0 {
		a.idle = make(chan struct{})
	}
	a.over = true
	return a.idle
}

// during calls f, unless access was recalled.
func during[T any](a *access, f func() (T, error)) (none T, err error) {
	if !a.enter() {
		return none, errTxOver
	}
	defer a.leave()
	return f()
}

func (a *access) do(f func() error) error {
	_, err := during(a, func() (struct{}, error) { return struct{}{}, f() })
	return err
}

// Results read from the connection after the call that made them, so they are counted too.

type guardedRow struct {
	row    pgx.Row
	access *access
}

func (r guardedRow) Scan(dest ...any) error {
	return r.access.do(func() error { return r.row.Scan(dest...) })
}

type guardedRows struct {
	pgx.Rows
	access *access
	cut    error
}

func (r *guardedRows) Next() (more bool) {
	more, r.cut = during(r.access, func() (bool, error) { return r.Rows.Next(), nil })
	return more
}

func (r *guardedRows) Err() error {
	if r.cut != nil {
		return r.cut
	}
	return r.Rows.Err()
}

func (r *guardedRows) Close() {
	if r.access.enter() {
		defer r.access.leave()
		r.Rows.Close()
	}
}

func (r *guardedRows) Scan(dest ...any) error {
	return r.access.do(func() error { return r.Rows.Scan(dest...) })
}

func (r *guardedRows) Values() ([]any, error) { return during(r.access, r.Rows.Values) }

type guardedBatch struct {
	pgx.BatchResults
	access *access
}

func (b guardedBatch) Exec() (pgconn.CommandTag, error) { return during(b.access, b.BatchResults.Exec) }
func (b guardedBatch) Close() error                     { return b.access.do(b.BatchResults.Close) }

func (b guardedBatch) Query() (pgx.Rows, error) {
	return b.access.rows(during(b.access, b.BatchResults.Query))
}

func (b guardedBatch) QueryRow() pgx.Row {
	return b.access.row(during(b.access, func() (pgx.Row, error) { return b.BatchResults.QueryRow(), nil }))
}

// rows returns rows even with an error, as pgx does.
func (a *access) rows(rows pgx.Rows, err error) (pgx.Rows, error) {
	if rows == nil {
		return pgx.FailedBatchResults(&pgx.Batch{}, err).Query()
	}
	return &guardedRows{Rows: rows, access: a}, err
}

func (a *access) row(row pgx.Row, err error) pgx.Row {
	if err != nil {
		return pgx.FailedBatchResults(&pgx.Batch{}, err).QueryRow()
	}
	return guardedRow{row, a}
}
