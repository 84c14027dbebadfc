package pgstore_test

import (
	"context"
	"database/sql"
	"errors"
	"net/http"
	"testing"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/internal/testrig/testhttp"
	"github.com/onceward/onceward/pgstore"
)

const advisoryLocks = `SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'
	AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`

func TestTheHandlersFirstStatementTakesTheSnapshot(t *testing.T) {
	t.Parallel()
	direct := testdb.Postgres(t)
	admin := shop(t, direct)
	bouncer := with(testdb.PgBouncer(t, direct), mode, "exec")
	for name, c := range map[string]struct {
		dsn, level string
		option     sql.IsolationLevel
	}{
		"by default":        {with(direct, isolation, "repeatable read"), "repeatable read", sql.LevelDefault},
		"simple protocol":   {with(direct, mode, "simple_protocol"), "serializable", sql.LevelSerializable},
		"through PgBouncer": {bouncer, "serializable", sql.LevelSerializable},
	} {
		for _, kind := range []string{onPgx, onSQL} {
			t.Run(kind+" "+name, func(t *testing.T) {
				look := func(ctx context.Context, tx anyTx) (bool, error) {
					must(t, exec(ctx, admin, insertOrder)) // It commits after the store's statements.
					var seen, later int
					var level string
					must(t, tx(ctx, "SELECT count(*), current_setting('transaction_isolation') FROM orders", &seen, &level))
					want := number(t, admin, "SELECT count(*) FROM orders")
					must(t, exec(ctx, admin, insertOrder))
					must(t, tx(ctx, "SELECT count(*) FROM orders", &later))
					if seen != want || later != want || level != c.level {
						t.Errorf("at %s the handler saw %d and then %d orders, want %d at %s", level, seen, later, want, c.level)
					}
					return true, nil
				}
				guard := testhttp.Guard(t, openStore(t, kind, c.dsn, pgstore.WithIsolation(c.option)), idem.Config{})
				plain := testhttp.InTx(guard, func(ctx context.Context, tx anyTx) error {
					_, err := look(ctx, tx)
					return err
				})
				testhttp.Want(t, testhttp.Post(plain, t.Name()), http.StatusCreated, false)
				testhttp.Want(t, testhttp.Post(plain, ""), http.StatusCreated, false)
				must(t, exec(t.Context(), admin, "UPDATE idempotency_keys SET expires_at = created_at"))
				testhttp.Want(t, testhttp.Post(plain, t.Name()), http.StatusCreated, false)

				status := http.StatusBadGateway
				stepped := guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					for _, step := range []string{"first", "second", http.StatusText(status)} {
						_, err := idem.Step(r.Context(), guard, step, look)
						must(t, err)
					}
					w.WriteHeader(status)
				}))
				testhttp.Want(t, testhttp.Post(stepped, "steps "+t.Name()), status, false)
				status = http.StatusCreated
				testhttp.Want(t, testhttp.Post(stepped, "steps "+t.Name()), status, false)
				if n := number(t, admin, advisoryLocks); n != 0 {
					t.Errorf("%d locks are left", n)
				}
			})
		}
	}
}

func TestTheSessionLockExcludesOthersAndEndsWithItsHold(t *testing.T) {
	t.Parallel()
	direct := testdb.Postgres(t)
	admin := shop(t, direct)
	must(t, exec(t.Context(), admin, "CREATE TABLE seats (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)"))
	committed := openStore(t, onPgx, direct) // It takes the lock as every release does.
	bouncer := with(testdb.PgBouncer(t, direct), mode, "exec")
	for _, kind := range []string{onPgx, onSQL} {
		for _, dsn := range []string{direct, bouncer} {
			store := openStore(t, kind, dsn, pgstore.WithIsolation(sql.LevelRepeatableRead))
			for _, statement := range []string{"SELECT 1", "SELECT 1/0", "SET LOCAL search_path = nowhere", "INSERT INTO seats VALUES (1), (1)"} {
				for _, commit := range []bool{true, false} {
					ctx, row := t.Context(), runningRow("k")
					hold, tx := store.lock(t, backend.Claim{ID: row.ID, Wait: time.Minute})
					for _, other := range []*erased{committed, store} {
						duplicate, err := other.Lock(ctx, backend.Claim{ID: row.ID, Wait: time.Millisecond})
						if must(t, err); duplicate.Locked() {
							t.Error("two holds have one key")
						}
						must(t, duplicate.Rollback(ctx))
					}
					if _ = tx(ctx, statement); commit {
						_ = hold.Commit(ctx, row)
					} else {
						must(t, hold.Rollback(ctx))
					}
					if n := number(t, admin, advisoryLocks); n != 0 {
						t.Fatalf("%s: %d locks are left after %s (commit: %t)", kind, n, statement, commit)
					}
				}
			}
		}
	}
}

func TestOtherKeysCauseNoSerializationFailure(t *testing.T) {
	t.Parallel()
	dsn := testdb.Postgres(t)
	admin := shop(t, dsn)
	ctx, store := t.Context(), openStore(t, onPgx, dsn, pgstore.WithIsolation(sql.LevelSerializable))
	holds := map[string]backend.Hold{}
	for _, key := range []string{"a", "b", "gone"} {
		row := runningRow(key)
		must(t, store.Save(ctx, backend.Claim{ID: row.ID}, 0, row))
		hold, tx := store.lock(t, backend.Claim{ID: row.ID})
		if holds[key] = hold; key == "gone" {
			must(t, exec(ctx, admin, "DELETE FROM idempotency_keys WHERE key = 'gone'"))
		}
		must(t, tx(ctx, insertOrder))
	}
	for _, key := range []string{"a", "b"} {
		next := runningRow(key)
		next.Retention = time.Hour // An indexed column.
		if err := holds[key].Commit(ctx, next); err != nil {
			t.Error(err)
		}
	}
	if n := number(t, admin, `SELECT count(*) FROM pg_locks WHERE mode = 'SIReadLock'
		AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
		AND relation IN ('idempotency_keys'::regclass, 'idempotency_keys_pkey'::regclass)`); n != 0 {
		t.Errorf("the store took %d predicate locks", n)
	}
	if err := holds["gone"].Commit(ctx, runningRow("gone")); !errors.Is(err, backend.ErrConflict) {
		t.Errorf("a write over a deleted row got %v", err)
	}
	wantOrders(t, admin, 2)
}

func TestAnotherDriverRefusesAnEarlySnapshot(t *testing.T) {
	t.Parallel()
	dsn := testdb.Postgres(t)
	admin := shop(t, dsn)
	store := openStore(t, onWrapped, with(dsn, isolation, "repeatable read"))
	hold, err := store.Lock(t.Context(), backend.Claim{ID: runningRow("k").ID})
	must(t, err)
	_, err = store.Tx(t.Context(), hold)
	testhttp.WantError(t, err, "pgx's stdlib driver")
	must(t, hold.Rollback(t.Context()))

	hold, tx := store.lock(t, backend.Claim{})
	must(t, exec(t.Context(), admin, insertOrder))
	var seen int
	if must(t, tx(t.Context(), "SELECT count(*) FROM orders", &seen)); seen != 1 {
		t.Error("a request without a key has an early snapshot")
	}
	must(t, hold.Commit(t.Context(), nil))
}
