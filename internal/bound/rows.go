package bound

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"io"
	"reflect"

	"github.com/onceward/onceward/internal/sqlstore"
)

// Op is a call of a bound handle, and then its outcome.
type Op struct {
	Kind Kind
	SQL  string
	Args []any
	// Native is set for a handle that is not a *sql.DB. Its type is the store's own, and it takes the outcome.
	Native any

	Result driver.Result
	Rows   *Rows
	// session ran it, if a request's transaction did.
	session *Session
}

// Kind is the method that an Op stands for.
type Kind int

// The kinds of Op.
const (
	Exec Kind = iota
	Query
	Prepare
)

// Send runs the operation in tx, and reads all of its rows.
func (o *Op) Send(ctx context.Context, tx sqlstore.Querier) error {
	switch o.Kind {
	case Exec:
		result, err := tx.ExecContext(ctx, o.SQL, o.Args...)
		if err == nil {
			o.Result = copyResult(result)
		}
		return err
	case Query:
		rows, err := tx.QueryContext(ctx, o.SQL, o.Args...)
		if err != nil {
			return err
		}
		defer rows.Close()
		o.Rows = &Rows{}
		return o.Rows.fill(rows)
	default:
		stmt, err := tx.PrepareContext(ctx, o.SQL)
		if err != nil {
			return err
		}
		return stmt.Close() //nolint:sqlclosecheck // This is the close.
	}
}

// result is a copy, as a sql.Result locks its connection, which may be another request's by then.
type result struct {
	id, rows       int64
	idErr, rowsErr error
}

func copyResult(from sql.Result) *result {
	var r result
	r.id, r.idErr = from.LastInsertId()
	r.rows, r.rowsErr = from.RowsAffected()
	return &r
}

func (r *result) LastInsertId() (int64, error) { return r.id, r.idErr }
func (r *result) RowsAffected() (int64, error) { return r.rows, r.rowsErr }

// Column describes a column of a result, as [sql.ColumnType] does.
type Column struct {
	Name, TypeName                       string
	ScanType                             reflect.Type
	Length, Precision, Scale             int64
	Nullable                             bool
	HasLength, HasPrecision, HasNullable bool
}

// columns implements the part of [driver.Rows], and of its optional interfaces, that describes a result.
type columns []Column

func describe(rows *sql.Rows) (columns, error) {
	types, err := rows.ColumnTypes()
	all := make(columns, len(types))
	for i, t := range types {
		c := &all[i]
		c.Name, c.TypeName, c.ScanType = t.Name(), t.DatabaseTypeName(), t.ScanType()
		c.Length, c.HasLength = t.Length()
		c.Precision, c.Scale, c.HasPrecision = t.DecimalSize()
		c.Nullable, c.HasNullable = t.Nullable()
	}
	return all, err
}

func (c columns) Columns() []string {
	names := make([]string, len(c))
	for i := range c {
		names[i] = c[i].Name
	}
	return names
}

func (c columns) ColumnTypeDatabaseTypeName(i int) string { return c[i].TypeName }
func (c columns) ColumnTypeScanType(i int) reflect.Type   { return c[i].ScanType }
func (c columns) ColumnTypeLength(i int) (int64, bool)    { return c[i].Length, c[i].HasLength }
func (c columns) ColumnTypeNullable(i int) (bool, bool)   { return c[i].Nullable, c[i].HasNullable }

func (c columns) ColumnTypePrecisionScale(i int) (precision, scale int64, ok bool) {
	return c[i].Precision, c[i].Scale, c[i].HasPrecision
}

// Rows is a result that has been read to its end, and so needs no connection.
type Rows struct {
	columns
	// values has the rows that are left, one after another.
	values []any
	size   int
	next   *Rows
	// err ended the statement. It comes after the rows, as it would from the server.
	err error
	// row is the one that is being read.
	row []any
	// session ran the statement. It is nil if the plain pool did.
	session *Session
}

// NewRows returns a result with no rows yet.
func NewRows(c []Column) *Rows { return &Rows{columns: c} }

// Add appends one value of a row, which must not change afterwards.
func (r *Rows) Add(value any) error {
	const overhead = 32
	switch v := value.(type) {
	case string:
		r.size += len(v)
	case []byte:
		r.size += len(v)
	}
	if r.size += overhead; r.size > MaxRowBytes {
		return ErrTooManyRows
	}
	r.values = append(r.values, value)
	return nil
}

func (r *Rows) fill(rows *sql.Rows) (err error) {
	if r.columns, err = describe(rows); err != nil {
		return err
	}
	row, targets := scanTargets(len(r.columns))
	for rows.Next() {
		if err := rows.Scan(targets...); err != nil {
			return err
		}
		for _, value := range row {
			if err := r.Add(value); err != nil {
				return err
			}
		}
	}
	if err := rows.Err(); err != nil || !rows.NextResultSet() {
		return rows.Err()
	}
	r.next = &Rows{size: r.size}
	return r.next.fill(rows)
}

// scanTargets returns a row, and pointers into it. Scan gives those the driver's own values, with bytes copied.
func scanTargets(width int) (row, targets []any) {
	both := make([]any, 2*width)
	for i := range width {
		both[width+i] = &both[i]
	}
	return both[:width], both[width:]
}

// NextRow moves to the next row, or returns io.EOF.
func (r *Rows) NextRow() error {
	width := len(r.columns)
	if width == 0 || len(r.values) < width {
		return r.end()
	}
	r.row = r.values[:width]
	r.values = r.values[width:]
	return nil
}

// Next implements [driver.Rows].
func (r *Rows) Next(dest []driver.Value) error {
	if err := r.NextRow(); err != nil {
		return err
	}
	for i := range dest {
		dest[i] = r.row[i]
	}
	return nil
}

func (r *Rows) end() error {
	if r.next == nil && r.err != nil {
		return r.err
	}
	return io.EOF
}

// HasNextResultSet implements [driver.RowsNextResultSet].
func (r *Rows) HasNextResultSet() bool { return r.next != nil }

// NextResultSet implements [driver.RowsNextResultSet].
func (r *Rows) NextResultSet() error {
	if r.next == nil {
		return r.end()
	}
	r.columns, r.values, r.next = r.next.columns, r.next.values, r.next.next
	return nil
}

// Close returns the statement's error, which a caller that reads one row has no other way to learn.
func (r *Rows) Close() error { return r.err }

// streamed passes on the rows of a prepared statement of the plain pool.
type streamed struct {
	columns
	rows         *sql.Rows
	row, targets []any
	// ahead says that rows has already moved to a further result set.
	ahead bool
}

func stream(rows *sql.Rows) (driver.Rows, error) {
	s := &streamed{rows: rows, ahead: true}
	if err := s.NextResultSet(); err != nil {
		_ = rows.Close()
		return nil, err
	}
	return s, nil
}

func (s *streamed) NextRow() error {
	if s.ahead || !s.rows.Next() {
		return s.end()
	}
	return nil
}

func (s *streamed) Next(dest []driver.Value) error {
	if err := s.NextRow(); err != nil {
		return err
	}
	err := s.rows.Scan(s.targets...)
	for i := range dest {
		dest[i] = s.row[i]
	}
	return err
}

func (s *streamed) end() error {
	if err := s.rows.Err(); err != nil {
		return err
	}
	return io.EOF
}

func (s *streamed) HasNextResultSet() bool {
	s.ahead = s.ahead || s.rows.NextResultSet()
	return s.ahead
}

func (s *streamed) NextResultSet() (err error) {
	if !s.HasNextResultSet() {
		return s.end()
	}
	s.columns, err = describe(s.rows)
	s.row, s.targets = scanTargets(len(s.columns))
	s.ahead = false
	return err
}

func (s *streamed) Close() error { return s.rows.Close() }
