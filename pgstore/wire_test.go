package pgstore_test

import (
	"context"
	"database/sql"
	"net/http"
	"slices"
	"strconv"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/internal/testrig/testhttp"
	"github.com/onceward/onceward/internal/testrig/wire"
	"github.com/onceward/onceward/pgstore"
)

const insertOrder = "INSERT INTO orders DEFAULT VALUES"

// shop migrates a database and adds the table that handlers write to.
func shop(t *testing.T, dsn string, options ...pgstore.Option) *pgxpool.Pool {
	t.Helper()
	pool := newPool(t, dsn, 4)
	must(t, pgstore.New(pool, options...).Migrate(t.Context()))
	must(t, exec(t.Context(), pool, "CREATE TABLE orders (id serial)"))
	return pool
}

func exec(ctx context.Context, pool *pgxpool.Pool, statement string) error {
	_, err := pool.Exec(ctx, statement)
	return err
}

func number(t *testing.T, pool *pgxpool.Pool, query string) (n int) {
	t.Helper()
	must(t, pool.QueryRow(t.Context(), query).Scan(&n))
	return n
}

func wantOrders(t *testing.T, pool *pgxpool.Pool, want int) {
	t.Helper()
	if got := number(t, pool, "SELECT count(*) FROM orders"); got != want {
		t.Fatalf("%d orders, want %d", got, want)
	}
}

func order(ctx context.Context, tx pgx.Tx) error {
	_, err := tx.Exec(ctx, insertOrder)
	return err
}

func orderSQL(ctx context.Context, tx *sql.Tx) error {
	_, err := tx.ExecContext(ctx, insertOrder)
	return err
}

func openDB(t *testing.T, dsn string, size int) *sql.DB {
	t.Helper()
	db, err := connect(dsn)
	must(t, err)
	t.Cleanup(func() { _ = db.Close() })
	db.SetMaxOpenConns(size)
	return db
}

// meter counts what reaches a server that nothing else uses.
type meter struct {
	*testing.T
	proxy *wire.Proxy
	admin *pgxpool.Pool
	dsn   string
}

func newMeter(t *testing.T, server *testdb.Server) *meter {
	t.Helper()
	dsn := server.Database()
	m := &meter{T: t, admin: shop(t, dsn), proxy: wire.New(t, server.Addr())}
	m.dsn = reroute(dsn, func(string) string { return m.proxy.Addr() })
	return m
}

// cost is the round trips of f, and the transactions in which it wrote anything, committed or not.
type cost struct{ roundTrips, writes int }

// measure calls f twice to prepare its statements, and counts the third call.
func (m *meter) measure(f func(key string)) cost {
	const nextID = "SELECT pg_snapshot_xmax(pg_current_snapshot())::text::bigint"
	var before int
	for i := range 3 {
		before = number(m.T, m.admin, nextID)
		m.proxy.Reset()
		f(strconv.Itoa(i))
	}
	return cost{m.proxy.RoundTrips(), number(m.T, m.admin, nextID) - before}
}

func (m *meter) want(what string, got, want cost) {
	m.Helper()
	if got != want {
		m.Errorf("%s cost %+v, want %+v", what, got, want)
	}
}

func (m *meter) post(h http.Handler, replayed bool) func(string) {
	return func(key string) { testhttp.Want(m, testhttp.Post(h, key), http.StatusCreated, replayed) }
}

func TestCostOnTheWire(t *testing.T) {
	t.Parallel()
	server := testdb.StartPostgres(t, testdb.Options{Settings: []string{"autovacuum=off"}})
	for name, parameter := range map[string][2]string{
		"by default":           {mode, "cache_statement"},
		"with cache_describe":  {mode, "cache_describe"},
		"with exec":            {mode, "exec"},
		"with simple_protocol": {mode, "simple_protocol"},
		"at repeatable read":   {isolation, "repeatable read"},
		"at the highest level": {isolation, "serializable"},
	} {
		t.Run("pgx adds nothing "+name, func(t *testing.T) {
			m := newMeter(t, server)
			pool := newPool(t, with(m.dsn, parameter[0], parameter[1]), 2)
			replica := func() http.Handler { return testhttp.InTx(testhttp.Guard(t, pgstore.New(pool), idem.Config{}), order) }
			first, other := replica(), replica()

			bare := m.measure(func(string) {
				must(t, pgx.BeginFunc(t.Context(), pool, func(tx pgx.Tx) error { return order(t.Context(), tx) }))
			})
			m.want("a bare transaction", bare, cost{3, 1})
			m.want("a first request", m.measure(m.post(first, false)), bare)
			m.want("a replay on another replica", m.measure(m.post(other, true)), cost{2, 0})
			m.want("a replay on the same", m.measure(m.post(first, true)), cost{1, 0})
		})
	}
	t.Run("a run of replays reads first, until one new key has paid for that", func(t *testing.T) {
		m := newMeter(t, server)
		pool := newPool(t, m.dsn, 2)
		replica := func() http.Handler { return testhttp.InTx(testhttp.Guard(t, pgstore.New(pool), idem.Config{}), order) }
		first, other := replica(), replica()
		var got []int
		for _, key := range "abcdefghijYZ" {
			old := key >= 'a'
			if old {
				m.post(first, false)(string(key))
			}
			m.proxy.Reset()
			m.post(other, old)(string(key))
			got = append(got, m.proxy.RoundTrips())
		}
		if want := []int{2, 1, 1, 4, 3}; !slices.Equal(got[7:], want) {
			t.Errorf("the round trips were %v, and should end in %v", got, want)
		}
	})
	t.Run("database/sql adds nothing on pgx, and three round trips on another driver", func(t *testing.T) {
		m := newMeter(t, server)
		config, err := pgx.ParseConfig(m.dsn)
		must(t, err)
		db := stdlib.OpenDB(*config, stdlib.OptionShouldPing(func(context.Context, stdlib.ShouldPingParams) bool { return false }))
		defer db.Close()
		h := testhttp.InTx(testhttp.Guard(t, pgstore.NewSQL(db), idem.Config{}), orderSQL)
		m.want("a first request", m.measure(m.post(h, false)), cost{3, 1})
		m.want("a replay", m.measure(m.post(h, true)), cost{1, 0})

		must(t, exec(t.Context(), m.admin, "TRUNCATE idempotency_keys"))
		other := testhttp.InTx(testhttp.Guard(t, openStore(t, onWrapped, m.dsn), idem.Config{}), func(ctx context.Context, tx anyTx) error {
			return tx(ctx, insertOrder)
		})
		m.want("a first request on another driver", m.measure(m.post(other, false)), cost{6, 1})
	})
}

// It counts the whole process's allocations, so it is not parallel.
func TestASQLTxCostsFewMoreAllocationsThanAPgxTx(t *testing.T) {
	dsn := testdb.Postgres(t)
	pool, keys := shop(t, dsn), 0
	allocations := func(h http.Handler) float64 {
		return testing.AllocsPerRun(50, func() {
			keys++
			testhttp.Want(t, testhttp.Post(h, strconv.Itoa(keys)), http.StatusCreated, false)
		})
	}
	native := allocations(testhttp.InTx(testhttp.Guard(t, pgstore.New(pool), idem.Config{}), order))
	std := allocations(testhttp.InTx(testhttp.Guard(t, pgstore.NewSQL(openDB(t, dsn, 2)), idem.Config{}), orderSQL))
	if t.Logf("pgx makes %v allocations, and database/sql %v", native, std); std > native+30 {
		t.Error("database/sql makes over 30 more")
	}
}
