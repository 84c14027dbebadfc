package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
	_ "github.com/jackc/pgx/v5/stdlib" // The driver for *sql.DB.

	"github.com/onceward/onceward/internal/testrig/testdb"
	gen "github.com/onceward/onceward/sqlcgen/postgres"
)

var (
	routePgx = route{"pgx", "pgx", goal{must: 0.65, aim: 0.75}, openPgx}
	routeSQL = route{"sql", "`*sql.DB`", goal{}, openPostgresSQL}
)

var postgres = &engine{
	name: "postgres", driver: "pgx",
	usual: routePgx, best: routePgx, other: routeSQL, twoDrivers: true,
	replay: goal{must: 2.5, aim: 4},

	start: func(s *scope, _ *options) *testdb.Server {
		return testdb.StartPostgres(s, testdb.Options{Durable: true, Settings: []string{
			"shared_buffers=2GB", "max_wal_size=8GB", "min_wal_size=1GB", "max_connections=200",
		}})
	},
	describe: func(ctx context.Context, db *sql.DB) string {
		return describeServer("PostgreSQL "+lines(ctx, db, "", "SELECT split_part(version(), ' ', 2)")[0],
			lines(ctx, db, "=", `SELECT name, current_setting(name) FROM pg_settings WHERE name IN ('fsync', 'synchronous_commit',
				'full_page_writes', 'shared_buffers', 'max_wal_size', 'autovacuum', 'default_transaction_isolation')`))
	},
	commits: func(ctx context.Context, d *database, f func()) int {
		// Only a transaction that writes is given an id.
		const nextID = "pg_snapshot_xmax(pg_current_snapshot())::text::bigint"
		first := d.number(ctx, "SELECT "+nextID)
		f()
		return d.number(ctx, fmt.Sprintf(
			"SELECT count(*) FROM generate_series(%d, %s - 1) id WHERE pg_xact_status(id::text::xid8) = 'committed'", first, nextID))
	},
	fill: func(r rows, first, last int) string {
		return fmt.Sprintf(`INSERT INTO idempotency_keys (key, retention_ms, created_at, expires_at, %[1]s)
			SELECT md5(n::text)::uuid::text, %[2]d, now() + (n - %[3]d) * interval '1 ms', now() + (n - %[3]d + %[2]d) * interval '1 ms', %[1]s
			FROM model, generate_series(%[4]d::bigint, %[5]d) n`,
			keptColumns, r.lifetime.Milliseconds(), r.age.Milliseconds()+int64(r.first), first, last)
	},
	settle:   []string{"VACUUM ANALYZE idempotency_keys"},
	idleWork: postgresIdleWork, idleUnit: "Buffers read by the plan",

	createOrders: "CREATE TABLE orders (id bigserial PRIMARY KEY, item text NOT NULL, amount bigint NOT NULL)",
	insertOrder:  "INSERT INTO orders (item, amount) VALUES ($1, $2)",
	insertRow: `INSERT INTO idempotency_keys (scope, key, fingerprint, nonce, response_headers, response_body, state, version,
		fingerprint_version, recovery_point, attempts, response_status, response_encoding, retention_ms, created_at, expires_at)
		VALUES ($1, $2, $3, $4, $5, $6, 'finished', 1, 1, 'finished', 1, 201, 'identity', 86400000, now(), now() + interval '1 day')`,
	claimRow: `INSERT INTO idempotency_keys (scope, key, fingerprint, nonce, state, version,
		fingerprint_version, recovery_point, attempts, retention_ms, created_at, lease_until)
		VALUES ($1, $2, $3, $4, 'running', 1, 1, 'started', 1, 86400000, now(), now() + interval '15 seconds')`,
	finishRow: `UPDATE idempotency_keys SET response_headers = $1, response_body = $2, state = 'finished', recovery_point = 'finished',
		response_status = 201, response_encoding = 'identity', lease_until = NULL, expires_at = now() + interval '1 day'
		WHERE scope = $3 AND key = $4`,
	deleteNew:  "DELETE FROM idempotency_keys WHERE retention_ms = 86400000 AND created_at > now() - interval '1 hour'",
	tableBytes: "SELECT pg_table_size('idempotency_keys')",
	indexBytes: "SELECT pg_indexes_size('idempotency_keys')",
}

func postgresIdleWork(ctx context.Context, d *database, _ func()) (buffers int, plan string) {
	var s postgresStatement
	_, _ = gen.New(&s).DeleteExpired(ctx, gen.DeleteExpiredParams{
		RetentionMs: longLife.Milliseconds(), CreatedFrom: pgtype.Timestamptz{Time: time.Unix(0, 0), Valid: true}, Batch: 1000,
	})
	plan = strings.Join(lines(ctx, d.admin, "", "EXPLAIN (ANALYZE, BUFFERS, COSTS OFF, TIMING OFF, SUMMARY OFF) "+s.query, s.args...), "\n")
	plan, _, _ = strings.Cut(plan, "\nPlanning:")
	// The first such line is the top node's, which includes those below it.
	total := regexp.MustCompile(`Buffers: shared.*`).FindString(plan)
	for _, m := range regexp.MustCompile(`(?:hit|read)=(\d+)`).FindAllStringSubmatch(total, -1) {
		buffers += must(strconv.Atoi(m[1]))
	}
	return buffers, plan
}

// statement is a generated query that was caught instead of run, so that the plan shown is the product's own.
type statement struct {
	query string
	args  []any
}

func (s *statement) capture(query string, args []any) error {
	s.query, s.args = query, args
	return errors.ErrUnsupported
}

type postgresStatement struct {
	gen.DBTX
	statement
}

func (s *postgresStatement) Query(_ context.Context, query string, args ...any) (pgx.Rows, error) {
	return nil, s.capture(query, args)
}
