// Package testhttp drives guards in the tests of single stores.
package testhttp

import (
	"context"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/onceward/onceward/idem"
)

// Guard returns a guard for one caller that logs nothing, unless config says otherwise.
func Guard[Tx any](t testing.TB, store idem.Store[Tx], config idem.Config) *idem.Guard[Tx] {
	t.Helper()
	if config.Scope == nil {
		config.Scope = idem.SingleCaller
	}
	if config.Logger == nil {
		config.Logger = slog.New(slog.DiscardHandler)
	}
	guard, err := idem.New(store, config)
	if err != nil {
		t.Fatal(err)
	}
	return guard
}

// InTx returns a guarded handler that answers 201 if f succeeds, and otherwise 500.
func InTx[Tx any](guard *idem.Guard[Tx], f func(context.Context, Tx) error) http.Handler {
	return guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		tx, err := guard.Tx(r.Context())
		if err == nil {
			err = f(r.Context(), tx)
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		w.WriteHeader(http.StatusCreated)
	}))
}

// Post sends a small request. An empty key is none.
func Post(h http.Handler, key string) *httptest.ResponseRecorder {
	r := httptest.NewRequestWithContext(context.Background(), http.MethodPost, "/orders", strings.NewReader("tea"))
	if key != "" {
		r.Header.Set("Idempotency-Key", key)
	}
	w := httptest.NewRecorder()
	h.ServeHTTP(w, r)
	return w
}

// Want fails the test unless the response has the status, and is a replay or not.
func Want(t testing.TB, w *httptest.ResponseRecorder, status int, replayed bool) {
	t.Helper()
	if got := w.Header().Get("Idempotent-Replayed") == "true"; w.Code != status || got != replayed {
		t.Fatalf("got %d, replayed %t; want %d, replayed %t: %.300s", w.Code, got, status, replayed, w.Body)
	}
}

// WantError fails the test unless err has the words.
func WantError(t testing.TB, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Errorf("got the error %v, want one that says %q", err, words)
	}
}
