package pgstore_test

import (
	"log/slog"
	"net/http"
	"strconv"
	"testing"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/internal/testrig/testhttp"
	"github.com/onceward/onceward/janitor"
	"github.com/onceward/onceward/pgstore"
)

func TestASweepShrinksABatchThatTheServerGivesUp(t *testing.T) {
	t.Parallel()
	pool := shop(t, testdb.Postgres(t))
	store := pgstore.NewSQL(openDB(t, pool.Config().ConnString(), 2))
	h := testhttp.InTx(testhttp.Guard(t, store, idem.Config{}), orderSQL)
	const keys = 30
	for i := range keys {
		testhttp.Want(t, testhttp.Post(h, strconv.Itoa(i)), http.StatusCreated, false)
	}
	// The trigger raises the error of statement_timeout by a batch's size, so that nothing depends on speed.
	must(t, exec(t.Context(), pool, `UPDATE idempotency_keys SET expires_at = created_at, retention_ms = 1;
		CREATE TABLE capacity AS SELECT 0 AS most;
		CREATE FUNCTION give_up() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
			IF (SELECT count(*) FROM gone) > (SELECT most FROM capacity) THEN RAISE query_canceled; END IF;
			RETURN NULL;
		END $$;
		CREATE TRIGGER give_up AFTER DELETE ON idempotency_keys REFERENCING OLD TABLE AS gone EXECUTE FUNCTION give_up()`))
	j, err := janitor.New(store, janitor.Config{Logger: slog.New(slog.DiscardHandler)})
	must(t, err)

	_, err = j.Sweep(t.Context())
	testhttp.WantError(t, err, "57014")

	must(t, exec(t.Context(), pool, "UPDATE capacity SET most = 4"))
	deleted, err := j.Sweep(t.Context())
	if left := number(t, pool, "SELECT count(*) FROM idempotency_keys"); err != nil || deleted != keys || left != 0 {
		t.Errorf("the sweep deleted %d keys and left %d, with the error %v", deleted, left, err)
	}
}
