package compat_test

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/glue"
	"github.com/onceward/onceward/janitor"
)

// twoWay is a two-way stream whose client has finished sending before it reads. Its server insists on HTTP/2.
var twoWay = rpcMethod{
	func(f func(context.Context, string) (string, error), options ...connect.HandlerOption) http.Handler {
		return connect.NewBidiStreamHandler(procedure, func(ctx context.Context, stream *connect.BidiStream[text, text]) error {
			in, err := stream.Receive()
			if err != nil {
				return err
			}
			out, err := f(ctx, in.GetValue())
			if err != nil {
				return err
			}
			return stream.Send(wrapperspb.String(out))
		}, options...)
	},
	func(ctx context.Context, client *connect.Client[text, text], r *connect.Request[text]) (string, error) {
		stream := client.CallBidiStream(ctx)
		defer func() { _ = stream.CloseResponse() }()
		maps.Copy(stream.RequestHeader(), r.Header())
		_, _ = stream.Send(r.Msg), stream.CloseRequest() // Receive reports their failures.
		out, err := stream.Receive()
		return out.GetValue(), err
	},
}

func TestRPCCompressedCallsAreResumedByTheCompleter(t *testing.T) {
	t.Parallel()
	methods := map[string]rpcMethod{"unary": rpcMethods["unary"], "stream": rpcMethods["stream"], "two-way": twoWay}
	for shape, method := range methods {
		for name, protocol := range protocols {
			if shape == "two-way" && name == "grpc-web" {
				continue // That protocol has none.
			}
			t.Run(shape+"-"+name, func(t *testing.T) { resumeRPC(t, method, protocol) })
		}
	}
}

func resumeRPC(t *testing.T, method rpcMethod, protocol connect.ClientOption) {
	s := newShop(t)
	guard := newGuard(t, s.store, idem.Config{})
	guarded := glue.RPC(guard, method.handler(func(ctx context.Context, item string) (string, error) {
		if _, err := idem.Call(ctx, "charged", func(context.Context, string) (int, error) { return 1, nil }); err != nil {
			return "", err
		}
		if _, resumed := idem.Resumed(ctx); !resumed {
			return "", connect.NewError(connect.CodeUnavailable, errOutOfStock)
		}
		return fmt.Sprint("order ", s.order(ctx, t, item)), nil
	}, connect.WithRequireConnectProtocolHeader()))

	var timeouts atomic.Int64
	resumed := make(chan struct{}, 1)
	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		contentType := r.Header.Get("Content-Type")
		if strings.HasPrefix(contentType, "application/grpc") && !strings.Contains(contentType, "web") {
			equal(t, "gRPC's transport", r.Proto+" "+r.Header.Get("Te"), "HTTP/2.0 trailers")
		}
		if r.Header.Get("Grpc-Timeout")+r.Header.Get("Connect-Timeout-Ms") != "" {
			timeouts.Add(1)
		}
		guarded.ServeHTTP(w, r)
		if _, ok := idem.Resumed(r.Context()); ok {
			resumed <- struct{}{}
		}
	})
	app := serveHTTP2(t, handler)
	call := func() (string, error) {
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		defer cancel()
		r := connect.NewRequest(wrapperspb.String("book"))
		r.Header().Set("Idempotency-Key", "k")
		return method.call(ctx, connect.NewClient[text, text](app.Client(), app.URL+procedure, protocol, connect.WithSendGzip()), r)
	}
	_, err := call()
	equal(t, "the first call", connect.CodeOf(err), connect.CodeUnavailable)

	eventually(t, "the key to be free", func() bool {
		due, err := s.pool.Exec(t.Context(), "UPDATE idempotency_keys SET next_attempt_at = now() - interval '1 second' WHERE lease_until IS NULL")
		check(t, err)
		return due.RowsAffected() == 1
	})
	j := newJanitor(t, s, janitor.Config{Handler: handler, PollInterval: 10 * time.Millisecond, MaxAttempts: 1})
	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { j.Run(ctx) })
	defer running.Wait()
	defer stop()
	receive(t, "the completer's call", resumed)
	s.wantOrders(t, "book", 1)
	equal(t, "calls with the client's timeout", timeouts.Load(), 1)

	replayed, err := call()
	check(t, err)
	equal(t, "the replay", replayed, "order 1")
}
