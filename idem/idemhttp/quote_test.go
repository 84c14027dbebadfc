package idemhttp_test

import (
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/onceward/onceward/idem/idemhttp"
)

// structuredString is the grammar of a string in RFC 9651.
var structuredString = regexp.MustCompile(`^"([^"\\[:^print:]]|\\["\\])*"$`)

// newQuotingScript is newScript with a client that has QuoteKey.
func newQuotingScript(t *testing.T, answers ...http.HandlerFunc) *script {
	s := newScript(t, answers...)
	s.client.Transport = must(idemhttp.New(idemhttp.Config{
		Hosts: []string{s.Listener.Addr().String()}, Base: s.Client().Transport, Backoff: time.Millisecond, MaxAttempts: 3,
		QuoteKey: true,
	}))
	return s
}

// postWithKey sends a request that has a key of its own, and checks that the caller's header stays as it was.
func (s *script) postWithKey(t *testing.T, header, key string) error {
	t.Helper()
	req := must(http.NewRequestWithContext(t.Context(), http.MethodPost, s.URL, tea()))
	req.Header.Set(header, key)
	res, err := s.client.Do(req)
	if got := req.Header.Get(header); got != key {
		t.Errorf("the caller's header became %s", got)
	}
	if err != nil {
		return err
	}
	return res.Body.Close()
}

func TestOnlyQuoteKeySatisfiesAServerThatWantsAStructuredString(t *testing.T) {
	strict := func(w http.ResponseWriter, r *http.Request) {
		if !structuredString.MatchString(r.Header.Get("Idempotency-Key")) {
			w.WriteHeader(http.StatusBadRequest)
		}
	}
	for want, s := range map[int]*script{http.StatusBadRequest: newScript(t, strict), http.StatusOK: newQuotingScript(t, strict)} {
		if status, err := post(t.Context(), s.client, s.URL, tea()); status != want || err != nil {
			t.Errorf("got %d, %v, want %d", status, err, want)
		}
	}
}

func TestAQuotedKeyIsTheSameAfterARedirectAndWhenAskedAgain(t *testing.T) {
	s := newQuotingScript(t, answer(http.StatusTemporaryRedirect, "", "Location", "/elsewhere"), answer(502, ""), answer(503, ""))
	_, err := post(t.Context(), s.client, s.URL, tea())
	gaveUp := wantError(t, err, true, 3)
	if err := s.postWithKey(t, "Idempotency-Key", gaveUp.Key); err != nil {
		t.Fatal(err)
	}
	want := slices.Repeat([]string{`"` + gaveUp.Key + `"`}, 4)
	if keys, _ := s.seen(); !slices.Equal(keys, want) {
		t.Errorf("the server saw %v, want %v", keys, want)
	}
}

func TestQuoteKeyQuotesTheCallersOwnKeyOnce(t *testing.T) {
	for _, c := range []struct{ header, key, want string }{
		{"Idempotency-Key", `order 7`, `"order 7"`},
		{"Idempotency-Key", `"order 7"`, `"order 7"`},
		{"Idempotency-Key", `a\b`, `"a\\b"`},
		{"Idempotency-Key", `"a,\"b\\"`, `"a,\"b\\"`},
		{"X-Idempotency-Key", `7`, `"7"`},
	} {
		s := newQuotingScript(t)
		if err := s.postWithKey(t, c.header, c.key); err != nil {
			t.Fatal(err)
		}
		if keys, _ := s.seen(); !slices.Equal(keys, []string{c.want}) {
			t.Errorf("for %s: %s the server saw %v, want %s", c.header, c.key, keys, c.want)
		}
	}
}

func TestAKeyThatCannotBeQuotedIsNotSent(t *testing.T) {
	s := newQuotingScript(t)
	err := s.postWithKey(t, "Idempotency-Key", "thé")
	if keys, _ := s.seen(); err == nil || !strings.Contains(err.Error(), "ASCII") || len(keys) > 0 {
		t.Errorf("got %v, and the server saw %v", err, keys)
	}
}
