package sqlitestore_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/sqlitestore"
)

// The service keeps its own transaction, which commits with the key's row.
func ExampleStore_BoundDB() {
	ctx := context.Background()
	db, err := sql.Open("sqlite", ":memory:")
	if err != nil {
		panic(err)
	}
	defer db.Close()
	db.SetMaxOpenConns(1)
	if _, err := db.ExecContext(ctx, "CREATE TABLE orders (item TEXT)"); err != nil {
		panic(err)
	}

	store := sqlitestore.New(db)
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
		if _, err := tx.ExecContext(ctx, "INSERT INTO orders (item) VALUES (?)", item); err != nil {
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
	var orders int
	err = db.QueryRowContext(ctx, "SELECT count(*) FROM orders").Scan(&orders)
	fmt.Println(orders, err)
	// Output: 1 <nil>
}
