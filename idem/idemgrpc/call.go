package idemgrpc

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"

	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/protoadapt"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/keyheader"
	"github.com/onceward/onceward/internal/lifecycle"
	"github.com/onceward/onceward/internal/record"
	"github.com/onceward/onceward/internal/resume"
)

// call turns a unary call into a task, before any connection is taken.
type call struct {
	*Interceptor
	method  string
	request any
	// transacted says that a keyless call has asked for a transaction.
	transacted atomic.Bool
}

func (c *call) task(ctx context.Context) (*lifecycle.Task, error) {
	t := &lifecycle.Task{Resumed: resume.From(ctx), FingerprintVersion: record.FingerprintOfGRPC}
	if t.Resumed != nil {
		t.ID, t.Fingerprint = t.Resumed.ID, t.Resumed.Fingerprint
	} else if err := c.identify(ctx, t); err != nil {
		return nil, err
	}
	if t.Keyless() {
		t.HoldBack = func() error { c.transacted.Store(true); return nil }
		return t, nil
	}

	// The method may change its request, so that is encoded now.
	request, encoded, err := marshal(c.request)
	if err != nil {
		return nil, err
	}
	t.Save = func() []byte { return c.save(ctx, encoded) }
	if t.Resumed != nil {
		return t, nil
	}
	if int64(len(encoded)) > c.guard.MaxRequestBytes {
		return nil, requestError{"request_too_large", "The request is too large."}
	}
	if t.Fingerprint, err = fingerprint(c.method, request.Descriptor(), encoded); err != nil {
		return nil, requestError{"request_unreadable", "The request cannot be compared: " + err.Error() + "."}
	}
	return t, nil
}

// identify gives a client's task its scope and key, if it has a key.
func (c *call) identify(ctx context.Context, t *lifecycle.Task) error {
	key, err := c.key(ctx)
	if err != nil || key == "" {
		return err
	}
	scope, err := c.config.Scope(ctx)
	if err == nil {
		err = keyheader.Check(scope)
	}
	if err != nil {
		return fmt.Errorf("%w: %w", idem.ErrInvalidScope, err)
	}
	t.ID, t.OutlivesCaller = backend.ID{Scope: scope, Key: c.guard.StoredKey(key, c.method)}, true
	return nil
}

func (c *call) key(ctx context.Context) (string, error) {
	field, err := c.fieldKey(c.request)
	if err != nil {
		return "", err
	}
	sent, err := metadataKey(ctx)
	switch bad := keyheader.Check(field); {
	case err != nil:
		return "", requestError{"key_invalid", err.Error()}
	case field != "" && bad != nil:
		return "", requestError{"key_invalid", "the idempotency key in " + c.config.KeyField + " " + bad.Error()}
	case field != "" && sent != "" && field != sent:
		return "", requestError{"key_invalid", "the call has two different idempotency keys, in its metadata and in " + c.config.KeyField}
	case field == "" && sent == "" && c.guard.RequireKey:
		return "", idem.ErrKeyRequired
	default:
		return cmp.Or(field, sent), nil
	}
}

func metadataKey(ctx context.Context) (string, error) {
	return keyheader.Parse(http.Header{
		"Idempotency-Key":   metadata.ValueFromIncomingContext(ctx, "idempotency-key"),
		"X-Idempotency-Key": metadata.ValueFromIncomingContext(ctx, "x-idempotency-key"),
	})
}

// fieldKey returns the value of Config.KeyField, or "" if the request has no such field.
func (i *Interceptor) fieldKey(request any) (string, error) {
	if i.config.KeyField == "" {
		return "", nil
	}
	m, err := asMessage(request)
	if err != nil {
		return "", err
	}
	switch field := m.Descriptor().Fields().ByName(protoreflect.Name(i.config.KeyField)); {
	case field == nil:
		return "", misspelt(m.Descriptor().Fields(), i.config.KeyField)
	case field.Kind() != protoreflect.StringKind || field.IsList():
		return "", lifecycle.Misuse(fmt.Sprintf("Config.KeyField names %s, which is not a string", field.FullName()))
	case !m.Has(field): // A default value would be one key for every call.
		return "", nil
	default:
		return m.Get(field).String(), nil
	}
}

// misspelt fails if name is a field's name in Go or JSON, which would leave every call without its key.
func misspelt(fields protoreflect.FieldDescriptors, name string) error {
	letters := strings.ReplaceAll(name, "_", "")
	for n := range fields.Len() {
		if f := fields.Get(n); strings.EqualFold(strings.ReplaceAll(string(f.Name()), "_", ""), letters) {
			return lifecycle.Misuse(fmt.Sprintf("Config.KeyField is %s, but the field is %s; spell it as in its .proto file", name, f.FullName()))
		}
	}
	return nil
}

// join checks that the guard which the call is already under does all that this one would.
func (c *call) join(ctx context.Context) error {
	a, err := lifecycle.On(ctx, c.guard.Engine.Keys)
	if err != nil {
		return err
	}
	var key string
	if a.Task.Resumed == nil {
		key, err = c.key(ctx)
	}
	return cmp.Or(lifecycle.Wish(ctx, func(outer *lifecycle.Engine, _ *lifecycle.Wishes) error {
		switch {
		case ctx.Value(guardedKey{}) == nil: // Guard.Wrap would take gRPC's errors, which come in a 200, for successes.
			return lifecycle.Misuse("the gRPC interceptor is inside Guard.Wrap, glue.RPC or Do; take the gRPC server out of it")
		case key != "" && a.Task.Keyless():
			return lifecycle.Misuse("an interceptor with Config.KeyField is inside one without; take this method out of the outer one")
		default:
			return c.guard.KeptBy(outer)
		}
	}), err)
}

// save returns the call as the request that grpc.Server.ServeHTTP takes, or nil if it is too large.
func (c *call) save(ctx context.Context, message []byte) []byte {
	if int64(len(message)) > c.guard.Engine.MaxStoredBytes {
		return nil
	}
	md, _ := metadata.FromIncomingContext(ctx)
	r := &http.Request{Method: http.MethodPost, Host: strings.Join(md[":authority"], ""), Header: http.Header{}}
	for name, values := range md {
		if name := http.CanonicalHeaderKey(name); c.maySave(name) {
			r.Header[name] = toText(name, values)
		}
	}
	r.Header.Set("Content-Type", "application/grpc")
	r.Header.Set("Te", "trailers")
	frame := append(binary.BigEndian.AppendUint32([]byte{0}, uint32(len(message))), message...) //nolint:gosec // MaxStoredBytes is far less.
	return append([]byte(record.GRPCPrefix), record.EncodeRequest(r, c.method, func(string) bool { return true }, frame)...)
}

// maySave allows only what is listed, because a credential can have any name. grpc-gateway adds a prefix to the usual ones.
func (c *call) maySave(name string) bool {
	return name == "Idempotency-Key" || name == "X-Idempotency-Key" ||
		slices.Contains(c.guard.SaveHeaders, name) && !strings.HasPrefix(name, "Grpc-") &&
			name != "Grpcgateway-Authorization" && name != "Grpcgateway-Cookie"
}

// asMessage takes what gRPC's own codec does.
func asMessage(v any) (protoreflect.Message, error) {
	switch m := v.(type) {
	case proto.Message:
		return m.ProtoReflect(), nil
	case protoadapt.MessageV1:
		return protoadapt.MessageV2Of(m).ProtoReflect(), nil
	default:
		return nil, lifecycle.Misuse(fmt.Sprintf("a guarded method takes and returns protobuf messages, not %T", v))
	}
}

func marshal(v any) (protoreflect.Message, []byte, error) {
	m, err := asMessage(v)
	if err != nil {
		return nil, nil, err
	}
	encoded, err := proto.Marshal(m.Interface())
	if err != nil {
		return nil, nil, errors.Join(lifecycle.Misuse(fmt.Sprintf("a %s cannot be encoded", m.Descriptor().FullName())), err)
	}
	return m, encoded, nil
}
