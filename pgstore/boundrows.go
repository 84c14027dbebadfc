package pgstore

import (
	"context"
	"errors"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/onceward/onceward/internal/bound"
)

// outcome is a [bound.Op]'s Native for the bound pool.
type outcome struct {
	// run, if set, is the whole operation.
	run  func(context.Context, *pgx.Conn) error
	rows boundRows
	// unsent says that pgx's Query itself returned the error, and not only its rows.
	unsent bool
}

// boundRows is a result that has been read to its end.
type boundRows struct {
	store   *Store
	session *bound.Session
	fields  []pgconn.FieldDescription
	// left has the values of the rows that are left, one row after another.
	left, row [][]byte
	count     int
	// size counts the bytes of this result and the earlier ones of its batch.
	size int
	// firstOnly drops all rows after the first.
	firstOnly, closed bool
	tag               pgconn.CommandTag
	err               error
}

func (r *boundRows) fill(rows pgx.Rows) error {
	defer rows.Close()
	if rows.Err() == nil {
		r.fields = slices.Clone(rows.FieldDescriptions())
	}
	for rows.Next() {
		if r.firstOnly && r.count > 0 {
			continue
		}
		const overhead = 32
		for _, value := range rows.RawValues() {
			r.left, r.size = append(r.left, slices.Clone(value)), r.size+len(value)+overhead
		}
		if r.count++; r.size > bound.MaxRowBytes {
			r.left, r.count = nil, 0
			return bound.ErrTooManyRows
		}
	}
	r.tag = rows.CommandTag()
	return rows.Err()
}

func (r *boundRows) withTypes(f func(*pgtype.Map) error) error {
	return r.store.binder.withTypes(r.session, f)
}

func (r *boundRows) Close()                                       { r.closed, r.left, r.row = true, nil, nil }
func (r *boundRows) CommandTag() pgconn.CommandTag                { return r.tag }
func (r *boundRows) FieldDescriptions() []pgconn.FieldDescription { return r.fields }
func (r *boundRows) RawValues() [][]byte                          { return r.row }
func (*boundRows) Conn() *pgx.Conn                                { return nil }

// Err keeps an error back until the rows that came before it have been read.
func (r *boundRows) Err() error {
	if r.closed || r.count == 0 && r.row == nil {
		return r.err
	}
	return nil
}

func (r *boundRows) Next() bool {
	if r.closed || r.count == 0 {
		r.Close()
		return false
	}
	r.row, r.left, r.count = r.left[:len(r.fields):len(r.fields)], r.left[len(r.fields):], r.count-1
	return true
}

func (r *boundRows) fail(err error) error {
	if err != nil {
		r.err = err
		r.Close()
	}
	return err
}

func (r *boundRows) Scan(dest ...any) error {
	if len(dest) == 1 {
		if scanner, ok := dest[0].(pgx.RowScanner); ok {
			return r.fail(scanner.ScanRow(r))
		}
	}
	return r.fail(r.withTypes(func(types *pgtype.Map) error { return pgx.ScanRow(types, r.fields, r.row, dest...) }))
}

func (r *boundRows) Values() ([]any, error) {
	if r.closed {
		return nil, errors.New("rows is closed")
	}
	values := make([]any, len(r.row))
	return values, r.fail(r.withTypes(func(types *pgtype.Map) (err error) {
		for i, raw := range r.row {
			field := r.fields[i]
			switch t, registered := types.TypeForOID(field.DataTypeOID); {
			case raw == nil || err != nil:
			case registered:
				values[i], err = t.Codec.DecodeValue(types, field.DataTypeOID, field.Format, raw)
			case field.Format == pgtype.TextFormatCode:
				values[i] = string(raw)
			default:
				values[i] = raw
			}
		}
		return err
	}))
}

// TypeMap returns a copy, which the caller may use for as long as it likes.
func (r *boundRows) TypeMap() (copied *pgtype.Map) {
	_ = r.fail(r.withTypes(func(types *pgtype.Map) error {
		copied = types.Copy()
		copied.TryWrapScanPlanFuncs = types.TryWrapScanPlanFuncs
		return nil
	}))
	return copied
}

// firstRow is the pgx.Row of any rows.
type firstRow struct{ rows pgx.Rows }

func (r firstRow) Scan(dest ...any) error {
	if r.rows.Next() {
		_ = r.rows.Scan(dest...) // Err has it.
	} else if r.rows.Err() == nil {
		return pgx.ErrNoRows
	}
	r.rows.Close()
	return r.rows.Err()
}

// boundBatch is the results of a batch, all of which have been read.
type boundBatch struct {
	queued  []*pgx.QueuedQuery
	results []*boundRows
	// ended is the error that ended the batch, and err the first one that the caller has met.
	ended, err error
	closed     bool
}

// fill sends the batch without its callbacks, which may use the pool and so run later.
func (b *boundBatch) fill(ctx context.Context, conn *pgx.Conn) error {
	var bare pgx.Batch
	for _, q := range b.queued {
		bare.Queue(q.SQL, q.Arguments...)
	}
	results, size := conn.SendBatch(ctx, &bare), 0
	for range b.queued {
		rows, _ := results.Query()
		r := &boundRows{size: size}
		b.results = append(b.results, r)
		if r.err = r.fill(rows); r.err != nil {
			_ = results.Close()
			return r.err
		}
		size = r.size
	}
	return results.Close()
}

func (b *boundBatch) Query() (pgx.Rows, error) {
	rows := &boundRows{err: b.err}
	switch {
	case b.err != nil:
	case b.closed:
		rows.err = errors.New("batch already closed")
	case len(b.results) > 0:
		rows, b.results, b.queued = b.results[0], b.results[1:], b.queued[1:]
		b.err = rows.err
	case len(b.queued) > 0:
		b.err, rows.err = b.ended, b.ended
	default:
		rows.err = errors.New("no more results in batch")
	}
	err := rows.Err()
	return rows, err
}

func (b *boundBatch) Exec() (pgconn.CommandTag, error) {
	rows, _ := b.Query()
	rows.Close()
	return rows.CommandTag(), rows.Err()
}

func (b *boundBatch) QueryRow() pgx.Row {
	rows, _ := b.Query()
	return firstRow{rows}
}

func (b *boundBatch) Close() error {
	for !b.closed && b.err == nil && len(b.results) > 0 {
		if callback := b.queued[0].Fn; callback == nil {
			_, _ = b.Exec() // It sets b.err.
		} else if err := callback(b); err != nil {
			b.err = err
		}
	}
	if b.closed = true; b.err == nil {
		b.err = b.ended
	}
	return b.err
}

func (*boundBatch) Tx() pgx.Tx { return nil }
