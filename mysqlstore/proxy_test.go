package mysqlstore_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"log/slog"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/go-sql-driver/mysql"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/internal/testrig/testhttp"
	"github.com/onceward/onceward/mysqlstore"
)

// autocommitProxy does to a real server what ProxySQL does. That learns a session's autocommit only from a query
// that succeeds. So if a query of several statements changes it and then fails, ProxySQL changes it back.
type autocommitProxy struct {
	driver.Connector
	// inPath says whether connections pass through the proxy yet.
	inPath *atomic.Bool
}

type proxiedConn struct {
	mysqlstore.DriverConn
	inPath *atomic.Bool
}

func (p autocommitProxy) Connect(ctx context.Context) (driver.Conn, error) {
	conn, err := p.Connector.Connect(ctx)
	full, _ := conn.(mysqlstore.DriverConn)
	return proxiedConn{full, p.inPath}, err
}

func (c proxiedConn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	if !c.inPath.Load() || !strings.HasPrefix(query, "SET") || !strings.Contains(query, ";") {
		return c.DriverConn.ExecContext(ctx, query, args)
	}
	if _, err := c.DriverConn.ExecContext(ctx, "SET @believed = @@autocommit", nil); err != nil {
		return nil, err
	}
	result, failure := c.DriverConn.ExecContext(ctx, query, args)
	if failure != nil {
		if _, err := c.DriverConn.ExecContext(ctx, "SET autocommit = @believed", nil); err != nil {
			return nil, err
		}
	}
	return result, failure
}

// proxiedShop serves a request with two Steps, of which the second writes an order and fails while failing is set.
type proxiedShop struct {
	db      *sql.DB
	handler http.Handler
	inPath  atomic.Bool
	failing atomic.Bool
	// logs has the errors that the guard has reported.
	logs strings.Builder
}

func newProxiedShop(t *testing.T, open func(*mysql.Config) (driver.Connector, error)) *proxiedShop {
	t.Helper()
	s := &proxiedShop{}
	dsn := testdb.MySQL(t)
	s.db = shop(t, dsn, plain)
	proxied := route{multiStatements: true, open: func(config *mysql.Config) (driver.Connector, error) {
		inner, err := open(config)
		return autocommitProxy{inner, &s.inPath}, err
	}}
	guard := testhttp.Guard(t, mysqlstore.New(openDB(t, dsn, proxied, 2)), idem.Config{Logger: slog.New(slog.NewTextHandler(&s.logs, nil))})
	s.handler = guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, err := idem.Step(r.Context(), guard, "first", func(context.Context, *sql.Tx) (int, error) { return 0, nil })
		if err == nil {
			_, err = idem.Step(r.Context(), guard, "second", s.placeOrder)
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		}
	}))
	return s
}

func (s *proxiedShop) placeOrder(ctx context.Context, tx *sql.Tx) (int, error) {
	if err := order(ctx, tx); err != nil {
		return 0, err
	}
	if s.failing.Load() {
		return 0, errors.New("out of stock")
	}
	return 0, nil
}

// wantOneOrder lets the second Step fail under the key, and then succeed.
func (s *proxiedShop) wantOneOrder(t *testing.T, key string) {
	t.Helper()
	s.failing.Store(true)
	if w := testhttp.Post(s.handler, key); w.Code < http.StatusInternalServerError {
		t.Errorf("a failed Step was answered with %d", w.Code)
	}
	if n := number(t, s.db, "SELECT COUNT(*) FROM orders"); n != 0 {
		t.Fatalf("a failed Step left %d orders", n)
	}
	s.failing.Store(false)
	testhttp.Want(t, testhttp.Post(s.handler, key), http.StatusOK, false)
	if n := number(t, s.db, "SELECT COUNT(*) FROM orders"); n != 1 {
		t.Errorf("there are %d orders", n)
	}
}

var joiningPools = map[string]func(*mysql.Config) (driver.Connector, error){
	"a plain pool": withoutBlocks, "the connector": mysqlstore.NewConnector,
}

func TestAFailedStepIsUndoneBehindAProxyThatRestoresAutocommit(t *testing.T) {
	t.Parallel()
	for name, open := range joiningPools {
		t.Run(name, func(t *testing.T) {
			s := newProxiedShop(t, open)
			s.inPath.Store(true)
			s.wantOneOrder(t, "k")
			if strings.Contains(s.logs.String(), "autocommit") {
				t.Errorf("a request was lost to the proxy, which Check should have found: %s", &s.logs)
			}
		})
	}
}

func TestAProxyThatArrivesAfterCheckCostsOneRequestAndNoWrite(t *testing.T) {
	t.Parallel()
	for name, open := range joiningPools {
		t.Run(name, func(t *testing.T) {
			s := newProxiedShop(t, open)
			s.wantOneOrder(t, "before")
			exec(t, s.db, "DELETE FROM orders")

			s.inPath.Store(true)
			s.wantOneOrder(t, "after")
			if !strings.Contains(s.logs.String(), "autocommit") {
				t.Errorf("the log does not name the cause: %s", &s.logs)
			}
		})
	}
}

// splittingConn sends on only the first statement of a query, and answers with its own outcome for the rest.
type splittingConn struct {
	mysqlstore.DriverConn
	rest error
}

type splittingProxy struct {
	driver.Connector
	rest error
}

func (p splittingProxy) Connect(ctx context.Context) (driver.Conn, error) {
	conn, err := p.Connector.Connect(ctx)
	full, _ := conn.(mysqlstore.DriverConn)
	return splittingConn{full, p.rest}, err
}

func (c splittingConn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	first, _, several := strings.Cut(query, ";")
	result, err := c.DriverConn.ExecContext(ctx, first, args)
	if err == nil && several {
		err = c.rest
	}
	return result, err
}

func TestCheckLeavesAutocommitOnBehindAProxyThatSplitsAQuery(t *testing.T) {
	t.Parallel()
	dsn := testdb.MySQL(t)
	shop(t, dsn, plain)
	for name, rest := range map[string]error{"a success": nil, "a syntax error": &mysql.MySQLError{Number: 1064}} {
		db := openDB(t, dsn+"?wait_timeout=777", route{open: func(config *mysql.Config) (driver.Connector, error) {
			inner, err := mysql.NewConnector(config)
			return splittingProxy{inner, rest}, err
		}}, 2)
		must(t, mysqlstore.New(db).Check(t.Context()))
		wantCleanPool(t, db, "check that got "+name)
	}
}
