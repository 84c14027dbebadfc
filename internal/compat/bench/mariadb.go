package main

import (
	"context"
	"database/sql"
	"fmt"
	"strings"

	"github.com/go-sql-driver/mysql"

	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/mysqlstore"
	gen "github.com/onceward/onceward/sqlcgen/mysql"
)

var (
	routePlain     = route{"plain", "plain", goal{must: 0.38, aim: 0.45}, openMariaDB(mysql.NewConnector, false)}
	routeConnector = route{"connector", "connector", goal{}, openMariaDB(mysqlstore.NewConnector, false)}
	routeTuned     = route{"tuned", "tuned", goal{must: 0.48, aim: 0.60}, openMariaDB(mysqlstore.NewConnector, true)}
)

var mariadb = &engine{
	name: "mariadb", driver: "mysql",
	usual: routePlain, best: routeTuned, other: routeTuned, between: []route{routeConnector},
	replay: goal{must: 0.8, aim: 2.5},

	start: func(s *scope, o *options) *testdb.Server {
		settings := []string{"innodb-buffer-pool-size=3G", "innodb-log-file-size=2G", "innodb-monitor-enable=module_trx"}
		if !o.binlog {
			settings = append(settings, "skip-log-bin")
		}
		return testdb.StartMariaDB(s, testdb.Options{Durable: true, Settings: settings})
	},
	describe: func(ctx context.Context, db *sql.DB) string {
		return describeServer("MariaDB "+lines(ctx, db, "", "SELECT SUBSTRING_INDEX(VERSION(), '-', 1)")[0],
			lines(ctx, db, "=", `SHOW GLOBAL VARIABLES WHERE Variable_name IN ('innodb_flush_log_at_trx_commit',
				'innodb_buffer_pool_size', 'innodb_log_file_size', 'log_bin', 'sync_binlog', 'tx_isolation')`))
	},
	commits: func(ctx context.Context, d *database, f func()) int {
		// InnoDB ends a rollback with a commit of nothing, and counts that too.
		const query = `SELECT SUM(IF(name = 'trx_rollbacks', -count, count)) FROM information_schema.innodb_metrics
			WHERE name IN ('trx_rw_commits', 'trx_rollbacks')`
		before := d.number(ctx, query)
		f()
		return d.number(ctx, query) - before
	},
	fill: func(r rows, first, last int) string {
		return fmt.Sprintf("INSERT INTO idempotency_keys (`key`, retention_ms, created_at, expires_at, %[1]s)"+`
			SELECT INSERT(INSERT(INSERT(INSERT(MD5(seq), 21, 0, '-'), 17, 0, '-'), 13, 0, '-'), 9, 0, '-'), %[2]d,
				UTC_TIMESTAMP(6) + INTERVAL (CAST(seq AS SIGNED) - %[3]d) * 1000 MICROSECOND,
				UTC_TIMESTAMP(6) + INTERVAL (CAST(seq AS SIGNED) - %[3]d + %[2]d) * 1000 MICROSECOND, %[1]s
			FROM model, seq_%[4]d_to_%[5]d`,
			keptColumns, r.lifetime.Milliseconds(), r.age.Milliseconds()+int64(r.first), first, last)
	},
	// The second waits until deleted rows have been purged.
	settle:   []string{"ANALYZE TABLE idempotency_keys", "SET GLOBAL innodb_max_purge_lag_wait = 0"},
	idleWork: mariadbIdleWork, idleUnit: "Index reads in the pass",

	createOrders: "CREATE TABLE orders (id bigint AUTO_INCREMENT PRIMARY KEY, item varchar(100) NOT NULL, amount bigint NOT NULL)",
	insertOrder:  "INSERT INTO orders (item, amount) VALUES (?, ?)",
	insertRow: "INSERT INTO idempotency_keys (scope, `key`," + ` fingerprint, nonce, response_headers, response_body, state, version,
		fingerprint_version, recovery_point, attempts, response_status, response_encoding, retention_ms, created_at, expires_at)
		VALUES (?, ?, ?, ?, ?, ?, 'finished', 1, 1, 'finished', 1, 201, 'identity', 86400000, UTC_TIMESTAMP(6), UTC_TIMESTAMP(6) + INTERVAL 1 DAY)`,
	claimRow: "INSERT INTO idempotency_keys (scope, `key`," + ` fingerprint, nonce, state, version,
		fingerprint_version, recovery_point, attempts, retention_ms, created_at, lease_until)
		VALUES (?, ?, ?, ?, 'running', 1, 1, 'started', 1, 86400000, UTC_TIMESTAMP(6), UTC_TIMESTAMP(6) + INTERVAL 15 SECOND)`,
	finishRow: `UPDATE idempotency_keys SET response_headers = ?, response_body = ?, state = 'finished', recovery_point = 'finished',
		response_status = 201, response_encoding = 'identity', lease_until = NULL, expires_at = UTC_TIMESTAMP(6) + INTERVAL 1 DAY
		WHERE scope = ? AND ` + "`key` = ?",
	deleteNew: `DELETE FROM idempotency_keys
		WHERE retention_ms = 86400000 AND next_attempt_at IS NULL AND created_at > UTC_TIMESTAMP(6) - INTERVAL 1 HOUR`,
	tableBytes: "SELECT data_length" + mariadbKeysTable,
	indexBytes: "SELECT index_length" + mariadbKeysTable,
}

const mariadbKeysTable = " FROM information_schema.tables WHERE table_schema = DATABASE() AND table_name = 'idempotency_keys'"

func mariadbIdleWork(ctx context.Context, d *database, sweep func()) (reads int, plan string) {
	// Entries that the engine filters out by itself show only as icp_attempts.
	const query = `SELECT CAST(SUM(variable_value) AS SIGNED) FROM information_schema.global_status WHERE variable_name IN
		('HANDLER_READ_FIRST', 'HANDLER_READ_KEY', 'HANDLER_READ_LAST', 'HANDLER_READ_NEXT', 'HANDLER_READ_PREV', 'HANDLER_ICP_ATTEMPTS')`
	before := d.number(ctx, query)
	sweep()
	reads = d.number(ctx, query) - before

	var s mariadbStatement
	_, _ = gen.New(&s).LockExpired(ctx, gen.LockExpiredParams{
		RetentionMs: longLife.Milliseconds(), RetentionUs: longLife.Microseconds(), FromUs: 0, Limit: 1000,
	})
	const columns = "id | select_type | table | type | possible_keys | key | key_len | ref | rows | r_rows | filtered | r_filtered | Extra\n"
	return reads, columns + strings.Join(lines(ctx, d.admin, " | ", "ANALYZE "+s.query, s.args...), "\n")
}

type mariadbStatement struct {
	gen.DBTX
	statement
}

func (s *mariadbStatement) QueryContext(_ context.Context, query string, args ...any) (*sql.Rows, error) {
	return nil, s.capture(query, args)
}
