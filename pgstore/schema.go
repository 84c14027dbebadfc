package pgstore

import (
	"context"
	"io/fs"
	"regexp"
	"strings"
	"sync"
	"testing/fstest"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	gen "github.com/onceward/onceward/sqlcgen/postgres"
)

// schema writes its name into our statements. Changing search_path instead would
// change the handler's tables too. A nil schema changes nothing.
type schema struct {
	name, quoted string
	statements   sync.Map // From our SQL to its qualified form.
}

var tableName = regexp.MustCompile(`\bidempotency_(keys|jobs)\b`)

func newSchema(name string) *schema {
	return &schema{name: name, quoted: pgx.Identifier{name}.Sanitize()}
}

func (s *schema) table(name string) string {
	if s == nil {
		return name
	}
	return s.quoted + "." + name
}

var escapes = strings.NewReplacer("-", `\002D`, "$", `\0024`)

// escapedTable is table for a migration. goose finds comments without regard to quotes,
// and a function's body ends at a dollar quote, so the name must show neither.
func (s *schema) escapedTable(name string) string {
	if !strings.Contains(s.name, "--") && !strings.Contains(s.name, "$") {
		return s.table(name)
	}
	return "U&" + escapes.Replace(s.quoted) + "." + name
}

func (s *schema) rewrite(sql string) string {
	cached, _ := s.statements.Load(sql)
	rewritten, ok := cached.(string)
	if !ok {
		rewritten = tableName.ReplaceAllStringFunc(sql, s.table)
		s.statements.Store(sql, rewritten)
	}
	return rewritten
}

func (s *schema) files(files fs.FS) (fs.FS, error) {
	if s == nil {
		return files, nil
	}
	names, err := fs.Glob(files, "*.sql")
	rewritten := fstest.MapFS{}
	for _, name := range names {
		text, err := fs.ReadFile(files, name)
		if err != nil {
			return nil, err
		}
		rewritten[name] = &fstest.MapFile{Data: []byte(tableName.ReplaceAllStringFunc(string(text), s.escapedTable))}
	}
	return rewritten, err
}

func (s *schema) qualify(db gen.DBTX) gen.DBTX {
	if s == nil {
		return db
	}
	return qualified{db, s}
}

type qualified struct {
	db     gen.DBTX
	schema *schema
}

func (q qualified) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	return q.db.Exec(ctx, q.schema.rewrite(sql), args...)
}

func (q qualified) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	return q.db.Query(ctx, q.schema.rewrite(sql), args...)
}

func (q qualified) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return q.db.QueryRow(ctx, q.schema.rewrite(sql), args...)
}
