package main

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"net/http"
	"strings"
	"testing"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/keyring"
)

func TestCancelNamesAnOpenCallAndTakesItsKeyringFromTheEnvironment(t *testing.T) {
	r := newRig(t, engines["sqlite"](t))
	r.check(r.db.Store.Migrate(t.Context()))
	secret := bytes.Repeat([]byte("s"), 32)
	ring, err := keyring.New(keyring.Key{ID: "1", Secret: secret})
	r.check(err)
	guard, err := idem.New(r.db.Store, idem.Config{Scope: idem.SingleCaller, Keyring: ring})
	r.check(err)
	_, _ = idem.Do(t.Context(), guard, "ada", "k", 0, func(ctx context.Context, _ int) (int, error) {
		_, err := idem.Call(ctx, "charged", func(ctx context.Context, _ string) (int, error) { return 0, idem.Undo(ctx, "refund", nil) })
		r.check(errors.Join(err, idem.Reject(ctx, http.StatusConflict)))
		return idem.Call(ctx, "booked", func(context.Context, string) (int, error) { return 0, errors.New("no answer") })
	})

	r.expect(exitFailed, keyringVariable, "keys", "cancel", "-yes", "ada", "k")
	t.Setenv(keyringVariable, "hunter2")
	if out := r.expect(exitUsage, "ID:SECRET", "keys", "cancel", "ada", "k"); strings.Contains(out, "hunter2") {
		t.Errorf("the variable was printed: %s", out)
	}
	t.Setenv(keyringVariable, "1:"+base64.StdEncoding.EncodeToString(secret))
	r.expect(exitOK, "refund", "keys", "show", "ada", "k")
	r.expect(exitRefused, "the Call booked", "keys", "cancel", "ada", "k")
	r.expect(exitOK, "Undos staged: refund.", "keys", "cancel", "-yes", "ada", "k")
	r.expect(exitRefused, "it is finished", "keys", "cancel", "-yes", "ada", "k")
	r.expect(exitNotFound, "not found", "keys", "cancel", "ada", "other")
}
