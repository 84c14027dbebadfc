package idemgrpc_test

import (
	"context"
	"database/sql"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/structpb"
	_ "modernc.org/sqlite"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/idemgrpc"
	"github.com/onceward/onceward/idem/idemtest"
	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/janitor"
	"github.com/onceward/onceward/sqlitestore"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](value T, err error) T {
	check(err)
	return value
}

func as[T any](v any) T {
	typed, _ := v.(T)
	return typed
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

const create, watch = "/shop.Orders/Create", "/shop.Orders/Watch"

var quiet = slog.New(slog.DiscardHandler)

type method func(context.Context, *structpb.Struct) (*structpb.Value, error)

func (m method) handle(ctx context.Context, req any) (any, error) {
	return m(ctx, as[*structpb.Struct](req))
}

// register does what generated code would.
func register(server *grpc.Server, m method) {
	server.RegisterService(&grpc.ServiceDesc{
		ServiceName: "shop.Orders",
		Methods: []grpc.MethodDesc{{MethodName: "Create", Handler: func(_ any, ctx context.Context, decode func(any) error, intercept grpc.UnaryServerInterceptor) (any, error) {
			var req structpb.Struct
			if err := decode(&req); err != nil {
				return nil, err
			}
			return intercept(ctx, &req, &grpc.UnaryServerInfo{FullMethod: create}, m.handle)
		}}},
		Streams: []grpc.StreamDesc{{StreamName: "Watch", ClientStreams: true, Handler: func(_ any, stream grpc.ServerStream) error {
			var req errdetails.RequestInfo
			if err := stream.RecvMsg(&req); err != nil {
				return err
			}
			return stream.SendMsg(&req)
		}}},
	}, nil)
}

type accountKey struct{}

// shop is a gRPC service with authentication and a table of orders.
type shop struct {
	guard  *idem.Guard[*sql.Tx]
	store  *sqlitestore.Store
	db     *sql.DB
	once   *idemgrpc.Interceptor
	server *grpc.Server
	conn   *grpc.ClientConn
	runs   atomic.Int32
	// strict makes authentication refuse the completer.
	strict atomic.Bool

	mu     sync.Mutex
	events []string
}

func newShop(t *testing.T, config idem.Config, m func(ctx context.Context, s *shop) (*structpb.Value, error)) *shop {
	s := &shop{}
	config.Logger, config.StoreTimeout = quiet, time.Minute
	config.Observer = func(_ context.Context, e observe.Event) {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.events = append(s.events, string(e.Kind)); e.Kind == observe.Warning {
			s.events = append(s.events, e.Err.Error())
		}
	}
	s.guard, s.store, s.db = idemtest.NewGuard(t, config)
	must(s.db.Exec("CREATE TABLE orders (id INTEGER PRIMARY KEY)"))
	s.once = must(idemgrpc.New(s.guard, idemgrpc.Config{KeyField: "request_id", Scope: func(ctx context.Context) (string, error) {
		account, _ := ctx.Value(accountKey{}).(string)
		return account, nil
	}}))
	s.server = grpc.NewServer(grpc.ChainUnaryInterceptor(s.authenticate, s.once.Unary), grpc.StreamInterceptor(s.once.Stream))
	register(s.server, func(ctx context.Context, _ *structpb.Struct) (*structpb.Value, error) {
		s.runs.Add(1)
		return m(ctx, s)
	})
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	go func() { _ = s.server.Serve(listener) }()
	s.conn = must(grpc.Dial(listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials())))
	t.Cleanup(func() {
		_ = s.conn.Close()
		s.server.Stop()
	})
	return s
}

func (s *shop) authenticate(ctx context.Context, req any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
	account, ok := idem.Resumed(ctx)
	if !ok || s.strict.Load() {
		tokens := metadata.ValueFromIncomingContext(ctx, "authorization")
		if len(tokens) == 0 {
			return nil, status.Error(codes.Unauthenticated, "no token")
		}
		account = strings.TrimPrefix(tokens[len(tokens)-1], "secret-")
	}
	return next(context.WithValue(ctx, accountKey{}, account), req)
}

func insert(ctx context.Context, tx *sql.Tx) (id float64, err error) {
	err = tx.QueryRowContext(ctx, "INSERT INTO orders DEFAULT VALUES RETURNING id").Scan(&id)
	return id, err
}

func order(ctx context.Context, s *shop) (*structpb.Value, error) {
	return structpb.NewNumberValue(must(insert(ctx, must(s.guard.Tx(ctx))))), nil
}

func (s *shop) orders() (n int64) {
	check(s.db.QueryRow("SELECT count(*) FROM orders").Scan(&n))
	return n
}

func (s *shop) row(key string) *backend.Row {
	return must(s.store.Read(context.Background(), backend.ID{Scope: "ann", Key: key}))
}

func (s *shop) reported() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return strings.Join(s.events, " ")
}

// complete gives the completer one try at a key, without the wait for it.
func (s *shop) complete(t *testing.T, h http.Handler) {
	t.Helper()
	must(s.db.Exec("UPDATE idempotency_keys SET next_attempt_at = 1 WHERE state = 'running' AND next_attempt_at IS NOT NULL"))
	check(must(janitor.New(s.store, janitor.Config{Handler: h, Logger: quiet})).RunOnce(t.Context()))
}

type reply struct {
	value           *structpb.Value
	status          *status.Status
	header, trailer metadata.MD
}

// basket has a map, whose entries Go marshals in a new order each time.
func basket() *structpb.Struct {
	return must(structpb.NewStruct(map[string]any{"a": 1, "b": 2, "c": 3, "d": 4, "e": map[string]any{"f": 5, "g": 6, "h": 7}}))
}

// call is made by the account ann, unless the further pairs of metadata name another. An empty key is none.
func (s *shop) call(key string, pairs ...string) reply {
	md := metadata.Join(metadata.Pairs("authorization", "secret-ann"), metadata.Pairs(pairs...))
	if key != "" {
		md.Append("idempotency-key", key)
	}
	r := reply{value: &structpb.Value{}}
	r.status = status.Convert(s.conn.Invoke(metadata.NewOutgoingContext(context.Background(), md), create, basket(), r.value, grpc.Header(&r.header), grpc.Trailer(&r.trailer)))
	return r
}

func (r reply) want(t *testing.T, code codes.Code, replayed bool) reply {
	t.Helper()
	if got := len(r.header["idempotent-replayed"]) > 0; r.status.Code() != code || got != replayed {
		t.Fatalf("got %v, replayed %v; want %v, replayed %v", r.status, got, code, replayed)
	}
	return r
}

func wantRefusal(t *testing.T, s *status.Status, code codes.Code, reason string) {
	t.Helper()
	if d := s.Details(); s.Code() != code || len(d) != 1 || as[*errdetails.ErrorInfo](d[0]).GetReason() != reason {
		t.Errorf("got %v with %v, want %v with %s", s, d, code, reason)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func contains(t *testing.T, got, want string) {
	t.Helper()
	if !strings.Contains(got, want) {
		t.Errorf("got %q, want %q in it", got, want)
	}
}
