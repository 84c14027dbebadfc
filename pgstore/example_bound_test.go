package pgstore_test

import (
	"context"
	"database/sql"
	"errors"
	"os"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/pgstore"
)

// The service keeps its own transaction, which commits with the key's row.
func ExampleSQLStore_BoundDB() {
	ctx := context.Background()
	db, err := sql.Open("pgx", os.Getenv("DATABASE_URL"))
	if err != nil {
		panic(err)
	}
	defer db.Close()

	store := pgstore.NewSQL(db)
	if err := store.Migrate(ctx); err != nil {
		panic(err)
	}
	guard, err := idem.New(store, idem.Config{Scope: idem.SingleCaller})
	if err != nil {
		panic(err)
	}
	db = store.BoundDB()
	defer db.Close()

	placeOrder := func(ctx context.Context, item string) error {
		tx, err := db.BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		if _, err := tx.ExecContext(ctx, "INSERT INTO orders (item) VALUES ($1)", item); err != nil {
			return errors.Join(err, tx.Rollback())
		}
		return tx.Commit()
	}
	for range 2 {
		if _, err := idem.Do(ctx, guard, "shop", "order-1", "tea", func(ctx context.Context, item string) (bool, error) {
			return true, placeOrder(ctx, item)
		}); err != nil {
			panic(err)
		}
	}
}

// The service keeps its own transaction, which commits with the key's row.
func ExampleStore_BoundPool() {
	ctx := context.Background()
	plain, err := pgxpool.New(ctx, os.Getenv("DATABASE_URL"))
	if err != nil {
		panic(err)
	}
	defer plain.Close()

	store := pgstore.New(plain)
	if err := store.Migrate(ctx); err != nil {
		panic(err)
	}
	guard, err := idem.New(store, idem.Config{Scope: idem.SingleCaller})
	if err != nil {
		panic(err)
	}
	pool := store.BoundPool()

	placeOrder := func(ctx context.Context, item string) error {
		return pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
			_, err := tx.Exec(ctx, "INSERT INTO orders (item) VALUES ($1)", item)
			return err
		})
	}
	for range 2 {
		if _, err := idem.Do(ctx, guard, "shop", "order-1", "tea", func(ctx context.Context, item string) (bool, error) {
			return true, placeOrder(ctx, item)
		}); err != nil {
			panic(err)
		}
	}
}

// A service on a pgx pool can give code that wants a *sql.DB the same transaction.
func ExampleStore_BoundDB() {
	ctx := context.Background()
	pool, err := pgxpool.New(ctx, os.Getenv("DATABASE_URL"))
	if err != nil {
		panic(err)
	}
	defer pool.Close()

	store := pgstore.New(pool)
	if err := store.Migrate(ctx); err != nil {
		panic(err)
	}
	guard, err := idem.New(store, idem.Config{Scope: idem.SingleCaller})
	if err != nil {
		panic(err)
	}
	db := store.BoundDB()
	defer db.Close()

	for range 2 {
		if _, err := idem.Do(ctx, guard, "shop", "order-1", "tea", func(ctx context.Context, item string) (bool, error) {
			_, err := db.ExecContext(ctx, "INSERT INTO orders (item) VALUES ($1)", item)
			return true, err
		}); err != nil {
			panic(err)
		}
	}
}
