package idemhttp

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptrace"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
)

// RoundTrip sends a request. One to a listed host, with a method other than GET, HEAD, OPTIONS and
// TRACE, gets a key unless it has one: that of the idem.Call in its context, or else a new one.
//
// It is resent after a lost answer, a 502, 503 or 504, and a 409 or 429 that asks for a retry,
// if it has no body or has GetBody. The header Stripe-Should-Retry on an error overrides that choice.
// Once an attempt may have taken effect, a redirect or a 4xx is an answer only if it has the header
// Idempotent-Replayed, and the request is resent to get that. When it gives up, the error is an [*Error].
func (t *Transport) RoundTrip(r *http.Request) (*http.Response, error) {
	earlier := historyOf(r)
	if isSafe(r.Method) || r.URL == nil || r.Header == nil || !t.honours(r.URL) {
		return t.passOn(r, earlier)
	}
	r = r.Clone(r.Context())
	key, fresh, taken, err := t.giveKey(r, earlier)
	if err != nil {
		closeBody(r)
		return nil, err
	}
	h := history{key: key}
	if earlier != nil {
		h.attempts, h.open = earlier.attempts, earlier.open
	}
	res, err := t.resend(r, h, fresh)
	settleKey(r.Context(), key, taken, res)
	return res, err
}

// resend sends a keyed request until it has an answer.
func (t *Transport) resend(r *http.Request, h history, fresh bool) (res *http.Response, err error) {
	failure, body := &Error{Key: h.key, Unknown: !fresh, Attempts: h.attempts}, r.Body
	backoff := min(t.config.Backoff, t.config.MaxBackoff)
	diverted := h.open // Only a redirect brings a history that is open already.
	doubts := 0
	for {
		a := t.send(r, body)
		failure.Attempts++
		failure.Unknown = failure.Unknown || a.sent
		failure.StatusCode = a.status
		h.open = h.open || a.repeated
		if a.err == nil && h.open && a.doubtful(diverted) {
			a.response.Body.Close()
			a.err = fmt.Errorf("the server answered %d, which says nothing of the earlier attempts", a.status)
			if a.status != http.StatusConflict {
				doubts++
			}
			a.last = cmp.Or(a.last, doubtObstacle(a.status, doubts))
		}
		if a.err == nil {
			if a.streaming {
				a.response.Body = &restOfBody{a.response.Body, *failure}
			}
			h.attempts = failure.Attempts
			h.open = h.open && !replayed(a.response)
			h.attach(a.response)
			return a.response, nil
		}
		failure.Err = a.err
		h.open = h.open || a.sent

		wait := a.retryAfter + backoff/2 + rand.N(backoff/2) //nolint:gosec // Jitter.
		err = t.obstacle(r, a, failure.Attempts)
		if err == nil {
			err = sleep(r.Context(), wait)
		}
		if err == nil && hasBody(r) {
			body, err = r.GetBody()
		}
		if err != nil {
			if !errors.Is(a.err, err) {
				failure.Err = fmt.Errorf("%w; not resent: %w", a.err, err)
			}
			return nil, failure
		}
		backoff = min(2*backoff, t.config.MaxBackoff)
	}
}

// obstacle returns why a failed attempt is the last, or nil.
func (t *Transport) obstacle(r *http.Request, a attempt, attempts int) error {
	switch _, untrusted := errors.AsType[*tls.CertificateVerificationError](a.err); {
	case r.Context().Err() != nil:
		return r.Context().Err()
	case untrusted:
		return a.err
	case a.last != nil:
		return a.last
	case hasBody(r) && r.GetBody == nil:
		return errors.New("its body cannot be read again; set Request.GetBody")
	case attempts >= t.config.MaxAttempts:
		return errors.New("that is Config.MaxAttempts")
	case a.retryAfter > t.config.MaxRetryAfter:
		return fmt.Errorf("the server asks for a wait of %v, over Config.MaxRetryAfter", a.retryAfter)
	default:
		return nil
	}
}

// sleep fails at once if the context would end first.
func sleep(ctx context.Context, d time.Duration) error {
	if deadline, ok := ctx.Deadline(); ok && time.Until(deadline) <= d {
		return context.DeadlineExceeded
	}
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// attempt is what came of sending a request once. It has either a response or an error.
type attempt struct {
	response *http.Response
	err      error
	status   int
	// code is that of a guard's refusal, if the response is one.
	code string
	// last, if set, is why the response rules out another attempt.
	last error
	// sent says that the server may have got the request.
	sent bool
	// repeated says that net/http sent it again by itself, as it does a keyed request when a used connection breaks.
	repeated bool
	// streaming says that the response's body has yet to arrive in full.
	streaming  bool
	retryAfter time.Duration
}

// maxBuffered is how much of a response is awaited, so that losing a part of it is a lost answer too.
const maxBuffered = 1 << 20

func (t *Transport) send(r *http.Request, body io.ReadCloser) attempt {
	// An error from dialling proves nothing: net/http may have sent the request on another connection first.
	var asked atomic.Bool
	var connections atomic.Int32
	r = r.Clone(httptrace.WithClientTrace(r.Context(), &httptrace.ClientTrace{
		GetConn: func(string) { asked.Store(true) },
		GotConn: func(httptrace.GotConnInfo) { connections.Add(1) },
	}))
	r.Body = body
	res, err := t.config.Base.RoundTrip(r)
	if err != nil {
		return attempt{err: err, sent: connections.Load() > 0 || !asked.Load()}
	}
	res.Request = r
	a := attempt{status: res.StatusCode, sent: true, repeated: connections.Load() > 1, retryAfter: retryAfter(res.Header)}
	if res.Body == nil {
		res.Body = http.NoBody
	}
	if res.StatusCode == http.StatusSwitchingProtocols {
		a.response = res
		return a
	}

	var start []byte
	if a.streaming = strings.HasPrefix(res.Header.Get("Content-Type"), "text/event-stream"); !a.streaming {
		start, a.err = io.ReadAll(io.LimitReader(res.Body, maxBuffered))
		a.streaming = len(start) == maxBuffered
	}
	if res.StatusCode >= http.StatusBadRequest {
		a.code = problemCode(start)
	}
	// An answer that broke off is asked for again whatever it says, as its replay is what the caller lacks.
	if a.err == nil && res.Header.Get(shouldRetryHeader) == "false" {
		a.last = errors.New("its " + shouldRetryHeader + " is false")
	}
	if a.err == nil && asksForRetry(res, a.code) {
		a.err = fmt.Errorf("the server answered %d", res.StatusCode)
	}
	if a.err != nil {
		res.Body.Close()
		return a
	}
	if a.response = res; a.streaming {
		res.Body = struct {
			io.Reader
			io.Closer
		}{io.MultiReader(bytes.NewReader(start), res.Body), res.Body}
	} else {
		res.Body.Close()
		res.Body = io.NopCloser(bytes.NewReader(start))
	}
	return a
}

func retryAfter(h http.Header) time.Duration {
	value := h.Get("Retry-After")
	if seconds, err := strconv.ParseUint(value, 10, 32); err == nil || errors.Is(err, strconv.ErrRange) {
		return time.Duration(seconds) * time.Second
	}
	at, err := http.ParseTime(value)
	if err != nil {
		return 0
	}
	now, err := http.ParseTime(h.Get("Date")) // The server's clock may differ from ours.
	if err != nil {
		now = time.Now()
	}
	return max(at.Sub(now), 0)
}

// restOfBody gives the key to a caller who loses the end of a long response.
type restOfBody struct {
	io.ReadCloser
	failure Error
}

func (b *restOfBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		failure := b.failure
		failure.Err = err
		return n, &failure
	}
	return n, err
}
