package sqlstore

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"io"
	"regexp"
	"slices"
	"strings"
)

// dryRun is a driver whose connections all run in one transaction, which its owner rolls back. So a
// store on it sends its real statements, and commits nothing. It serves one caller, one statement at a time.
type dryRun struct {
	tx   Querier
	sent []sentStatement
}

type sentStatement struct {
	name string
	err  error
}

var (
	// Only these are passed on. Others could end the transaction: COMMIT, and on MySQL a SET of autocommit.
	readsOrWrites = regexp.MustCompile(`(?is)^(?:\s|--[^\n]*\n|/\*.*?\*/)*(SELECT|INSERT|UPDATE|DELETE|WITH|SHOW|PRAGMA)\b`)
	queryName     = regexp.MustCompile(`^-- name: (\w+)`)
	ourTable      = regexp.MustCompile(`\bidempotency_(keys|jobs)\b`)
)

// note records a statement, as "UpdateKey (UPDATE on idempotency_keys)" if it has all those parts.
func (d *dryRun) note(query string, err error) {
	name := strings.ToUpper(readsOrWrites.FindStringSubmatch(query)[1])
	if name == "WITH" {
		name = "a statement"
	}
	if table := ourTable.FindString(query); table != "" {
		name += " on " + table
	}
	if header := queryName.FindStringSubmatch(query); header != nil {
		name = header[1] + " (" + name + ")"
	}
	d.sent = append(d.sent, sentStatement{name, err})
}

// culprit names the statement that returned err. If none did, the last one had the wrong outcome.
func (d *dryRun) culprit(err error) string {
	if i := slices.IndexFunc(d.sent, func(s sentStatement) bool { return s.err != nil && errors.Is(err, s.err) }); i >= 0 {
		return d.sent[i].name
	}
	if len(d.sent) == 0 {
		return "BEGIN"
	}
	return d.sent[len(d.sent)-1].name
}

func (d *dryRun) Connect(context.Context) (driver.Conn, error) { return d, nil }
func (d *dryRun) Open(string) (driver.Conn, error)             { return d, nil }
func (d *dryRun) Driver() driver.Driver                        { return d }
func (*dryRun) Close() error                                   { return nil }

func (d *dryRun) BeginTx(context.Context, driver.TxOptions) (driver.Tx, error) { return d, nil }
func (d *dryRun) Begin() (driver.Tx, error)                                    { return d, nil }
func (*dryRun) Commit() error                                                  { return nil }
func (*dryRun) Rollback() error                                                { return nil }

// CheckNamedValue leaves the arguments to the real driver.
func (*dryRun) CheckNamedValue(*driver.NamedValue) error { return nil }

func (*dryRun) Prepare(string) (driver.Stmt, error) {
	return nil, errors.New("a rehearsal prepares no statement")
}

func argValue(arg driver.NamedValue) any { return arg.Value }

func (d *dryRun) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	if !readsOrWrites.MatchString(query) {
		return driver.RowsAffected(0), nil
	}
	result, err := d.tx.ExecContext(ctx, query, Map(args, argValue)...)
	d.note(query, err)
	return result, err
}

func (d *dryRun) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	if !readsOrWrites.MatchString(query) {
		return &heldRows{}, nil
	}
	rows, err := holdRows(d.tx.QueryContext(ctx, query, Map(args, argValue)...))
	d.note(query, err)
	return rows, err
}

// heldRows is a result that has been read to its end, where a late error shows.
type heldRows struct {
	columns []string
	rows    [][]any
}

func holdRows(rows *sql.Rows, err error) (*heldRows, error) {
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	held := &heldRows{}
	for held.columns, err = rows.Columns(); err == nil && rows.Next(); {
		row, targets := make([]any, len(held.columns)), make([]any, len(held.columns))
		for i := range row {
			targets[i] = &row[i]
		}
		err = rows.Scan(targets...)
		held.rows = append(held.rows, row)
	}
	return held, errors.Join(err, rows.Err())
}

func (h *heldRows) Columns() []string { return h.columns }
func (*heldRows) Close() error        { return nil }

func (h *heldRows) Next(dest []driver.Value) error {
	if len(h.rows) == 0 {
		return io.EOF
	}
	for i, value := range h.rows[0] {
		dest[i] = value
	}
	h.rows = h.rows[1:]
	return nil
}
