package idem_test

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/onceward/onceward/idem"
)

func Example() {
	store, db := newStore()
	defer db.Close()
	guard := must(idem.New(store, idem.Config{Scope: idem.SingleCaller}))

	orders := guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var id int
		tx, err := guard.Tx(r.Context())
		if err == nil {
			err = tx.QueryRowContext(r.Context(), "INSERT INTO orders DEFAULT VALUES RETURNING id").Scan(&id)
		}
		if err != nil {
			http.Error(w, "try again", http.StatusInternalServerError)
			return
		}
		w.WriteHeader(http.StatusCreated)
		fmt.Fprint(w, "order ", id)
	}))

	fmt.Println(post(orders, "key-1", "tea").Body)
	fmt.Println(post(orders, "key-1", "tea").Body)
	fmt.Println(post(orders, "key-1", "milk").Code)
	// Output:
	// order 1
	// order 1
	// 422
}

// The provider's first answer is lost. The retry skips the Step, and asks again with the same key.
func ExampleCall() {
	store, db := newStore()
	defer db.Close()
	guard := must(idem.New(store, idem.Config{Scope: idem.SingleCaller}))

	charged := map[string]bool{}
	charge := func(_ context.Context, key string) (string, error) {
		if !charged[key] {
			charged[key] = true
			return "", errors.New("connection reset")
		}
		return "ch_1", nil
	}

	orders := guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		order, err := idem.Step(r.Context(), guard, "ordered", func(ctx context.Context, tx *sql.Tx) (id int, err error) {
			err = tx.QueryRowContext(ctx, "INSERT INTO orders DEFAULT VALUES RETURNING id").Scan(&id)
			return id, err
		})
		if err != nil {
			http.Error(w, "try again", http.StatusInternalServerError)
			return
		}
		payment, err := idem.Call(r.Context(), "charged", charge)
		if err != nil {
			http.Error(w, "try again", http.StatusBadGateway)
			return
		}
		fmt.Fprintf(w, "order %d, paid by %s", order, payment)
	}))

	fmt.Println(post(orders, "key-1", "tea").Code)
	fmt.Println(post(orders, "key-1", "tea").Body)
	fmt.Println(countOrders(db), "order,", len(charged), "charge")
	// Output:
	// 502
	// order 1, paid by ch_1
	// 1 order, 1 charge
}

// A 4xx rolls back guard.Tx, but not a Step.
func ExampleStep() {
	store, db := newStore()
	defer db.Close()
	guard := must(idem.New(store, idem.Config{Scope: idem.SingleCaller}))

	orders := guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, err := idem.Step(r.Context(), guard, "recorded", func(ctx context.Context, tx *sql.Tx) (struct{}, error) {
			_, err := tx.ExecContext(ctx, "INSERT INTO orders (item) VALUES ('declined')")
			return struct{}{}, err
		})
		if err != nil {
			http.Error(w, "try again", http.StatusInternalServerError)
			return
		}
		http.Error(w, "declined", http.StatusPaymentRequired)
	}))

	fmt.Println(post(orders, "key-1", "tea").Code, post(orders, "key-1", "tea").Code, countOrders(db))
	// Output: 402 402 1
}

// A queue delivers a message twice, and the consumer's write commits once.
func ExampleDo_consumer() {
	store, db := newStore()
	defer db.Close()
	guard := must(idem.New(store, idem.Config{Scope: idem.SingleCaller}))

	place := func(ctx context.Context, item string) (id int, err error) {
		tx, err := guard.Tx(ctx)
		if err != nil {
			return 0, err
		}
		err = tx.QueryRowContext(ctx, "INSERT INTO orders (item) VALUES (?) RETURNING id", item).Scan(&id)
		return id, err
	}

	for _, m := range []struct{ id, item string }{{"m1", "tea"}, {"m1", "tea"}, {"m2", "milk"}, {"m2", "sugar"}} {
		switch order, err := idem.Do(context.Background(), guard, "orders-queue", m.id, m.item, place); {
		case err == nil:
			fmt.Println("ack", m.id, "as order", order)
		case errors.Is(err, idem.ErrMismatch):
			fmt.Println("reject", m.id)
		default:
			fmt.Println("redeliver", m.id)
		}
	}
	// Output:
	// ack m1 as order 1
	// ack m1 as order 1
	// ack m2 as order 2
	// reject m2
}

// With Wait, callers on all replicas share one computation for as long as TTL.
func ExampleDo_memoize() {
	store, db := newStore()
	defer db.Close()
	// Detached holds no connection while the function computes.
	guard := must(idem.New(store, idem.Config{Scope: idem.SingleCaller, Wait: time.Minute, TTL: time.Hour, Detached: true}))

	report := func(_ context.Context, month string) (string, error) {
		fmt.Println("computing")
		return "the report for " + month, nil
	}
	var callers sync.WaitGroup
	for range 3 {
		callers.Go(func() {
			fmt.Println(must(idem.Do(context.Background(), guard, "reports", "2026-11", "2026-11", report)))
		})
	}
	callers.Wait()
	// Output:
	// computing
	// the report for 2026-11
	// the report for 2026-11
	// the report for 2026-11
}

// A webhook's key is the event's id. Check its signature outside the guard. This
// event arrives before its order exists, and takes effect when it is redelivered.
func ExampleConfig_webhook() {
	store, db := newStore()
	defer db.Close()
	guard := must(idem.New(store, idem.Config{
		Scope:      idem.SingleCaller,
		RequireKey: true,
		PerRoute:   true,               // Another route may get an event with the same id.
		TTL:        7 * 24 * time.Hour, // Longer than the sender retries.
		Key: func(r *http.Request) (string, error) {
			var event struct{ ID string }
			err := json.NewDecoder(r.Body).Decode(&event)
			return event.ID, err
		},
		// Deliveries of one event may differ, so its id alone says what is the same.
		Fingerprint: func(*http.Request) ([]byte, error) { return nil, nil },
		// The sender redelivers after any error. A stored 404 would answer every redelivery, and lose the event.
		FinalStatus: idem.SuccessesOnly,
	}))
	events := guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var event struct{ Order int }
		if json.NewDecoder(r.Body).Decode(&event) != nil {
			http.Error(w, "malformed event", http.StatusBadRequest)
			return
		}
		var item string
		tx, err := guard.Tx(r.Context())
		if err == nil {
			err = tx.QueryRowContext(r.Context(), "UPDATE orders SET item = 'paid ' || item WHERE id = ? RETURNING item", event.Order).Scan(&item)
		}
		switch {
		case errors.Is(err, sql.ErrNoRows):
			http.Error(w, "no such order yet", http.StatusNotFound)
		case err != nil:
			http.Error(w, "try again", http.StatusInternalServerError)
		default:
			fmt.Println("handled:", item)
		}
	}))

	fmt.Println(post(events, "", `{"id":"evt_1","order":7,"delivery":1}`).Code)
	must(db.Exec("INSERT INTO orders VALUES (7, 'tea')"))
	fmt.Println(post(events, "", `{"id":"evt_1","order":7,"delivery":2}`).Code)
	fmt.Println(post(events, "", `{"id":"evt_1","order":7,"delivery":3}`).Code)
	// Output:
	// 404
	// handled: paid tea
	// 200
	// 200
}

// A signed URL is made anew for each retry, and never reaches the database.
func ExampleNoStore() {
	store, db := newStore()
	defer db.Close()
	guard := must(idem.New(store, idem.Config{Scope: idem.SingleCaller}))

	signatures := 0
	links := guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := idem.NoStore(r.Context()); err != nil {
			http.Error(w, "try again", http.StatusInternalServerError)
			return
		}
		signatures++
		fmt.Fprint(w, "/invoice?signature=", signatures)
	}))

	fmt.Println(post(links, "key-1", "").Body, post(links, "key-1", "").Body)
	// Output: /invoice?signature=1 /invoice?signature=2
}

// GraphQL reports a refusal in a 200. Reject undoes the writes, and keeps the answer.
func ExampleReject() {
	store, db := newStore()
	defer db.Close()
	guard := must(idem.New(store, idem.Config{Scope: idem.SingleCaller}))

	mutations := guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		must(must(guard.Tx(r.Context())).ExecContext(r.Context(), "INSERT INTO orders DEFAULT VALUES"))
		_ = idem.Reject(r.Context(), http.StatusPaymentRequired) // Any error also fails the request.
		fmt.Fprint(w, `{"errors":[{"message":"declined"}]}`)
	}))

	post(mutations, "key-1", "")
	retry := post(mutations, "key-1", "")
	fmt.Println(retry.Body, retry.Header().Get("Idempotent-Replayed"), countOrders(db))
	// Output: {"errors":[{"message":"declined"}]} true 0
}

// gRPC and GraphQL report a passing failure in a 200. Abort undoes the writes, and frees the key.
func ExampleAbort() {
	store, db := newStore()
	defer db.Close()
	guard := must(idem.New(store, idem.Config{Scope: idem.SingleCaller}))

	mutations := guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		must(must(guard.Tx(r.Context())).ExecContext(r.Context(), "INSERT INTO orders DEFAULT VALUES"))
		_ = idem.Abort(r.Context())
		fmt.Fprint(w, `{"errors":[{"message":"try again"}]}`)
	}))

	post(mutations, "key-1", "")
	retry := post(mutations, "key-1", "")
	fmt.Printf("replayed %q, orders %d\n", retry.Header().Get("Idempotent-Replayed"), countOrders(db))
	// Output: replayed "", orders 0
}

// Refusals can take the shape of the service's other errors.
func ExampleConfig_render() {
	store, db := newStore()
	defer db.Close()
	guard := must(idem.New(store, idem.Config{
		Scope: idem.SingleCaller,
		Render: func(w http.ResponseWriter, _ *http.Request, p *idem.Problem) {
			w.WriteHeader(p.Status)
			fmt.Fprintf(w, `{"error":%q}`, p.Code)
		},
	}))

	post(guard.Wrap(echo), "key-1", "tea")
	reused := post(guard.Wrap(echo), "key-1", "milk")
	fmt.Println(reused.Code, reused.Body)
	// Output: 422 {"error":"key_reused"}
}
