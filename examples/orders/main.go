// Orders takes each order once, however often its request is sent.
package main

import (
	"cmp"
	"context"
	"encoding/json"
	"log"
	"net/http"
	"os"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/janitor"
	"github.com/onceward/onceward/pgstore"
)

func main() {
	ctx := context.Background()
	pool := must(pgxpool.New(ctx, os.Getenv("DATABASE_URL")))
	must(pool.Exec(ctx, "CREATE TABLE IF NOT EXISTS orders (id serial PRIMARY KEY, item text)"))

	store := pgstore.New(pool)
	if err := store.Migrate(ctx); err != nil {
		log.Fatal(err)
	}
	go must(janitor.New(store, janitor.Config{})).Run(ctx)

	// The scope names the caller. A real service takes it from its authentication, with idem.ContextScope.
	guard := must(idem.New(store, idem.Config{Scope: idem.HeaderScope("X-User"), RequireKey: true}))
	// What a request writes through the bound pool commits with its response, or not at all.
	http.Handle("POST /orders", guard.Wrap(takeOrder(store.BoundPool())))

	server := http.Server{Addr: cmp.Or(os.Getenv("ADDR"), "localhost:8080"), ReadTimeout: 30 * time.Second}
	log.Fatal(server.ListenAndServe())
}

// takeOrder is an ordinary handler, which would also run on a *pgxpool.Pool.
func takeOrder(db pgstore.Pool) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var order struct {
			ID   int    `json:"id"`
			Item string `json:"item"`
		}
		if err := json.NewDecoder(r.Body).Decode(&order); err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		if err := db.QueryRow(r.Context(), "INSERT INTO orders (item) VALUES ($1) RETURNING id", order.Item).Scan(&order.ID); err != nil {
			http.Error(w, "try again", http.StatusInternalServerError)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(http.StatusCreated)
		_ = json.NewEncoder(w).Encode(order)
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}
