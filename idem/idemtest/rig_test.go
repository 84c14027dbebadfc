package idemtest_test

import (
	"context"
	"crypto/rand"
	"database/sql"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/idemtest"
	"github.com/onceward/onceward/internal/dburl"
	"github.com/onceward/onceward/internal/testrig/testdb"
)

func TestMain(m *testing.M) {
	if url := os.Getenv(victimDatabase); url != "" {
		serveUntilKilled(url)
	}
	testdb.Main(m)
}

// engines gives the URL of an empty database on each.
var engines = map[string]func(testing.TB) string{
	"postgres": testdb.Postgres,
	"mysql":    func(t testing.TB) string { return testdb.MySQLURL(testdb.MySQL(t)) },
	"sqlite":   func(t testing.TB) string { return "sqlite:" + filepath.Join(t.TempDir(), "shop.db") },
}

func onEachEngine(t *testing.T, test func(t *testing.T, url string)) {
	t.Parallel()
	for name, database := range engines {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, database(t))
		})
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, url string) *dburl.DB {
	t.Helper()
	db, err := dburl.Open(url, dburl.Options{Create: true, MaxConns: 20})
	check(t, err)
	t.Cleanup(func() { db.Close() })
	check(t, db.Store.Migrate(t.Context()))
	_, err = db.ExecContext(t.Context(), "CREATE TABLE orders (shop VARCHAR(64), item VARCHAR(64))")
	check(t, err)
	return db
}

// shop is an application's surroundings: its rows, a provider that drops repeated keys, and a mailer that does not.
// Shops that share a database count only their own rows and jobs.
type shop struct {
	name  string
	db    *dburl.DB
	guard *idem.Guard[*sql.Tx]

	mu      sync.Mutex
	charges map[string]string
	mails   int64
}

func newShop(db *dburl.DB, config idem.Config) *shop {
	if config.Scope == nil {
		config.Scope = idem.SingleCaller
	}
	// A check that waited for a lease would never end.
	config.Lease, config.Logger = time.Hour, slog.New(slog.DiscardHandler)
	return &shop{name: rand.Text(), db: db, guard: must(idem.New(db.Store, config)), charges: map[string]string{}}
}

type execer interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
}

func (s *shop) insert(ctx context.Context, on execer, item string) error {
	_, err := on.ExecContext(ctx, s.db.Bind("INSERT INTO orders VALUES (?, ?)"), s.name, item)
	return err
}

// order writes in the guard's transaction.
func (s *shop) order(ctx context.Context) error {
	tx, err := s.guard.Tx(ctx)
	if err != nil {
		return err
	}
	return s.insert(ctx, tx, "last")
}

// step writes in a Step, and returns a new id.
func (s *shop) step(ctx context.Context, name string) (string, error) {
	return idem.Step(ctx, s.guard, name, func(ctx context.Context, tx *sql.Tx) (string, error) {
		return rand.Text(), s.insert(ctx, tx, name)
	})
}

// charge refuses a key that comes back with other terms, as real providers do.
func (s *shop) charge(key, terms string) (string, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if first, seen := s.charges[key]; seen && first != terms {
		return "", fmt.Errorf("the key %s was used with other terms", key)
	}
	s.charges[key] = terms
	return "ch_" + key, nil
}

func (s *shop) pay(ctx context.Context, terms string) error {
	_, err := idem.Call(ctx, "charged", func(_ context.Context, key string) (string, error) { return s.charge(key, terms) })
	return err
}

func (s *shop) mail() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.mails++
}

func (s *shop) stageMail(ctx context.Context) error {
	_, err := idem.Stage(ctx, s.name, nil)
	return err
}

// purchase is a right handler with every kind of boundary, and three effects.
func (s *shop) purchase(ctx context.Context) error {
	id, err := s.step(ctx, "reserved")
	if err == nil {
		err = s.pay(ctx, id)
	}
	if err != nil {
		return err
	}
	return s.order(ctx)
}

func (s *shop) effects() (n int64) {
	const query = "SELECT (SELECT count(*) FROM orders WHERE shop = ?) + (SELECT count(*) FROM idempotency_jobs WHERE kind = ?)"
	if err := s.db.QueryRowContext(context.Background(), s.db.Bind(query), s.name, s.name).Scan(&n); err != nil {
		panic(err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return n + int64(len(s.charges)) + s.mails
}

func respond(do func(context.Context) error) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := do(r.Context()); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		w.WriteHeader(http.StatusCreated)
		fmt.Fprint(w, rand.Text())
	})
}

func (s *shop) serve(do func(context.Context) error) http.Handler { return s.guard.Wrap(respond(do)) }

func newRequest() *http.Request {
	r := httptest.NewRequestWithContext(context.Background(), http.MethodPost, "/orders", strings.NewReader(rand.Text()))
	r.Header.Set("Authorization", "ada")
	r.Header.Set("X-Currency", "EUR")
	return r
}

// authenticate lets in a client with credentials, and the completer if it is told to.
func authenticate(acceptResumed bool, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, resumed := idem.Resumed(r.Context()); r.Header.Get("Authorization") == "" && (!resumed || !acceptResumed) {
			http.Error(w, "log in", http.StatusUnauthorized)
			return
		}
		next.ServeHTTP(w, r)
	})
}

// verdict keeps what a check says, in place of failing the test.
type verdict struct {
	testing.TB
	failure, log string
}

func (v *verdict) Errorf(format string, args ...any) { v.failure += fmt.Sprintf(format, args...) }
func (v *verdict) Logf(format string, args ...any)   { v.log += fmt.Sprintf(format, args...) }

func expectWords(t *testing.T, text string, words ...string) {
	t.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			t.Errorf("%q is missing from: %s", word, text)
		}
	}
}

// expectPass runs Check, and holds it to the effects and boundaries that it should find.
func expectPass(t *testing.T, h http.Handler, effects func() int64, count, boundaries int, options ...idemtest.Option) {
	t.Helper()
	v := &verdict{TB: t}
	idemtest.Check(v, h, newRequest, effects, options...)
	expectWords(t, v.log+v.failure, fmt.Sprintf("rose by %d for each operation, cut at each of %d boundaries", count, boundaries))
}
