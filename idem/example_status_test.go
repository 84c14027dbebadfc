package idem_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"

	"github.com/onceward/onceward/idem"
)

// A status route tells a client what became of a request whose answer it never got.
func ExampleGuard_Status() {
	store, db := newStore()
	defer db.Close()
	caller := idem.HeaderScope("Authorization")
	guard := must(idem.New(store, idem.Config{Scope: caller, PerRoute: true}))

	started, paid := make(chan struct{}), make(chan struct{})
	mux := http.NewServeMux()
	mux.Handle("POST /orders", guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, err := guard.Tx(r.Context()); err != nil {
			http.Error(w, "try again", http.StatusInternalServerError)
			return
		}
		close(started)
		<-paid
		w.WriteHeader(http.StatusCreated)
	})))
	mux.HandleFunc("GET /orders/status/{key}", func(w http.ResponseWriter, r *http.Request) {
		scope, err := caller(r)
		if err != nil {
			http.Error(w, "who are you?", http.StatusUnauthorized)
			return
		}
		status, err := guard.Status(r.Context(), idem.Lookup{Scope: scope, Key: r.PathValue("key"), Method: "POST", Path: "/orders"})
		switch {
		case errors.Is(err, idem.ErrInvalidKey):
			http.Error(w, "that is no key", http.StatusBadRequest)
		case err != nil:
			http.Error(w, "try again", http.StatusServiceUnavailable)
		default:
			w.Header().Set("Cache-Control", "no-store")
			_ = json.NewEncoder(w).Encode(status)
		}
	})

	ask := func(who string) {
		r, w := httptest.NewRequest(http.MethodGet, "/orders/status/key-1", nil), httptest.NewRecorder()
		r.Header.Set("Authorization", who)
		mux.ServeHTTP(w, r)
		fmt.Print(who, ": ", w.Body)
	}
	ask("ada")
	go func() {
		<-started
		ask("ada")
		close(paid)
	}()
	post(mux, "key-1", "tea", "Authorization", "ada")
	ask("ada")
	ask("bob")
	// Output:
	// ada: {"state":"unknown"}
	// ada: {"state":"in_flight"}
	// ada: {"state":"finished","code":201}
	// bob: {"state":"unknown"}
}
