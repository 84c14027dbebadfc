package manual_test

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"testing"

	"github.com/jackc/pgx/v5"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/idemgrpc"
	"github.com/onceward/onceward/idem/idemtest"
	"github.com/onceward/onceward/janitor"
)

// These are the blocks of docs/grpc.md.

func _(guard *idem.Guard[pgx.Tx], accountOf func(context.Context) (string, error),
	recoverPanics, authenticate grpc.UnaryServerInterceptor, authenticateStream grpc.StreamServerInterceptor,
) (*grpc.Server, error) {
	once, err := idemgrpc.New(guard, idemgrpc.Config{Scope: accountOf})
	if err != nil {
		return nil, err
	}
	server := grpc.NewServer(
		grpc.ChainUnaryInterceptor(recoverPanics, authenticate, once.Unary),
		grpc.ChainStreamInterceptor(authenticateStream, once.Stream),
	)
	return server, nil
}

func _(target string, creds grpc.DialOption) (*grpc.ClientConn, error) {
	conn, err := grpc.NewClient(target, creds, grpc.WithDefaultServiceConfig(`{"methodConfig": [{
		"name": [{"service": "shop.Orders"}],
		"retryPolicy": {"maxAttempts": 5, "initialBackoff": "0.5s", "maxBackoff": "8s",
			"backoffMultiplier": 3, "retryableStatusCodes": ["UNAVAILABLE"]}}]}`))
	return conn, err
}

func _(store janitor.Store, server *grpc.Server, httpHandler http.Handler) (*janitor.Janitor, error) {
	j, err := janitor.New(store, janitor.Config{Handler: idemgrpc.Handler(server, httpHandler)})
	return j, err
}

func _(t *testing.T, once *idemgrpc.Interceptor, request any, create grpc.UnaryHandler,
	withAccount func(context.Context, string) context.Context, countOrders func() int64,
) {
	idemtest.CheckFunc(t, func(ctx context.Context, key string) (any, error) {
		ctx = metadata.NewIncomingContext(withAccount(ctx, "ann"), metadata.Pairs("idempotency-key", key))
		return once.Unary(ctx, request, &grpc.UnaryServerInfo{FullMethod: "/shop.Orders/Create"}, create)
	}, countOrders)
}

// These are the later blocks of docs/clients.md.

func _(ctx context.Context, client *http.Client, paymentsURL string, charge []byte) (int, error) {
	status, err := idem.Call(ctx, "charged", func(ctx context.Context, _ string) (int, error) {
		req, err := http.NewRequestWithContext(ctx, http.MethodPost, paymentsURL, bytes.NewReader(charge))
		if err != nil {
			return 0, err
		}
		res, err := client.Do(req)
		if err != nil {
			return 0, err
		}
		defer res.Body.Close()
		if res.StatusCode != http.StatusCreated && res.StatusCode != http.StatusPaymentRequired {
			return 0, errors.New(res.Status) // Neither charged nor declined, so the outcome is unknown.
		}
		return res.StatusCode, nil
	})
	return status, err
}

func _(r *http.Request, guard *idem.Guard[pgx.Tx], scope string) (idem.KeyStatus, error) {
	status, err := guard.Status(r.Context(), idem.Lookup{Scope: scope, Key: r.PathValue("key")})
	return status, err
}
