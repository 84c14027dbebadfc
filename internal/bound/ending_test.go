package bound_test

import (
	"context"
	"database/sql"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/internal/lifecycle"
	"github.com/onceward/onceward/internal/testrig/testhttp"
	"github.com/onceward/onceward/sqlitestore"
)

// awaitReturn returns once the guard has taken the request back from its handler.
func awaitReturn(ctx context.Context) {
	for lifecycle.Wish(ctx, func(*lifecycle.Engine, *lifecycle.Wishes) error { return nil }) == nil {
		runtime.Gosched()
	}
}

func TestAGoroutineThatStartsAsItsHandlerReturnsFindsTheHandlersRows(t *testing.T) {
	t.Parallel()
	a := targets["postgres"](t)
	_, err := a.plain.exec(t.Context(), `CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(1); RETURN NEW; END';
		CREATE TRIGGER slow_commit BEFORE INSERT ON idempotency_keys FOR EACH ROW EXECUTE FUNCTION slow()`)
	must(t, err)
	var wg sync.WaitGroup
	must(t, a.run(t, func(ctx context.Context) error {
		wantBalance(t, a, 100) // The pool has a connection ready.
		wg.Go(func() {
			awaitReturn(ctx)
			_, err := a.bound.exec(context.WithoutCancel(ctx), addTo, 5, 3)
			wantIs(t, err, nil)
		})
		_, err := a.bound.exec(ctx, "INSERT INTO accounts VALUES (3, 0, 'new')")
		return err
	}))
	wg.Wait()
	if got, err := number(t.Context(), a.plain, "SELECT balance FROM accounts WHERE id = 3"); got != 5 {
		t.Errorf("the new account has %d (%v), want the goroutine's 5", got, err)
	}
}

func TestAnObserverMayUseTheHandleWhileItsRequestEnds(t *testing.T) {
	t.Parallel()
	store := sqlitestore.New(open(t, "sqlite", filepath.Join(t.TempDir(), "shop.db")))
	must(t, store.Migrate(t.Context()))
	db, pings := closing(t, store.BoundDB()), 0
	guard := testhttp.Guard(t, store, idem.Config{Observer: func(ctx context.Context, e observe.Event) {
		if e.Kind == observe.Stuck {
			pings++
			wantIs(t, db.PingContext(ctx), nil)
		}
	}})
	testhttp.Want(t, testhttp.Post(guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, err := idem.Step(r.Context(), guard, "step", func(context.Context, *sql.Tx) (int, error) { return 0, nil })
		must(t, err)
		w.WriteHeader(http.StatusTooManyRequests)
	})), "k"), http.StatusTooManyRequests, false)
	if pings != 1 {
		t.Errorf("the observer ran %d times", pings)
	}
}

// An ORM's hooks run inside its transaction, and so before the request knows of any write.
func TestAfterCommitInsideATransactionWaitsForTheRequestsCommit(t *testing.T) {
	onEach(t, func(t *testing.T, a *app) {
		for _, c := range []struct {
			key          string
			write        bool
			end          error
			status, want int
		}{
			{"", true, errRefused, http.StatusOK, 0},
			{"", true, nil, http.StatusBadGateway, 0},
			{"", true, nil, http.StatusOK, 1},
			{"", false, nil, http.StatusOK, 1},
			{"refused", true, nil, http.StatusBadRequest, 0},
			{"accepted", true, nil, http.StatusOK, 1},
		} {
			calls := 0
			testhttp.Want(t, testhttp.Post(a.wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				wantIs(t, inTx(r.Context(), a.bound, func(tx handle) error {
					if c.write {
						must(t, add(r.Context(), tx, 1))
					}
					idem.AfterCommit(r.Context(), func(context.Context) { calls++ })
					return c.end
				}), c.end)
				w.WriteHeader(c.status)
				_ = http.NewResponseController(w).Flush()
			})), c.key), c.status, false)
			if calls != c.want {
				t.Errorf("%+v: the function ran %d times", c, calls)
			}
		}
	})
}

// The goroutine's statement asks that the response be held back, while the handler begins to send it.
func TestAKeylessHandlerMayAnswerWhileItsGoroutineWrites(t *testing.T) {
	t.Parallel()
	a := targets["sqlite"](t)
	var wg sync.WaitGroup
	for range 50 {
		w := testhttp.Post(a.wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			wg.Go(func() { wantIs(t, add(context.WithoutCancel(r.Context()), a.bound, 1), nil) })
			w.WriteHeader(http.StatusAccepted)
			for range 100 {
				_, _ = w.Write([]byte("a"))
				runtime.Gosched()
			}
		})), "")
		if wg.Wait(); w.Code != http.StatusAccepted || w.Body.Len() != 100 {
			t.Errorf("got %d with %d bytes, want 202 with 100", w.Code, w.Body.Len())
		}
	}
	wantBalance(t, a, 150)
}

func TestAKeylessResponseThatIsPartlySentIsNeverHeldBack(t *testing.T) {
	t.Parallel()
	a := targets["sqlite"](t)
	client := &busyClient{ResponseRecorder: httptest.NewRecorder()}
	a.wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		client.meanwhile = sync.OnceFunc(func() { must(t, add(r.Context(), a.bound, 1)) })
		w.WriteHeader(http.StatusAccepted)
		_, _ = w.Write([]byte("queued"))
	})).ServeHTTP(client, httptest.NewRequest(http.MethodPost, "/", nil))
	if !slices.Equal(client.statuses, []int{http.StatusAccepted}) || client.Body.String() != "queued" {
		t.Errorf("the client got %v %q", client.statuses, client.Body)
	}
	wantBalance(t, a, 101)
}

// busyClient stands for a goroutine whose statement comes while the status is being written.
type busyClient struct {
	*httptest.ResponseRecorder
	meanwhile func()
	statuses  []int
}

func (c *busyClient) WriteHeader(status int) {
	c.statuses = append(c.statuses, status)
	c.meanwhile()
}

// An ORM's nested transaction is a savepoint that it sends as text.
func TestARollbackToASavepointTakesItsCallbacksWithIt(t *testing.T) {
	onEach(t, func(t *testing.T, a *app) {
		var called []string
		must(t, a.run(t, func(ctx context.Context) error {
			must(t, inTx(ctx, a.bound, func(tx handle) error {
				for _, line := range []string{
					"before", "SAVEPOINT a", "undone", "SAVEPOINT b", "released", "RELEASE SAVEPOINT b", "SAVEPOINT c", "ROLLBACK TO SAVEPOINT A",
					"again", "ROLLBACK TO a;", "kept", "SAVEPOINT d", "SAVEPOINT e", "ROLLBACK TO d", "last",
				} {
					if strings.Contains(line, " ") {
						_, err := tx.exec(ctx, line)
						must(t, err)
					} else {
						idem.AfterCommit(ctx, func(context.Context) { called = append(called, line) })
					}
				}
				return nil
			}))
			return nil
		}))
		if want := []string{"before", "kept", "last"}; !slices.Equal(called, want) {
			t.Errorf("got the calls %v, want %v", called, want)
		}
	})
}
