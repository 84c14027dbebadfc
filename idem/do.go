package idem

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/internal/keyheader"
	"github.com/onceward/onceward/internal/lifecycle"
	"github.com/onceward/onceward/internal/record"
	"github.com/onceward/onceward/internal/spool"
)

var errFunction = errors.New("idem: the function returned an error")

// Do runs fn at most once to success for a scope and key, and returns its result
// to every later call with an equal input. [Guard.Tx], [Step] and [Call] work
// with fn's context. Input and result go through encoding/json, so only what
// that encodes is compared and kept. The input's bytes must match: across a deploy,
// keep its fields in order and mark a new one omitzero, or pass the raw message.
//
// An error from fn rolls back, frees the key, and is returned as it is. So does
// the end of ctx, except that Config.AtMostOnce keeps a success. After [Reject],
// the error's text is stored instead, and later calls get [ErrRejected]. The
// completer cannot resume a Do; call it again.
func Do[Tx, In, Out any](ctx context.Context, g *Guard[Tx], scope, key string, in In,
	fn func(ctx context.Context, in In) (Out, error),
) (out Out, err error) {
	out, _, err = DoOrReplay(ctx, g, scope, key, in, fn)
	return out, err
}

// DoOrReplay is [Do], and also reports whether the answer is that of another call: its
// value, [ErrRejected] or [ErrNotStored]. That can be so even though fn ran, if it lost
// the key to the other call and was rolled back.
func DoOrReplay[Tx, In, Out any](ctx context.Context, g *Guard[Tx], scope, key string, in In,
	fn func(ctx context.Context, in In) (Out, error),
) (out Out, replayed bool, err error) {
	if err := keyheader.Check(scope); err != nil {
		return out, false, fmt.Errorf("%w: the scope %w", ErrInvalidScope, err)
	}
	if err := keyheader.Check(key); err != nil {
		return out, false, fmt.Errorf("%w: the key %w", ErrInvalidKey, err)
	}
	input, err := json.Marshal(in)
	if err != nil {
		return out, false, fmt.Errorf("%w: the input must suit encoding/json: %w", ErrMisuse, err)
	}
	c, began, sum := &g.core, time.Now(), sha256.Sum256(input)
	t := &lifecycle.Task{ID: backend.ID{Scope: scope, Key: key}, Fingerprint: sum[:], FingerprintVersion: record.FingerprintOfInput, Function: true}
	t.OtherFingerprint = fingerprintByOtherGo(input)

	var body spool.Buffer
	defer body.Close()
	var fnErr error
	row, err := c.engine.Run(ctx, t, func(ctx context.Context) lifecycle.Result {
		if out, fnErr = fn(ctx, in); fnErr != nil {
			// With Reject this is stored. It is not JSON, so that no reader takes it for a value.
			_, fault := io.WriteString(&body, record.Rejection+record.ErrorText(fnErr.Error()))
			return lifecycle.Result{Err: fnErr, Body: &body, Fault: fault}
		}
		res := lifecycle.Result{Status: http.StatusOK, Body: &body}
		var encoded []byte
		switch encoded, out, res.Fault = lifecycle.Encode(ctx, c.engine, out, c.MaxResponseBytes); {
		case errors.Is(res.Fault, ErrTooLarge):
			res.Fault = fmt.Errorf("%w, see Config.MaxResponseBytes", res.Fault)
		case res.Fault == nil:
			_, res.Fault = body.Write(encoded)
		}
		return res
	})
	if row != nil {
		fnErr = nil
		out, err = replayValue[Out](ctx, c, row)
	}
	if err == nil && fnErr != nil || row != nil && errors.Is(err, ErrRejected) {
		// The application's own error may hold anything, so it stays out of logs.
		event := observe.Event{Kind: observe.Executed, Scope: scope, Key: key, Duration: time.Since(began), Err: errFunction}
		if row != nil {
			event.Kind, fnErr = observe.Replayed, err
		}
		c.engine.Events.Emit(ctx, event)
		return *new(Out), row != nil, fnErr
	}
	c.report(ctx, t, began, 0, row != nil, err)
	if err != nil {
		return *new(Out), row != nil && errors.Is(err, ErrNotStored), err
	}
	return out, row != nil, nil
}

// fingerprintByOtherGo returns the fingerprint that the input may have under another version of Go, or nil.
// For a byte that is not UTF-8, encoding/json writes U+FFFD: as an escape before Go 1.27, and since then as itself.
// The output does not tell that from a real U+FFFD, so an input that has both may still be refused as another.
func fingerprintByOtherGo(input []byte) []byte {
	from, to := []byte(`\ufffd`), []byte("\ufffd")
	if bytes.Contains(input, to) && !bytes.Contains(input, from) {
		from, to = to, from
	}
	if !bytes.Contains(input, from) {
		return nil
	}
	sum := sha256.Sum256(bytes.ReplaceAll(input, from, to))
	return sum[:]
}

func replayValue[T any](ctx context.Context, c *core, row *backend.Row) (value T, err error) {
	var body spool.Buffer
	defer body.Close()
	var saved []byte
	if _, err = lifecycle.Open(ctx, c.engine, row, &body); err == nil {
		saved, err = body.Bytes()
	}
	switch {
	case row.Status >= http.StatusBadRequest && (err == nil || errors.Is(err, ErrNotStored)):
		return value, fmt.Errorf("%w with %d: %s", ErrRejected, row.Status, strings.TrimPrefix(string(saved), record.Rejection))
	case err != nil:
		return value, err
	default:
		return lifecycle.Decode[T](ctx, c.engine, saved)
	}
}
