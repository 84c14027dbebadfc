package idem

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/internal/lifecycle"
)

// Problem is a refusal, as an RFC 9457 document. Only Err may hold internals.
type Problem struct {
	// Type is "about:blank", whose Title is the status's phrase. Config.Render may
	// point it at the service's own documentation of Code.
	Type   string `json:"type"`
	Status int    `json:"status"`
	Title  string `json:"title"`
	// Code is stable, and meant for programs. docs/http.md lists the codes; a release may add more.
	Code   string `json:"code"`
	Detail string `json:"detail"`
	// OriginalStatus and Location describe a response that was not stored.
	OriginalStatus int    `json:"original_status,omitempty"`
	Location       string `json:"location,omitempty"`
	// Err is the cause, for Config.Render to test or log.
	Err error `json:"-"`
}

const blankType = "about:blank"

// ServeHTTP writes the problem as application/problem+json.
func (p *Problem) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "application/problem+json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(p.Status)
	typed := *p
	typed.Type = cmp.Or(p.Type, blankType)
	_ = json.NewEncoder(w).Encode(typed) //nolint:errchkjson // It fails only when the client has gone.
}

var (
	errBodyTooLarge   = errors.New("idem: the request's body is over the limit")
	errBodyStalled    = errors.New("idem: the request's body stalled")
	errBodyUnreadable = errors.New("idem: the request's body cannot be read")
)

// refusal is how one kind of error is answered and reported.
type refusal struct {
	cause  error
	kind   observe.Kind
	status int
	retry  bool
	code   string
	detail string
}

// refusals is in order of precedence. The last one catches the rest.
var refusals = []refusal{
	{ErrConstraint, observe.Failed, 500, false, "constraint_violated", "The database refused to commit the request's writes."},
	{ErrStepFailed, observe.Failed, 503, true, "step_failed", "A step of the request failed. Retry with the same key."},
	{ErrInFlight, observe.InFlight, 409, true, "request_in_flight", "A request with this key is in progress. Retry with the same key."},
	{ErrMismatch, observe.Mismatch, 422, false, "key_reused", "This key was used with a different request. Use a new key."},
	{ErrHalted, observe.Halted, 500, false, "key_halted", "An earlier attempt may have taken effect, and will not be run again. Contact the service's operator."},
	{ErrNotStored, observe.Replayed, 410, false, "response_not_stored", "The request succeeded earlier, but its response was not stored."},
	{ErrKeyRequired, observe.Failed, 400, false, "key_required", "This request needs an idempotency key."},
	{ErrInvalidKey, observe.Failed, 400, false, "key_invalid", "The idempotency key is invalid."},
	{ErrInvalidScope, observe.Failed, 401, false, "caller_unknown", "The caller could not be identified."},
	{errBodyTooLarge, observe.Failed, 413, false, "request_too_large", "The request's body is too large."},
	{errBodyStalled, observe.Failed, 408, false, "request_stalled", "The request's body did not arrive in time."},
	{errBodyUnreadable, observe.Failed, 400, false, "request_unreadable", "The request's body could not be read."},
	{ErrNotMigrated, observe.StoreError, 503, true, "not_migrated", "The idempotency tables are missing. The operator must run Onceward's migrations."},
	{ErrUnavailable, observe.StoreError, 503, true, "store_unavailable", "The database did not answer or could not commit. Retry with the same key."},
	{ErrUnreadable, observe.StoreError, 500, false, "record_unreadable", "The record of this key cannot be read, and the request was not run again."},
	{ErrTimeout, observe.Failed, 503, true, "timeout", "The request took too long. Retry with the same key."},
	{ErrTooLarge, observe.Failed, 500, false, "result_too_large", "The request's result was too large."},
	{backend.ErrTxEnded, observe.Failed, 500, false, "transaction_ended", "The handler ended its transaction by itself."},
	{ErrTxLost, observe.Failed, 500, false, "transaction_lost", "The request's transaction failed. Retry with the same key."},
	{nil, observe.Failed, 500, false, "internal_error", "The request failed."},
}

func refusalFor(err error) refusal {
	last := len(refusals) - 1
	for _, r := range refusals[:last] {
		if errors.Is(err, r.cause) {
			return r
		}
	}
	return refusals[last]
}

// keyError is a fault in a key header. Its text is fit for the client.
type keyError struct{ error }

func (keyError) Is(target error) bool { return target == ErrInvalidKey }

// refuse answers with err's problem, and returns the status. An opened row
// comes with ErrNotStored.
func (c *core) refuse(w http.ResponseWriter, r *http.Request, err error, row *backend.Row) int {
	ref := refusalFor(err)
	p := &Problem{Type: blankType, Status: ref.status, Code: ref.code, Detail: ref.detail, Err: err}
	if bad, ok := errors.AsType[keyError](err); ok {
		p.Detail = bad.Error()
	}
	if ref.kind == observe.InFlight {
		p.Status = c.InFlightStatus
	}
	if row != nil {
		p.OriginalStatus, p.Location = row.Status, w.Header().Get("Location")
		if row.Status >= http.StatusBadRequest {
			p.Detail = "The request was refused earlier, and that response was not stored."
		}
	}
	if ref.retry {
		w.Header().Set("Retry-After", "1")
	}
	if p.Status == http.StatusUnauthorized {
		challenge(w.Header())
	}
	p.Title = http.StatusText(p.Status)
	c.Render(w, r, p)
	return p.Status
}

// challenge gives a 401 the header that RFC 9110 requires, unless outer middleware has, in any spelling.
// The guard cannot know the service's scheme; Bearer is the commonest, and makes no browser ask for a password.
func challenge(h http.Header) {
	for name := range h {
		if strings.EqualFold(name, "WWW-Authenticate") {
			return
		}
	}
	h.Set("WWW-Authenticate", `Bearer realm="api"`)
}

// report emits the event that ends a request.
func (c *core) report(ctx context.Context, t *lifecycle.Task, began time.Time, status int, replayed bool, err error) {
	e := observe.Event{Kind: observe.Executed, Scope: t.Scope, Key: t.Key, Status: status, Duration: time.Since(began)}
	switch {
	case ctx.Err() != nil && errors.Is(err, context.Cause(ctx)):
		return // The caller left, which is nobody's failure.
	case err != nil:
		e.Kind, e.Err = refusalFor(err).kind, err
		// The application's own errors may hold anything, so they stay out of logs.
		if step, ok := errors.AsType[*lifecycle.StepError](err); ok && !errors.Is(err, ErrConstraint) {
			e.Err = &lifecycle.StepError{Name: step.Name, Err: errors.New("the handler answered with a success all the same")}
		}
	case replayed:
		e.Kind = observe.Replayed
	}
	c.engine.Events.Emit(ctx, e)
}
