package idem_test

import (
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/onceward/onceward/idem"
)

func TestA401HasOneChallenge(t *testing.T) {
	guard, _ := newGuard(t, idem.Config{Scope: idem.HeaderScope("Authorization")})
	for outer, want := range map[string]string{"X-Other": `Bearer realm="api"`, "Www-Authenticate": "Negotiate", "WWW-Authenticate": "Negotiate"} {
		server := serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header()[outer] = []string{"Negotiate"}
			guard.Wrap(forbidden(t)).ServeHTTP(w, r)
		}))
		r := must(http.NewRequest(http.MethodPost, server.URL, nil))
		r.Header.Set("Idempotency-Key", "k")
		response := must(server.Client().Do(r))
		wantProblem(t, response, http.StatusUnauthorized, "caller_unknown")
		if got := response.Header.Values("WWW-Authenticate"); !slices.Equal(got, []string{want}) {
			t.Errorf("with %s set outside: got the challenges %q, want %q", outer, got, want)
		}
	}
	if got := post(guard.Wrap(forbidden(t)), "a,b", "").Header().Get("WWW-Authenticate"); got != "" {
		t.Errorf("a 400 has the challenge %q", got)
	}
}

func TestEveryProblemHasAType(t *testing.T) {
	guard, _ := newGuard(t, idem.Config{Render: func(w http.ResponseWriter, r *http.Request, p *idem.Problem) {
		p.Type = strings.Replace(p.Type, "about:blank", "/docs#"+p.Code, 1)
		p.ServeHTTP(w, r)
	}})
	if got := post(guard.Wrap(forbidden(t)), "a,b", "").Body.String(); !strings.Contains(got, `"type":"/docs#key_invalid"`) {
		t.Errorf("a rendered refusal: %s", got)
	}
	w := httptest.NewRecorder()
	(&idem.Problem{Status: http.StatusForbidden}).ServeHTTP(w, nil)
	if got := w.Body.String(); !strings.Contains(got, `"type":"about:blank"`) {
		t.Errorf("an application's own problem: %s", got)
	}
}
