package idemgrpc_test

import (
	"context"
	"errors"
	"net/http"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/onceward/onceward/idem"
)

const retryPolicy = `{"methodConfig": [{"name": [{"service": "shop.Orders"}], "retryPolicy": {
	"maxAttempts": 2, "initialBackoff": "0.001s", "maxBackoff": "0.001s", "backoffMultiplier": 1, "retryableStatusCodes": ["UNAVAILABLE"]}}]}`

func failCall(ctx context.Context, failure error) error {
	_, err := idem.Call(ctx, "charged", func(context.Context, string) (bool, error) { return true, failure })
	return err
}

func TestARetryPolicyCuresUnavailableAndAFailedCall(t *testing.T) {
	for name, c := range map[string]struct {
		failure error
		inCall  bool
	}{
		"Unavailable":            {errDown, false},
		"a Call's plain error":   {errors.New("connection reset"), true},
		"a Call's deadline":      {context.DeadlineExceeded, true},
		"a Call's cancellation":  {context.Canceled, true},
		"a Call's server status": {status.Error(codes.Internal, "the provider broke"), true},
	} {
		t.Run(name, func(t *testing.T) {
			s := newShop(t, idem.Config{}, func(ctx context.Context, s *shop) (*structpb.Value, error) {
				check(grpc.SetHeader(ctx, metadata.Pairs("shop", "open")))
				var err error
				if s.runs.Load() == 1 {
					err = c.failure
				}
				if c.inCall {
					err = failCall(ctx, err)
				}
				if err != nil {
					return nil, err
				}
				return order(ctx, s)
			})
			check(s.conn.Close())
			s.conn = must(grpc.Dial(s.conn.Target(), grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithDefaultServiceConfig(retryPolicy)))
			equal(t, "headers of the success", len(s.call("k").want(t, codes.OK, false).header["shop"]), 1)
			equal(t, "orders", s.orders(), 1)
		})
	}
}

func TestTheHeadersOfUnavailableArriveAsTrailers(t *testing.T) {
	s := newShop(t, idem.Config{}, func(ctx context.Context, _ *shop) (*structpb.Value, error) {
		check(grpc.SetHeader(ctx, metadata.Pairs("shop", "closed")))
		return nil, errDown
	})
	equal(t, "trailers", len(s.call("k").want(t, codes.Unavailable, false).trailer["shop"]), 1)
}

func TestAFailedCallsErrorKeepsItsCauseAndARefusalItsCode(t *testing.T) {
	s := newShop(t, idem.Config{}, nil)
	errReset := errors.New("connection reset")
	_, err := s.direct(t.Context(), "plain", create, basket(), func(ctx context.Context, _ any) (any, error) {
		return nil, failCall(ctx, errReset)
	})
	wantRefusal(t, status.Convert(err), codes.Unavailable, "STEP_FAILED")
	equal(t, "an outer interceptor finds the cause", errors.Is(err, errReset), true)

	_, err = s.direct(t.Context(), "refused", create, basket(), func(ctx context.Context, _ any) (any, error) {
		return nil, failCall(ctx, status.Error(codes.PermissionDenied, "no"))
	})
	equal(t, "a refusal's code", status.Code(err), codes.PermissionDenied)

	_, err = s.direct(t.Context(), "rejected", create, basket(), func(ctx context.Context, _ any) (any, error) {
		failure := failCall(ctx, errReset)
		check(idem.Reject(ctx, http.StatusUnprocessableEntity))
		return nil, failure
	})
	equal(t, "a rejection's code", status.Code(err), codes.Unknown)
}
