package idemtest_test

import (
	"cmp"
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/idemtest"
	"github.com/onceward/onceward/idem/keyring"
	"github.com/onceward/onceward/janitor"
)

var errDeclined = errors.New("declined")

// book reserves a seat and charges for it, and says how to take each back.
func (s *shop) book(ctx context.Context, providerErr error) error {
	_, err := idem.Step(ctx, s.guard, "reserved", func(ctx context.Context, tx *sql.Tx) (bool, error) {
		return true, cmp.Or(s.insert(ctx, tx, "seat"), idem.Undo(ctx, "release", []byte("seat")))
	})
	return cmp.Or(err, second(idem.Call(ctx, "charged", func(ctx context.Context, key string) (bool, error) {
		if providerErr != nil {
			return false, providerErr
		}
		return true, cmp.Or(second(s.charge(key, "")), idem.Undo(ctx, "refund", []byte("charge")))
	})))
}

// undoingShop has a keyring, and counts each undo that its janitor delivers as a mail.
func undoingShop(t *testing.T, config idem.Config) (s *shop, effects func() int64) {
	config.Keyring = must(keyring.New(keyring.Key{ID: "k", Secret: []byte(rand.Text() + rand.Text())[:32]}))
	s = newShop(open(t, engines["sqlite"](t)), config)
	j := must(janitor.New(s.db.Store, janitor.Config{
		Keyring: config.Keyring, Deliver: func(context.Context, janitor.Job) error { s.mail(); return nil },
	}))
	return s, func() int64 {
		check(t, j.RunOnce(t.Context()))
		return s.effects()
	}
}

func TestCheckJudgesAnOperationThatIsRefused(t *testing.T) {
	t.Parallel()
	book := func(ctx context.Context, s *shop) error { return s.book(ctx, nil) }
	declined := func(ctx context.Context, s *shop) error { _ = s.book(ctx, errDeclined); return nil }
	byCompleter := []idemtest.Option{idemtest.ByCompleter()}
	for name, c := range map[string]struct {
		config  idem.Config
		options []idemtest.Option
		do      func(context.Context, *shop) error
		status  int
		says    []string
	}{
		"with undos":                  {do: book, status: 422, says: []string{"rose by 4 for each operation, cut at each of 10"}},
		"or not, so that none runs":   {do: book, status: 201, says: []string{"rose by 2 for each operation, cut at each of 10"}},
		"with undos that never run":   {do: book, status: 409, says: []string{"got 409", "undos do not run", "Config.FinalStatus"}},
		"for the error of a Call":     {do: declined, status: 402, says: []string{"got 402", `Call "charged"`, "as a value"}},
		"and halted by a Call":        {config: idem.Config{AtMostOnce: true}, do: declined, status: 402, says: []string{"got 402", `Call "charged"`, "as a value"}},
		"without Reject, if resumed":  {options: byCompleter, do: book, status: 422, says: []string{"request got 422", "rose by 2 of 4", "idem.Reject"}},
		"by a redirect, when resumed": {options: byCompleter, do: book, status: 303, says: []string{"request got 303", "without ByCompleter"}},
		"with Reject, if resumed": {options: byCompleter, status: 422, says: []string{"rose by 4 for each operation"},
			do: func(ctx context.Context, s *shop) error { return cmp.Or(book(ctx, s), idem.Reject(ctx, 422)) }},
		"with the status of a racing duplicate": {status: 409, says: []string{"rose by 1 for each operation"},
			do: func(ctx context.Context, s *shop) error { return second(s.step(ctx, "audited")) }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, effects := undoingShop(t, c.config)
			v := &verdict{TB: t}
			idemtest.Check(v, s.guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				w.WriteHeader(pick(c.do(r.Context(), s) != nil, http.StatusInternalServerError, c.status))
			})), newRequest, effects, c.options...)
			expectWords(t, v.log+v.failure, c.says...)
		})
	}
}

func TestCheckFuncTakesOnlyAStoredErrorForAnAnswer(t *testing.T) {
	t.Parallel()
	for name, says := range map[string]string{
		"rejected":      "rose by 4 for each operation, cut at each of 10",
		"failed":        "idem.Reject",
		"changed input": idem.ErrMismatch.Error(),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, effects := undoingShop(t, idem.Config{})
			v := &verdict{TB: t}
			idemtest.CheckFunc(v, func(ctx context.Context, key string) (int, error) {
				return idem.Do(ctx, s.guard, "queue", key, pick(name == "changed input", rand.Text(), ""), func(ctx context.Context, _ string) (int, error) {
					err := s.book(ctx, nil)
					if err == nil && name != "failed" {
						err = idem.Reject(ctx, http.StatusUnprocessableEntity)
					}
					return 0, cmp.Or(err, errDeclined)
				})
			}, effects)
			expectWords(t, v.log+v.failure, says)
		})
	}
}

func TestTakeJobsGivesTheUndosOfARejectedContextLastFirst(t *testing.T) {
	t.Parallel()
	ring := must(keyring.New(keyring.Key{ID: "k", Secret: []byte(strings.Repeat("k", 32))}))
	s := newShop(open(t, engines["sqlite"](t)), idem.Config{Keyring: ring})
	expect := func(want ...string) {
		t.Helper()
		var got []string
		for _, job := range idemtest.TakeJobs(t, s.db.Store, ring) {
			got = append(got, job.Kind+" "+string(job.Payload))
		}
		if !slices.Equal(got, want) {
			t.Errorf("got the jobs %q, want %q", got, want)
		}
	}
	ctx, commit := idemtest.Context(t, s.guard)
	check(t, cmp.Or(s.book(ctx, nil), idem.Reject(ctx, http.StatusUnprocessableEntity)))
	expect()
	check(t, commit())
	expect("refund charge", "release seat")

	ctx, commit = idemtest.Context(t, s.guard)
	check(t, cmp.Or(s.book(ctx, nil), commit()))
	expect()
}
