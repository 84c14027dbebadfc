package bound

import (
	"strings"
	"testing"
)

func TestAWriteIsNeverTakenForARead(t *testing.T) {
	for _, c := range []struct {
		dialect   Dialect
		sql, want string
	}{
		{Postgres, "-- name: Get :one\nSELECT count(*), coalesce(a, 'update') FROM t WHERE id IN ($1) /* delete /* insert */ into */", ""},
		{Postgres, `SELECT "update", $x$ ; COMMIT $x$, E'\'; COMMIT', '\' FROM t;`, ""},
		{Postgres, "(SELECT 1) UNION (SELECT 2)", ""},
		{Postgres, "SELECT billing.pay /* now */ ($1)", "calls"},
		{Postgres, `SELECT "Pay"($1)`, "calls"},
		{Postgres, "get_order", "calls"},
		{Postgres, "SELECT 1 FROM t FOR NO KEY UPDATE", "locks"},
		{Postgres, "SELECT 1 FROM t FOR SHARE", "locks"},
		{Postgres, "WITH gone AS (DELETE FROM shop.t RETURNING id) SELECT * FROM gone", "writes t"},
		{Postgres, "WITH a AS (UPDATE t SET n = 1) INSERT INTO u VALUES (1)", "writes"},
		{Postgres, `insert into "T" (a) values (1) on conflict do update set a = 2`, `writes locks "T"`},
		{Postgres, "SELECT '\\'; UPDATE ONLY t SET n = 1 --'", "writes"},
		{Postgres, "SELECT pg_notify('a', 'b')", "writes"},
		{Postgres, "EXPLAIN ANALYZE DELETE FROM t", "writes t"},
		{Postgres, "ROLLBACK WORK TO SAVEPOINT a", "in a transaction"},
		{Postgres, "SET CONSTRAINTS ALL DEFERRED", "in a transaction"},
		{Postgres, "LOCK TABLE t", "locks in a transaction"},
		{Postgres, "SELECT 1; /* */ commit", "refused"},
		{Postgres, "ROLLBACK; SELECT 1 AS to", "refused"},
		{Postgres, "PREPARE TRANSACTION 'a'", "refused"},
		{Postgres, "SELECT set_config('app.tenant', $1, true)", "refused"},
		{Postgres, "SELECT pg_advisory_lock(1)", "refused"},
		{Postgres, "SELECT pg_advisory_xact_lock(1)", "calls"},
		{MySQL, "SELECT `into`, 'a\\'; COMMIT' FROM t # ; COMMIT", ""},
		{MySQL, "SELECT 1--1; COMMIT", "refused"},
		{MySQL, "/*!50000 COMMIT */", "refused"},
		{MySQL, "SELECT 1 FROM t LOCK IN SHARE MODE", "locks"},
		{MySQL, "WITH c AS (SELECT 1) DELETE t FROM t, c", "writes"},
		{MySQL, "UPDATE a JOIN b SET b.n = 1", "writes"},
		{MySQL, "CALL pay()", "writes calls"},
		{MySQL, "TRUNCATE t", "refused"},
		{MySQL, "LOCK TABLES t WRITE", "refused"},
		{MySQL, "UPDATE a, b SET b.n = 1", "writes"},
		{MySQL, "UPDATE (SELECT 1 WHERE true) a, b SET b.n = 1", "writes"},
		{MySQL, "DELETE FROM a, b USING a, b", "writes"},
		{MySQL, "UPDATE shop.a SET m = 1, n = 2", "writes a"},
		{MySQL, "INSERT INTO a VALUES (1) ON DUPLICATE KEY UPDATE m = 1, n = 2", "writes locks a"},
		{MySQL, "SELECT p.delete, p . update FROM perms p", ""},
		{MySQL, "SELECT 1. INTO @n", "writes n"},
		{MySQL, "SELECT shop.lower(a)", "calls"},
		{MySQL, "SET STATEMENT max_statement_time = 1 FOR SELECT 1", ""},
		{MySQL, "SET STATEMENT max_statement_time = 1 FOR UPDATE t SET n = 1", "writes t"},
		{MySQL, "SET STATEMENT max_statement_time = 1 FOR COMMIT", "refused"},
		{MySQL, "SET statement = 1; SELECT 1 FOR UPDATE", "refused"},
		{Postgres, "SELECT pg_catalog.set_config('a', 'b', true)", "refused"},
		{Postgres, "WITH RECURSIVE c AS (SELECT 1) CYCLE a SET b USING key UPDATE t SET n = 1", "writes t"},
		{SQLite, "WITH c AS (SELECT key FROM s GROUP BY key) UPDATE t SET n = 1", "writes t"},
		{SQLite, "PRAGMA main.user_version(5)", "refused"},
		{SQLite, "SELECT [delete], json(a) FROM t", ""},
		{SQLite, "UPDATE OR FAIL t SET n = 1", "writes t"},
		{SQLite, "PRAGMA table_info(t)", ""},
		{SQLite, "PRAGMA foreign_keys = off", "refused"},
	} {
		s := c.dialect.Classify(c.sql)
		var words []string
		for i, is := range []bool{s.Writes, s.Locks, s.Calls, s.needsTx, s.table != ""} {
			if is {
				words = append(words, []string{"writes", "locks", "calls", "in a transaction", s.table}[i])
			}
		}
		if s.refusal != "" {
			words = []string{"refused"}
		}
		if got := strings.Join(words, " "); got != c.want {
			t.Errorf("%s\ngot %q, want %q", c.sql, got, c.want)
		}
	}
}

func FuzzClassifyTakesAnyText(f *testing.F) {
	for _, seed := range []string{"$", "$a", "e'", "'\\", "/*", "/*!", "--", "[", "rollback", "update "} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, sql string) {
		for _, d := range []Dialect{Postgres, MySQL, SQLite} {
			if d.Classify("DELETE FROM t; " + sql).Plain() {
				t.Errorf("%q hides a write that comes before it", sql)
			}
		}
	})
}
