package idemhttp_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	_ "modernc.org/sqlite"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/idemhttp"
	"github.com/onceward/onceward/idem/idemtest"
	"github.com/onceward/onceward/internal/testrig/testhttp"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// script is a server that gives its answers in turn, and then 201s.
type script struct {
	*httptest.Server
	client *http.Client

	mu           sync.Mutex
	keys, bodies []string
}

func newScript(t *testing.T, answers ...http.HandlerFunc) *script {
	s := &script{}
	s.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		r.Body = io.NopCloser(bytes.NewReader(body))
		s.mu.Lock()
		n := len(s.keys)
		s.keys, s.bodies = append(s.keys, r.Header.Get("Idempotency-Key")), append(s.bodies, string(body))
		s.mu.Unlock()
		if n < len(answers) {
			answers[n](w, r)
		} else {
			w.WriteHeader(http.StatusCreated)
		}
	}))
	t.Cleanup(s.Close)
	s.client = clientOfScript(s, 3)
	return s
}

func clientOfScript(s *script, maxAttempts int) *http.Client {
	return &http.Client{Transport: must(idemhttp.New(idemhttp.Config{
		Hosts: []string{s.Listener.Addr().String()}, Base: s.Client().Transport, Backoff: time.Millisecond, MaxAttempts: maxAttempts,
	}))}
}

func (s *script) seen() (keys, bodies []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.keys), slices.Clone(s.bodies)
}

func answer(status int, body string, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		for pair := range slices.Chunk(headers, 2) {
			w.Header().Set(pair[0], pair[1])
		}
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}

func lose(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }

func loseAfter(n int) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		_, _ = w.Write(make([]byte, n))
		_ = http.NewResponseController(w).Flush()
		lose(w, r)
	}
}

func post(ctx context.Context, client *http.Client, url string, body io.Reader) (int, error) {
	res, err := client.Do(must(http.NewRequestWithContext(ctx, http.MethodPost, url, body)))
	if err != nil {
		return 0, err
	}
	defer res.Body.Close()
	_, err = io.Copy(io.Discard, res.Body)
	return res.StatusCode, err
}

func tea() io.Reader { return strings.NewReader("tea") }

func wantError(t *testing.T, err error, unknown bool, attempts int) *idemhttp.Error {
	t.Helper()
	e, ok := errors.AsType[*idemhttp.Error](err)
	if !ok || e.Unknown != unknown || e.Attempts != attempts || e.Key == "" || !strings.Contains(err.Error(), e.Key) {
		t.Fatalf("got %v, want an Error with a key, Unknown %v and %d attempts", err, unknown, attempts)
	}
	return e
}

func TestOnlyWhatIsNoAnswerIsResentWithTheSameKey(t *testing.T) {
	for name, c := range map[string]struct {
		first  http.HandlerFunc
		status int
	}{
		"lost":             {lose, 201},
		"half lost":        {loseAfter(10), 201},
		"unavailable":      {answer(503, ""), 201},
		"gateway timeout":  {answer(504, ""), 201},
		"in flight":        {answer(409, `{"code":"request_in_flight"}`), 201},
		"in flight as 429": {answer(429, "", "Retry-After", "0"), 201},
		"redirected":       {answer(307, "", "Location", "/moved"), 201},
		"own conflict":     {answer(409, `{"code":"sold_out"}`), 409},
		"replayed 503":     {answer(503, "", "Idempotent-Replayed", "true"), 503},
		"unauthorized":     {answer(401, ""), 401},
		"failed":           {answer(500, ""), 500},
	} {
		t.Run(name, func(t *testing.T) {
			s := newScript(t, c.first)
			status, err := post(t.Context(), s.client, s.URL, tea())
			keys, bodies := s.seen()
			if err != nil || status != c.status || (len(keys) == 2) != (status == 201) {
				t.Fatalf("got %d, %v after %d requests; want %d", status, err, len(keys), c.status)
			}
			if last := len(keys) - 1; keys[0] == "" || keys[last] != keys[0] || bodies[last] != "tea" {
				t.Errorf("the server got the keys %q and the bodies %q", keys, bodies)
			}
		})
	}
}

func TestEachUnsafeRequestHasItsOwnKeyOrItsCallers(t *testing.T) {
	s := newScript(t)
	r := must(http.NewRequest(http.MethodDelete, s.URL, http.NoBody))
	must(s.client.Do(r))
	must(s.client.Do(r))
	must(s.client.Get(s.URL))
	r.Header.Add("Idempotency-Key", "mine")
	must(s.client.Do(r))
	if keys, _ := s.seen(); keys[0] == keys[1] || keys[2] != "" || keys[3] != "mine" {
		t.Errorf("got the keys %q", keys)
	}
}

func TestAnUnlistedHostGetsNoKeyAndNoResend(t *testing.T) {
	other := newScript(t, answer(503, ""))
	s := newScript(t, answer(307, "", "Location", other.URL))
	status, err := post(t.Context(), s.client, s.URL, tea())
	if keys, _ := other.seen(); status != 503 || err != nil || !slices.Equal(keys, []string{""}) {
		t.Errorf("got %d, %v, and the other host the keys %q", status, err, keys)
	}
}

func TestGivingUpTellsTheKeyAndWhetherTheOutcomeIsUnknown(t *testing.T) {
	for name, c := range map[string]struct {
		answers  []http.HandlerFunc
		body     io.Reader
		attempts int
	}{
		"out of attempts":          {[]http.HandlerFunc{lose, lose, answer(503, "")}, tea(), 3},
		"a body that is read once": {[]http.HandlerFunc{lose}, io.MultiReader(tea()), 1},
		"turned away after a loss": {[]http.HandlerFunc{lose, answer(401, "")}, tea(), 2},
		"asked to wait for ever":   {[]http.HandlerFunc{answer(503, "", "Retry-After", "99999999999999999999")}, tea(), 1},
		"a long answer is cut":     {[]http.HandlerFunc{loseAfter(2 << 20)}, tea(), 1},
	} {
		t.Run(name, func(t *testing.T) {
			s := newScript(t, c.answers...)
			_, err := post(t.Context(), s.client, s.URL, c.body)
			if keys, _ := s.seen(); wantError(t, err, true, c.attempts).Key != keys[0] || len(keys) != c.attempts {
				t.Errorf("got %v, and the server the keys %q", err, keys)
			}
		})
	}
	t.Run("never connected", func(t *testing.T) {
		s := newScript(t)
		s.Close()
		_, err := post(t.Context(), s.client, s.URL, tea())
		r := must(http.NewRequest(http.MethodPost, s.URL, tea()))
		r.Header.Set("Idempotency-Key", wantError(t, err, false, 3).Key)
		_, err = s.client.Do(r)
		_ = wantError(t, err, true, 3) // Whoever gave the key may have sent it before.
	})
	t.Run("net/http resends by itself, and cannot connect", func(t *testing.T) {
		var s *script
		s = newScript(t, answer(200, ""), func(w http.ResponseWriter, r *http.Request) {
			_ = s.Listener.Close()
			lose(w, r)
		})
		must(s.client.Get(s.URL))
		_, err := post(t.Context(), s.client, s.URL, tea())
		_ = wantError(t, err, true, 3)
	})
}

type handlerTransport struct{ http.HandlerFunc }

func (h handlerTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, r)
	return w.Result(), nil
}

func TestAWaitOverMaxRetryAfterIsNotMade(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client := &http.Client{Transport: must(idemhttp.New(idemhttp.Config{
			Hosts: []string{"shop.test:443"}, MaxRetryAfter: 5 * time.Second, Base: handlerTransport{answer(503, "", "Retry-After", "6")},
		}))}
		_, err := post(t.Context(), client, "https://shop.test/", tea())
		if e := wantError(t, err, true, 1); !strings.Contains(e.Error(), "MaxRetryAfter") {
			t.Errorf("got %v", err)
		}
	})
}

func TestWaitsHonourRetryAfterAndGrowWithinTheContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		asked := []string{"7", "date", "", "", "50"}
		var at []time.Time
		client := &http.Client{Transport: must(idemhttp.New(idemhttp.Config{
			Hosts: []string{"Shop.test:443"}, Backoff: time.Second, MaxBackoff: 4 * time.Second,
			Base: handlerTransport{func(w http.ResponseWriter, r *http.Request) {
				after := strings.Replace(asked[len(at)], "date", "Mon, 01 Jan 1990 00:00:09 GMT", 1)
				at = append(at, time.Now())
				answer(503, "", "Retry-After", after, "Date", "Mon, 01 Jan 1990 00:00:00 GMT")(w, r)
			}},
		}))}
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		_, err := post(ctx, client, "https://shop.test/", tea())
		if e := wantError(t, err, true, 5); !errors.Is(err, context.DeadlineExceeded) || !e.Timeout() || e.StatusCode != http.StatusServiceUnavailable || time.Since(at[4]) != 0 {
			t.Errorf("got %v, %v after the last attempt", err, time.Since(at[4]))
		}
		for i, bounds := range [][2]float64{{7.5, 8}, {10, 11}, {2, 4}, {2, 4}} {
			if waited := at[i+1].Sub(at[i]).Seconds(); waited < bounds[0] || waited >= bounds[1] {
				t.Errorf("wait %d was %v seconds, want %v", i+1, waited, bounds)
			}
		}
	})
}

func TestACallsKeyGoesToOneRequestOnly(t *testing.T) {
	s := newScript(t, answer(500, ""), answer(500, "")) //nolint:gocritic // One answer for each request.
	guard, _, _ := idemtest.NewGuard(t, idem.Config{})
	ctx, _ := idemtest.Context(t, guard)
	key := must(idem.Call(ctx, "charged", func(ctx context.Context, key string) (string, error) {
		must(post(ctx, s.client, s.URL, tea()))
		must(post(ctx, s.client, s.URL, tea()))
		for path, body := range map[string]io.Reader{"": strings.NewReader("milk"), "/refunds": tea(), "/": io.MultiReader(tea())} {
			if _, err := post(ctx, s.client, s.URL+path, body); !errors.Is(err, idemhttp.ErrSharedKey) {
				t.Errorf("another request to %q got %v", path, err)
			}
		}
		return key, nil
	}))
	if keys, bodies := s.seen(); !slices.Equal(keys, []string{key, key}) || bodies[0] != "tea" {
		t.Errorf("the server got the keys %q and the bodies %q, and the Call had %q", keys, bodies, key)
	}
}

func TestBadSettingsAreNamed(t *testing.T) {
	_, err := idemhttp.New(idemhttp.Config{MaxAttempts: -1})
	testhttp.WantError(t, err, "Config.Hosts is required")
	testhttp.WantError(t, err, "MaxAttempts")
	for _, host := range []string{"", "https://shop.test", "shop.test/v1", "*.shop.test", "me@shop.test"} {
		_, err = idemhttp.New(idemhttp.Config{Hosts: []string{host}})
		testhttp.WantError(t, err, "Config.Hosts[0]")
	}
}
