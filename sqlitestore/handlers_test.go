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

func TestAKnownRowIsNotReadAgain(t *testing.T) {
	t.Parallel()
	db, store := inMemory(t)
	row := &backend.Row{
		ID: backend.ID{Scope: "a", Key: "k"}, State: backend.Running, Version: 1, Fingerprint: []byte{1}, Nonce: []byte{1}, Request: []byte("a"),
	}
	must(t, store.Save(t.Context(), backend.Claim{ID: row.ID}, 0, row))
	// Only a read or a write of the request would notice this.
	_, err := db.ExecContext(t.Context(), "UPDATE idempotency_keys SET request = x'0000'")
	must(t, err)
	next := *row
	next.Version++
	must(t, store.Save(t.Context(), backend.Claim{ID: row.ID, Known: row}, row.Version, &next))
	wantNumber(t, db, "SELECT length(request) FROM idempotency_keys WHERE version = 2", 2)
}
