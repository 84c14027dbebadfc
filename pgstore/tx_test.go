package pgstore_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"net/http"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/internal/testrig/testhttp"
	"github.com/onceward/onceward/internal/testrig/wire"
	"github.com/onceward/onceward/pgstore"
)

func TestSavepointsWork(t *testing.T) {
	t.Parallel()
	pool := shop(t, testdb.Postgres(t))
	h := testhttp.InTx(testhttp.Guard(t, pgstore.New(pool), idem.Config{}), func(ctx context.Context, tx pgx.Tx) error {
		defer tx.Rollback(ctx) //nolint:errcheck // The habit that must be harmless.
		testhttp.WantError(t, pgx.BeginFunc(ctx, tx, func(tx pgx.Tx) error {
			must(t, order(ctx, tx))
			_, err := tx.Exec(ctx, "SELECT 1/0")
			return err
		}), "division by zero")
		_, err := tx.Exec(ctx, "SAVEPOINT a; "+insertOrder+"; ROLLBACK TO a")
		must(t, err)
		_, err = tx.Exec(ctx, "ROLLBACK TO SAVEPOINT a")
		must(t, err)
		return pgx.BeginFunc(ctx, tx, func(tx pgx.Tx) error { return order(ctx, tx) })
	})
	testhttp.Want(t, testhttp.Post(h, "a"), http.StatusCreated, false)
	wantOrders(t, pool, 1)
}

func TestEndingTheTransactionInSQLNeverRepeatsAWrite(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		statement string
		status    int
		orders    int
	}{
		{"COMMIT", http.StatusCreated, 2},
		{" rollback;", http.StatusCreated, 2},
		// These get past the wrapper, and halt the key.
		{"/**/ COMMIT", http.StatusInternalServerError, 1},
		{"SELECT 1; ROLLBACK", http.StatusInternalServerError, 0},
	} {
		t.Run(c.statement, func(t *testing.T) {
			pool := shop(t, testdb.Postgres(t))
			h := testhttp.InTx(testhttp.Guard(t, pgstore.New(pool), idem.Config{}), func(ctx context.Context, tx pgx.Tx) error {
				must(t, order(ctx, tx))
				_, _ = tx.Exec(ctx, c.statement)
				_ = order(ctx, tx)
				return nil
			})
			testhttp.Want(t, testhttp.Post(h, "a"), c.status, false)
			testhttp.Want(t, testhttp.Post(h, "a"), c.status, c.status == http.StatusCreated)
			wantOrders(t, pool, c.orders)
		})
	}
}

func TestRowsLeftOpenFailTheRequest(t *testing.T) {
	t.Parallel()
	pool := shop(t, testdb.Postgres(t))
	h := testhttp.InTx(testhttp.Guard(t, pgstore.New(pool), idem.Config{}), func(ctx context.Context, tx pgx.Tx) error {
		_, err := tx.Query(ctx, insertOrder+" RETURNING id") //nolint:gocritic,sqlclosecheck // The mistake under test.
		return err
	})
	testhttp.Want(t, testhttp.Post(h, "a"), http.StatusInternalServerError, false)
	wantOrders(t, pool, 0)
}

// A competitor that takes no lock stands for a cluster on which the lock excludes nobody.
func TestTheFenceHoldsWithoutTheLock(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		detached   bool
		competitor string
	}{
		"a new row": {false, "INSERT INTO idempotency_keys SELECT * FROM winner"},
		"a lease":   {true, "DELETE FROM idempotency_keys; INSERT INTO idempotency_keys SELECT * FROM winner"},
	} {
		t.Run(name, func(t *testing.T) {
			pool := shop(t, testdb.Postgres(t))
			guard := testhttp.Guard(t, pgstore.New(pool), idem.Config{Detached: c.detached})
			testhttp.Want(t, testhttp.Post(testhttp.InTx(guard, order), "a"), http.StatusCreated, false)
			must(t, exec(t.Context(), pool, "CREATE TABLE winner AS TABLE idempotency_keys; DELETE FROM idempotency_keys"))

			loser := testhttp.InTx(guard, func(ctx context.Context, tx pgx.Tx) error {
				return errors.Join(order(ctx, tx), exec(ctx, pool, c.competitor))
			})
			testhttp.Want(t, testhttp.Post(loser, "a"), http.StatusCreated, true)
			wantOrders(t, pool, 1)
		})
	}
}

func TestAHolderThatDiesDuringAQueryFreesItsKey(t *testing.T) {
	t.Parallel()
	dsn := testdb.Postgres(t)
	pool := shop(t, dsn)
	var proxy *wire.Proxy
	doomed := newPool(t, reroute(dsn, func(addr string) string {
		proxy = wire.New(t, addr)
		return proxy.Addr()
	}), 2)
	died := make(chan int)
	go func() {
		died <- testhttp.Post(testhttp.InTx(testhttp.Guard(t, pgstore.New(doomed), idem.Config{}), func(ctx context.Context, tx pgx.Tx) error {
			_, err := tx.Exec(ctx, "SELECT pg_sleep(600)")
			return err
		}), "a").Code
	}()
	for number(t, pool, "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'") == 0 {
		time.Sleep(5 * time.Millisecond)
	}
	proxy.Refuse(true) // A dead process sends no request to cancel.
	proxy.CutAll()
	if status := <-died; status < http.StatusInternalServerError {
		t.Errorf("the cut request got %d", status)
	}
	retry := testhttp.InTx(testhttp.Guard(t, pgstore.New(pool), idem.Config{Wait: 30 * time.Second}), order)
	testhttp.Want(t, testhttp.Post(retry, "a"), http.StatusCreated, false)
}

func TestHandlersKeepTheirSettings(t *testing.T) {
	t.Parallel()
	dsn := with(with(testdb.Postgres(t), isolation, "repeatable read"), "lock_timeout", "77s")
	pool := shop(t, dsn)
	const settings = "SELECT current_setting('transaction_isolation') || ' ' || current_setting('lock_timeout')"
	for want, options := range map[string][]pgstore.Option{
		"repeatable read 77s": nil,
		"serializable 77s":    {pgstore.WithIsolation(sql.LevelSerializable)},
	} {
		var got string
		guard := testhttp.Guard(t, pgstore.New(pool, options...), idem.Config{Detached: true})
		h := testhttp.InTx(guard, func(ctx context.Context, tx pgx.Tx) error { return tx.QueryRow(ctx, settings).Scan(&got) })
		if testhttp.Want(t, testhttp.Post(h, want), http.StatusCreated, false); got != want {
			t.Errorf("the handler had %q, want %q", got, want)
		}
	}
	for _, conn := range pool.AcquireAllIdle(t.Context()) {
		var changed int
		must(t, conn.QueryRow(t.Context(), "SELECT count(*) FROM pg_settings WHERE source = 'session' AND setting <> reset_val").Scan(&changed))
		if conn.Release(); changed != 0 {
			t.Errorf("a connection came back with %d changed settings", changed)
		}
	}
}

// slowValue holds up a statement after the wrapper has let it pass, and before it is sent.
type slowValue struct{ entered, proceed chan struct{} }

func (v slowValue) Value() (driver.Value, error) {
	select {
	case v.entered <- struct{}{}:
	case <-v.proceed:
	}
	<-v.proceed
	return int64(1), nil
}

func TestAGoroutineThatOutlivesItsHandlerWritesNothing(t *testing.T) {
	t.Parallel()
	pool := shop(t, testdb.Postgres(t))
	guard := testhttp.Guard(t, pgstore.New(pool), idem.Config{Wait: 30 * time.Second})
	for key, answer := range map[string]error{"after a success": nil, "after a failure": errors.New("timeout")} {
		slow, late := slowValue{make(chan struct{}), make(chan struct{})}, make(chan error)
		testhttp.Want(t, testhttp.Post(testhttp.InTx(guard, func(ctx context.Context, tx pgx.Tx) error {
			must(t, order(ctx, tx))
			go func() {
				_, err := tx.Exec(context.WithoutCancel(ctx), "INSERT INTO orders VALUES ($1)", slow)
				late <- err
			}()
			<-slow.entered
			return answer
		}), key), http.StatusInternalServerError, false)
		close(slow.proceed)
		if <-late == nil {
			t.Error("the late write succeeded")
		}
		wantOrders(t, pool, 0)
		testhttp.Want(t, testhttp.Post(testhttp.InTx(guard, func(context.Context, pgx.Tx) error { return nil }), key), http.StatusCreated, false)
	}
}

// The race detector judges this one.
func TestATimeoutHandlerInsideTheGuardSharesNoConnection(t *testing.T) {
	t.Parallel()
	pool := shop(t, testdb.Postgres(t))
	guard := testhttp.Guard(t, pgstore.New(pool), idem.Config{StoreTimeout: time.Minute})
	var handlers sync.WaitGroup
	h := guard.Wrap(http.TimeoutHandler(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		defer handlers.Done()
		ctx := context.WithoutCancel(r.Context())
		tx, err := guard.Tx(ctx)
		for err == nil {
			var batch pgx.Batch
			batch.Queue(insertOrder)
			rows, _ := tx.Query(ctx, "SELECT generate_series(1, 200)")
			_, err = pgx.CollectRows(rows, pgx.RowTo[int])
			err = errors.Join(err, tx.SendBatch(ctx, &batch).Close(), tx.QueryRow(ctx, "SELECT 1").Scan(new(int)))
		}
	}), 5*time.Millisecond, ""))
	for i := range 30 {
		handlers.Add(1)
		testhttp.Want(t, testhttp.Post(h, strconv.Itoa(i)), http.StatusServiceUnavailable, false)
	}
	handlers.Wait()
	wantOrders(t, pool, 0)
}
