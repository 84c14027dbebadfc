package idem_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"testing"

	"github.com/onceward/onceward/idem"
)

func ExampleDoOrReplay() {
	store, db := newStore()
	defer db.Close()
	guard := must(idem.New(store, idem.Config{Scope: idem.SingleCaller}))

	for range 2 {
		fmt.Println(idem.DoOrReplay(context.Background(), guard, "billing", "message-1", 21,
			func(_ context.Context, n int) (int, error) { return 2 * n, nil }))
	}
	// Output:
	// 42 false <nil>
	// 42 true <nil>
}

func TestOnlyAStoredAnswerIsAReplay(t *testing.T) {
	g, _ := newGuard(t, idem.Config{})
	declined := errors.New("declined")
	for key, c := range map[string]struct {
		fn       func(context.Context) error
		input    int
		second   error
		replayed bool
	}{
		"failed":      {func(context.Context) error { return declined }, 0, declined, false},
		"other input": {func(context.Context) error { return nil }, 1, idem.ErrMismatch, false},
		"rejected": {func(ctx context.Context) error {
			return errors.Join(idem.Reject(ctx, http.StatusPaymentRequired), declined)
		}, 0, idem.ErrRejected, true},
		"not stored": {func(ctx context.Context) error {
			must(insert(ctx, must(g.Tx(ctx))))
			return idem.NoStore(ctx)
		}, 0, idem.ErrNotStored, true},
	} {
		fn := func(ctx context.Context, _ int) (int, error) { return 1, c.fn(ctx) }
		if _, replayed, _ := idem.DoOrReplay(t.Context(), g, "s", key, 0, fn); replayed {
			t.Errorf("%s: the first call was a replay", key)
		}
		if _, replayed, err := idem.DoOrReplay(t.Context(), g, "s", key, c.input, fn); replayed != c.replayed || !errors.Is(err, c.second) {
			t.Errorf("%s: got %v, %v; want %v, %v", key, replayed, err, c.replayed, c.second)
		}
	}
}
