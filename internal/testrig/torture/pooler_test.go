package torture

import (
	"context"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/onceward/onceward/internal/testrig/testdb"
)

func startPooler(t *testing.T, dsn string, settings ...string) *testdb.Server {
	t.Helper()
	// By default it would refuse all clients for 15 s after it had found the database down.
	pooler := testdb.StartPgBouncer(t, dsn, append(settings, "server_login_retry=0.1", "stats_users=postgres", "log_connections=0")...)
	t.Cleanup(func() {
		if t.Failed() {
			log := pooler.Log()
			t.Logf("PgBouncer's log ends:\n%s", log[max(0, len(log)-2<<10):])
		}
	})
	requireSafeCancels(t, pooler)
	return pooler
}

// requireSafeCancels refuses a PgBouncer before 1.21. The cancel requests that pgx sends on a timeout can crash those.
func requireSafeCancels(t *testing.T, pooler *testdb.Server) {
	t.Helper()
	out, err := pooler.Command("pgbouncer", "--version").Output()
	must(t, err)
	version, _, _ := strings.Cut(string(out), "\n")
	var major, minor int
	_, err = fmt.Sscanf(version, "PgBouncer %d.%d", &major, &minor)
	must(t, err)
	if major == 1 && minor < 21 {
		t.Fatalf("found %s, and the fault tests need 1.21 or later: run them with make torture", version)
	}
}

// limitPoolerWaits sends new connections to a PgBouncer that drops a waiting client long before the store gives up.
// Otherwise it spends each new session on a client that has left, and on a busy machine never catches up.
func (r *rig) limitPoolerWaits() {
	r.pooler = startPooler(r.t, r.dsn, "query_wait_timeout=0.5")
	for _, replica := range r.replicas {
		replica.proxy.Retarget(r.pooler.Addr())
	}
}

// throughPooler prepares no statements, as PgBouncer may run the next one in another session.
func throughPooler(config *pgx.ConnConfig) { config.DefaultQueryExecMode = pgx.QueryExecModeExec }

// poolerClients lists the replicas' connections to PgBouncer. Behind it, the database's sessions are not theirs.
func poolerClients(ctx context.Context, pooler *testdb.Server) (ports []string, err error) {
	const console = "pgbouncer"
	u, err := url.Parse(pooler.DSN())
	if err != nil {
		return nil, err
	}
	u.Path = console
	conn, err := pgconn.Connect(ctx, u.String())
	if err != nil {
		return nil, err
	}
	defer func() { _ = conn.Close(ctx) }()
	results, err := conn.Exec(ctx, "SHOW CLIENTS").ReadAll()
	if err != nil {
		return nil, err
	}
	field := func(row [][]byte, name string) string {
		return string(row[slices.IndexFunc(results[0].FieldDescriptions, func(f pgconn.FieldDescription) bool { return f.Name == name })])
	}
	for _, row := range results[0].Rows {
		if field(row, "database") != console {
			ports = append(ports, field(row, "port"))
		}
	}
	return ports, nil
}
