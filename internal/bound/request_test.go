package bound_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/bound"
	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/internal/testrig/testhttp"
)

// onEach runs a test for each way in which statements are sent.
func onEach(t *testing.T, test func(t *testing.T, a *app)) {
	t.Parallel()
	for _, name := range []string{"pgx-pool", "postgres", "postgres-wrapped", "mysql", "sqlite"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, targets[name](t))
		})
	}
}

func add(ctx context.Context, h handle, amount int) error {
	_, err := h.exec(ctx, addTo, amount, 1)
	return err
}

const balance = "SELECT balance FROM accounts WHERE id = 1"

func wantBalance(t *testing.T, a *app, want int64) {
	t.Helper()
	if got, err := number(t.Context(), a.plain, balance); got != want || err != nil {
		t.Errorf("the balance is %d (%v), want %d", got, err, want)
	}
}

func wantIs(t *testing.T, err, target error) {
	t.Helper()
	if !errors.Is(err, target) {
		t.Errorf("got the error %v, want %v", err, target)
	}
}

func wantMisuse(t *testing.T, err error, words string) {
	t.Helper()
	wantIs(t, err, idem.ErrMisuse)
	testhttp.WantError(t, err, words)
}

func inTx(ctx context.Context, h handle, f func(tx handle) error) error {
	tx, err := h.begin(ctx, sql.TxOptions{})
	if err != nil {
		return err
	}
	err = f(tx)
	return errors.Join(err, tx.end(ctx, err == nil))
}

func nothing(context.Context) error { return nil }

var errRefused = errors.New("refused")

func TestWritesCommitWithTheirRequestOrNotAtAll(t *testing.T) {
	onEach(t, func(t *testing.T, a *app) {
		ready := prepareAll(t, a.bound)
		for _, answer := range []error{errRefused, nil} {
			wantIs(t, a.run(t, func(ctx context.Context) error {
				must(t, add(ctx, a.bound, 1))
				must(t, inTx(ctx, a.bound, func(tx handle) error { return add(context.Background(), tx, 2) }))
				if ready == nil {
					must(t, add(ctx, a.bound, 4))
				} else {
					_, err := ready[addTo].ExecContext(ctx, 4, 1)
					must(t, err)
				}
				wantBalance(t, a, 100)
				return answer
			}), answer)
		}
		wantBalance(t, a, 107)
	})
}

func TestStepsCallsAndOutsideKeepTheirWritesWhenTheRequestFails(t *testing.T) {
	onEach(t, func(t *testing.T, a *app) {
		wantIs(t, a.run(t, func(ctx context.Context) error {
			_, err := number(ctx, a.bound, balance)
			must(t, err)
			must(t, add(idem.Outside(ctx), a.bound, 1))
			must(t, a.step(ctx, "step", func(ctx context.Context) error { return add(ctx, a.bound, 2) }))
			_, err = idem.Call(ctx, "call", func(ctx context.Context, _ string) (int, error) { return 0, add(ctx, a.bound, 4) })
			must(t, err)
			must(t, add(ctx, a.bound, 8))
			return errRefused
		}), errRefused)
		wantBalance(t, a, 107)
	})
}

func TestRowsStayReadableAcrossSteps(t *testing.T) {
	onEach(t, func(t *testing.T, a *app) {
		want, err := drain(a.plain.query(t.Context(), readFrom, 0))
		must(t, err)
		must(t, a.run(t, func(ctx context.Context) error {
			must(t, inTx(ctx, a.bound, func(tx handle) error { _, err := number(ctx, tx, "SELECT abs(1) + sign(1)"); return err }))
			rows, err := a.bound.query(ctx, readFrom, 0)
			must(t, a.step(ctx, "step", func(ctx context.Context) error { return add(ctx, a.bound, 1) }))
			if got, err := drain(rows, err); got != want {
				t.Errorf("got %s (%v), want %s", got, err, want)
			}
			return nil
		}))
		wantBalance(t, a, 101)
	})
}

func TestAWriteBeforeAStepIsMisuseHoweverItIsSpelt(t *testing.T) {
	onEach(t, func(t *testing.T, a *app) {
		writes := []string{"UPDATE accounts SET balance = 1"}
		switch a.dialect {
		case bound.Postgres:
			_, err := a.plain.exec(t.Context(), "CREATE VIEW paying AS SELECT pay(1)")
			must(t, err)
			writes = append(writes, "SELECT pay(1)", "SELECT * FROM paying", balance+" FOR UPDATE", "SELECT pg_notify('a', 'b')",
				"WITH paid AS (UPDATE accounts SET balance = 1 RETURNING id) SELECT * FROM paid")
		case bound.MySQL:
			writes = append(writes, "SELECT pay(1)", balance+" FOR UPDATE")
		case bound.SQLite:
			writes = append(writes, "WITH one AS (SELECT 1) UPDATE accounts SET balance = 1 RETURNING id")
		}
		for _, write := range writes {
			for round := range 4 { // A statement that a connection knows takes another path.
				err := a.run(t, func(ctx context.Context) error {
					send := func(h handle) error { _, err := drain(h.query(ctx, write)); return err }
					if round%2 == 0 {
						must(t, send(a.bound))
					} else {
						must(t, inTx(ctx, a.bound, send))
					}
					return a.step(ctx, "step", nothing)
				})
				if !errors.Is(err, idem.ErrMisuse) {
					t.Errorf("%s, round %d: got %v, want ErrMisuse", write, round, err)
				}
			}
		}
		wantBalance(t, a, 100)
	})
}

func TestATransactionThatAStepCutsOffFailsTheRequest(t *testing.T) {
	onEach(t, func(t *testing.T, a *app) {
		wantMisuse(t, a.run(t, func(ctx context.Context) error {
			_ = inTx(ctx, a.bound, func(tx handle) error {
				must(t, add(ctx, tx, 1))
				return a.step(ctx, "step", nothing)
			})
			return nil
		}), "still open")
		wantBalance(t, a, 100)
	})
}

func TestATransactionThatIsLeftOpenNeverCommits(t *testing.T) {
	onEach(t, func(t *testing.T, a *app) {
		var tx handle
		lasting := t.Context()
		must(t, a.run(t, func(ctx context.Context) (err error) {
			must(t, add(ctx, a.bound, 1))
			tx, err = a.bound.begin(context.WithoutCancel(ctx), sql.TxOptions{})
			must(t, err)
			return add(ctx, tx, 2)
		}))
		testhttp.WantError(t, add(lasting, tx, 4), "still open")
		testhttp.WantError(t, tx.end(lasting, true), "still open")
		wantBalance(t, a, 101)
	})
}

func TestARollbackTakesItsJobsAndCallbacksWithIt(t *testing.T) {
	onEach(t, func(t *testing.T, a *app) {
		var called []error
		must(t, a.run(t, func(ctx context.Context) error {
			for _, answer := range []error{errRefused, nil, errRefused} {
				wantIs(t, inTx(ctx, a.bound, func(handle) error {
					idem.AfterCommit(ctx, func(context.Context) { called = append(called, answer) })
					_, err := idem.Stage(ctx, "mail", nil)
					must(t, err)
					return answer
				}), answer)
			}
			return nil
		}))
		if jobs, err := number(t.Context(), a.plain, "SELECT count(*) FROM idempotency_jobs"); jobs != 1 || len(called) != 1 || called[0] != nil {
			t.Errorf("got %d jobs (%v) and the calls %v, want those of the one commit", jobs, err, called)
		}
	})
}

func TestAKeylessHandlerMayFlushDuringItsTransaction(t *testing.T) {
	onEach(t, func(t *testing.T, a *app) {
		testhttp.Want(t, testhttp.Post(a.wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			must(t, inTx(r.Context(), a.bound, func(tx handle) error {
				must(t, add(r.Context(), tx, 1))
				_, _ = w.Write([]byte("working"))
				_ = http.NewResponseController(w).Flush()
				return nil
			}))
		})), ""), http.StatusOK, false)
		wantBalance(t, a, 101)
	})
}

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
