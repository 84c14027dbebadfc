package idemtest_test

import (
	"cmp"
	"context"
	"database/sql"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/idemtest"
	"github.com/onceward/onceward/internal/dburl"
	"github.com/onceward/onceward/mysqlstore"
	"github.com/onceward/onceward/pgstore"
)

// repository is code that knows only a bound handle.
type repository struct {
	// insert is one statement, and transact the same in a transaction of its own.
	insert, transact func(context.Context) error
}

// checkBound proves what Check says of an application on a bound handle.
func checkBound[Tx any](t *testing.T, s *shop, guard *idem.Guard[Tx], r repository) {
	t.Helper()
	purchase := func(ctx context.Context) error {
		returned := false
		defer func() {
			if ctx := context.WithoutCancel(ctx); !returned { // None of this may outlive a cut.
				_ = cmp.Or(r.insert(ctx), r.transact(ctx), r.insert(idem.Outside(ctx)), r.transact(idem.Outside(ctx)))
			}
		}()
		_, err := idem.Step(ctx, guard, "a", func(ctx context.Context, _ Tx) (bool, error) { return true, r.transact(ctx) })
		err = cmp.Or(err, s.pay(ctx, ""), r.insert(ctx), r.transact(ctx))
		returned = true
		return err
	}
	expectPass(t, guard.Wrap(respond(purchase)), s.effects, 4, 10)
	expectPass(t, guard.Wrap(respond(purchase)), s.effects, 4, 10, idemtest.ByCompleter())

	// In a Call, a statement goes to the plain pool, but not after a cut.
	expectPass(t, guard.Wrap(respond(func(ctx context.Context) error {
		return second(idem.Call(ctx, "a", func(ctx context.Context, key string) (bool, error) {
			returned := false
			defer func() {
				if !returned {
					_ = r.insert(context.WithoutCancel(ctx))
				}
			}()
			_, err := idem.Do(ctx, guard, "inner", key, 0, func(ctx context.Context, _ int) (int, error) { return 0, r.insert(ctx) })
			returned = true
			return true, err
		}))
	})), s.effects, 1, 10)

	for boundary, wrong := range map[string]func(context.Context) error{
		"before the commit of the answer": func(context.Context) error { return r.transact(context.Background()) },
		`before the commit that begins Call "charged"`: func(ctx context.Context) error {
			return cmp.Or(r.insert(idem.Outside(ctx)), s.pay(ctx, ""))
		},
		`after the function of Call "a"`: func(ctx context.Context) error {
			return second(idem.Call(ctx, "a", func(ctx context.Context, _ string) (bool, error) { return true, r.insert(ctx) }))
		},
	} {
		v := &verdict{TB: t}
		idemtest.Check(v, guard.Wrap(respond(wrong)), newRequest, s.effects)
		expectWords(t, v.failure, "cut "+boundary, "by 1 up to the cut")
	}

	before := s.effects()
	ctx, commit := idemtest.Context(t, guard)
	check(t, r.transact(ctx))
	uncommitted := s.effects() - before
	if check(t, commit()); uncommitted != 0 || s.effects()-before != 1 {
		t.Errorf("a write in a Context showed %d times before commit, and %d after", uncommitted, s.effects()-before)
	}
}

func TestCheckJudgesAnApplicationOnABoundDB(t *testing.T) {
	onEachEngine(t, func(t *testing.T, url string) {
		plain := open(t, url)
		if plain.Engine == dburl.MySQL { // A bound handle refuses InnoDB's default level.
			plain.Store = mysqlstore.New(plain.DB, mysqlstore.WithIsolation(sql.LevelReadCommitted))
		}
		s := newShop(plain, idem.Config{})
		store, ok := s.db.Store.(interface{ BoundDB() *sql.DB })
		if !ok {
			t.Fatalf("%T has no bound handle", s.db.Store)
		}
		db := store.BoundDB()
		defer db.Close()
		checkBound(t, s, s.guard, repository{
			insert: func(ctx context.Context) error { return s.insert(ctx, db, "tea") },
			transact: func(ctx context.Context) error {
				tx, err := db.BeginTx(ctx, nil)
				if err != nil {
					return err
				}
				return cmp.Or(s.insert(ctx, tx, "tea"), tx.Commit())
			},
		})
	})
}

func TestCheckJudgesAnApplicationOnABoundPool(t *testing.T) {
	t.Parallel()
	url := engines["postgres"](t)
	s := newShop(open(t, url), idem.Config{})
	plain := must(pgxpool.New(t.Context(), url))
	defer plain.Close()
	store := pgstore.New(plain)
	pool := store.BoundPool()
	const insert = "INSERT INTO orders VALUES ($1, 'tea')"
	checkBound(t, s, must(idem.New(store, idem.Config{Scope: idem.SingleCaller})), repository{
		insert: func(ctx context.Context) error { return second(pool.Exec(ctx, insert, s.name)) },
		transact: func(ctx context.Context) error {
			return pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error { return second(tx.Exec(ctx, insert, s.name)) })
		},
	})
}
