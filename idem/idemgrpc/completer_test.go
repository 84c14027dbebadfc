package idemgrpc_test

import (
	"context"
	"database/sql"
	"errors"
	"net/http"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/idemgrpc"
	"github.com/onceward/onceward/idem/idemtest"
	"github.com/onceward/onceward/idem/operator"
	"github.com/onceward/onceward/internal/testrig/testhttp"
)

var errDown = status.Error(codes.Unavailable, "the provider is down")

// stepThen takes a Step with an undo, and fails on its first run. Later it answers with its caller and metadata.
func stepThen(failure error) func(context.Context, *shop) (*structpb.Value, error) {
	return func(ctx context.Context, s *shop) (*structpb.Value, error) {
		_, err := idem.Step(ctx, s.guard, "ordered", func(ctx context.Context, tx *sql.Tx) (float64, error) {
			check(idem.Undo(ctx, "unorder", nil))
			return insert(ctx, tx)
		})
		if err == nil && s.runs.Load() == 1 {
			err = failure
		}
		return structpb.NewStringValue(as[string](ctx.Value(accountKey{})) + strings.Join(metadata.ValueFromIncomingContext(ctx, "region-bin"), "")), err
	}
}

func TestOneJanitorCompletesCallsAndHTTPRequests(t *testing.T) {
	s := newShop(t, idem.Config{SaveHeaders: []string{"region-bin", "grpcgateway-authorization"}}, stepThen(errDown))
	s.call("k", "region-bin", "\x00\n", "api-token", "secret", "grpcgateway-authorization", "secret").want(t, codes.Unavailable, false)
	// A first line with no space is what keeps a release without the interceptor from sending the call.
	if saved := string(s.row("k").Request); strings.Contains(saved, "secret") || !strings.HasPrefix(saved, "grpc\r\nPOST "+create+" 127.0.0.1:") {
		t.Errorf("saved %q", saved)
	}
	web := s.guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		must(idem.Step(r.Context(), s.guard, "ordered", insert))
		if _, resumed := idem.Resumed(r.Context()); !resumed {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	}))
	testhttp.Want(t, testhttp.Post(web, "w"), http.StatusServiceUnavailable, false)

	s.complete(t, idemgrpc.Handler(s.server, web))
	equal(t, "answer", s.call("k").want(t, codes.OK, true).value.GetStringValue(), "ann\x00\n")
	testhttp.Want(t, testhttp.Post(web, "w"), http.StatusOK, true)
	equal(t, "orders", s.orders(), 2)
	equal(t, "undos", len(idemtest.TakeJobs(t, s.store, nil)), 0)
}

func TestACallThatWasRefusedAfterAStepIsNeverCompleted(t *testing.T) {
	for _, failure := range []error{
		status.Error(codes.PermissionDenied, ""), status.Error(codes.Aborted, ""), status.Error(codes.ResourceExhausted, ""),
		errors.New("an outer interceptor may make a refusal of this"),
	} {
		s := newShop(t, idem.Config{}, stepThen(failure))
		s.call("k").want(t, status.Code(failure), false)
		s.complete(t, idemgrpc.Handler(s.server, nil))
		equal(t, "state", s.row("k").State, backend.Stuck)
		s.call("k").want(t, codes.OK, false)
		equal(t, "orders", s.orders(), 1)
	}
}

func TestAFailedCallIsCompletedWithItsKey(t *testing.T) {
	keys := make(chan string, 2)
	s := newShop(t, idem.Config{}, func(ctx context.Context, s *shop) (*structpb.Value, error) {
		_, err := idem.Call(ctx, "charged", func(_ context.Context, key string) (bool, error) {
			if keys <- key; s.runs.Load() == 1 {
				return false, errors.New("connection reset")
			}
			return true, nil
		})
		return structpb.NewNullValue(), err
	})
	s.call("k").want(t, codes.Unavailable, false)
	s.complete(t, idemgrpc.Handler(s.server, nil))
	s.call("k").want(t, codes.OK, true)
	equal(t, "the Call's second key", <-keys, <-keys)
}

func TestTheCompleterLeavesACallThatMissesItsInterceptor(t *testing.T) {
	s := newShop(t, idem.Config{}, stepThen(errDown))
	s.call("k").want(t, codes.Unavailable, false)
	left := func(state backend.State, why string) {
		t.Helper()
		equal(t, "state", s.row("k").State, state)
		contains(t, s.row("k").LastError, why)
	}

	s.strict.Store(true)
	s.complete(t, idemgrpc.Handler(s.server, nil))
	left(backend.Running, "got 401 before a guard")

	s.complete(t, s.guard.Wrap(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("a catch-all route got the call") })))
	left(backend.Running, "got 422 before a guard")

	s.complete(t, idemgrpc.Handler(unguarded(t), nil))
	left(backend.Stuck, "got 200 before a guard")
}

func TestAPanicUnderTheCompleterIsAFailedTry(t *testing.T) {
	s := newShop(t, idem.Config{}, func(ctx context.Context, s *shop) (*structpb.Value, error) {
		if s.runs.Load() == 2 {
			panic("a fault")
		}
		return stepThen(errDown)(ctx, s)
	})
	s.call("k").want(t, codes.Unavailable, false)
	s.complete(t, idemgrpc.Handler(s.server, nil))
	equal(t, "state", s.row("k").State, backend.Running)
	s.complete(t, idemgrpc.Handler(s.server, nil))
	s.call("k").want(t, codes.OK, true)
}

func TestAFinalErrorOrAnOperatorsCancelStagesTheUndos(t *testing.T) {
	s := newShop(t, idem.Config{}, stepThen(status.Error(codes.FailedPrecondition, "declined")))
	s.call("k").want(t, codes.FailedPrecondition, false)
	equal(t, "undos", len(idemtest.TakeJobs(t, s.store, nil)), 1)

	s = newShop(t, idem.Config{}, stepThen(status.Error(codes.PermissionDenied, "")))
	s.call("k").want(t, codes.PermissionDenied, false)
	must(must(operator.New(s.store, operator.Config{})).CancelKey(t.Context(), "ann", "k", operator.CancelOptions{}))
	wantRefusal(t, s.call("k").want(t, codes.FailedPrecondition, true).status, codes.FailedPrecondition, "REQUEST_CANCELLED")
	equal(t, "undos", len(idemtest.TakeJobs(t, s.store, nil)), 1)
}

func unguarded(t *testing.T) *grpc.Server {
	server := grpc.NewServer(grpc.UnaryInterceptor(func(ctx context.Context, req any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
		return next(ctx, req)
	}))
	t.Cleanup(server.Stop)
	register(server, func(context.Context, *structpb.Struct) (*structpb.Value, error) { return structpb.NewNullValue(), nil })
	return server
}
