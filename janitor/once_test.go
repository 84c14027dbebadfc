package janitor_test

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"testing"
	"time"

	_ "modernc.org/sqlite"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/idemtest"
	"github.com/onceward/onceward/janitor"
)

func TestRunOnceDeliversAllThatIsDueAndWaitsForNoRetry(t *testing.T) {
	t.Parallel()
	guard, store, _ := idemtest.NewGuard(t, idem.Config{})
	stage := func(ctx context.Context, kinds ...string) error {
		_, err := idem.Do(ctx, guard, "s", kinds[0], 0, func(ctx context.Context, _ int) (_ int, err error) {
			for _, kind := range kinds {
				_, err = idem.Stage(ctx, kind, nil)
			}
			return 0, err
		})
		return err
	}
	if err := stage(t.Context(), append(slices.Repeat([]string{"mail"}, 70), "fails", "stages")...); err != nil {
		t.Fatal(err)
	}
	var mu sync.Mutex
	tries := map[string]int{}
	j, err := janitor.New(store, janitor.Config{
		PollInterval: time.Hour, Backoff: time.Hour, Drain: time.Millisecond, Logger: slog.New(slog.DiscardHandler),
		Deliver: func(ctx context.Context, job janitor.Job) error {
			mu.Lock()
			defer mu.Unlock()
			switch tries[job.Kind]++; job.Kind {
			case "fails":
				return errors.New("later")
			case "stages":
				return stage(ctx, "follows")
			}
			return nil
		},
	})
	if err == nil {
		err = j.RunOnce(t.Context())
	}
	if want := map[string]int{"mail": 70, "fails": 1, "stages": 1, "follows": 1}; err != nil || !maps.Equal(tries, want) {
		t.Errorf("got %v, %v; want %v", tries, err, want)
	}
	if counts, err := store.Count(t.Context()); err != nil || counts.Jobs != 1 {
		t.Errorf("%d jobs are left, %v; want the one that failed", counts.Jobs, err)
	}
}

func TestRunOnceEndsWithItsContextAndReturnsAStoresError(t *testing.T) {
	t.Parallel()
	guard, store, db := idemtest.NewGuard(t, idem.Config{})
	request, commit := idemtest.Context(t, guard)
	if _, err := idem.Stage(request, "mail", nil); errors.Join(err, commit()) != nil {
		t.Fatal(err, commit())
	}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	j, err := janitor.New(store, janitor.Config{DeliverTimeout: time.Hour, Logger: slog.New(slog.DiscardHandler), Deliver: func(ctx context.Context, _ janitor.Job) error {
		cancel()
		<-ctx.Done()
		return ctx.Err()
	}})
	if err != nil {
		t.Fatal(err)
	}
	if err := j.RunOnce(ctx); !errors.Is(err, context.Canceled) {
		t.Errorf("with its context ended, it returned %v", err)
	}
	if _, err := db.ExecContext(t.Context(), "DROP TABLE idempotency_jobs"); err != nil {
		t.Fatal(err)
	}
	if err := j.RunOnce(t.Context()); !errors.Is(err, idem.ErrNotMigrated) {
		t.Errorf("with no table, it returned %v", err)
	}
}
