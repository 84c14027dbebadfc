package idemgrpc_test

import (
	"context"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/idemgrpc"
	"github.com/onceward/onceward/idem/idemtest"
	"github.com/onceward/onceward/internal/testrig/testhttp"
)

func TestAReplayHasTheSameMessageDetailsHeadersAndTrailers(t *testing.T) {
	refusal := must(status.New(codes.FailedPrecondition, "no funds").WithDetails(&errdetails.ErrorInfo{Reason: "FUNDS"})).Err()
	for _, answer := range []error{nil, refusal} {
		s := newShop(t, idem.Config{}, func(ctx context.Context, s *shop) (*structpb.Value, error) {
			check(grpc.SendHeader(ctx, metadata.Pairs("tag", "a", "tag", "b: c", "raw-bin", "\x00\r\n\xff", "set-cookie", "session")))
			check(grpc.SetTrailer(ctx, metadata.Pairs("tag", "last", "sum-bin", "\x01")))
			return must(order(ctx, s)), answer
		})
		first := s.call("k").want(t, status.Code(answer), false)
		equal(t, "the first answer's cookies", len(first.header["set-cookie"]), 1)
		delete(first.header, "set-cookie")
		for range 10 {
			again := s.call("k").want(t, status.Code(answer), true)
			delete(again.header, "idempotent-replayed")
			if !proto.Equal(again.value, first.value) || !proto.Equal(again.status.Proto(), status.Convert(answer).Proto()) ||
				!reflect.DeepEqual(again.header, first.header) || !reflect.DeepEqual(again.trailer, first.trailer) || len(again.trailer["tag"]) != 1 {
				t.Fatalf("got %+v after %+v", again, first)
			}
		}
		s.call("k", "authorization", "secret-bob").want(t, status.Code(answer), false)
		equal(t, "events", s.reported(), "executed "+strings.Repeat("replayed ", 10)+"executed")
	}
}

func TestEveryErrorRollsBackAndOnlyADefiniteOneIsReplayed(t *testing.T) {
	var answer error
	s := newShop(t, idem.Config{}, func(ctx context.Context, s *shop) (*structpb.Value, error) {
		return must(order(ctx, s)), fmt.Errorf("wrapped: %w", answer)
	})
	for code := codes.Canceled; code <= codes.Unauthenticated; code++ {
		answer = status.Error(code, "no \xff")
		final := code == codes.InvalidArgument || code == codes.FailedPrecondition || code == codes.OutOfRange || code == codes.NotFound
		s.call(code.String()).want(t, code, false)
		s.call(code.String()).want(t, code, final)
		s.call("").want(t, code, false)
	}
	equal(t, "orders", s.orders(), 0)
}

func TestAResponseThatCannotBeEncodedCommitsNothing(t *testing.T) {
	s := newShop(t, idem.Config{}, func(ctx context.Context, s *shop) (*structpb.Value, error) {
		must(order(ctx, s))
		check(grpc.SetHeader(ctx, metadata.Pairs("order", "1")))
		return structpb.NewStringValue("\xff"), nil
	})
	r := s.call("k")
	wantRefusal(t, r.status, codes.Internal, "INTERNAL_ERROR")
	equal(t, "headers of the withheld answer", len(r.header["order"]), 0)
	wantRefusal(t, s.call("").status, codes.Internal, "INTERNAL_ERROR")
	equal(t, "orders", s.orders(), 0)
	equal(t, "events", s.reported(), "failed failed")
}

func TestAKeylessCallCommitsEachTimeAndTakesNoStep(t *testing.T) {
	s := newShop(t, idem.Config{}, order)
	s.call("").want(t, codes.OK, false)
	s.call("").want(t, codes.OK, false)
	equal(t, "orders", s.orders(), 2)
	wantRefusal(t, newShop(t, idem.Config{}, stepThen(nil)).call("").status, codes.InvalidArgument, "KEY_REQUIRED")
}

func TestRefusalsHaveACodeAndAReason(t *testing.T) {
	s := newShop(t, idem.Config{RequireKey: true}, func(ctx context.Context, s *shop) (*structpb.Value, error) {
		wantRefusal(t, s.call("k").status, codes.Unavailable, "REQUEST_IN_FLIGHT")
		return must(order(ctx, s)), idem.NoStore(ctx)
	})
	s.call("k").want(t, codes.OK, false)
	wantRefusal(t, s.call("k").status, codes.AlreadyExists, "RESPONSE_NOT_STORED")
	wantRefusal(t, s.call("").status, codes.InvalidArgument, "KEY_REQUIRED")
	wantRefusal(t, s.call("k", "idempotency-key", "other").status, codes.InvalidArgument, "KEY_INVALID")
	wantRefusal(t, s.call("k", "authorization", "secret-").status, codes.Unauthenticated, "CALLER_UNKNOWN")
	contains(t, s.reported(), "Config.Scope failed")
	_, err := s.direct(t.Context(), "k", "/shop.Orders/Refund", basket(), nil)
	wantRefusal(t, status.Convert(err), codes.InvalidArgument, "KEY_REUSED")
	check(s.db.Close())
	wantRefusal(t, s.call("new").status, codes.Unavailable, "STORE_UNAVAILABLE")
	equal(t, "runs", s.runs.Load(), 1)
}

// direct calls the interceptor with no server.
func (s *shop) direct(ctx context.Context, key, method string, req any, handler grpc.UnaryHandler) (any, error) {
	if ctx = context.WithValue(ctx, accountKey{}, "ann"); key != "" {
		ctx = metadata.NewIncomingContext(ctx, metadata.Pairs("idempotency-key", key))
	}
	return s.once.Unary(ctx, req, &grpc.UnaryServerInfo{FullMethod: method}, handler)
}

func TestTheKeyMayBeInAField(t *testing.T) {
	s := newShop(t, idem.Config{PerRoute: true}, nil)
	handler := func(ctx context.Context, req any) (any, error) {
		as[*errdetails.RequestInfo](req).ServingData = "changed by the method"
		return order(ctx, s)
	}
	for _, key := range []string{"", "", "r1"} {
		got := must(s.direct(t.Context(), key, create, &errdetails.RequestInfo{RequestId: "r1"}, handler))
		equal(t, "order", as[*structpb.Value](got).GetNumberValue(), 1)
	}
	equal(t, "status", must(s.guard.Status(t.Context(), idem.Lookup{Scope: "ann", Key: "r1", Method: "POST", Path: create})).Code, 200)
	for key, field := range map[string]string{"r2": "r1", "": "a\nb"} {
		_, err := s.direct(t.Context(), key, create, &errdetails.RequestInfo{RequestId: field}, handler)
		wantRefusal(t, status.Convert(err), codes.InvalidArgument, "KEY_INVALID")
	}
}

func TestAStreamThatCarriesAKeyIsRefused(t *testing.T) {
	s := newShop(t, idem.Config{}, nil)
	send := func(ctx context.Context, field string) *status.Status {
		stream := must(s.conn.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true}, watch))
		_ = stream.SendMsg(&errdetails.RequestInfo{RequestId: field})
		return status.Convert(stream.RecvMsg(&errdetails.RequestInfo{}))
	}
	wantRefusal(t, send(metadata.AppendToOutgoingContext(t.Context(), "idempotency-key", "k"), ""), codes.Unimplemented, "KEY_ON_STREAM")
	wantRefusal(t, send(t.Context(), "k"), codes.Unimplemented, "KEY_ON_STREAM")
	equal(t, "a stream with no key", send(t.Context(), "").Code(), codes.OK)
}

func TestHealthChecksNeedNoKey(t *testing.T) {
	s := newShop(t, idem.Config{RequireKey: true}, nil)
	got, err := s.direct(t.Context(), "", "/grpc.health.v1.Health/Check", basket(), func(context.Context, any) (any, error) { return "serving", nil })
	if got != "serving" || err != nil {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestAnInterceptorJoinsAnotherButNoOtherGuard(t *testing.T) {
	s := newShop(t, idem.Config{}, func(ctx context.Context, s *shop) (*structpb.Value, error) {
		v, err := s.direct(ctx, "", create, basket(), func(ctx context.Context, _ any) (any, error) { return order(ctx, s) })
		return as[*structpb.Value](v), err
	})
	s.call("k").want(t, codes.OK, false)
	s.call("k").want(t, codes.OK, true)
	ctx, commit := idemtest.Context(t, s.guard)
	_, err := s.direct(ctx, "other", create, basket(), nil)
	equal(t, "code", status.Code(err), codes.Internal)
	testhttp.WantError(t, commit(), "take the gRPC server out")
}

func TestHazardsAreReportedOnceWithTheMethod(t *testing.T) {
	s := newShop(t, idem.Config{}, func(ctx context.Context, s *shop) (*structpb.Value, error) {
		if s.runs.Load() <= 2 {
			return structpb.NewNullValue(), nil
		}
		must(s.store.BoundDB().ExecContext(ctx, "INSERT INTO orders DEFAULT VALUES"))
		return nil, status.Error(codes.PermissionDenied, "no")
	})
	t.Cleanup(func() { _ = s.store.BoundDB().Close() })
	for _, key := range []string{"a", "b", "c", "d"} {
		s.call(key)
	}
	equal(t, "unprotected", strings.Count(s.reported(), "gRPC "+create+" succeeded without"), 1)
	equal(t, "undone", strings.Count(s.reported(), "gRPC "+create+" answered with a 4xx"), 1)
	equal(t, "orders", s.orders(), 0)
}

func TestIdemtestCutsAMethodAtEveryBoundary(t *testing.T) {
	s := newShop(t, idem.Config{}, nil)
	bound := s.store.BoundDB()
	defer bound.Close()
	idemtest.CheckFunc(t, func(ctx context.Context, key string) (any, error) {
		return s.direct(ctx, key, create, basket(), func(ctx context.Context, _ any) (any, error) {
			id := must(idem.Step(ctx, s.guard, "ordered", insert))
			must(idem.Call(ctx, "charged", func(_ context.Context, key string) (string, error) { return key, nil }))
			_, err := bound.ExecContext(ctx, "INSERT INTO orders DEFAULT VALUES")
			return structpb.NewNumberValue(id), err
		})
	}, s.orders)
}

func TestBadSettingsAreNamed(t *testing.T) {
	guard, _, _ := idemtest.NewGuard(t, idem.Config{})
	_, err := idemgrpc.New(guard, idemgrpc.Config{})
	testhttp.WantError(t, err, "Config.Scope is required")
	_, err = idemgrpc.New(guard, idemgrpc.Config{KeyField: "meta.id", Scope: func(context.Context) (string, error) { return "a", nil }})
	testhttp.WantError(t, err, "Config.KeyField")
}
