package bound_test

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/bound"
	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/internal/testrig/testhttp"
)

type explosive struct{}

func (explosive) Value() (driver.Value, error) { panic(errRefused) }

func TestAPanicInAStatementReachesItsCallerAndFailsTheRequest(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"pgx-pool", "postgres"} {
		a := targets[name](t)
		wantIs(t, a.run(t, func(ctx context.Context) error {
			return a.step(ctx, "step", func(ctx context.Context) error {
				defer func() {
					err, _ := recover().(error)
					wantIs(t, err, errRefused)
				}()
				must(t, add(ctx, a.bound, 1))
				_, err := a.bound.exec(ctx, addTo, explosive{}, 1)
				return err
			})
		}), backend.ErrTxLost)
		wantBalance(t, a, 100)
	}
}

// pgx parses a statement that has left its cache ahead of the savepoint in its batch.
func TestAnErrorAheadOfItsSavepointNeverUndoesAnEarlierTransactionInSilence(t *testing.T) {
	t.Parallel()
	db := open(t, "pgx", testdb.Postgres(t)+"&statement_cache_capacity=16")
	a := onPostgres(t, db)
	_, err := a.plain.exec(t.Context(), "DROP TABLE entries, cards")
	must(t, err)
	wantIs(t, a.run(t, func(ctx context.Context) error {
		read := func(h handle) error { _, err := number(ctx, h, "SELECT count(*) FROM kinds"); return err }
		wantIs(t, inTx(ctx, a.bound, func(tx handle) error { return errors.Join(read(tx), errRefused) }), errRefused)
		_, err := a.plain.exec(ctx, "DROP TABLE kinds")
		must(t, err)
		must(t, inTx(ctx, a.bound, func(tx handle) error {
			for i := range 32 {
				_, err := number(ctx, tx, fmt.Sprint("SELECT ", i))
				must(t, err)
			}
			return add(ctx, tx, 1)
		}))
		testhttp.WantError(t, inTx(ctx, a.bound, read), "does not exist")
		return nil
	}), backend.ErrTxLost)
}

func TestWhatCannotBeKeptFailsTheRequest(t *testing.T) {
	onEach(t, func(t *testing.T, a *app) {
		for statement, words := range map[string]string{
			"/* done */ COMMIT": "as SQL text", "CREATE TABLE more (id int)": "DDL", "SET LOCAL lock_timeout = 1": "a setting",
			"SELECT GET_LOCK('a', 1)": "session's lock", "SAVEPOINT a": "need a transaction",
		} {
			wantMisuse(t, a.run(t, func(ctx context.Context) error {
				must(t, add(ctx, a.bound, 1))
				_, err := a.bound.exec(ctx, statement)
				wantMisuse(t, err, words)
				return nil
			}), words)
		}
		wantBalance(t, a, 100)
	})
}

func TestRowsOverTheLimitFailTheRequestAndComeThroughOutside(t *testing.T) {
	onEach(t, func(t *testing.T, a *app) {
		megabyte := "repeat('a', 1048576)"
		if a.dialect == bound.SQLite {
			megabyte = "zeroblob(1048576)"
		}
		query := "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 65) SELECT " + megabyte + " FROM n"
		wantMisuse(t, a.run(t, func(ctx context.Context) error {
			_, err := a.bound.exec(idem.Outside(ctx), query)
			must(t, err)
			_, err = drain(a.bound.query(ctx, query))
			wantIs(t, err, bound.ErrTooManyRows)
			return nil
		}), "over 64 MiB")
	})
}

func TestAStatementNeverWaitsLongForItsOwnRequest(t *testing.T) {
	onEach(t, func(t *testing.T, a *app) {
		var wg sync.WaitGroup
		wantMisuse(t, a.run(t, func(ctx context.Context) error {
			return inTx(ctx, a.bound, func(tx handle) error {
				must(t, add(ctx, tx, 1))
				// The pool can read what the transaction has not written.
				_, err := number(ctx, a.bound, "SELECT count(*) FROM kinds")
				must(t, err)
				wg.Go(func() { wantIs(t, add(idem.Outside(ctx), a.bound, 2), bound.ErrOwnLock) })
				wg.Go(func() {
					outside := idem.Outside(ctx)
					wantIs(t, inTx(outside, a.bound, func(tx handle) error { return add(ctx, tx, 4) }), bound.ErrOwnLock)
				})
				_, err = number(ctx, a.bound, balance)
				wantMisuse(t, err, "take turns")
				wg.Wait()
				return nil
			})
		}), "take turns")
		must(t, add(t.Context(), a.plain, 8)) // It queues after any statement that is still waiting.
		wantBalance(t, a, 108)
	})
}

func TestACancelledStatementNeverLosesEarlierWritesInSilence(t *testing.T) {
	onEach(t, func(t *testing.T, a *app) {
		slow := map[bound.Dialect]string{
			bound.Postgres: "SELECT pg_sleep(30)", bound.MySQL: "SELECT SLEEP(3)",
			bound.SQLite: "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT count(*) FROM n",
		}[a.dialect]
		err := a.run(t, func(ctx context.Context) error {
			must(t, add(ctx, a.bound, 1))
			brief, cancel := context.WithTimeout(ctx, 50*time.Millisecond)
			defer cancel()
			_, err := a.bound.exec(brief, slow)
			wantIs(t, err, context.DeadlineExceeded)
			wantIs(t, add(brief, a.bound, 2), context.DeadlineExceeded)
			_ = add(ctx, a.bound, 4)
			return nil
		})
		if a.interrupts {
			must(t, err)
			wantBalance(t, a, 105)
		} else {
			wantIs(t, err, backend.ErrTxLost)
			wantBalance(t, a, 100)
		}
	})
}

// Every write that a late goroutine is told succeeded is there once, and no other.
func TestGoroutinesThatOutliveTheirRequestsLoseAndRepeatNothing(t *testing.T) {
	onEach(t, func(t *testing.T, a *app) {
		var wg sync.WaitGroup
		var mu sync.Mutex
		want := int64(100)
		for range 20 {
			must(t, a.run(t, func(ctx context.Context) error {
				ctx, begun := context.WithoutCancel(ctx), make(chan struct{}, 8)
				for i := range 2 {
					wg.Go(func() {
						for range 4 {
							rows, unread := a.bound.query(ctx, readFrom, 0)
							begun <- struct{}{}
							var err error
							if i == 0 {
								err = add(ctx, a.bound, 1)
							} else {
								err = inTx(ctx, a.bound, func(tx handle) error { return add(ctx, tx, 1) })
							}
							if _, unread = drain(rows, unread); unread != nil || err != nil && !errors.Is(err, idem.ErrMisuse) {
								t.Error(unread, err)
							}
							mu.Lock()
							if err == nil {
								want++
							}
							mu.Unlock()
						}
					})
				}
				<-begun
				<-begun
				return nil
			}))
			wg.Wait()
		}
		wantBalance(t, a, want)
	})
}

func TestATransactionThatTheDatabaseEndedFailsTheRequest(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ setUp, statement string }{
		"sqlite": {"SELECT 1", "INSERT OR ROLLBACK INTO accounts VALUES (1, 1, '')"},
		"mysql":  {"CREATE PROCEDURE undo_all() ROLLBACK", "CALL undo_all()"},
		"postgres": {
			"CREATE FUNCTION clash() RETURNS int LANGUAGE plpgsql AS 'BEGIN RAISE serialization_failure; END'", "SELECT clash()",
		},
	} {
		t.Run(name, func(t *testing.T) {
			a := targets[name](t)
			_, err := a.plain.exec(t.Context(), c.setUp)
			must(t, err)
			wantIs(t, a.run(t, func(ctx context.Context) error {
				must(t, add(ctx, a.bound, 1))
				if _, err := a.bound.exec(ctx, c.statement); err == nil {
					t.Error("the statement succeeded")
				}
				wantIs(t, add(ctx, a.bound, 2), backend.ErrTxLost)
				return nil
			}), backend.ErrTxLost)
			wantBalance(t, a, 100)
		})
	}
}

func TestAStepWhoseBoundStatementDeadlocksRunsAgain(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"pgx-pool", "mysql"} {
		t.Run(name, func(t *testing.T) {
			a := targets[name](t)
			var wg, crossed sync.WaitGroup
			crossed.Add(2)
			for i := range 2 {
				meet := sync.OnceFunc(func() { crossed.Done(); crossed.Wait() })
				wg.Go(func() {
					wantIs(t, a.run(t, func(ctx context.Context) error {
						return a.step(ctx, fmt.Sprint("step", i), func(ctx context.Context) error {
							_, first := a.bound.exec(ctx, addTo, 1, 1+i)
							meet()
							_, second := a.bound.exec(ctx, addTo, 1, 2-i)
							return errors.Join(first, second)
						})
					}), nil)
				})
			}
			wg.Wait()
			wantBalance(t, a, 102)
		})
	}
}
