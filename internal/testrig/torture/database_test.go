package torture

import (
	"context"
	"crypto/sha256"
	"database/sql"
	"fmt"
	"log/slog"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/onceward/onceward/internal/testrig/wire"
	"github.com/onceward/onceward/mysqlstore"
)

const (
	// patience bounds every wait for something that must happen.
	patience       = time.Minute
	replayedHeader = "Idempotent-Replayed"
	// calmHeader marks a request that meets no fault.
	calmHeader = "Calm"
)

var quiet = slog.New(slog.DiscardHandler)

// storeKind is a store, and the way that its pool is opened.
type storeKind string

const (
	onPgx         storeKind = "pgx"
	onPostgresSQL storeKind = "postgres-sql"
	onPooledPgx   storeKind = "pgx-pooled" // Behind PgBouncer, as is the next.
	onPooledSQL   storeKind = "postgres-sql-pooled"
	onMySQL       storeKind = "mysql"
	onConnector   storeKind = "mysql-connector" // At READ COMMITTED, which engine.poolDSN asks for.
	onJoined      storeKind = "mysql-joined"
)

func (k storeKind) isMySQL() bool { return strings.HasPrefix(string(k), "mysql") }

func (k storeKind) isPooled() bool { return strings.HasSuffix(string(k), "-pooled") }

// commits returns a matcher for the flights in which the store commits.
func (k storeKind) commits() func(flight []byte) bool {
	switch k {
	case onPgx, onPostgresSQL: // Both bind a prepared statement, which pgx names by its hash.
		sum := sha256.Sum256([]byte("commit"))
		return wire.Contains(fmt.Sprintf("\x00stmtcache_%x\x00", sum[:24]))
	case onPooledPgx, onPooledSQL: // Both parse a statement that has no name.
		return wire.Contains("\x00commit\x00")
	case onConnector: // The statement that commits also follows each rollback, so pass over one for each.
		rollback, end, owed := wire.Contains("\x03ROLLBACK"), wire.Contains("\x03SET autocommit = 1"), 1
		return func(flight []byte) bool {
			if rollback(flight) {
				owed++
			} else if end(flight) {
				owed--
			}
			return owed < 0
		}
	case onJoined:
		return wire.Contains(";SET autocommit = 2 -")
	default:
		// On MariaDB a prepared block commits, and its last argument names the lock.
		// On a connection that has not prepared the block yet, that flight fails, and the cut loses only the error.
		// MySQL and Galera get no block, so there the driver's COMMIT does.
		return regexp.MustCompile(`\x03(EXECUTE .*,'onceward:[0-9a-f]+'|COMMIT)$`).Match
	}
}

func connect(kind storeKind, dsn string) (*sql.DB, error) {
	if !kind.isMySQL() {
		config, err := pgx.ParseConfig(dsn)
		if err != nil {
			return nil, err
		}
		if kind.isPooled() {
			throughPooler(config)
		}
		return stdlib.OpenDB(*config), nil
	}
	config, err := mysql.ParseDSN(dsn)
	if err != nil {
		return nil, err
	}
	config.Logger = &mysql.NopLogger{} // It reports every connection that a fault cuts.
	config.InterpolateParams = true
	config.MultiStatements = kind == onJoined
	open := mysqlstore.NewConnector
	if kind == onMySQL {
		open = mysql.NewConnector
	}
	connector, err := open(config)
	return sql.OpenDB(connector), err
}

func openDB(t *testing.T, kind storeKind, dsn string) *sql.DB {
	t.Helper()
	db, err := connect(kind, dsn)
	must(t, err)
	t.Cleanup(func() { db.Close() })
	return db
}

// reroute returns the DSN of the same database at another address.
func reroute(dsn, addr string) string {
	if u, err := url.Parse(dsn); err == nil && u.Scheme == "postgres" {
		u.Host = addr
		return u.String()
	}
	config, _ := mysql.ParseDSN(dsn) // testdb made it.
	config.Addr = addr
	return config.FormatDSN()
}

// eachRow scans every row of a query into dest, and calls f after each.
func eachRow(ctx context.Context, db *sql.DB, query string, f func(), dest ...any) error {
	rows, err := db.QueryContext(ctx, query)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		if err := rows.Scan(dest...); err != nil {
			return err
		}
		f()
	}
	return rows.Err()
}

func column(ctx context.Context, db *sql.DB, query string) (values []string, err error) {
	var value string
	err = eachRow(ctx, db, query, func() { values = append(values, value) }, &value)
	return values, err
}
