// Package mysqlstore keeps idempotency keys in MySQL 8.0 or MariaDB 10.11 and
// later, through go-sql-driver/mysql. Handlers get a *sql.Tx.
//
// It needs no DSN parameter, and adds no commit to a handler's transaction. It adds two
// round trips on MariaDB, and four on MySQL or Galera. Where it adds four, multiStatements
// in the DSN saves two, and so does [NewConnector]. With both it adds none, on any server.
package mysqlstore

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"database/sql"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/bound"
	"github.com/onceward/onceward/internal/local"
	"github.com/onceward/onceward/internal/sqlstore"
	gen "github.com/onceward/onceward/sqlcgen/mysql"
)

// Store is a store on a *sql.DB.
type Store struct {
	slot //nolint:unused // Guards reach it through an interface.
	settings
	db     *sql.DB
	server atomic.Pointer[server]
	// fullJobs says that migration 2 has been applied.
	fullJobs atomic.Bool

	bindOnce sync.Once
	handle   *bound.Handle
}

type settings struct{ isolation sql.IsolationLevel }

// server is what the first use learns.
type server struct {
	gate     *sqlstore.Gate
	database string
	mariaDB  bool
	// backslashes says that one is an escape in a string, as it is unless the sql_mode says otherwise.
	backslashes bool
	// join is for a transaction that the driver begins and commits. It may be nil.
	join joiner
	// semicolons is the only joiner for a connection from NewConnector. It may be nil.
	semicolons joiner
}

// lockWait returns the claim's wait as GET_LOCK can take it. MySQL rounds to whole
// seconds, which could skip an owner's wait, or take a duplicate past its deadline.
func (s *server) lockWait(claim backend.Claim) time.Duration {
	switch {
	case s.mariaDB:
		return claim.Wait
	case claim.Waiter:
		return claim.Wait.Truncate(time.Second)
	default:
		return (claim.Wait + time.Second - 1).Truncate(time.Second)
	}
}

// slot holds what the store's guards share.
type slot = local.Slot //nolint:unused // See Store.

// Option changes a store's settings.
type Option func(*settings)

// WithIsolation sets the level of handlers' transactions, for one more round
// trip each. Without it, the connection's default applies.
func WithIsolation(level sql.IsolationLevel) Option { return func(s *settings) { s.isolation = level } }

// New returns a store on db, which needs at least two connections and stays the caller's to close.
func New(db *sql.DB, options ...Option) *Store {
	s := &Store{db: db}
	for _, option := range options {
		option(&s.settings)
	}
	return s
}

func queries(db sqlstore.Querier) *gen.Queries { return gen.New(inline{db}) }

func (s *Store) ready(ctx context.Context) (*server, error) {
	if found := s.server.Load(); found != nil {
		return found, nil
	}
	return s.check(ctx)
}

// Check reports why the database cannot serve the store, or nil. The first request does the same.
func (s *Store) Check(ctx context.Context) error {
	_, err := s.check(ctx)
	return err
}

// check also keeps what it has learnt, for later requests.
func (s *Store) check(ctx context.Context) (*server, error) {
	found, err := s.checkServer(ctx)
	if err != nil {
		return nil, explain(err)
	}
	engines, err := pairs(ctx, s.db, `SELECT table_name, COALESCE(engine, 'view') FROM information_schema.tables
		WHERE table_schema = DATABASE() AND table_name IN ('idempotency_keys', 'idempotency_jobs')`)
	if err == nil && len(engines) < 2 {
		err = backend.ErrNotMigrated
	}
	for table, engine := range engines {
		if !strings.EqualFold(engine, "InnoDB") {
			err = fmt.Errorf("the table %s uses %s, which is not transactional as InnoDB is; use ALTER TABLE ... ENGINE = InnoDB", table, engine)
		}
	}
	if err != nil {
		return nil, explain(err)
	}
	if err := s.probeJobs(ctx); err != nil {
		return nil, err
	}
	s.server.Store(found)
	return found, nil
}

// checkServer is the part of Check that needs no table.
func (s *Store) checkServer(ctx context.Context) (*server, error) {
	switch s.isolation {
	case sql.LevelDefault, sql.LevelReadCommitted, sql.LevelRepeatableRead, sql.LevelSerializable:
	default:
		return nil, fmt.Errorf("WithIsolation(%v): the level must be read committed, repeatable read or serializable", s.isolation)
	}
	if s.db == nil {
		return nil, errors.New("the *sql.DB is nil")
	}
	if err := bound.Refuse(s.db); err != nil {
		return nil, err
	}
	var found *server
	err := s.onConn(ctx, func(conn *sql.Conn) (err error) {
		found, err = inspect(ctx, conn)
		return err
	})
	if err != nil {
		return nil, err
	}
	found.gate, err = sqlstore.GateFor(s.db, s.db.Stats().MaxOpenConnections)
	return found, err
}

func inspect(ctx context.Context, conn *sql.Conn) (*server, error) {
	// MySQL and MariaDB name some of these differently, and SHOW passes over an unknown name.
	set, err := pairs(ctx, conn, `SHOW SESSION VARIABLES WHERE Variable_name IN ('autocommit', 'completion_type', 'read_only', 'innodb_read_only',
		'transaction_read_only', 'tx_read_only', 'transaction_isolation', 'tx_isolation', 'version', 'wsrep_on', 'sql_mode')`)
	on := func(name string) bool { return set[name] != "" && set[name] != "OFF" }
	switch {
	case err != nil && number(err) == 0 && conn.QueryRowContext(ctx, "SELECT 1").Scan(new(int)) == nil:
		return nil, fmt.Errorf("the database is not MySQL or MariaDB; use pgstore or sqlitestore: %w", err)
	case err != nil:
		return nil, err
	case tooOld(set["version"]):
		return nil, fmt.Errorf("the server is %q, not MySQL 8.0 or MariaDB 10.11 or later", set["version"])
	case on("read_only"), on("innodb_read_only"), on("transaction_read_only"), on("tx_read_only"):
		return nil, errReadOnly
	case !on("autocommit"):
		return nil, errors.New("the pool's connections have autocommit off, so database/sql cannot commit a plain statement; turn it on")
	case set["transaction_isolation"] == "READ-UNCOMMITTED", set["tx_isolation"] == "READ-UNCOMMITTED":
		return nil, errors.New("at READ UNCOMMITTED a retry could see a success before its commit; use READ COMMITTED or higher")
	}
	var name []byte
	if err := conn.QueryRowContext(ctx, "SELECT CAST(DATABASE() AS BINARY)").Scan(&name); err != nil {
		return nil, err
	}
	if len(name) == 0 {
		return nil, errors.New("the DSN names no database")
	}
	if err := tryLock(ctx, conn); err != nil {
		return nil, err
	}
	found := &server{database: string(name), mariaDB: strings.Contains(set["version"], "MariaDB")}
	found.backslashes = !strings.Contains(set["sql_mode"], "NO_BACKSLASH_ESCAPES")
	// Under another completion_type, the driver's COMMIT would begin a transaction, which only a later end closes.
	joinable := set["completion_type"] == "NO_CHAIN"
	// Galera can abort a commit and replay it, which is not known to be safe in the middle of a block.
	if joinable && found.mariaDB && !on("wsrep_on") {
		found.join, err = findCompound(ctx, conn)
		if err != nil {
			return nil, err
		}
	}
	found.semicolons, err = findSemicolons(ctx, conn)
	if joinable && found.join == nil {
		found.join = found.semicolons
	}
	return found, err
}

// tryLock takes and releases a lock that nobody else wants.
func tryLock(ctx context.Context, conn *sql.Conn) error {
	name := "onceward:" + rand.Text()
	var granted, released sql.NullBool
	err := inline{conn}.QueryRowContext(ctx, "SELECT GET_LOCK(?, 0), RELEASE_LOCK(?)", name, name).Scan(&granted, &released)
	if err == nil && (!granted.Bool || !released.Bool) {
		err = errors.New("a free lock was not granted")
	}
	if err != nil {
		return fmt.Errorf("keys are locked with GET_LOCK, which failed; Percona XtraDB Cluster refuses it "+
			"unless pxc_strict_mode is PERMISSIVE, as do some versions of MariaDB Galera: %w", err)
	}
	return nil
}

// tooOld reports whether a server lacks what a sweep needs: SKIP LOCKED and JSON_TABLE.
// MariaDB has both from 10.6, so that is served, though the driver supports only 10.11 and later.
func tooOld(version string) bool {
	var major, minor int
	if _, err := fmt.Sscanf(version, "%d.%d", &major, &minor); err != nil {
		return false
	}
	return major < 8 || major == 10 && minor < 6 && strings.Contains(version, "MariaDB")
}

func pairs(ctx context.Context, db sqlstore.Querier, query string) (map[string]string, error) {
	rows, err := db.QueryContext(ctx, query)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	pairs := map[string]string{}
	for rows.Next() {
		var name, value string
		if err := rows.Scan(&name, &value); err != nil {
			return nil, err
		}
		pairs[name] = value
	}
	return pairs, rows.Err()
}

// lockName is a stored format: replicas of every release, and other languages,
// must agree on it. It covers the database, as GET_LOCK is server-wide.
func lockName(database string, id backend.ID) string {
	sum := sha256.Sum256([]byte(database + "\x00" + id.Scope + "\x00" + id.Key))
	return "onceward:" + hex.EncodeToString(sum[:20])
}
