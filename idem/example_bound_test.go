package idem_test

import (
	"context"
	"database/sql"
	"fmt"
	"net/http"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/observe"
)

// The first attempt fails after its write, and the third is a replay. Only the second notifies.
func ExampleAfterCommit() {
	store, plain := newStore()
	defer plain.Close()
	db := store.BoundDB()
	defer db.Close()
	guard := must(idem.New(store, idem.Config{Scope: idem.SingleCaller}))

	status := http.StatusServiceUnavailable
	orders := guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		must(db.ExecContext(r.Context(), "INSERT INTO orders DEFAULT VALUES"))
		idem.AfterCommit(r.Context(), func(context.Context) { fmt.Println("notified of", countOrders(db), "order") })
		w.WriteHeader(status)
	}))

	for range 3 {
		fmt.Println(post(orders, "key-1", "tea").Code)
		status = http.StatusCreated
	}
	// Output:
	// 503
	// notified of 1 order
	// 201
	// 201
}

// A 4xx rolls back the request's writes, but not the count of failed logins.
func ExampleOutside() {
	store, plain := newStore()
	defer plain.Close()
	db := store.BoundDB()
	defer db.Close()
	must(db.Exec("CREATE TABLE failed_logins (name TEXT)"))
	guard := must(idem.New(store, idem.Config{Scope: idem.SingleCaller}))

	login := guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		must(db.ExecContext(idem.Outside(r.Context()), "INSERT INTO failed_logins VALUES ('ada')"))
		w.WriteHeader(http.StatusUnauthorized)
	}))

	fmt.Println(post(login, "", "").Code)
	var failures int
	err := db.QueryRow("SELECT count(*) FROM failed_logins").Scan(&failures)
	fmt.Println(failures, err)
	// Output:
	// 401
	// 1 <nil>
}

// The first attempt commits a Step and then fails, so its retry is the second.
func ExampleCurrent() {
	store, db := newStore()
	defer db.Close()
	guard := must(idem.New(store, idem.Config{Scope: idem.SingleCaller}))

	orders := guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if info, ok := idem.Current(r.Context()); ok {
			fmt.Println(info.Key, "attempt", info.Attempt)
		}
		must(idem.Step(r.Context(), guard, "ordered", func(ctx context.Context, tx *sql.Tx) (int64, error) {
			return must(tx.ExecContext(ctx, "INSERT INTO orders DEFAULT VALUES")).LastInsertId()
		}))
		w.WriteHeader(http.StatusBadGateway)
	}))

	post(orders, "key-1", "tea")
	post(orders, "key-1", "tea")
	// Output:
	// key-1 attempt 1
	// key-1 attempt 2
}

func printWarning(_ context.Context, e observe.Event) {
	if e.Kind == observe.Warning {
		fmt.Println(e.Err)
	}
}

// A handler that writes through the plain pool is reported, once.
func ExampleGuard_Wrap_unprotectedWarning() {
	store, db := newStore()
	defer db.Close()
	guard := must(idem.New(store, idem.Config{Scope: idem.SingleCaller, Observer: printWarning}))

	orders := guard.Wrap(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		must(db.ExecContext(r.Context(), "INSERT INTO orders DEFAULT VALUES"))
	}))

	post(orders, "key-1", "tea")
	post(orders, "key-2", "milk")
	// Output:
	// POST /orders succeeded without a write in the guard's transaction, a Step or a Call, so a crash before its response is stored lets a retry repeat its effects; give its statements the request's context and the store's bound handle or guard.Tx, or set Config.Detached if it has no effects
}

// A 4xx that undoes a bound handle's write is reported, once.
func ExampleGuard_Wrap_rollbackWarning() {
	store, plain := newStore()
	defer plain.Close()
	db := store.BoundDB()
	defer db.Close()
	guard := must(idem.New(store, idem.Config{Scope: idem.SingleCaller, Observer: printWarning}))

	orders := guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		must(db.ExecContext(r.Context(), "INSERT INTO orders DEFAULT VALUES"))
		w.WriteHeader(http.StatusPaymentRequired)
	}))

	post(orders, "key-1", "tea")
	post(orders, "key-2", "milk")
	fmt.Println(countOrders(db), "orders")
	// Output:
	// POST /orders answered with a 4xx, which rolled back what it wrote through a bound handle; send a write that must stay, such as a count of failed logins, with idem.Outside
	// 0 orders
}
