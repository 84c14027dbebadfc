package idemtest_test

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"net/http"
	"net/http/httptest"
	"strconv"
	"testing"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/idemtest"
	"github.com/onceward/onceward/idem/keyring"
	"github.com/onceward/onceward/janitor"
)

func TestInAContextStepsRunAndTheRestWaitsForCommit(t *testing.T) {
	t.Parallel()
	guard, store, db := idemtest.NewGuard(t, idem.Config{})
	must(db.ExecContext(t.Context(), "CREATE TABLE orders (item TEXT)"))
	expect := func(orders, jobs int) (staged []janitor.Job) {
		t.Helper()
		var n int
		check(t, db.QueryRowContext(t.Context(), "SELECT count(*) FROM orders").Scan(&n))
		if staged = idemtest.TakeJobs(t, store, nil); n != orders || len(staged) != jobs {
			t.Errorf("%d orders and %d jobs, want %d and %d", n, len(staged), orders, jobs)
		}
		return staged
	}
	ctx, commit := idemtest.Context(t, guard)
	must(idem.Step(ctx, guard, "a", func(ctx context.Context, tx *sql.Tx) (bool, error) {
		return true, second(tx.ExecContext(ctx, "INSERT INTO orders VALUES ('tea')"))
	}))
	if key := must(idem.Call(ctx, "b", func(_ context.Context, key string) (string, error) { return key, nil })); key == "" {
		t.Error("the Call got no key")
	}
	must(must(guard.Tx(ctx)).ExecContext(ctx, "INSERT INTO orders VALUES ('milk')"))
	payloads := map[string]string{}
	for i := range 70 {
		payloads[must(idem.Stage(ctx, "mail", []byte(strconv.Itoa(i))))] = strconv.Itoa(i)
	}
	expect(1, 0)
	check(t, commit())
	check(t, commit())
	for _, job := range expect(2, 70) {
		if job.Kind != "mail" || string(job.Payload) != payloads[job.ID] || job.Attempt != 1 {
			t.Errorf("got %+v", job)
		}
	}

	t.Run("without commit", func(t *testing.T) {
		ctx, _ := idemtest.Context(t, guard)
		must(must(guard.Tx(ctx)).ExecContext(ctx, "INSERT INTO orders VALUES ('jam')"))
	})
	expect(2, 0)

	ctx, commit = idemtest.Context(t, guard)
	_, _ = idem.Stage(ctx, "", nil)
	if err := commit(); !errors.Is(err, idem.ErrMisuse) {
		t.Errorf("after a misuse, commit returned %v", err)
	}
}

func TestAHandlerOnAThrowawayStore(t *testing.T) {
	t.Parallel()
	guard, _, db := idemtest.NewGuard(t, idem.Config{})
	must(db.ExecContext(t.Context(), "CREATE TABLE orders (item TEXT)"))
	app := guard.Wrap(respond(func(ctx context.Context) error {
		return second(idem.Step(ctx, guard, "ordered", func(ctx context.Context, tx *sql.Tx) (bool, error) {
			return true, second(tx.ExecContext(ctx, "INSERT INTO orders VALUES ('tea')"))
		}))
	}))
	newOrder := func() *http.Request {
		return httptest.NewRequestWithContext(t.Context(), http.MethodPost, "/orders", nil)
	}
	countOrders := func() (n int64) {
		check(t, db.QueryRowContext(t.Context(), "SELECT count(*) FROM orders").Scan(&n))
		return n
	}
	idemtest.Check(t, app, newOrder, countOrders)
}

func TestTakeJobsGivesThePayloadsOfAGuardWithAKeyring(t *testing.T) {
	t.Parallel()
	ring := must(keyring.New(keyring.Key{ID: "k", Secret: []byte(rand.Text() + rand.Text())[:32]}))
	guard, store, _ := idemtest.NewGuard(t, idem.Config{Keyring: ring})
	ctx, commit := idemtest.Context(t, guard)
	must(idem.Stage(ctx, "mail", []byte("secret")))
	check(t, commit())
	if jobs := idemtest.TakeJobs(t, store, ring); len(jobs) != 1 || string(jobs[0].Payload) != "secret" {
		t.Errorf("got %+v", jobs)
	}
}
