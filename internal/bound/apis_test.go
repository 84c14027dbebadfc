package bound_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// handle is a pool or a transaction of either API. Its SQL has ? for an argument, and it puts results into words.
type handle interface {
	exec(ctx context.Context, query string, args ...any) (string, error)
	query(ctx context.Context, query string, args ...any) (cursor, error)
	begin(ctx context.Context, options sql.TxOptions) (handle, error)
	end(ctx context.Context, commit bool) error
}

// cursor returns a line about the columns, and then one for each row. It closes itself after "" or an error.
type cursor func() (string, error)

var marks = regexp.MustCompile(`\?`)

func numbered(query string) string {
	n := 0
	return marks.ReplaceAllStringFunc(query, func(string) string { n++; return fmt.Sprint("$", n) })
}

type sqlHandle struct {
	on interface {
		ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
		QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
		PrepareContext(ctx context.Context, query string) (*sql.Stmt, error)
	}
	postgres bool
}

func (h sqlHandle) text(query string) string {
	if h.postgres {
		return numbered(query)
	}
	return query
}

func (h sqlHandle) exec(ctx context.Context, query string, args ...any) (string, error) {
	result, err := h.on.ExecContext(ctx, h.text(query), args...)
	return sqlResult(query, result, err)
}

func sqlResult(query string, result sql.Result, err error) (string, error) {
	if err != nil || strings.Contains(query, "SAVEPOINT") || strings.HasPrefix(query, "SELECT") {
		return "", err
	}
	words := fmt.Sprint(result.RowsAffected())
	if strings.HasPrefix(query, "INSERT INTO entries") { // After other statements, SQLite gives the connection's last one.
		words += fmt.Sprint(result.LastInsertId())
	}
	return words, nil
}

func (h sqlHandle) query(ctx context.Context, query string, args ...any) (cursor, error) {
	return sqlCursor(h.on.QueryContext(ctx, h.text(query), args...))
}

func sqlCursor(rows *sql.Rows, err error) (cursor, error) {
	if err != nil {
		return nil, err
	}
	var row []any
	return func() (words string, err error) {
		if row == nil {
			columns, err := rows.ColumnTypes()
			for _, c := range columns {
				words += fmt.Sprintln(c.Name(), c.DatabaseTypeName(), c.ScanType(), fmt.Sprint(c.Length()), fmt.Sprint(c.Nullable()), fmt.Sprint(c.DecimalSize()))
				row = append(row, new(any))
			}
			return words, err
		}
		if !rows.Next() {
			return "", rows.Err()
		}
		err = rows.Scan(row...)
		for _, value := range row {
			if p, ok := value.(*any); ok {
				words += fmt.Sprintf("%T %#[1]v, ", *p)
			}
		}
		return words, err
	}, nil
}

func (h sqlHandle) begin(ctx context.Context, options sql.TxOptions) (handle, error) {
	tx, err := dbOf(h).BeginTx(ctx, &options)
	return sqlHandle{tx, h.postgres}, err
}

// dbOf returns nil for a handle that is not a *sql.DB.
func dbOf(h handle) *sql.DB {
	s, _ := h.(sqlHandle)
	db, _ := s.on.(*sql.DB)
	return db
}

func (h sqlHandle) end(_ context.Context, commit bool) error {
	tx, _ := h.on.(*sql.Tx)
	if commit {
		return tx.Commit()
	}
	return tx.Rollback()
}

// pgxHandle's interface is sqlc's DBTX, and go-transaction-manager's Tr.
type pgxHandle struct {
	on interface {
		Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error)
		Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
		QueryRow(ctx context.Context, sql string, args ...any) pgx.Row
		SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults
		CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, rows pgx.CopyFromSource) (int64, error)
		Begin(ctx context.Context) (pgx.Tx, error)
	}
}

func (h pgxHandle) exec(ctx context.Context, query string, args ...any) (string, error) {
	tag, err := h.on.Exec(ctx, numbered(query), args...)
	if err != nil {
		return "", err
	}
	return tag.String(), nil
}

func (h pgxHandle) query(ctx context.Context, query string, args ...any) (cursor, error) {
	rows, _ := h.on.Query(ctx, numbered(query), args...)
	described := false
	return func() (words string, err error) {
		if !described {
			described = true
			return "columns", nil
		}
		if !rows.Next() {
			return "", rows.Err()
		}
		for _, f := range rows.FieldDescriptions() {
			words += fmt.Sprintln(f.Name, f.DataTypeOID, f.TypeModifier, f.Format)
		}
		values, err := rows.Values()
		return fmt.Sprintf("%s%v %q", words, values, rows.RawValues()), err
	}, nil
}

func (h pgxHandle) begin(ctx context.Context, options sql.TxOptions) (handle, error) {
	pool, ok := h.on.(interface { // This is go-transaction-manager's Transactional.
		BeginTx(ctx context.Context, options pgx.TxOptions) (pgx.Tx, error)
	})
	if !ok {
		tx, err := h.on.Begin(ctx)
		return pgxHandle{tx}, err
	}
	var o pgx.TxOptions
	if options.Isolation != sql.LevelDefault {
		o.IsoLevel = pgx.TxIsoLevel(strings.ToLower(options.Isolation.String()))
	}
	if options.ReadOnly {
		o.AccessMode = pgx.ReadOnly
	}
	tx, err := pool.BeginTx(ctx, o)
	return pgxHandle{tx}, err
}

func (h pgxHandle) end(ctx context.Context, commit bool) error {
	tx, _ := h.on.(pgx.Tx)
	if commit {
		return tx.Commit(ctx)
	}
	return tx.Rollback(ctx)
}

// drain returns the rest of a cursor.
func drain(next cursor, err error) (all string, _ error) {
	for line := "-"; err == nil && line != ""; all += line + "\n" {
		line, err = next()
	}
	return all, err
}

// number returns the one value of a query.
func number(ctx context.Context, h handle, query string) (n int64, err error) {
	switch h := h.(type) {
	case pgxHandle:
		err = h.on.QueryRow(ctx, query).Scan(&n)
	case sqlHandle:
		rows, err := h.on.QueryContext(ctx, query)
		if err != nil {
			return 0, err
		}
		defer rows.Close()
		rows.Next()
		err = rows.Scan(&n)
		return n, errors.Join(err, rows.Err())
	}
	return n, err
}
