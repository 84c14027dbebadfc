package sqlitestore_test

import (
	"context"
	"database/sql"
	"errors"
	"net/http"
	"strings"
	"testing"

	"modernc.org/sqlite"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/testrig/testhttp"
)

func TestADeferredForeignKeyIsReportedWithTheDatabasesError(t *testing.T) {
	t.Parallel()
	db, store := inMemory(t)
	_, err := db.ExecContext(t.Context(), "PRAGMA foreign_keys = ON; CREATE TABLE lines (id REFERENCES orders DEFERRABLE INITIALLY DEFERRED)")
	must(t, err)
	orphan := func(ctx context.Context, tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, "INSERT INTO lines VALUES (7)")
		return err
	}
	hold, err := store.Lock(t.Context(), backend.Claim{})
	must(t, err)
	tx, err := store.Tx(t.Context(), hold)
	must(t, err)
	must(t, orphan(t.Context(), tx))
	err = hold.Commit(t.Context(), nil)
	if !errors.Is(err, backend.ErrConstraint) || !errors.As(err, new(*sqlite.Error)) {
		t.Errorf("the commit gave %v", err)
	}

	w := testhttp.Post(testhttp.InTx(testhttp.Guard(t, store, idem.Config{}), orphan), "a")
	if w.Code != http.StatusInternalServerError || !strings.Contains(w.Body.String(), "constraint_violated") {
		t.Errorf("got %d: %s", w.Code, w.Body)
	}
	wantNumber(t, db, "SELECT (SELECT count(*) FROM lines) + (SELECT count(*) FROM idempotency_keys)", 0)
}
