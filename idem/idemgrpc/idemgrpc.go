// Package idemgrpc guards the unary methods of a grpc-go server, as Guard.Wrap does an HTTP handler.
// Guard.Tx, bound handles, Step, Call and the rest of package idem work with a method's context.
//
// Install [Interceptor.Unary] and [Interceptor.Stream] last in their chains, and give the janitor a [Handler].
package idemgrpc

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/descriptorpb"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/internal/frontend"
	"github.com/onceward/onceward/internal/lifecycle"
	"github.com/onceward/onceward/internal/resume"
	"github.com/onceward/onceward/internal/spool"
)

// Config holds what an interceptor needs besides its guard's settings. Those all apply,
// except the ones that are about HTTP: Scope, Key, Fingerprint, Render, InFlightStatus and BodyTimeout.
type Config struct {
	// Scope names the caller, from what authentication left in the context. It is required, and must
	// give 1 to 255 bytes of text. A call from the completer has its scope; see [idem.Resumed].
	Scope func(context.Context) (string, error)
	// KeyField names a string field that holds the key in the requests that have it, such as
	// "request_id". The default is none. The metadata idempotency-key is read in either case.
	KeyField string
	// Methods chooses the methods to guard, by names such as "/shop.Orders/Create". The default is all
	// but gRPC's health checks and reflection, and those whose idempotency_level is NO_SIDE_EFFECTS.
	Methods func(fullMethod string) bool
}

// Interceptor runs each keyed call once. It is safe for concurrent use.
type Interceptor struct {
	config Config
	guard  frontend.Guard
}

// New returns an interceptor on a guard, which may serve HTTP too.
func New[Tx any](guard *idem.Guard[Tx], config Config) (*Interceptor, error) {
	switch {
	case guard == nil:
		return nil, errors.New("idemgrpc: the guard is nil")
	case config.Scope == nil:
		return nil, errors.New("idemgrpc: Config.Scope is required; return a constant if there is only one caller")
	case config.KeyField != "" && !protoreflect.Name(config.KeyField).IsValid():
		return nil, fmt.Errorf("idemgrpc: Config.KeyField is %q, and must be a field's name as in its .proto file", config.KeyField)
	case config.Methods == nil:
		config.Methods = hasEffects
	}
	return &Interceptor{config, frontend.Of(guard)}, nil
}

func hasEffects(fullMethod string) bool {
	if m := describe(fullMethod); m != nil {
		if options, ok := m.Options().(*descriptorpb.MethodOptions); ok && options.GetIdempotencyLevel() == descriptorpb.MethodOptions_NO_SIDE_EFFECTS {
			return false
		}
	}
	return !strings.HasPrefix(fullMethod, "/grpc.health.") && !strings.HasPrefix(fullMethod, "/grpc.reflection.")
}

// describe returns nil for a method that no generated code has registered.
func describe(fullMethod string) protoreflect.MethodDescriptor {
	name := strings.Replace(strings.TrimPrefix(fullMethod, "/"), "/", ".", 1)
	d, _ := protoregistry.GlobalFiles.FindDescriptorByName(protoreflect.FullName(name))
	m, _ := d.(protoreflect.MethodDescriptor)
	return m
}

// guardedKey is in the context of a method that an interceptor runs.
type guardedKey struct{}

// Unary is a [grpc.UnaryServerInterceptor]. The answer is held back until its transaction has committed,
// and a retry with the same key gets it again, with the header idempotent-replayed.
//
// Any error rolls back. InvalidArgument, FailedPrecondition, OutOfRange, NotFound and, if
// Config.FinalStatus accepts a 409, AlreadyExists and Aborted finish the key. No other code does.
func (i *Interceptor) Unary(ctx context.Context, req any, info *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (response any, err error) {
	if resume.From(ctx) != nil {
		// The janitor survives a handler's panic, but gRPC runs a method in a goroutine of its own.
		defer func() {
			if recover() != nil {
				response, err = nil, status.Error(codes.Internal, "the method panicked")
			}
		}()
	}
	if !i.config.Methods(info.FullMethod) {
		return handler(ctx, req)
	}
	began, in := time.Now(), &call{Interceptor: i, method: info.FullMethod, request: req}
	if lifecycle.From(ctx) != nil {
		if err := in.join(ctx); err != nil {
			return nil, i.refuseEarly(ctx, began, err)
		}
		return handler(ctx, req)
	}
	t, err := in.task(ctx)
	if err != nil {
		if errors.Is(err, idem.ErrInvalidScope) {
			md, _ := metadata.FromIncomingContext(ctx)
			i.guard.WarnOfScope(ctx, &http.Request{Header: http.Header(md), URL: &url.URL{}}, err)
		}
		return nil, i.refuseEarly(ctx, began, err)
	}

	out := &answer{method: info.FullMethod}
	var body spool.Buffer
	defer body.Close()
	var attempt *lifecycle.Attempt
	row, err := i.guard.Engine.Run(ctx, t, func(ctx context.Context) lifecycle.Result {
		attempt, ctx = lifecycle.From(ctx), context.WithValue(ctx, guardedKey{}, true)
		if !t.Keyless() {
			ctx = grpc.NewContextWithServerTransportStream(ctx, out)
		}
		out.message, out.err = handler(ctx, req)
		judge(ctx, out.err)
		out.err = retryable(ctx, out.err)
		if t.Keyless() && (out.err != nil || !in.transacted.Load()) {
			return lifecycle.Result{Status: out.status()} // Nothing commits or is stored, so nothing need be encoded.
		}
		return out.result(&i.guard, &body)
	})
	switch {
	case row != nil:
		out, err = replay(ctx, i.guard.Engine, info.FullMethod, row)
	case err == nil:
		i.guard.WarnOfRoute((&http.Request{Method: "gRPC", Pattern: info.FullMethod, URL: &url.URL{Path: info.FullMethod}}).WithContext(ctx), attempt)
	}

	if err != nil {
		code := i.guard.Refusal(err).Status
		if !t.Keyless() || code >= http.StatusInternalServerError {
			i.guard.Report(ctx, t, began, code, false, err)
		}
		return nil, i.refuse(ctx, err)
	}
	if !t.Keyless() {
		i.guard.Report(ctx, t, began, out.status(), row != nil, nil)
		out.sendMetadata(ctx)
	}
	return out.message, out.err
}

// refuseEarly refuses a call that has not reached the store.
func (i *Interceptor) refuseEarly(ctx context.Context, began time.Time, err error) error {
	if code := i.guard.Refusal(err).Status; code >= http.StatusInternalServerError {
		i.guard.Report(ctx, &lifecycle.Task{}, began, code, false, err)
	}
	return i.refuse(ctx, err)
}

// Stream is a [grpc.StreamServerInterceptor] that refuses a stream which carries a key, with Unimplemented.
// Streams are not guarded, and without this a client would believe that its key protects it.
func (i *Interceptor) Stream(server any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handler grpc.StreamHandler) error {
	if !i.config.Methods(info.FullMethod) {
		return handler(server, stream)
	}
	if key, err := metadataKey(stream.Context()); key != "" || err != nil {
		return errKeyedStream()
	}
	if i.config.KeyField != "" {
		stream = keylessStream{stream, i}
	}
	return handler(server, stream)
}

// keylessStream withholds a message that has a key in its field.
type keylessStream struct {
	grpc.ServerStream
	interceptor *Interceptor
}

func (s keylessStream) RecvMsg(m any) error {
	if err := s.ServerStream.RecvMsg(m); err != nil {
		return err
	}
	if key, _ := s.interceptor.fieldKey(m); key != "" {
		return errKeyedStream()
	}
	return nil
}

func errKeyedStream() error {
	return withReason(status.New(codes.Unimplemented, "A stream cannot have an idempotency key. Only unary calls are run once."), "key_on_stream")
}
