package glue

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"encoding/json"
	"io"
	"net/http"
	"strings"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/internal/rpccode"
)

// RPC guards a handler that speaks Connect, gRPC or gRPC-Web, such as one of
// connect-go. These send most errors in a 200. A call that ends in any error
// rolls back, even if the error comes after the method has returned, as when its
// response cannot be encoded.
//
// The codes invalid_argument, failed_precondition and out_of_range are judged as a
// 400, not_found as a 404, and already_exists and aborted as a 409. So by default
// the first four finish the key. No other code does. After a recovery point, a
// code that stands for a 4xx leaves the key stuck: those, and permission_denied,
// unauthenticated, resource_exhausted and canceled.
//
// gRPC-Web and Connect's streams put the outcome in the body. If that is
// compressed with anything but gzip, the call rolls back and gets a 500.
func RPC[Tx any](guard *idem.Guard[Tx], handler http.Handler) http.Handler {
	return guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if unguarded(r) {
			handler.ServeHTTP(w, r)
			return
		}
		out := &rpcWriter{watcher: watcher{ResponseWriter: w}}
		handler.ServeHTTP(out, r)
		switch status := out.outcome(); status {
		case http.StatusOK:
		case unknownOutcome:
			out.fail()
			_ = idem.Abort(r.Context()) // It fails only outside a guard.
		default:
			judge(r.Context(), status, rpccode.MayStore(status))
		}
	}))
}

// A frame is a byte of flags, four of length, and a payload.
const (
	prefixBytes    = 5
	flagCompressed = 0x01
	flagsLast      = 0x02 | 0x80 // Connect's end of stream, and gRPC-Web's trailers.
	maxLastBytes   = 1 << 20
)

// rpcWriter follows the frames of a response, and keeps the one that ends it.
type rpcWriter struct {
	watcher
	prefix []byte // Of the next frame, so far.
	flags  byte
	left   int64 // Bytes to come of this frame.
	last   []byte
}

func (w *rpcWriter) hasType(prefix string) bool {
	return strings.HasPrefix(strings.ToLower(w.Header().Get("Content-Type")), prefix)
}

func (w *rpcWriter) Write(p []byte) (int, error) {
	if w.hasType("application/grpc-web") || w.hasType("application/connect+") {
		w.follow(p)
	}
	return w.watcher.Write(p)
}

func (w *rpcWriter) follow(p []byte) {
	for len(p) > 0 {
		if w.left == 0 {
			if w.prefix, p = append(w.prefix, p[0]), p[1:]; len(w.prefix) == prefixBytes {
				w.flags, w.left = w.prefix[0], int64(binary.BigEndian.Uint32(w.prefix[1:]))
				w.prefix, w.last = w.prefix[:0], nil
			}
			continue
		}
		n := min(int64(len(p)), w.left)
		if w.flags&flagsLast != 0 && len(w.last) <= maxLastBytes {
			w.last = append(w.last, p[:n]...)
		}
		p, w.left = p[n:], w.left-n
	}
}

const unknownOutcome = 0

// outcome reads the response as a client will, and returns the HTTP status that says the same.
func (w *rpcWriter) outcome() int {
	code := w.Header().Get("Grpc-Status") + w.Header().Get(http.TrailerPrefix+"Grpc-Status")
	switch {
	case w.status >= http.StatusBadRequest:
		return w.status
	case code != "":
		return rpccode.Status(code)
	case w.hasType("application/connect+"):
		var end struct{ Error *struct{ Code string } }
		if json.Unmarshal(w.lastPayload(), &end) != nil {
			return unknownOutcome
		} else if end.Error != nil {
			return rpccode.Status(end.Error.Code)
		}
	case w.hasType("application/grpc"):
		for line := range strings.Lines(strings.ToLower(string(w.lastPayload()))) {
			if code, ok := strings.CutPrefix(line, "grpc-status:"); ok {
				return rpccode.Status(strings.TrimSpace(code))
			}
		}
		return unknownOutcome
	}
	return http.StatusOK
}

// lastPayload returns nil unless the body ends with a whole closing frame that can be read.
func (w *rpcWriter) lastPayload() []byte {
	if w.left > 0 || len(w.prefix) > 0 || len(w.last) > maxLastBytes {
		return nil
	}
	if w.flags&flagCompressed == 0 {
		return w.last
	}
	r, err := gzip.NewReader(bytes.NewReader(w.last))
	if err != nil {
		return nil
	}
	payload, err := io.ReadAll(io.LimitReader(r, maxLastBytes+1))
	if err != nil || len(payload) > maxLastBytes {
		return nil
	}
	return payload
}
