// Package glue fits a guard to frameworks that report a failure by other means
// than the response's status: [Gin], [Echo], and connect-go and gRPC ([RPC]).
// Under a plain Guard.Wrap, such a failure would commit.
//
// It imports none of them. Routers built on http.Handler, such as chi, need no glue.
package glue

import (
	"bufio"
	"context"
	"net"
	"net/http"

	"github.com/onceward/onceward/internal/lifecycle"
)

// unguarded reports whether a guard passes the request through.
func unguarded(r *http.Request) bool {
	switch r.Method {
	case http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace:
		return true
	default:
		return false
	}
}

// judge has the guard take the response for one with the status. It is
// not idem.Reject, by which only the application can say that a refusal is definite.
func judge(ctx context.Context, status int, mayStore bool) {
	// This fails only outside a guard.
	_ = lifecycle.Wish(ctx, func(_ *lifecycle.Engine, w *lifecycle.Wishes) error {
		if w.Abort = w.Abort || !mayStore; mayStore || !w.Reject {
			w.Status = status
		}
		return nil
	})
}

// mayBeRefusal is for an error whose meaning to the client is unknown. It is not
// stored, and the completer must not carry the request out.
func mayBeRefusal(ctx context.Context) { judge(ctx, http.StatusConflict, false) }

// watcher notes the status that goes to a guard's writer. It is zero until the response has begun.
type watcher struct {
	http.ResponseWriter
	status int
}

func (w *watcher) note(status int) {
	if w.status == 0 && (status >= http.StatusOK || status == http.StatusSwitchingProtocols) {
		w.status = status
	}
}

func (w *watcher) WriteHeader(status int) {
	w.note(status)
	w.ResponseWriter.WriteHeader(status)
}

func (w *watcher) Write(p []byte) (int, error) {
	w.note(http.StatusOK)
	return w.ResponseWriter.Write(p)
}

func (w *watcher) Flush() {
	w.note(http.StatusOK)
	_ = http.NewResponseController(w.ResponseWriter).Flush()
}

func (w *watcher) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, rw, err := http.NewResponseController(w.ResponseWriter).Hijack()
	if err == nil {
		w.note(http.StatusSwitchingProtocols)
	}
	return conn, rw, err
}

func (w *watcher) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// fail makes sure that the response is no success. A guard that gets a 500 after
// a success rolls back, and withholds what was written.
func (w *watcher) fail() {
	if w.status < http.StatusBadRequest && w.status != http.StatusSwitchingProtocols {
		w.WriteHeader(http.StatusInternalServerError)
	}
}
