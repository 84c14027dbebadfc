package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"reflect"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/record"
	"github.com/onceward/onceward/internal/result"
	"github.com/onceward/onceward/internal/spool"
)

// Result is what a handler produced.
type Result struct {
	Status int
	Header []byte
	Body   *spool.Buffer
	// Summary returns the header to keep when the rest is not, as for a secret response. It may be nil.
	Summary func(secret bool) []byte
	// Err is the error of Do's function.
	Err error
	// Fault is why the result cannot be used.
	Fault error
}

// store puts the result in the row or the blob store, or else as much of it as may be kept.
func (r Result) store(ctx context.Context, e *Engine, row *backend.Row, secret bool) (err error) {
	switch whole := !secret && int64(len(r.Header)) <= e.MaxStoredBytes; {
	case whole && r.Body.Len() <= e.MaxStoredBytes:
		row.Headers = r.Header
		row.Body, err = r.Body.Bytes()
		row.Body, row.Encoding = record.EncodeBody(row.Body)
	case whole && e.Blobs != nil:
		row.Headers = r.Header
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), e.Timeout)
		defer cancel()
		if err = record.PutBlob(ctx, e.Blobs, e.Keyring, row, r.Body.Reader()); err != nil {
			err = fmt.Errorf("%w: upload the response: %w", ErrUnavailable, err)
		}
	default:
		if row.Encoding = record.Omitted; r.Summary != nil {
			row.Headers = r.Summary(secret)
		}
	}
	return err
}

// Open returns a finished row in clear, and writes its body to the buffer.
// With ErrNotStored, the row still has its status and summary.
func Open(ctx context.Context, e *Engine, row *backend.Row, body *spool.Buffer) (*backend.Row, error) {
	e.Local.NoteFinished(row.ID)
	row, err := record.Open(e.Keyring, row)
	switch {
	case err != nil:
	case row.Status < 200 || row.Status > 999:
		err = fmt.Errorf("%d is no final status", row.Status)
	case row.Encoding == record.Omitted:
		return row, ErrNotStored
	case row.Encoding != record.InBlob:
		err = record.DecodeBody(body, row.Body, row.Encoding, e.MaxResponseBytes)
	case e.Blobs == nil:
		err = errors.New("the response is in a blob store, and Config.Blobs is not set")
	default:
		ctx, cancel := context.WithTimeout(ctx, e.Timeout)
		defer cancel()
		if err := record.GetBlob(ctx, e.Blobs, e.Keyring, row, body); err != nil {
			return nil, fmt.Errorf("%w: download the response: %w", ErrUnavailable, err)
		}
	}
	if err != nil {
		return nil, Unreadable(err)
	}
	return row, nil
}

// Encode returns the JSON of a result of a Step, a Call or Do, and the value that a later attempt would get.
func Encode[T any](ctx context.Context, e *Engine, value T, limit int64) (encoded []byte, decoded T, err error) {
	encoded, decoded, lost, err := result.Encode(value, limit)
	switch {
	case errors.Is(err, result.ErrTooLarge):
		err = fmt.Errorf("%w: %w", ErrTooLarge, err)
	case err != nil:
		err = fmt.Errorf("%w: a result of type %T must survive encoding/json: %w", ErrMisuse, value, err)
	case lost:
		e.Warn(ctx, "result", fmt.Sprintf("a result of type %T loses data in encoding/json; export its fields, or give it JSON methods", value))
	}
	return encoded, decoded, err
}

// Decode reads a result that Encode made, perhaps of an earlier version of its type.
func Decode[T any](ctx context.Context, e *Engine, saved []byte) (T, error) {
	value, lost, err := result.Decode[T](saved)
	if err != nil {
		return value, Unreadable(fmt.Errorf("the saved result does not fit %v: %w", reflect.TypeFor[T](), err))
	}
	if lost {
		e.Warn(ctx, "result", fmt.Sprintf("a saved result has a value that the type %v has no field for", reflect.TypeFor[T]()))
	}
	return value, nil
}
