package idemhttp_test

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/idemhttp"
	"github.com/onceward/onceward/idem/idemtest"
	"github.com/onceward/onceward/idem/observe"
)

func TestALostRequestIsNotRedirectedToAnUnlistedHost(t *testing.T) {
	other := newScript(t)
	away := answer(307, "", "Location", other.URL)
	for _, c := range []struct {
		answers  []http.HandlerFunc
		attempts int
	}{
		{[]http.HandlerFunc{lose, away}, 2},
		{[]http.HandlerFunc{lose, answer(308, "", "Location", "/moved"), away}, 3},
	} {
		s := newScript(t, c.answers...)
		_, err := post(t.Context(), s.client, s.URL, tea())
		if keys, _ := other.seen(); len(keys) != 0 {
			t.Fatalf("the other host got the request, with the keys %q", keys)
		}
		_ = wantError(t, err, true, c.attempts)
	}
}

func TestARefusalDoesNotHideAnEarlierSending(t *testing.T) {
	t.Run("by net/http", func(t *testing.T) {
		s := newScript(t, answer(200, ""), lose, answer(401, ""))
		must(s.client.Get(s.URL))
		_, err := post(t.Context(), s.client, s.URL, tea())
		_ = wantError(t, err, true, 1)
	})
	t.Run("before a redirect", func(t *testing.T) {
		s := newScript(t, lose, answer(307, "", "Location", "/moved"), answer(401, ""))
		_, err := post(t.Context(), s.client, s.URL, tea())
		_ = wantError(t, err, true, 3)
	})
	t.Run("but a redirect alone is none", func(t *testing.T) {
		s := newScript(t, answer(307, "", "Location", "/moved"), answer(401, ""))
		if status, err := post(t.Context(), s.client, s.URL, tea()); status != http.StatusUnauthorized {
			t.Errorf("got %d, %v", status, err)
		}
	})
}

func TestAFailureAfterARedirectTellsTheKey(t *testing.T) {
	other := newScript(t, lose)
	s := newScript(t, answer(303, "", "Location", other.URL))
	_, err := post(t.Context(), s.client, s.URL, tea())
	if keys, _ := s.seen(); wantError(t, err, true, 1).Key != keys[0] {
		t.Errorf("got %v, and the server the keys %q", err, keys)
	}
}

func TestTheKeySurvivesARedirectByWayOfAnUnlistedHost(t *testing.T) {
	var s *script
	other := newScript(t, func(w http.ResponseWriter, r *http.Request) { answer(307, "", "Location", s.URL)(w, r) })
	s = newScript(t, answer(307, "", "Location", other.URL))
	must(post(t.Context(), s.client, s.URL, tea()))
	if keys, _ := s.seen(); keys[0] != keys[1] {
		t.Errorf("got the keys %q", keys)
	}
}

func TestASecondEqualRequestInACallIsNotTakenForTheFirst(t *testing.T) {
	var s *script
	var during error
	calls := make(chan context.Context, 1)
	s = newScript(t, func(w http.ResponseWriter, _ *http.Request) {
		ctx, cancel := context.WithTimeout(<-calls, time.Minute)
		defer cancel()
		_, during = post(ctx, s.client, s.URL, tea())
		w.WriteHeader(http.StatusInternalServerError)
	}, answer(307, "", "Location", "/moved"))
	guard, _, _ := idemtest.NewGuard(t, idem.Config{})
	ctx, _ := idemtest.Context(t, guard)
	must(idem.Call(ctx, "paid", func(ctx context.Context, _ string) (bool, error) {
		calls <- ctx
		must(post(ctx, s.client, s.URL, tea()))
		must(post(ctx, s.client, s.URL, tea())) // The application's own retry of the 500.
		if _, after := post(ctx, s.client, s.URL, tea()); !errors.Is(during, idemhttp.ErrSharedKey) || !errors.Is(after, idemhttp.ErrSharedKey) {
			t.Errorf("got %v during the first request, and %v after its success", during, after)
		}
		return true, nil
	}))
}

// earlyGin hides its request's values, as a *gin.Context does.
type earlyGin struct {
	context.Context
	request *http.Request
}

func (c earlyGin) Value(key any) any {
	if key == 0 {
		return c.request
	}
	return nil
}

func TestARequestThatMissesItsCallsContextIsNotSent(t *testing.T) {
	s := newScript(t)
	guard, _, _ := idemtest.NewGuard(t, idem.Config{})
	outer, _ := idemtest.Context(t, guard)
	must(idem.Call(outer, "charged", func(_ context.Context, key string) (bool, error) {
		for _, ctx := range []context.Context{outer, idem.Outside(outer), earlyGin{outer, httptest.NewRequestWithContext(outer, http.MethodPost, "/", http.NoBody)}} {
			if _, err := post(ctx, s.client, s.URL, tea()); err == nil || !strings.Contains(err.Error(), "the Call charged") {
				t.Errorf("got %v", err)
			}
		}
		r := must(http.NewRequestWithContext(outer, http.MethodPost, s.URL, tea()))
		r.Header.Set("Idempotency-Key", key)
		must(s.client.Do(r))
		return true, nil
	}))
	if keys, _ := s.seen(); len(keys) != 1 {
		t.Errorf("got the keys %q, want only the one that was set", keys)
	}
}

func TestAKeyedHandlersRequestWithNoCallIsReportedOnce(t *testing.T) {
	s, warnings := newScript(t), 0
	guard, _, _ := idemtest.NewGuard(t, idem.Config{Observer: func(_ context.Context, e observe.Event) {
		if e.Kind == observe.Warning && strings.Contains(e.Err.Error(), "outside a Call") {
			warnings++
		}
	}})
	ctx, _ := idemtest.Context(t, guard)
	must(idem.Call(ctx, "charged", func(ctx context.Context, _ string) (int, error) { return post(ctx, s.client, s.URL, tea()) }))
	before := warnings
	must(post(ctx, s.client, s.URL, tea()))
	must(post(ctx, s.client, s.URL, tea()))
	if before != 0 || warnings != 1 {
		t.Errorf("got %d warnings in the Call, and %d in all", before, warnings)
	}
}
