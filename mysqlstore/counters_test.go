package mysqlstore_test

import (
	"database/sql"
	"testing"
)

func isMariaDB(t *testing.T, db *sql.DB) bool {
	t.Helper()
	return number(t, db, "SELECT VERSION() LIKE '%MariaDB%'") == 1
}

// status returns one of the server's global counters.
func status(t *testing.T, db *sql.DB, name string) (n int) {
	t.Helper()
	must(t, db.QueryRowContext(t.Context(), "SHOW GLOBAL STATUS LIKE '"+name+"'").Scan(new(string), &n))
	return n
}

// binaryLogCommits counts the transactions that have written something.
func binaryLogCommits(t *testing.T, db *sql.DB) int {
	t.Helper()
	if isMariaDB(t, db) {
		return status(t, db, "Binlog_commits")
	}
	// MySQL gives each a number, and a server that has had no other source keeps them as one range.
	return number(t, db, "SELECT SUBSTRING_INDEX(@@gtid_executed, '-', -1)")
}

func binaryLogSize(t *testing.T, db *sql.DB) int {
	t.Helper()
	if isMariaDB(t, db) {
		return status(t, db, "Binlog_bytes_written")
	}
	return number(t, db, "SELECT LOCAL->>'$.binary_log_position' FROM performance_schema.log_status")
}
