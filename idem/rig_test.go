package idem_test

import (
	"context"
	"database/sql"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"go.uber.org/goleak"
	_ "modernc.org/sqlite"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/internal/testrig/testhttp"
	"github.com/onceward/onceward/sqlitestore"
)

// These tests cover what no store can change. idem/storetest has the rest.
func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// newStore returns a store in memory, beside a table of orders.
func newStore() (*sqlitestore.Store, *sql.DB) {
	db := must(sql.Open("sqlite", ":memory:"))
	db.SetMaxOpenConns(1)
	must(db.Exec("CREATE TABLE orders (id INTEGER PRIMARY KEY, item TEXT)"))
	store := sqlitestore.New(db)
	if err := store.Migrate(context.Background()); err != nil {
		panic(err)
	}
	return store, db
}

func newGuard(t *testing.T, config idem.Config) (*idem.Guard[*sql.Tx], *sql.DB) {
	t.Helper()
	store, db := newStore()
	t.Cleanup(func() { _ = db.Close() })
	return testhttp.Guard(t, store, config), db
}

func countOrders(db *sql.DB) (n int) {
	if err := db.QueryRow("SELECT count(*) FROM orders").Scan(&n); err != nil {
		panic(err)
	}
	return n
}

// post sends a keyed request. The headers are pairs of name and value.
func post(h http.Handler, key, body string, headers ...string) *httptest.ResponseRecorder {
	r := httptest.NewRequest(http.MethodPost, "/orders", strings.NewReader(body))
	if key != "" {
		r.Header.Set("Idempotency-Key", key)
	}
	for i := 0; i < len(headers); i += 2 {
		r.Header.Add(headers[i], headers[i+1])
	}
	w := httptest.NewRecorder()
	h.ServeHTTP(w, r)
	return w
}

var echo = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { _, _ = io.Copy(w, r.Body) })

func forbidden(t *testing.T) http.Handler {
	return http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("the handler ran") })
}

func serve(t *testing.T, h http.Handler) *httptest.Server {
	t.Helper()
	server := httptest.NewServer(h)
	t.Cleanup(server.Close)
	return server
}

func wantProblem(t *testing.T, response *http.Response, status int, code string) {
	t.Helper()
	defer response.Body.Close()
	var p idem.Problem
	err := json.NewDecoder(response.Body).Decode(&p)
	if err != nil || response.StatusCode != status || p.Status != status || p.Code != code ||
		response.Header.Get("Content-Type") != "application/problem+json" {
		t.Errorf("got %s, %+v, %v; want %d %s", response.Status, p, err, status, code)
	}
}
