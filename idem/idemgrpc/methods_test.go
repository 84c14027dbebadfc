package idemgrpc_test

import (
	"context"
	"testing"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/descriptorpb"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/idemgrpc"
)

// registerStock does what generated code would, for a service with a method at each idempotency level.
func registerStock() {
	if _, err := protoregistry.GlobalFiles.FindFileByPath("stock.proto"); err == nil {
		return
	}
	service := &descriptorpb.ServiceDescriptorProto{Name: proto.String("Stock")}
	for level, name := range descriptorpb.MethodOptions_IdempotencyLevel_name {
		service.Method = append(service.Method, &descriptorpb.MethodDescriptorProto{
			Name: &name, InputType: proto.String(".google.protobuf.Struct"), OutputType: proto.String(".google.protobuf.Value"),
			Options: &descriptorpb.MethodOptions{IdempotencyLevel: descriptorpb.MethodOptions_IdempotencyLevel(level).Enum()},
		})
	}
	check(protoregistry.GlobalFiles.RegisterFile(must(protodesc.NewFile(&descriptorpb.FileDescriptorProto{
		Name: proto.String("stock.proto"), Package: proto.String("shop"), Dependency: []string{"google/protobuf/struct.proto"},
		Service: []*descriptorpb.ServiceDescriptorProto{service},
	}, protoregistry.GlobalFiles))))
}

func TestOnlyAMethodWithNoSideEffectsIsPassedThrough(t *testing.T) {
	registerStock()
	s := newShop(t, idem.Config{RequireKey: true}, nil)
	for name, want := range map[string]codes.Code{"NO_SIDE_EFFECTS": codes.OK, "IDEMPOTENT": codes.InvalidArgument, "IDEMPOTENCY_UNKNOWN": codes.InvalidArgument} {
		_, err := s.direct(t.Context(), "", "/shop.Stock/"+name, basket(), func(context.Context, any) (any, error) { return basket(), nil })
		equal(t, name, status.Code(err), want)
	}
}

func TestAKeyFieldInItsGoOrJSONSpellingIsAnError(t *testing.T) {
	s := newShop(t, idem.Config{}, nil)
	for _, name := range []string{"requestId", "RequestId", "RequestID"} {
		s.once = must(idemgrpc.New(s.guard, idemgrpc.Config{KeyField: name, Scope: func(context.Context) (string, error) { return "ann", nil }}))
		_, err := s.direct(t.Context(), "", create, &errdetails.RequestInfo{RequestId: "r1"}, func(ctx context.Context, _ any) (any, error) { return order(ctx, s) })
		equal(t, name, status.Code(err), codes.Internal)
	}
	equal(t, "orders", s.orders(), 0)
}
