package operator_test

import (
	"bytes"
	"context"
	"database/sql"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/keyring"
	"github.com/onceward/onceward/idem/operator"
)

func TestAKeyIsFoundInEveryScopeAndOnEveryRoute(t *testing.T) {
	onEachEngine(t, func(ctx context.Context, r *rig) {
		for _, id := range []string{
			"Zoe/k%", "ada/K%", "ada/k", "ada/k%", "ada/k%\taa", "ada/k%\tbb", "ada/k% ", "ada/k%1", "ada/kk", "bob/j", "bob/l", "cy/k%\tcc", "émile/k%",
		} {
			scope, key, _ := strings.Cut(id, "/")
			row := backend.Row{State: backend.Finished, Lifetime: time.Hour}
			if scope == "cy" {
				row = backend.Row{State: backend.Halted}
			}
			r.put(scope, key, row)
		}
		for q, want := range map[operator.KeyQuery][]string{
			{Key: "k%"}:                         {"Zoe/k%", "ada/k%", "ada/k%\taa", "ada/k%\tbb", "cy/k%\tcc", "émile/k%"},
			{Key: "k%", Scope: "ada"}:           {"ada/k%", "ada/k%\taa", "ada/k%\tbb"},
			{Key: "k%", State: operator.Halted}: {"cy/k%\tcc"},
			{Key: "k%\tbb"}:                     {"ada/k%\tbb"},
			{Key: "k_"}:                         nil,
		} {
			for _, op := range []*operator.Operator{r.op, r.basicOperator()} {
				for _, q.Limit = range []int{1, 2, 50} {
					var got []string
					for more := true; more; more = q.After != "" {
						page, err := op.Keys(ctx, q)
						r.is(err, nil)
						for _, k := range page.Items {
							got = append(got, k.Scope+"/"+k.Key)
						}
						q.After = page.Next
					}
					if !slices.Equal(got, want) {
						r.Errorf("%+v found %q", q, got)
					}
				}
			}
		}
		_, err := r.op.Keys(ctx, operator.KeyQuery{Key: "\xff"})
		r.is(err, operator.ErrInvalid)
	})
}

// The other engines' queries spell out their steps. MySQL's leaves the skipping to the optimizer.
func TestASearchOnMySQLSkipsThroughScopes(t *testing.T) {
	t.Parallel()
	r := newRig(t, engines["mysql"](t))
	r.exec("INSERT INTO idempotency_keys (scope, `key`, state, version, fingerprint, fingerprint_version, nonce, recovery_point, attempts, retention_ms, created_at) " +
		"WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 100) " +
		"SELECT a.i % 10, CONCAT(a.i, '-', b.i), 'halted', 1, 'f', 1, 'n', '', 1, 0, UTC_TIMESTAMP() FROM n a, n b")
	r.exec("ANALYZE TABLE idempotency_keys")
	r.db.SetMaxIdleConns(1)
	reads := func() (n int) {
		r.is(r.db.QueryRow("SHOW SESSION STATUS LIKE 'Handler_read_next'").Scan(new(string), &n), nil)
		return n
	}
	before := reads()
	page, err := r.op.Keys(t.Context(), operator.KeyQuery{Key: "57-57"})
	r.is(err, nil)
	if read := reads() - before; len(page.Items) != 1 || read < 1 || read > 100 {
		t.Errorf("found %+v, and read %d rows of 10,000", page.Items, read)
	}
}

func TestAKeyShowsItsMethodAndPathButNoQuery(t *testing.T) {
	t.Parallel()
	r := newRig(t, engines["sqlite"](t))
	ring, err := keyring.New(keyring.Key{ID: "one", Secret: bytes.Repeat([]byte{1}, 32)})
	r.is(err, nil)
	guard := r.guard(idem.Config{Keyring: ring})
	request := httptest.NewRequest(http.MethodPatch, "/rides/a%2Fb?token=PRIVATE", nil)
	request.Header.Set("Idempotency-Key", "k")
	guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = idem.Step(r.Context(), guard, "made", func(context.Context, *sql.Tx) (int, error) { return 0, nil })
		w.WriteHeader(http.StatusBadGateway)
	})).ServeHTTP(httptest.NewRecorder(), request)

	for ring, want := range map[*keyring.Ring]string{ring: "PATCH /rides/a%2Fb", nil: " "} {
		op, err := operator.New(r.db.Store, operator.Config{Keyring: ring})
		r.is(err, nil)
		k, err := op.Key(t.Context(), "default", "k")
		if r.is(err, nil); k.Method+" "+k.Path != want || strings.Contains(fmt.Sprint(k), "PRIVATE") {
			t.Errorf("got %+v, want %q", k, want)
		}
	}
}
