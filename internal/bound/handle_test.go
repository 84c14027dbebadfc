package bound_test

import (
	"context"
	"database/sql"
	"errors"
	"net/url"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/onceward/onceward/internal/bound"
	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/internal/testrig/testhttp"
	"github.com/onceward/onceward/internal/testrig/wire"
	"github.com/onceward/onceward/mysqlstore"
	"github.com/onceward/onceward/pgstore"
	"github.com/onceward/onceward/sqlitestore"
)

func TestIsolationIsNeverChangedInSilence(t *testing.T) {
	onEach(t, func(t *testing.T, a *app) {
		err := a.run(t, func(ctx context.Context) error {
			if tx, err := a.bound.begin(ctx, sql.TxOptions{Isolation: sql.LevelRepeatableRead}); err == nil {
				return tx.end(ctx, true)
			}
			return nil
		})
		if a.dialect == bound.SQLite {
			must(t, err)
		} else {
			wantMisuse(t, err, "store.WithIsolation(sql.LevelSerializable)")
		}
	})
}

func TestRepeatableReadIsRefusedAndSerializableServesAnyLevel(t *testing.T) {
	t.Parallel()
	onPool := func(level sql.IsolationLevel) *app {
		pool := openPool(t, pgx.QueryExecModeCacheStatement)
		store := pgstore.New(pool, pgstore.WithIsolation(level))
		return newApp(t, bound.Postgres, store, pgxHandle{pool}, pgxHandle{store.BoundPool()})
	}
	for _, a := range []*app{onMySQL(t, open(t, "mysql", testdb.MySQL(t))), onPool(sql.LevelRepeatableRead)} {
		wantMisuse(t, a.run(t, func(ctx context.Context) error { return add(ctx, a.bound, 1) }), "WithIsolation(sql.LevelReadCommitted)")
		must(t, add(t.Context(), a.bound, 2))
		wantBalance(t, a, 102)
	}
	serializable := mysqlstore.WithIsolation(sql.LevelSerializable)
	for _, a := range []*app{onMySQL(t, open(t, "mysql", testdb.MySQL(t)), serializable), onPool(sql.LevelSerializable)} {
		must(t, a.run(t, func(ctx context.Context) error {
			tx, err := a.bound.begin(ctx, sql.TxOptions{Isolation: sql.LevelRepeatableRead, ReadOnly: true})
			must(t, err)
			_, err = number(ctx, tx, balance)
			must(t, errors.Join(err, tx.end(ctx, true)))
			return a.step(ctx, "step", func(ctx context.Context) error {
				tx, err := a.bound.begin(ctx, sql.TxOptions{ReadOnly: true})
				must(t, err)
				testhttp.WantError(t, add(ctx, tx, 1), "25006")
				must(t, tx.end(ctx, false))
				return add(ctx, a.bound, 2)
			})
		}))
		wantBalance(t, a, 102)
	}
}

func TestTheHandlesLimitAndCloseCannotHarmThePool(t *testing.T) {
	onEach(t, func(t *testing.T, a *app) {
		front, pool := dbOf(a.bound), dbOf(a.plain)
		if front == nil {
			return // A BoundPool has neither.
		}
		if front.Driver() != pool.Driver() {
			t.Errorf("the driver is %T, want %T", front.Driver(), pool.Driver())
		}
		// Requests that wait for one row would fill a limit in front, and starve the one that has it.
		front.SetMaxOpenConns(9)
		var wg sync.WaitGroup
		for range 12 {
			wg.Go(func() {
				wantIs(t, a.run(t, func(ctx context.Context) error { return errors.Join(add(ctx, a.bound, 1), add(ctx, a.bound, 1)) }), nil)
			})
		}
		wg.Wait()
		if got := pool.Stats(); got.MaxOpenConnections != 9 || got.InUse != 0 || front.Stats().MaxOpenConnections != 0 {
			t.Errorf("the pool has %+v, want the limit, and nothing in use", got)
		}
		for _, err := range []error{pgstore.NewSQL(front).Check(t.Context()), mysqlstore.New(front).Check(t.Context()), sqlitestore.New(front).Check(t.Context())} {
			testhttp.WantError(t, err, "came from BoundDB")
		}
		must(t, front.PingContext(t.Context()))
		must(t, front.Close())
		wantBalance(t, a, 124)
	})
}

// Migration tools take a session's lock in this way.
func TestOutsideARequestAConnIsOneSession(t *testing.T) {
	t.Parallel()
	front := dbOf(targets["postgres"](t).bound)
	var pids [2][2]int64
	var conns [2]*sql.Conn
	for i := range conns {
		conn, err := front.Conn(t.Context())
		must(t, err)
		t.Cleanup(func() { must(t, conn.Close()) })
		conns[i] = conn
	}
	for round := range 2 {
		for i, conn := range conns {
			must(t, conn.QueryRowContext(t.Context(), "SELECT pg_backend_pid()").Scan(&pids[i][round]))
		}
	}
	if pids[0][0] != pids[0][1] || pids[1][0] != pids[1][1] || pids[0][0] == pids[1][0] {
		t.Errorf("two connections were served by the sessions %v", pids)
	}
}

func TestBothHandlesOfAPgxStoreShareATransactionAndKeepItsConnection(t *testing.T) {
	t.Parallel()
	pool := openPool(t, pgx.QueryExecModeCacheStatement)
	store := pgstore.New(pool)
	a, db := newApp(t, bound.Postgres, store, pgxHandle{pool}, pgxHandle{store.BoundPool()}), sqlHandle{closing(t, store.BoundDB()), true}
	var tx pgx.Tx
	must(t, a.run(t, func(ctx context.Context) (err error) {
		must(t, errors.Join(add(ctx, a.bound, 1), add(ctx, db, 2)))
		// The source of the copy decodes rows while the copy has the connection.
		rows, _ := store.BoundPool().Query(ctx, "SELECT id FROM accounts") //nolint:sqlclosecheck // The copy reads to the end.
		tx, err = store.BoundPool().Begin(ctx)
		must(t, err)
		_, err = tx.CopyFrom(ctx, pgx.Identifier{"cards"}, []string{"account"}, rows)
		must(t, err)
		objects := tx.LargeObjects()
		_, err = objects.Create(ctx, 0)
		return errors.Join(err, tx.Commit(ctx))
	}))
	wantBalance(t, a, 103)
	if n, err := number(t.Context(), a.plain, "SELECT count(*) FROM cards, pg_largeobject_metadata"); n != 2 {
		t.Errorf("got %d cards with a large object (%v), want 2", n, err)
	}
	objects := tx.LargeObjects()
	_, err := objects.Create(t.Context(), 0)
	if wantIs(t, err, pgx.ErrTxClosed); tx.Conn() != nil {
		t.Error("a transaction that has ended gave out a connection")
	}
}

func TestOnPostgresAStatementTakesOneRoundTripHoweverManyThereAre(t *testing.T) {
	t.Parallel()
	for name, connect := range map[string]func(dsn string) *app{
		"pgx": func(dsn string) *app {
			pool, err := pgxpool.New(t.Context(), dsn)
			must(t, err)
			t.Cleanup(pool.Close)
			store := pgstore.New(pool)
			return newApp(t, bound.Postgres, store, pgxHandle{pool}, pgxHandle{store.BoundPool()})
		},
		"database/sql": func(dsn string) *app { return onPostgres(t, open(t, "pgx", dsn)) },
	} {
		address, err := url.Parse(testdb.Postgres(t))
		must(t, err)
		proxy := wire.New(t, address.Host)
		address.Host = proxy.Addr()
		a := connect(address.String())
		must(t, a.run(t, func(ctx context.Context) error {
			for _, n := range []int{3, 100} { // The first round prepares.
				proxy.Reset()
				for range n {
					must(t, add(ctx, a.bound, 1))
					_, err := number(ctx, a.bound, balance)
					must(t, err)
				}
			}
			if got := proxy.RoundTrips(); got < 200 || got > 210 { // A look at the catalog is due each second.
				t.Errorf("%s: 200 statements took %d round trips", name, got)
			}
			return nil
		}))
	}
}
