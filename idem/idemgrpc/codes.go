package idemgrpc

import (
	"context"
	"errors"
	"net/http"
	"strconv"
	"strings"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/internal/lifecycle"
	"github.com/onceward/onceward/internal/rpccode"
)

func httpStatus(code codes.Code) int { return rpccode.Status(strconv.Itoa(int(code))) }

// statusOf returns what the server sends for a method's error, and whether the error itself says so.
func statusOf(err error) (s *status.Status, explicit bool) {
	if s, explicit = status.FromError(err); !explicit {
		s = status.FromContextError(err)
	}
	if err != nil && s.Code() == codes.OK { // No error may commit.
		return status.New(codes.Unknown, err.Error()), false
	}
	return s, explicit
}

// judge tells the guard what a method's error means. It is not idem.Reject, by
// which only the application can say that a refusal is definite.
func judge(ctx context.Context, err error) {
	if err == nil {
		return
	}
	s, explicit := statusOf(err)
	judged, a := httpStatus(s.Code()), lifecycle.From(ctx)
	mayStore := rpccode.MayStore(judged)
	if hasSteps, callFailed := a.Progress(); !explicit && s.Code() == codes.Unknown && hasSteps && !callFailed && a.Task.Resumed == nil {
		// An outer interceptor may turn the error into a refusal, so the completer must not carry the call out.
		judged = http.StatusConflict
	}
	_ = lifecycle.Wish(ctx, func(_ *lifecycle.Engine, w *lifecycle.Wishes) error { // It fails only outside a guard.
		if w.Abort = w.Abort || !mayStore; mayStore || !w.Reject {
			w.Status = judged
		}
		return nil
	})
}

// retryable returns a method's error as Unavailable if it follows a failed Call, whose outcome only a retry can find.
// It leaves alone what the application means as a refusal, by its code or by idem.Reject.
func retryable(ctx context.Context, err error) error {
	if err == nil {
		return nil
	}
	_, callFailed := lifecycle.From(ctx).Progress()
	s, explicit := statusOf(err)
	refusal := explicit && httpStatus(s.Code()) < http.StatusInternalServerError
	_ = lifecycle.Wish(ctx, func(_ *lifecycle.Engine, w *lifecycle.Wishes) error { // It fails only outside a guard.
		refusal = refusal || w.Reject
		return nil
	})
	if !callFailed || refusal || s.Code() == codes.Unavailable {
		return err
	}
	unavailable := s.Proto()
	unavailable.Code = int32(codes.Unavailable)
	return failedCallError{err, status.Convert(withReason(status.FromProto(unavailable), "step_failed"))}
}

// failedCallError has a status for the client, and still is the method's own error for outer interceptors.
type failedCallError struct {
	error
	status *status.Status
}

func (e failedCallError) Unwrap() error              { return e.error }
func (e failedCallError) GRPCStatus() *status.Status { return e.status }

// requestError is a fault in a call. Its text is fit for the client.
type requestError struct{ reason, text string }

func (e requestError) Error() string { return e.text }

// refuse returns the status for one of the guard's errors. Unavailable, the one code
// that every retry policy lists, is for all that a retry with the same key may cure.
func (i *Interceptor) refuse(ctx context.Context, err error) error {
	if bad, ok := errors.AsType[requestError](err); ok {
		return withReason(status.New(codes.InvalidArgument, bad.text), bad.reason)
	}
	if ctx.Err() != nil && errors.Is(err, context.Cause(ctx)) {
		return status.FromContextError(ctx.Err()).Err()
	}
	r, code := i.guard.Refusal(err), codes.Internal
	switch {
	case r.Retry, r.Code == "transaction_lost":
		code = codes.Unavailable
	case errors.Is(err, idem.ErrNotStored):
		code = codes.AlreadyExists
		if earlier, ok := errors.AsType[notStoredError](err); ok {
			code, r.Detail = earlier.code, "The request was refused earlier, and that response was not stored."
		}
	case r.Status == http.StatusUnauthorized:
		code = codes.Unauthenticated
	case r.Status < http.StatusInternalServerError:
		code = codes.InvalidArgument
	}
	return withReason(status.New(code, r.Detail), r.Code)
}

// withReason adds the problem's code, by which a client tells the guard's refusals from the application's.
func withReason(s *status.Status, code string) error {
	if detailed, err := s.WithDetails(&errdetails.ErrorInfo{Domain: "onceward", Reason: strings.ToUpper(code)}); err == nil {
		s = detailed
	}
	return s.Err()
}
