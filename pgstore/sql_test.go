package pgstore_test

import (
	"context"
	"database/sql"
	"errors"
	"net/http"
	"testing"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/internal/testrig/testhttp"
	"github.com/onceward/onceward/pgstore"
)

// sqlc's prepared queries and GORM's PrepareStmt rely on this.
func TestAStatementPreparedOnThePoolRunsInTheTransaction(t *testing.T) {
	t.Parallel()
	dsn := testdb.Postgres(t)
	pool, db := shop(t, dsn), openDB(t, dsn, 2)
	stmt, err := db.PrepareContext(t.Context(), "INSERT INTO orders SELECT unnest($1::int[])")
	must(t, err)
	defer func() { must(t, stmt.Close()) }()
	answer := errors.New("refused")
	h := testhttp.InTx(testhttp.Guard(t, pgstore.NewSQL(db), idem.Config{}), func(ctx context.Context, tx *sql.Tx) error {
		_, err := tx.StmtContext(ctx, stmt).ExecContext(ctx, []int{1, 2}) //nolint:sqlclosecheck // It ends with tx.
		must(t, err)
		return answer
	})
	testhttp.Want(t, testhttp.Post(h, "a"), http.StatusInternalServerError, false)
	wantOrders(t, pool, 0)
	answer = nil
	testhttp.Want(t, testhttp.Post(h, "a"), http.StatusCreated, false)
	wantOrders(t, pool, 2)
}

func TestAHandlersOwnCommitHaltsItsKeyInThatCommit(t *testing.T) {
	t.Parallel()
	dsn := testdb.Postgres(t)
	pool := shop(t, dsn)
	store := pgstore.NewSQL(openDB(t, dsn, 2), pgstore.WithIsolation(sql.LevelSerializable))
	h := testhttp.InTx(testhttp.Guard(t, store, idem.Config{}), func(ctx context.Context, tx *sql.Tx) error {
		must(t, errors.Join(orderSQL(ctx, tx), tx.Commit()))
		if number(t, pool, "SELECT count(*) FROM idempotency_keys k, orders o WHERE k.state = 'halted' AND k.xmin = o.xmin") != 1 {
			t.Error("the order committed without a halted key")
		}
		return nil
	})
	testhttp.Want(t, testhttp.Post(h, "a"), http.StatusInternalServerError, false)
	testhttp.Want(t, testhttp.Post(h, "a"), http.StatusInternalServerError, false)
	wantOrders(t, pool, 1)
}

func TestAGoroutineStuckInASQLTxDelaysNobodyAndWritesNothing(t *testing.T) {
	t.Parallel()
	dsn := testdb.Postgres(t)
	pool, store, row := shop(t, dsn), pgstore.NewSQL(openDB(t, dsn, 3)), runningRow("k")
	hold, err := store.Lock(t.Context(), backend.Claim{ID: row.ID})
	must(t, err)
	tx, err := store.Tx(t.Context(), hold)
	must(t, err)
	slow, late := slowValue{make(chan struct{}), make(chan struct{})}, make(chan error)
	go func() {
		_, err := tx.ExecContext(t.Context(), "INSERT INTO orders VALUES ($1)", slow)
		late <- err
	}()
	<-slow.entered
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	testhttp.WantError(t, hold.Commit(ended, row), "still in use")
	must(t, store.Save(t.Context(), backend.Claim{ID: row.ID, Wait: time.Minute}, 0, row))
	if close(slow.proceed); <-late == nil {
		t.Error("the late write succeeded")
	}
	wantOrders(t, pool, 0)
}
