package idemtest

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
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

// Jobs returns the store's jobs that are due, longest due first, without delivering them.
func Jobs(t testing.TB, store backend.Outbox) []janitor.Job {
	t.Helper()
	for limit := 64; ; limit *= 4 {
		due, err := store.DueJobs(t.Context(), limit)
		must(t, err)
		if len(due) < limit {
			jobs := make([]janitor.Job, len(due))
			for i, job := range due {
				jobs[i] = janitor.Job{ID: job.ID, Kind: job.Kind, Payload: job.Payload, Attempt: job.Attempts + 1}
			}
			return jobs
		}
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("idemtest: %v", err)
	}
}
