package idemgrpc

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"sync"

	spb "google.golang.org/genproto/googleapis/rpc/status"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/frontend"
	"github.com/onceward/onceward/internal/lifecycle"
	"github.com/onceward/onceward/internal/record"
	"github.com/onceward/onceward/internal/spool"
)

// Names in response_headers. Those of metadata are in lower case, so none is taken for these.
const (
	codeHeader = "Grpc-Status"
	typeHeader = "Grpc-Message-Type"
)

// answer is all that a method gives its client. It is the method's grpc.ServerTransportStream, so
// that nothing is sent before the commit. A client's retry policy gives up once it has seen a header.
type answer struct {
	method  string
	message any
	err     error

	mu              sync.Mutex
	header, trailer metadata.MD
}

func (a *answer) Method() string { return a.method }

func (a *answer) SendHeader(md metadata.MD) error { return a.SetHeader(md) }

func (a *answer) SetHeader(md metadata.MD) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.header = metadata.Join(a.header, md)
	return nil
}

func (a *answer) SetTrailer(md metadata.MD) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.trailer = metadata.Join(a.trailer, md)
	return nil
}

// sendMetadata fails only where it has nowhere to go: in a direct call, or after an outer interceptor's SendHeader.
func (a *answer) sendMetadata(ctx context.Context) {
	a.mu.Lock()
	header, trailer := a.header, a.trailer
	a.mu.Unlock()
	if status.Code(a.err) == codes.Unavailable {
		// Any header would keep the client's retry policy from retrying.
		trailer = metadata.Join(header, trailer)
	} else {
		_ = grpc.SetHeader(ctx, header)
	}
	_ = grpc.SetTrailer(ctx, trailer)
}

func (a *answer) status() int {
	s, _ := statusOf(a.err)
	return httpStatus(s.Code())
}

// result encodes the answer. One that the server could not encode either is a fault, and so commits nothing.
func (a *answer) result(g *frontend.Guard, body *spool.Buffer) lifecycle.Result {
	s, _ := statusOf(a.err)
	res, content := lifecycle.Result{Status: a.status(), Body: body}, a.message
	if a.err != nil {
		p := s.Proto()
		p.Message, content = strings.ToValidUTF8(p.GetMessage(), "\uFFFD"), p
	}
	m, encoded, err := marshal(content)
	switch {
	case err != nil:
		return lifecycle.Result{Fault: err}
	case int64(len(encoded)) > g.Engine.MaxResponseBytes:
		return lifecycle.Result{Fault: fmt.Errorf("%w: the response is over Config.MaxResponseBytes", idem.ErrTooLarge)}
	}
	_, res.Fault = body.Write(encoded)

	code := strconv.Itoa(int(s.Code()))
	res.Summary = func(bool) []byte { return []byte(codeHeader + ": " + code + "\r\n") }
	h := http.Header{codeHeader: {code}, typeHeader: {string(m.Descriptor().FullName())}}
	a.mu.Lock()
	defer a.mu.Unlock()
	for prefix, md := range map[string]metadata.MD{"": a.header, http.TrailerPrefix: a.trailer} {
		for name, values := range md {
			if name = strings.ToLower(name); name != "set-cookie" || g.ReplayCookies {
				h[prefix+name] = append(h[prefix+name], toText(name, values)...)
			}
		}
	}
	res.Header = record.EncodeHeader(nil, h, func(string) bool { return true })
	return res
}

func isBinary(name string) bool { return strings.HasSuffix(strings.ToLower(name), "-bin") }

// toText returns metadata's values as gRPC writes them in a header.
func toText(name string, values []string) []string {
	if !isBinary(name) {
		return values
	}
	text := make([]string, len(values))
	for i, v := range values {
		text[i] = base64.RawStdEncoding.EncodeToString([]byte(v))
	}
	return text
}

// notStoredError is ErrNotStored for an answer that was an error.
type notStoredError struct{ code codes.Code }

func (notStoredError) Error() string { return idem.ErrNotStored.Error() }
func (notStoredError) Unwrap() error { return idem.ErrNotStored }

// replay returns the answer in a finished row.
func replay(ctx context.Context, e *lifecycle.Engine, method string, row *backend.Row) (*answer, error) {
	var body spool.Buffer
	defer body.Close()
	row, err := lifecycle.Open(ctx, e, row, &body)
	if row == nil {
		return nil, err
	}
	h := http.Header{}
	if err := record.ApplyHeader(h, row.Headers); err != nil {
		return nil, lifecycle.Unreadable(err)
	}
	if err != nil {
		if code, _ := strconv.ParseUint(h.Get(codeHeader), 10, 32); code != 0 {
			err = notStoredError{codes.Code(code)}
		}
		return nil, err
	}
	encoded, err := body.Bytes()
	if err != nil {
		return nil, err
	}
	a := &answer{method: method, header: metadata.MD{}, trailer: metadata.MD{}}
	if err := errors.Join(a.decodeContent(h, encoded), a.decodeMetadata(h)); err != nil {
		return nil, lifecycle.Unreadable(err)
	}
	a.header.Set("idempotent-replayed", "true")
	return a, nil
}

func (a *answer) decodeContent(h http.Header, encoded []byte) error {
	switch h.Get(codeHeader) {
	case "":
		reason, cancelled := bytes.CutPrefix(encoded, []byte(record.Rejection))
		if !cancelled {
			return errors.New("the response has no gRPC status")
		}
		a.err = withReason(status.New(codes.FailedPrecondition, string(reason)), "request_cancelled")
		return nil
	case "0":
		m := newResponse(a.method, protoreflect.FullName(h.Get(typeHeader)))
		a.message = m
		return proto.Unmarshal(encoded, m)
	default:
		var s spb.Status
		if err := proto.Unmarshal(encoded, &s); err != nil {
			return err
		}
		if a.err = status.ErrorProto(&s); a.err == nil {
			return errors.New("the stored error has the code OK")
		}
		return nil
	}
}

// newResponse returns a message of the type that the method returns now, or else of the stored one. Failing
// both, an Empty keeps every field as an unknown one, and so is the same on the wire.
func newResponse(method string, stored protoreflect.FullName) proto.Message {
	if m := describe(method); m != nil {
		stored = m.Output().FullName()
	}
	if t, err := protoregistry.GlobalTypes.FindMessageByName(stored); err == nil {
		return t.New().Interface()
	}
	return &emptypb.Empty{}
}

func (a *answer) decodeMetadata(h http.Header) error {
	for name, values := range h {
		if name == codeHeader || name == typeHeader {
			continue
		}
		for i := 0; isBinary(name) && i < len(values); i++ {
			raw, err := base64.RawStdEncoding.DecodeString(values[i])
			if err != nil {
				return err
			}
			values[i] = string(raw)
		}
		if trailer, ok := strings.CutPrefix(name, http.TrailerPrefix); ok {
			a.trailer[trailer] = values
		} else {
			a.header[name] = values
		}
	}
	return nil
}
