package torture

import (
	"context"
	"database/sql"
	"strings"
	"testing"

	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/mysqlstore"
	"github.com/onceward/onceward/pgstore"
)

// engine is what differs between Postgres, MariaDB and MySQL.
type engine struct {
	// kinds are the three replicas' stores.
	kinds [3]storeKind
	// admin is how the test itself connects.
	admin   storeKind
	start   func(t *testing.T, durable bool) *testdb.Server
	migrate func(ctx context.Context, db *sql.DB) error

	// sessions lists the ids of the replicas' sessions, at random.
	sessions string
	// kill ends the session whose id replaces its %s.
	kill string
	// locks lists the sessions that have an advisory lock.
	locks string
	// transactions lists the sessions that have an open transaction.
	transactions string

	// readCommitted is the DSN parameter that makes READ COMMITTED a connection's default.
	readCommitted string
	// freshReads is the DSN parameter under which a read on one node sees all that its cluster has committed.
	freshReads string
}

// poolDSN returns the DSN with which a pool of that kind is opened.
func (e engine) poolDSN(kind storeKind, dsn string) string {
	if kind == onConnector {
		return withParameter(dsn, e.readCommitted)
	}
	return dsn
}

func withParameter(dsn, parameter string) string {
	if strings.Contains(dsn, "?") {
		return dsn + "&" + parameter
	}
	return dsn + "?" + parameter
}

var postgres = engine{
	kinds: [...]storeKind{onPgx, onPostgresSQL, onPgx},
	admin: onPostgresSQL,
	start: func(t *testing.T, durable bool) *testdb.Server {
		return testdb.StartPostgres(t, testdb.Options{Durable: durable})
	},
	migrate: func(ctx context.Context, db *sql.DB) error { return pgstore.NewSQL(db).Migrate(ctx) },
	sessions: `SELECT pid FROM pg_stat_activity
		WHERE datname = current_database() AND backend_type = 'client backend' AND pid <> pg_backend_pid()
		ORDER BY state = 'idle', random()`,
	kill:         "SELECT pg_terminate_backend(%s)",
	locks:        "SELECT pid FROM pg_locks WHERE locktype = 'advisory'",
	transactions: "SELECT pid FROM pg_stat_activity WHERE state LIKE 'idle in%'",
}

// lockInfo is the MariaDB setting that makes GET_LOCK's locks visible.
const lockInfo = "plugin-load-add=metadata_lock_info"

var mariadb = engine{
	kinds: [...]storeKind{onMySQL, onConnector, onJoined},
	admin: onMySQL,
	start: func(t *testing.T, durable bool) *testdb.Server {
		return testdb.StartMariaDB(t, testdb.Options{Durable: durable, Settings: []string{lockInfo}})
	},
	migrate: migrateMySQL,
	sessions: `SELECT id FROM information_schema.processlist
		WHERE db = DATABASE() AND user = 'root' AND id <> CONNECTION_ID() ORDER BY RAND()`,
	kill:          "KILL CONNECTION %s",
	locks:         "SELECT thread_id FROM information_schema.metadata_lock_info WHERE lock_type = 'User lock'",
	transactions:  "SELECT trx_mysql_thread_id FROM information_schema.innodb_trx WHERE trx_mysql_thread_id <> 0",
	readCommitted: "tx_isolation=%27READ-COMMITTED%27",
	freshReads:    "wsrep_sync_wait=1",
}

var oracleMySQL = engine{
	kinds: [...]storeKind{onMySQL, onConnector, onJoined},
	admin: onMySQL,
	start: func(t *testing.T, durable bool) *testdb.Server {
		return testdb.StartOracleMySQL(t, testdb.Options{Durable: durable})
	},
	migrate: migrateMySQL,
	sessions: `SELECT id FROM performance_schema.processlist
		WHERE db = DATABASE() AND user = 'root' AND id <> CONNECTION_ID() ORDER BY RAND()`,
	kill: "KILL CONNECTION %s",
	locks: `SELECT processlist_id FROM performance_schema.metadata_locks
		JOIN performance_schema.threads ON thread_id = owner_thread_id
		WHERE object_type = 'USER LEVEL LOCK'`,
	// The server's own threads have transactions too, such as those that apply a group's changes.
	transactions: `SELECT processlist_id FROM performance_schema.events_transactions_current
		JOIN performance_schema.threads USING (thread_id)
		WHERE state = 'ACTIVE' AND processlist_user = 'root' AND processlist_db = DATABASE() AND processlist_id <> CONNECTION_ID()`,
	readCommitted: "transaction_isolation=%27READ-COMMITTED%27",
	freshReads:    "group_replication_consistency=%27BEFORE%27",
}

func migrateMySQL(ctx context.Context, db *sql.DB) error { return mysqlstore.New(db).Migrate(ctx) }

// startMySQLOrMariaDB starts the kind of server that the other packages' tests use, and asks it which that is.
func startMySQLOrMariaDB(t *testing.T) (engine, *testdb.Server) {
	t.Helper()
	server := testdb.StartMySQL(t, testdb.Options{})
	db := openDB(t, onMySQL, server.DSN())
	defer db.Close()
	var version string
	must(t, db.QueryRow("SELECT VERSION()").Scan(&version))
	t.Logf("the server is %s", version)
	if !strings.Contains(version, "MariaDB") {
		return oracleMySQL, server
	}
	// This does what lockInfo does, for a server that is already running. It outlasts a restart.
	_, err := db.Exec("INSTALL SONAME 'metadata_lock_info'")
	must(t, err)
	return mariadb, server
}
