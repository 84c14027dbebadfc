package compat_test

import (
	"context"
	"encoding/json"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"github.com/jackc/pgx/v5/pgxpool"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/idemgrpc"
	"github.com/onceward/onceward/idem/idemhttp"
	"github.com/onceward/onceward/internal/testrig/wire"
	"github.com/onceward/onceward/janitor"
	"github.com/onceward/onceward/pgstore"
)

const (
	createOrder = "/shop.Orders/Create"
	retryPolicy = `{"methodConfig": [{"name": [{"service": "shop.Orders"}], "waitForReady": true, "retryPolicy": {
		"maxAttempts": 5, "initialBackoff": "0.5s", "maxBackoff": "8s", "backoffMultiplier": 3, "retryableStatusCodes": ["UNAVAILABLE"]}}]}`
)

// grpcShop is a shop whose gRPC server and database are each reached through a proxy.
type grpcShop struct {
	*shop
	server            *grpc.Server
	network, database *wire.Proxy
	runs              atomic.Int32
	// refused is closed once a call has been answered with Unavailable.
	refused chan struct{}
}

func newGRPCShop(t *testing.T, config idem.Config, method func(ctx context.Context, s *grpcShop) (int64, error)) *grpcShop {
	s := &grpcShop{shop: newShop(t), refused: make(chan struct{})}
	address, err := url.Parse(s.pool.Config().ConnString())
	check(t, err)
	s.database = wire.New(t, address.Host)
	address.Host = s.database.Addr()
	pool, err := pgxpool.New(t.Context(), address.String())
	check(t, err)
	t.Cleanup(pool.Close)
	s.guard = newGuard(t, pgstore.New(pool), config)

	once, err := idemgrpc.New(s.guard, idemgrpc.Config{Scope: func(context.Context) (string, error) { return "ann", nil }})
	check(t, err)
	refuse := sync.OnceFunc(func() { close(s.refused) })
	s.server = grpc.NewServer(grpc.WaitForHandlers(true), grpc.ChainUnaryInterceptor(
		func(ctx context.Context, req any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
			res, err := next(ctx, req)
			if status.Code(err) == codes.Unavailable {
				refuse()
			}
			return res, err
		}, once.Unary))
	s.server.RegisterService(&grpc.ServiceDesc{ServiceName: "shop.Orders", Methods: []grpc.MethodDesc{{
		MethodName: "Create",
		Handler: func(_ any, ctx context.Context, decode func(any) error, intercept grpc.UnaryServerInterceptor) (any, error) {
			var item wrapperspb.StringValue
			if err := decode(&item); err != nil {
				return nil, err
			}
			return intercept(ctx, &item, &grpc.UnaryServerInfo{FullMethod: createOrder}, func(ctx context.Context, _ any) (any, error) {
				s.runs.Add(1)
				if err := grpc.SendHeader(ctx, metadata.Pairs("shop", "open")); err != nil { // If it went out now, no client would retry.
					return nil, err
				}
				id, err := method(ctx, s)
				return wrapperspb.Int64(id), err
			})
		},
	}}}, nil)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	go func() { _ = s.server.Serve(listener) }()
	t.Cleanup(s.server.Stop)
	s.network = wire.New(t, listener.Addr().String())
	return s
}

func (s *grpcShop) dial(t *testing.T, options ...grpc.DialOption) *grpc.ClientConn {
	conn, err := grpc.NewClient("passthrough:///"+s.network.Addr(), append(options, grpc.WithTransportCredentials(insecure.NewCredentials()))...)
	check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func createBook(t *testing.T, conn *grpc.ClientConn) (id int64, replayed bool, err error) {
	var order wrapperspb.Int64Value
	var header metadata.MD
	err = conn.Invoke(metadata.AppendToOutgoingContext(t.Context(), "idempotency-key", "k"), createOrder, wrapperspb.String("book"), &order, grpc.Header(&header))
	return order.GetValue(), len(header["idempotent-replayed"]) > 0, err
}

// gateway does what grpc-gateway's generated code would, with the header matchers of the manual.
func gateway(t *testing.T, conn *grpc.ClientConn) http.Handler {
	mux := runtime.NewServeMux(
		runtime.WithIncomingHeaderMatcher(func(name string) (string, bool) {
			if strings.EqualFold(name, "Idempotency-Key") {
				return name, true
			}
			return runtime.DefaultHeaderMatcher(name)
		}),
		runtime.WithOutgoingHeaderMatcher(func(name string) (string, bool) {
			if name == "idempotent-replayed" {
				return name, true
			}
			return runtime.MetadataHeaderPrefix + name, true
		}),
	)
	check(t, mux.HandlePath(http.MethodPost, "/orders", func(w http.ResponseWriter, r *http.Request, _ map[string]string) {
		in, out := runtime.MarshalerForRequest(mux, r)
		var item wrapperspb.StringValue
		var order wrapperspb.Int64Value
		var md runtime.ServerMetadata
		ctx, err := runtime.AnnotateContext(r.Context(), mux, r, createOrder)
		if err == nil {
			err = in.NewDecoder(r.Body).Decode(&item)
		}
		if err == nil {
			err = conn.Invoke(ctx, createOrder, &item, &order, grpc.Header(&md.HeaderMD), grpc.Trailer(&md.TrailerMD))
		}
		if ctx = runtime.NewServerMetadataContext(ctx, md); err != nil {
			runtime.HTTPError(ctx, mux, out, w, r, err)
			return
		}
		runtime.ForwardResponseMessage(ctx, mux, out, w, r, &order)
	}))
	return mux
}

func TestGRPCClientsOrderOnceWhereverAConnectionIsCut(t *testing.T) {
	clients := map[string]func(*testing.T, *grpcShop) (id int64, replayed bool){
		"retry policy": func(t *testing.T, s *grpcShop) (int64, bool) {
			id, replayed, err := createBook(t, s.dial(t, grpc.WithDefaultServiceConfig(retryPolicy)))
			check(t, err)
			return id, replayed
		},
		"gateway": func(t *testing.T, s *grpcShop) (int64, bool) {
			web := serve(t, gateway(t, s.dial(t)))
			transport, err := idemhttp.New(idemhttp.Config{Hosts: []string{web.Listener.Addr().String()}, Base: web.Client().Transport})
			check(t, err)
			res, err := (&http.Client{Transport: transport}).Post(web.URL+"/orders", "application/json", strings.NewReader(`"book"`))
			check(t, err)
			defer res.Body.Close()
			equal(t, "the method's header", res.Header.Get("Grpc-Metadata-Shop"), "open")
			var text json.Number
			check(t, json.NewDecoder(res.Body).Decode(&text))
			id, err := text.Int64()
			check(t, err)
			return id, res.Header.Get("Idempotent-Replayed") == "true"
		},
	}
	for name, fault := range map[string]struct {
		cut  func(context.Context, *grpcShop)
		runs int32
	}{
		"the client's before the commit": {func(ctx context.Context, s *grpcShop) {
			s.network.CutAll()
			select { // The retry finds the call in flight.
			case <-s.refused:
			case <-ctx.Done():
			}
		}, 1},
		"the client's after the commit": {func(ctx context.Context, s *grpcShop) {
			idem.AfterCommit(ctx, func(context.Context) { s.network.CutAll() })
		}, 1},
		"the database's before the commit": {func(_ context.Context, s *grpcShop) { s.database.CutBefore(1) }, 2},
		"the database's after the commit":  {func(_ context.Context, s *grpcShop) { s.database.CutAfterMatch(committed(t, s)) }, 1},
	} {
		for client, create := range clients {
			t.Run(name+", "+client, func(t *testing.T) {
				s := newGRPCShop(t, idem.Config{}, func(ctx context.Context, s *grpcShop) (int64, error) {
					id := s.order(ctx, t, "book")
					if s.runs.Load() == 1 {
						fault.cut(ctx, s)
					}
					return id, nil
				})
				id, replayed := create(t, s)
				s.wantOrders(t, "book", 1)
				equal(t, "runs", s.runs.Load(), fault.runs)
				equal(t, "order", id, int64(fault.runs))
				equal(t, "replayed", replayed, fault.runs == 1)
			})
		}
	}
}

// committed matches the flight that has made an order visible.
func committed(t *testing.T, s *grpcShop) func([]byte) bool {
	return func([]byte) (found bool) {
		return s.pool.QueryRow(t.Context(), "SELECT EXISTS (SELECT FROM orders)").Scan(&found) == nil && found
	}
}

func TestTheCompleterFinishesAnAbandonedGRPCCall(t *testing.T) {
	s := newGRPCShop(t, idem.Config{Lease: 2 * time.Second}, func(ctx context.Context, s *grpcShop) (int64, error) {
		if _, err := idem.Call(ctx, "charged", func(ctx context.Context, _ string) (bool, error) {
			if _, resumed := idem.Resumed(ctx); !resumed {
				return false, status.Error(codes.Unavailable, "the provider is down")
			}
			return true, nil
		}); err != nil {
			return 0, err
		}
		return s.order(ctx, t, "book"), nil
	})
	conn := s.dial(t)
	_, _, err := createBook(t, conn)
	equal(t, "code", status.Code(err), codes.Unavailable)
	j, err := janitor.New(s.store, janitor.Config{Handler: idemgrpc.Handler(s.server, nil), Logger: quiet})
	check(t, err)
	eventually(t, "the completer", func() bool {
		check(t, j.RunOnce(t.Context()))
		return s.runs.Load() > 1
	})
	_, replayed, err := createBook(t, conn)
	check(t, err)
	equal(t, "replayed", replayed, true)
	s.wantOrders(t, "book", 1)
}
