package idem_test

import (
	"context"
	"crypto/sha256"
	"errors"
	"testing"

	"github.com/onceward/onceward/idem"
)

func TestADoIsReplayedAcrossVersionsOfGoWhenItsInputIsNotUTF8(t *testing.T) {
	for version, encoded := range map[string]string{"Go 1.26": `"id\ufffd"`, "Go 1.27": "\"id\ufffd\""} {
		t.Run(version, func(t *testing.T) {
			guard, db := newGuard(t, idem.Config{})
			runs := 0
			do := func(input string) (int, error) {
				return idem.Do(t.Context(), guard, "ada", "k", input, func(context.Context, string) (int, error) {
					runs++
					return runs, nil
				})
			}
			must(do("id\xff"))
			stored := sha256.Sum256([]byte(encoded))
			must(db.ExecContext(t.Context(), "UPDATE idempotency_keys SET fingerprint = ?", stored[:]))

			if run, err := do("id\xff"); run != 1 || err != nil {
				t.Errorf("the retry got %d and the error %v", run, err)
			}
			if _, err := do("other\xff"); !errors.Is(err, idem.ErrMismatch) {
				t.Errorf("another input got the error %v", err)
			}
		})
	}
}
