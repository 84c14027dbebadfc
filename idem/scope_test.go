package idem_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/internal/testrig/testhttp"
)

type accountKey struct{}

func scopeOf(id any) (string, error) {
	ctx := context.WithValue(context.Background(), accountKey{}, id)
	return idem.ContextScope(accountKey{})(httptest.NewRequestWithContext(ctx, http.MethodPost, "/", nil))
}

func TestContextScopeIsTheAccountsID(t *testing.T) {
	type (
		name string
		uuid [16]byte
	)
	for want, id := range map[string]any{
		"ada": name("ada"), "-7": int32(-7), "18446744073709551615": ^uint64(0),
		"01000000-0000-0000-0000-0000000000ff": uuid{0: 1, 15: 0xff},
	} {
		if got, err := scopeOf(id); got != want || err != nil {
			t.Errorf("the scope of %#v is %q, %v; want %q", id, got, err, want)
		}
	}
}

func TestContextScopeNeverLetsUnknownCallersShareAScope(t *testing.T) {
	type session struct{ Token string }
	for _, id := range []any{nil, "", 0, [16]byte{}, (*session)(nil), &session{"secret"}, session{"secret"}, 1.5, [2]byte{1}, []byte("secret")} {
		if scope, err := scopeOf(id); err == nil || strings.Contains(err.Error(), "secret") {
			t.Errorf("the scope of %#v is %q, %v; want an error that quotes no value", id, scope, err)
		}
	}
}

// earlyGinContext answers as a *gin.Context does before Gin 1.8: with its request for the key 0, and with nothing of that request's context.
type earlyGinContext struct {
	context.Context
	request *http.Request
}

func (c earlyGinContext) Value(key any) any {
	if key == 0 {
		return c.request
	}
	return nil
}

func TestTheGuardIsFoundThroughTheContextOfAnEarlyGin(t *testing.T) {
	guard, _ := newGuard(t, idem.Config{})
	h := guard.Wrap(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if _, err := guard.Tx(earlyGinContext{context.Background(), r}); err != nil {
			t.Error(err)
		}
	}))
	testhttp.Want(t, testhttp.Post(h, "a"), http.StatusOK, false)

	// Middleware may make such a context the parent of its own request's.
	r := httptest.NewRequest(http.MethodPost, "/", nil)
	c := &earlyGinContext{Context: context.Background()}
	c.request = r.WithContext(c)
	if _, found := idem.Current(c); found {
		t.Error("a request was found with no guard")
	}
}
