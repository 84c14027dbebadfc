package idem

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/lifecycle"
	"github.com/onceward/onceward/internal/record"
	"github.com/onceward/onceward/internal/spool"
)

// Wrap guards a handler. The response is held back until its transaction has
// committed, and a retry with the same key gets it again. A request without a
// key leaves no row; GET, HEAD, OPTIONS and TRACE are passed through.
//
// Put authentication, panic recovery and timeouts outside it. A guard inside
// another joins that one, and adds only its RequireKey. If that would lose its
// AtMostOnce, Key or Keyring, the request fails.
func (g *Guard[Tx]) Wrap(next http.Handler) http.Handler {
	c := &g.core
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.Method {
		case http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace:
			next.ServeHTTP(w, r)
			return
		}
		if lifecycle.From(r.Context()) != nil {
			c.join(w, r, next)
			return
		}

		began := time.Now()
		in := incoming{core: c, w: w, r: r}
		defer in.body.Close()
		t, err := in.task()
		if err != nil {
			if errors.Is(err, ErrInvalidScope) {
				c.warnOfScope(r.Context(), r, err)
			}
			if status := c.refuse(w, r, err, nil); status >= http.StatusInternalServerError {
				c.report(r.Context(), &lifecycle.Task{}, began, status, false, err)
			}
			return
		}

		out := newRecorder(w, c, !t.Keyless())
		defer out.close()
		if t.Keyless() {
			t.HoldBack = out.holdBack
		}
		var inner *http.Request
		row, err := c.engine.Run(r.Context(), t, func(ctx context.Context) lifecycle.Result {
			inner, out.attempt = in.request(ctx), lifecycle.From(ctx)
			defer removeUploads(inner, r)
			next.ServeHTTP(out.forHandler(), inner)
			return out.result()
		})

		status := out.status
		switch {
		case !out.held: // The handler has answered for itself.
		case err != nil:
			out.reset()
			status = c.refuse(w, r, err, nil)
		case row != nil:
			out.reset()
			status, err = c.replay(out, r, row)
		default:
			c.warnOfRoute(inner, out.attempt)
			out.send()
		}
		if !t.Keyless() || errors.Is(err, ErrMisuse) || out.held && status >= http.StatusInternalServerError && err != nil {
			c.report(r.Context(), t, began, status, row != nil, err)
		}
	})
}

// join serves a request that is already under a guard.
func (c *core) join(w http.ResponseWriter, r *http.Request, next http.Handler) {
	a, err := lifecycle.On(r.Context(), c.engine.Keys)
	if err == nil {
		err = lifecycle.Wish(r.Context(), func(outer *lifecycle.Engine, _ *lifecycle.Wishes) error { return c.keptBy(outer) })
	}
	if err == nil && c.RequireKey && a.Task.Keyless() {
		err = ErrKeyRequired
	}
	if err != nil {
		c.refuse(w, r, err, nil)
		return
	}
	next.ServeHTTP(w, r)
}

// keptBy refuses an outer guard that would silently drop one of this one's protections.
func (c *core) keptBy(outer *lifecycle.Engine) error {
	var lost string
	switch {
	case c.AtMostOnce && !outer.AtMostOnce:
		lost = "AtMostOnce"
	case c.Key != nil && !outer.CustomKey:
		lost = "Key"
	case c.Keyring != nil && outer.Keyring == nil:
		lost = "Keyring"
	default:
		return nil
	}
	return lifecycle.Misuse("a guard with Config." + lost + " is inside one without, whose settings apply; take this route out of the outer guard")
}

// replay answers from a finished row. It checks the whole body before it sends any.
func (c *core) replay(out *recorder, r *http.Request, row *backend.Row) (status int, err error) {
	var body spool.Buffer
	defer body.Close()
	w := out.w
	row, err = lifecycle.Open(r.Context(), c.engine, row, &body)
	if row != nil {
		if bad := record.ApplyHeader(w.Header(), row.Headers); bad != nil {
			out.reset()
			row, err = nil, lifecycle.Unreadable(bad)
		}
	}
	if err != nil {
		return c.refuse(w, r, err, row), err
	}
	w.Header()["Idempotent-Replayed"] = []string{"true"}
	respond(w, row.Status, &body)
	return row.Status, nil
}

func respond(w http.ResponseWriter, status int, body *spool.Buffer) {
	w.WriteHeader(status)
	if body.Len() == 0 {
		return
	}
	if _, err := body.WriteTo(w); errors.Is(err, spool.ErrDisk) {
		panic(http.ErrAbortHandler) // Ending in order would pass off a part as the whole.
	}
}

// removeUploads does for the handler's copy of a request what the server does only for its own.
func removeUploads(inner, outer *http.Request) {
	if form := inner.MultipartForm; form != nil && form != outer.MultipartForm {
		_ = form.RemoveAll()
	}
}
