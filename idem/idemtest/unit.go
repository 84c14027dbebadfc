package idemtest

import (
	"cmp"
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/keyring"
	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/janitor"
	"github.com/onceward/onceward/sqlitestore"
)

// NewGuard returns a guard, its migrated store, and an empty SQLite database that ends with
// the test. Config.Scope defaults to [idem.SingleCaller]. The test imports the driver:
// modernc.org/sqlite, or another that is registered as "sqlite" or "sqlite3".
func NewGuard(t testing.TB, config idem.Config) (*idem.Guard[*sql.Tx], *sqlitestore.Store, *sql.DB) {
	t.Helper()
	drivers := sql.Drivers()
	i := slices.IndexFunc(drivers, func(name string) bool { return name == "sqlite" || name == "sqlite3" })
	if i < 0 {
		t.Fatal(`idemtest: NewGuard needs a SQLite driver; import _ "modernc.org/sqlite"`)
	}
	// In a file, and in WAL mode, the test can read while a handler has its transaction.
	db, err := sql.Open(drivers[i], filepath.Join(t.TempDir(), "test.db"))
	must(t, err)
	t.Cleanup(func() { _ = db.Close() })
	_, err = db.ExecContext(t.Context(), "PRAGMA journal_mode = wal")
	must(t, err)
	store := sqlitestore.New(db)
	must(t, store.Migrate(t.Context()))
	if config.Scope == nil {
		config.Scope = idem.SingleCaller
	}
	guard, err := idem.New(store, config)
	must(t, err)
	return guard, store, db
}

// Context begins a request with a new key, for a test of code that runs under the guard. Step, Call,
// Stage, guard.Tx and bound handles work with ctx as they do in a handler. commit ends the
// request with a success, and returns what would have failed it. Without it, the end of the test rolls back.
func Context[Tx any](t testing.TB, guard *idem.Guard[Tx]) (ctx context.Context, commit func() error) {
	t.Helper()
	began, ending, ended := make(chan context.Context), make(chan error, 1), make(chan error, 1)
	go func() {
		_, err := idem.Do(t.Context(), guard, "idemtest", rand.Text(), struct{}{}, func(ctx context.Context, none struct{}) (struct{}, error) {
			began <- ctx
			return none, <-ending
		})
		ended <- err
	}()
	select {
	case ctx = <-began:
	case err := <-ended:
		must(t, err)
	}
	wait := sync.OnceValue(func() error { return <-ended })
	end := func(with error) error {
		select {
		case ending <- with:
		default:
		}
		return wait()
	}
	t.Cleanup(func() { _ = end(errors.New("the test has ended")) })
	return ctx, func() error { return end(nil) }
}

// TakeJobs removes the jobs that are due from the store, and returns them as janitor.Config.Deliver
// would have got them. ring is the guard's Config.Keyring, or nil.
func TakeJobs(t testing.TB, store janitor.Store, ring *keyring.Ring) (jobs []janitor.Job) {
	t.Helper()
	var mu sync.Mutex
	var failed error
	j, err := janitor.New(store, janitor.Config{
		Concurrency: 1, Keyring: ring, Logger: slog.New(slog.DiscardHandler),
		Deliver: func(_ context.Context, job janitor.Job) error {
			mu.Lock()
			defer mu.Unlock()
			jobs = append(jobs, job)
			return nil
		},
		Observer: func(_ context.Context, e observe.Event) {
			mu.Lock()
			defer mu.Unlock()
			failed = cmp.Or(failed, e.Err)
		},
	})
	must(t, err)
	must(t, j.RunOnce(t.Context()))
	must(t, failed)
	return jobs
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("idemtest: %v", err)
	}
}
