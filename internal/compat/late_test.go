package compat_test

import (
	"context"
	"database/sql"
	"errors"
	"net/http"
	"runtime/debug"
	"sync"
	"testing"

	"gorm.io/gorm"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/internal/compat/shopdb"
)

// background runs a handler's goroutines. A panic in one would end a real process.
type background struct{ sync.WaitGroup }

func (b *background) start(t *testing.T, f func()) {
	b.Go(func() {
		defer func() {
			if p := recover(); p != nil {
				t.Errorf("a goroutine panicked: %v\n%s", p, debug.Stack())
			}
		}()
		f()
	})
}

// outlive sends requests that each add an order, and leave a goroutine reading until well after the answer.
// Every request must succeed, whatever its goroutine was doing when the handler returned.
func outlive(t *testing.T, d *database, wrap func(http.Handler) http.Handler, open func(context.Context) repository, late func(context.Context, repository, error)) {
	const requests = 40
	var goroutines background
	answered := make(chan struct{}, 1)
	app := serve(t, wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx := r.Context()
		if r.URL.Path == "/uncancelled" {
			ctx = context.WithoutCancel(ctx)
		}
		repo := open(ctx)
		if err := repo.add(ctx, "book"); err != nil {
			t.Error(err)
		}
		w.WriteHeader(http.StatusCreated)
		reading := newGate()
		goroutines.start(t, func() {
			for len(answered) == 0 {
				reading.enter()
				_, _ = repo.count(ctx, "book")
			}
			_, err := repo.count(ctx, "book")
			late(ctx, repo, err)
		})
		<-reading.entered
	})))
	for i := range requests {
		path, key := []string{"/", "/uncancelled"}[i%2], newKey()
		got := app.post(t, path, key)
		answered <- struct{}{}
		goroutines.Wait()
		<-answered
		got.want(t, http.StatusCreated, false)
	}
	d.wantOrders(t, "book", requests)
}

func TestLateGoroutineOnABoundHandleRunsOnThePool(t *testing.T) {
	eachDatabase(t, func(t *testing.T, d *database) {
		repo := libraries["gorm"](t, d)
		outlive(t, d, func(h http.Handler) http.Handler { return d.wrap(t, idem.Config{}, h) },
			func(context.Context) repository { return repo },
			func(ctx context.Context, repo repository, err error) {
				if ctx.Done() == nil {
					equal(t, "the late read's error", err, nil)
					equal(t, "the late write's error", repo.add(ctx, "late"), nil)
				}
			})
		d.wantOrders(t, "late", 20)
	}, "pgx", "postgres", "postgres-wrapped", "mysql", "sqlite")
}

func TestLateGoroutineOnTheGuardsTxGetsAnError(t *testing.T) {
	eachDatabase(t, func(t *testing.T, d *database) {
		guard, orm := newGuard(t, d.sqlStore, idem.Config{}), openGORM(t, d.driver, d.plain, false)
		outlive(t, d, guard.Wrap,
			func(ctx context.Context) repository {
				tx, err := guard.Tx(ctx)
				equal(t, "the error of Tx", err, nil)
				return withGORM(inTx(ctx, orm, tx))
			},
			func(ctx context.Context, repo repository, err error) {
				equal(t, "the late read failed", err != nil, true)
				equal(t, "the late write failed", repo.add(ctx, "late") != nil, true)
				_, err = guard.Tx(ctx)
				equal(t, "a late Tx failed", err != nil, true)
			})
		d.wantOrders(t, "late", 0)
	}, "postgres", "sqlite")
}

// With these drivers the guard cannot take its *sql.Tx back before it commits, so only use after that is safe.
func TestGuardsTxGivesAnErrorAfterTheAnswer(t *testing.T) {
	eachDatabase(t, func(t *testing.T, d *database) {
		guard, orm := newGuard(t, d.sqlStore, idem.Config{}), openGORM(t, d.driver, d.plain, false)
		kept := make(chan repository, 1)
		serve(t, guard.Wrap(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			tx, err := guard.Tx(r.Context())
			equal(t, "the error of Tx", err, nil)
			repo := withGORM(inTx(r.Context(), orm, tx))
			equal(t, "the write's error", repo.add(r.Context(), "book"), nil)
			kept <- repo
		}))).post(t, "/", "k").want(t, http.StatusOK, false)
		equal(t, "the late write failed", errors.Is((<-kept).add(t.Context(), "book"), sql.ErrTxDone), true)
		d.wantOrders(t, "book", 1)
	}, "postgres-wrapped", "mysql")
}

func TestGORMsBeginAndCommitOnTheGuardsTxAreLogged(t *testing.T) {
	eachDatabase(t, func(t *testing.T, d *database) {
		var log journal
		guard, orm := newGuard(t, d.sqlStore, log.config()), openGORM(t, d.driver, d.plain, false)
		save := func(db *gorm.DB) {
			tx := db.Begin() // This fails, and the repository does not look.
			tx.Create(&shopdb.Order{Item: "book"})
			tx.Commit()
		}
		app := serve(t, guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			tx, err := guard.Tx(r.Context())
			equal(t, "the error of Tx", err, nil)
			save(inTx(r.Context(), orm, tx))
			w.WriteHeader(http.StatusCreated)
		})))
		app.post(t, "/", "k").want(t, http.StatusInternalServerError, false)
		app.Close() // The report follows the answer.
		equal(t, "the cause is logged", log.count(observe.Failed, "called Commit or Rollback"), 1)
	}, "postgres", "mysql", "sqlite")
}
