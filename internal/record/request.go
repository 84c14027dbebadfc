package record

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
)

// EncodeRequest returns a line of method, target and host, the headers that
// keep allows, a blank line and the body.
func EncodeRequest(r *http.Request, target string, keep func(name string) bool, body []byte) []byte {
	b := fmt.Appendf(nil, "%s %s %s\r\n", r.Method, strings.ReplaceAll(target, " ", "%20"), lineBreaks.Replace(r.Host))
	b = append(b, EncodeHeader(nil, r.Header, keep)...)
	return append(append(b, "\r\n"...), body...)
}

// DecodeRequest rebuilds a request as a server would have received it.
func DecodeRequest(ctx context.Context, saved []byte) (*http.Request, error) {
	saved, isGRPC := bytes.CutPrefix(saved, []byte(GRPCPrefix))
	if isGRPC {
		ctx = context.WithValue(ctx, grpcKey{}, true)
	}
	end := bytes.Index(saved, []byte("\r\n\r\n"))
	if end < 0 {
		return nil, errors.New("malformed saved request")
	}
	line, block, _ := bytes.Cut(saved[:end+2], []byte("\r\n"))
	first := strings.SplitN(string(line), " ", 3)
	if len(first) != 3 {
		return nil, errors.New("malformed first line in the saved request")
	}
	target, err := url.ParseRequestURI(first[1])
	if err != nil {
		return nil, errors.New("malformed target in the saved request") // err would quote the query.
	}
	body := saved[end+4:]
	r := &http.Request{
		Method: first[0], RequestURI: first[1], URL: target, Host: first[2],
		Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
		Header: http.Header{}, Body: io.NopCloser(bytes.NewReader(body)), ContentLength: int64(len(body)),
	}
	if err := ApplyHeader(r.Header, block); err != nil {
		return nil, err
	}
	if needsHTTP2(r.Header.Get("Content-Type")) {
		r.Proto, r.ProtoMajor, r.ProtoMinor = "HTTP/2.0", 2, 0
	}
	return r.WithContext(ctx), nil
}

// needsHTTP2 makes up for the version, which is not saved. Servers refuse gRPC, and Connect's two-way streams, over HTTP/1.
func needsHTTP2(contentType string) bool {
	if i := strings.IndexAny(contentType, "+;"); i >= 0 {
		contentType = contentType[:i]
	}
	return strings.EqualFold(contentType, "application/grpc") || strings.EqualFold(contentType, "application/connect")
}
