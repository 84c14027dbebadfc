package idemhttp_test

import (
	"io"
	"log/slog"
	"net/http"
	"slices"
	"testing"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/idemtest"
)

func TestAfterALossAnAnswerThatIsNotAboutTheKeyIsNotPassedOn(t *testing.T) {
	login := answer(200, "log in")
	for name, answers := range map[string][]http.HandlerFunc{
		"a bare 409":           {lose, answer(409, ""), answer(409, "")},
		"a proxy's 404":        {lose, answer(404, ""), answer(404, "")},
		"a 400 after a 504":    {answer(504, ""), answer(400, ""), answer(400, "")},
		"a 302 to a login":     {lose, answer(302, "", "Location", "/login"), answer(302, "", "Location", "/login")},
		"a 307 to a login":     {lose, answer(307, "", "Location", "/login"), login},
		"a 307 with no target": {lose, answer(307, ""), answer(307, "")},
	} {
		t.Run(name, func(t *testing.T) {
			s := newScript(t, answers...)
			_, err := post(t.Context(), s.client, s.URL, tea())
			key := wantError(t, err, true, 3).Key
			if keys, _ := s.seen(); !slices.Equal(keys, []string{key, key, key}) {
				t.Errorf("the server got the keys %q, want %q in each attempt", keys, key)
			}
		})
	}
}

func TestAfterALossOnlyAConflictIsResentMoreThanOnce(t *testing.T) {
	refusedTwice := func(status int) (int, error) {
		s := newScript(t, lose, answer(status, ""), answer(status, "")) //nolint:gocritic // One answer for each request.
		return post(t.Context(), clientOfScript(s, 4), s.URL, tea())
	}
	if status, err := refusedTwice(http.StatusConflict); status != http.StatusCreated {
		t.Errorf("got %d, %v; want the answer that follows the conflicts", status, err)
	}
	_, err := refusedTwice(http.StatusNotFound)
	_ = wantError(t, err, true, 3)
}

func TestAfterALossAGuardsOwnAnswerIsPassedOn(t *testing.T) {
	guard, _, _ := idemtest.NewGuard(t, idem.Config{Logger: slog.New(slog.DiscardHandler)})
	for name, c := range map[string]struct {
		handler http.HandlerFunc
		status  int
	}{
		"a refusal":  {answer(402, "declined"), 402},
		"a redirect": {answer(303, "", "Location", "/receipt"), 303},
		"one that is not stored": {func(w http.ResponseWriter, r *http.Request) {
			must(idem.Stage(r.Context(), "receipt", nil))
			if err := idem.NoStore(r.Context()); err != nil {
				t.Error(err)
			}
			_, _ = io.WriteString(w, "secret")
		}, 410},
	} {
		t.Run(name, func(t *testing.T) {
			guarded := guard.Wrap(c.handler).ServeHTTP
			// The lost attempt never reaches the guard, so the guard's first answer is no replay.
			// The redirect makes the transport doubt even a success.
			s := newScript(t, lose, answer(307, "", "Location", "/moved"), guarded, guarded) //nolint:gocritic // One answer for each request.
			client := clientOfScript(s, 4)
			client.CheckRedirect = func(r *http.Request, _ []*http.Request) error {
				if r.Method == http.MethodGet {
					return http.ErrUseLastResponse
				}
				return nil
			}
			if status, err := post(t.Context(), client, s.URL, tea()); status != c.status {
				t.Errorf("got %d, %v; want %d", status, err, c.status)
			}
		})
	}
}

func TestStripeShouldRetryIsObeyed(t *testing.T) {
	const header, unknown = "Stripe-Should-Retry", 0
	for name, c := range map[string]struct {
		answers          []http.HandlerFunc
		status, attempts int
	}{
		"true on a 500":      {[]http.HandlerFunc{answer(500, "", header, "true")}, 201, 2},
		"true on a 429":      {[]http.HandlerFunc{answer(429, "", header, "true")}, 201, 2},
		"true on a success":  {[]http.HandlerFunc{answer(200, "", header, "true")}, 200, 1},
		"true on a replay":   {[]http.HandlerFunc{answer(400, "", header, "true", "Idempotent-Replayed", "true")}, 400, 1},
		"false on a 402":     {[]http.HandlerFunc{answer(402, "", header, "false")}, 402, 1},
		"false on a 503":     {[]http.HandlerFunc{answer(503, "", header, "false")}, unknown, 1},
		"false after a loss": {[]http.HandlerFunc{lose, answer(409, "", header, "false")}, unknown, 2},
	} {
		t.Run(name, func(t *testing.T) {
			s := newScript(t, c.answers...)
			status, err := post(t.Context(), s.client, s.URL, tea())
			if keys, _ := s.seen(); status != c.status || len(keys) != c.attempts {
				t.Fatalf("got %d, %v after %d attempts; want %d after %d", status, err, len(keys), c.status, c.attempts)
			}
			if c.status == unknown {
				_ = wantError(t, err, true, c.attempts)
			}
		})
	}
}
