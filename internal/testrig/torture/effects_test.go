package torture

import (
	"context"
	"database/sql"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/mysqlstore"
)

// This file is a service of one table on MySQL or MariaDB, for tests that follow single requests and need no replicas.

const createEffects = "CREATE TABLE effects (id SERIAL PRIMARY KEY, request_key VARCHAR(255) NOT NULL)"

// migrateWithEffects creates the store's tables and the service's, and returns the pool that it used.
func migrateWithEffects(t *testing.T, dsn string) *sql.DB {
	t.Helper()
	db := openDB(t, onMySQL, dsn)
	must(t, migrateMySQL(t.Context(), db))
	_, err := db.Exec(createEffects)
	must(t, err)
	return db
}

func writeEffect(key string) func(*sql.Tx) error {
	return func(tx *sql.Tx) error {
		_, err := tx.Exec("INSERT INTO effects (request_key) VALUES (?)", key)
		return err
	}
}

func countEffects(t *testing.T, db *sql.DB, key string) int {
	t.Helper()
	var effects int
	must(t, db.QueryRow("SELECT COUNT(*) FROM effects WHERE request_key = ?", key).Scan(&effects))
	return effects
}

// guarded returns a handler that runs write in the request's transaction, and answers 201 unless that fails.
// Its store has already checked the server, so a request sends only its own statements.
func guarded(t *testing.T, db *sql.DB, write func(key string) func(*sql.Tx) error) http.Handler {
	t.Helper()
	store := mysqlstore.New(db)
	must(t, store.Check(t.Context()))
	guard, err := idem.New(store, idem.Config{Scope: idem.SingleCaller, Lease: patience, StoreTimeout: patience, Logger: quiet})
	must(t, err)
	return guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		err := inTx(r.Context(), guard, write(r.Header.Get("Idempotency-Key")))
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		w.WriteHeader(http.StatusCreated)
	}))
}

func inTx(ctx context.Context, g *idem.Guard[*sql.Tx], write func(*sql.Tx) error) error {
	tx, err := g.Tx(ctx)
	if err != nil {
		return err
	}
	return write(tx)
}

func send(handler http.Handler, key string) *httptest.ResponseRecorder {
	r := httptest.NewRequest(http.MethodPost, "/", nil)
	r.Header.Set("Idempotency-Key", key)
	w := httptest.NewRecorder()
	handler.ServeHTTP(w, r)
	return w
}
