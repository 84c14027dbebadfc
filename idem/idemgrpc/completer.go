package idemgrpc

import (
	"net/http"
	"strconv"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"

	"github.com/onceward/onceward/internal/record"
)

// Handler returns a janitor's Config.Handler. It gives the calls that an [Interceptor] saved to server,
// through all of its interceptors, and any other request to rest, which is nil if the service has no HTTP.
//
// The server need not listen. Stop the janitor before its GracefulStop, which in
// older versions of grpc-go panics during such a call.
func Handler(server *grpc.Server, rest http.Handler) http.Handler {
	if rest == nil {
		rest = http.NotFoundHandler()
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !record.IsGRPC(r.Context()) {
			rest.ServeHTTP(w, r)
			return
		}
		// The completer goes by the HTTP status, which gRPC makes a 200 even for a call that authentication refused.
		out := discard{}
		server.ServeHTTP(out, r)
		code, err := strconv.ParseUint(out.Header().Get(codeHeader), 10, 32)
		if err != nil {
			w.WriteHeader(http.StatusServiceUnavailable) // The server has stopped.
			return
		}
		w.WriteHeader(httpStatus(codes.Code(code)))
	})
}

// discard keeps only the headers of a response.
type discard http.Header

func (d discard) Header() http.Header       { return http.Header(d) }
func (discard) Write(p []byte) (int, error) { return len(p), nil }
func (discard) WriteHeader(int)             {}
func (discard) Flush()                      {}
