package compat_test

import (
	"context"
	"io"
	"log"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/gin-gonic/gin"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/internal/compat/shopdb"
	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/pgstore"
)

func TestMain(m *testing.M) {
	gin.SetMode(gin.ReleaseMode)
	gin.DefaultErrorWriter = io.Discard
	testdb.Main(m)
}

// patience bounds every wait, so that a fault fails a test instead of hanging it.
const patience = time.Minute

var quiet = slog.New(slog.DiscardHandler)

// shop is an application with a table of orders, on a database of its own.
type shop struct {
	pool  *pgxpool.Pool
	store *pgstore.Store
	guard *idem.Guard[pgx.Tx]
}

func newShop(t *testing.T) *shop {
	t.Helper()
	pool, err := pgxpool.New(t.Context(), testdb.Postgres(t))
	check(t, err)
	t.Cleanup(pool.Close)
	s := &shop{pool: pool, store: pgstore.New(pool)}
	check(t, s.store.Migrate(t.Context()))
	_, err = pool.Exec(t.Context(), shopdb.Schema)
	check(t, err)
	s.guard = newGuard(t, s.store, idem.Config{})
	return s
}

func newGuard[Tx any](t *testing.T, store idem.Store[Tx], config idem.Config) *idem.Guard[Tx] {
	t.Helper()
	if config.Scope == nil {
		config.Scope = idem.SingleCaller
	}
	config.Logger, config.StoreTimeout = quiet, patience
	guard, err := idem.New(store, config)
	check(t, err)
	return guard
}

// order inserts a row in the request's transaction, and returns its id.
func (s *shop) order(ctx context.Context, t *testing.T, item string) int64 {
	tx, err := s.guard.Tx(ctx)
	if err != nil {
		t.Errorf("the handler has no transaction: %v", err)
		return 0
	}
	order, err := shopdb.New(tx).CreateOrder(ctx, item)
	if err != nil {
		t.Errorf("insert an order: %v", err)
	}
	return order.ID
}

func (s *shop) wantOrders(t *testing.T, item string, want int64) {
	t.Helper()
	got, err := shopdb.New(s.pool).CountOrders(t.Context(), item)
	check(t, err)
	equal(t, "committed orders of "+item, got, want)
}

// site is a server on loopback.
type site struct{ *httptest.Server }

func unstarted(t *testing.T, h http.Handler) site {
	s := httptest.NewUnstartedServer(h)
	s.Config.ErrorLog = log.New(io.Discard, "", 0) // Handlers panic on purpose.
	t.Cleanup(s.Close)
	return site{s}
}

func serve(t *testing.T, h http.Handler) site {
	s := unstarted(t, h)
	s.Start()
	return s
}

func serveHTTP2(t *testing.T, h http.Handler) site {
	s := unstarted(t, h)
	s.EnableHTTP2 = true
	s.StartTLS()
	return s
}

type answer struct {
	*http.Response
	body string
}

func (a answer) replayed() bool { return a.Header.Get("Idempotent-Replayed") == "true" }

func (a answer) want(t *testing.T, status int, replayed bool) answer {
	t.Helper()
	if a.StatusCode != status || a.replayed() != replayed {
		t.Fatalf("got %d, replayed %v, %.200q; want %d, replayed %v", a.StatusCode, a.replayed(), a.body, status, replayed)
	}
	return a
}

// newPost makes a POST with a key, unless that is empty, and further headers in pairs.
func newPost(ctx context.Context, url, key string, headers ...string) *http.Request {
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, url, strings.NewReader(`{"item":"book"}`))
	if err != nil {
		panic(err)
	}
	if key != "" {
		r.Header.Set("Idempotency-Key", key)
	}
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	return r
}

func (s site) post(t *testing.T, path, key string, headers ...string) answer {
	t.Helper()
	return s.do(t, newPost(t.Context(), s.URL+path, key, headers...))
}

func (s site) do(t *testing.T, r *http.Request) answer {
	t.Helper()
	res, err := s.Client().Do(r)
	check(t, err)
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	check(t, err)
	return answer{res, string(body)}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func receive[T any](t *testing.T, what string, c <-chan T) T {
	t.Helper()
	select {
	case v := <-c:
		return v
	case <-time.After(patience):
		t.Fatalf("gave up waiting for %s", what)
		panic("unreachable")
	}
}

// eventually polls for a change in the database, which sends no word of it.
func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// gate holds handlers until it is opened.
type gate struct {
	entered, opened chan struct{}
	enter, open     func()
}

func newGate() *gate {
	g := &gate{entered: make(chan struct{}), opened: make(chan struct{})}
	g.enter, g.open = sync.OnceFunc(func() { close(g.entered) }), sync.OnceFunc(func() { close(g.opened) })
	return g
}

func (g *gate) wait(t *testing.T) {
	g.enter()
	select {
	case <-g.opened:
	case <-t.Context().Done():
	}
}
