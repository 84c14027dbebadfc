package idemhttp

import (
	"context"
	"errors"
	"net/http"
)

// history is what became of a keyed request before a redirect. A client follows that with a new RoundTrip.
type history struct {
	key      string
	attempts int
	// open says that an attempt may have taken effect, and no answer since has been about it.
	open bool
}

type historyKey struct{}

// attach leaves the history where the request that follows res will find it.
func (h *history) attach(res *http.Response) {
	res.Request = res.Request.WithContext(context.WithValue(res.Request.Context(), historyKey{}, h))
}

// historyOf returns nil unless redirects have led from a keyed request to r.
func historyOf(r *http.Request) *history {
	for from := r.Response; from != nil && from.Request != nil; from = from.Request.Response {
		if h, ok := from.Request.Context().Value(historyKey{}).(*history); ok {
			return h
		}
	}
	return nil
}

// keepsMethod reports a redirect that asks for the same request elsewhere.
func keepsMethod(status int) bool {
	return status == http.StatusTemporaryRedirect || status == http.StatusPermanentRedirect
}

func isSafe(method string) bool {
	return method == "" || method == http.MethodGet || method == http.MethodHead || method == http.MethodOptions || method == http.MethodTrace
}

var errUnlisted = errors.New("it was redirected to a host that is not in Config.Hosts, after an attempt that may have taken effect")

// passOn sends a request that gets no key. If it follows a keyed one, a failure leaves that one's outcome unknown.
func (t *Transport) passOn(r *http.Request, earlier *history) (*http.Response, error) {
	if earlier == nil {
		return t.config.Base.RoundTrip(r)
	}
	failure := &Error{Key: earlier.key, Unknown: true, Attempts: earlier.attempts, StatusCode: r.Response.StatusCode, Err: errUnlisted}
	if earlier.open && !isSafe(r.Method) {
		closeBody(r)
		return nil, failure
	}
	res, err := t.config.Base.RoundTrip(r)
	if err != nil {
		failure.Err = err
		return nil, failure
	}
	return res, nil
}

func closeBody(r *http.Request) {
	if r.Body != nil {
		r.Body.Close()
	}
}
