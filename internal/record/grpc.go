package record

import "context"

// FingerprintOfGRPC is the fingerprint_version of the gRPC interceptor's rows.
const FingerprintOfGRPC = 3

// GRPCPrefix comes before a request that the gRPC interceptor saved. A release that has no
// interceptor cannot read past it, and so never gives the call to a handler that was not meant for it.
const GRPCPrefix = "grpc\r\n"

type grpcKey struct{}

// IsGRPC reports whether ctx is that of a request which [DecodeRequest] found after GRPCPrefix.
func IsGRPC(ctx context.Context) bool { return ctx.Value(grpcKey{}) != nil }
