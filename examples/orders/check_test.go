package main

import (
	"context"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/onceward/onceward/idem/idemtest"
	"github.com/onceward/onceward/internal/testrig/testdb"
)

func TestAnOrderIsTakenOnceWhereverItCrashes(t *testing.T) {
	pool := must(pgxpool.New(t.Context(), startProgram(t)))
	defer pool.Close()
	countOrders := func() (n int64) {
		if err := pool.QueryRow(t.Context(), "SELECT count(*) FROM orders").Scan(&n); err != nil {
			t.Fatal(err)
		}
		return n
	}
	idemtest.Check(t, http.DefaultServeMux, newOrder, countOrders)
}

func newOrder() *http.Request {
	r := httptest.NewRequestWithContext(context.Background(), http.MethodPost, "/orders", strings.NewReader(`{"item":"tea"}`))
	r.Header.Set("X-User", "1")
	return r
}

// startProgram runs main as it is, until it has its route, and returns the URL of its database.
func startProgram(t *testing.T) string {
	t.Helper()
	url := testdb.StartPostgres(t, testdb.Options{}).DSN()
	t.Setenv("DATABASE_URL", url)
	t.Setenv("ADDR", "127.0.0.1:0")
	http.DefaultServeMux = http.NewServeMux() // An earlier run of this test has its route there.
	go main()
	for range time.Tick(5 * time.Millisecond) { // If main fails, it ends the process.
		if _, route := http.DefaultServeMux.Handler(newOrder()); route != "" {
			break
		}
	}
	return url
}
