package idem

import (
	"context"
	"fmt"
	"time"

	"github.com/onceward/onceward/internal/keyheader"
	"github.com/onceward/onceward/internal/lifecycle"
	"github.com/onceward/onceward/internal/resume"
	"github.com/onceward/onceward/internal/setting"
)

// Stage adds a job to the running Step's transaction, or else to [Guard.Tx]. If
// that commits, the janitor hands the job over at least once, with the id
// returned here. With Config.Keyring the payload is encrypted, so the janitor needs that too.
func Stage(ctx context.Context, kind string, payload []byte) (id string, err error) {
	err = lifecycle.Wish(ctx, func(e *lifecycle.Engine, _ *lifecycle.Wishes) error {
		if err := keyheader.Check(kind); err != nil {
			return lifecycle.Misuse("a job's kind " + err.Error())
		}
		if int64(len(payload)) > e.MaxStoredBytes {
			return fmt.Errorf("%w: a job's payload has %d bytes, over Config.MaxStoredBytes", ErrTooLarge, len(payload))
		}
		return nil
	})
	if err != nil {
		return "", err
	}
	return lifecycle.Stage(ctx, lifecycle.From(ctx), kind, payload)
}

// SetTTL replaces Config.TTL for this request's response.
func SetTTL(ctx context.Context, ttl time.Duration) error {
	return lifecycle.Wish(ctx, func(_ *lifecycle.Engine, w *lifecycle.Wishes) error {
		if ttl < time.Millisecond || ttl > setting.MaxLifetime {
			return lifecycle.Misuse("SetTTL takes a millisecond to 100 years, not " + ttl.String())
		}
		w.TTL = ttl
		return nil
	})
}

// NoStore keeps this request's response out of the database. If the handler did
// not use [Guard.Tx], a retry runs it again with finished steps skipped. If it
// did, a retry is told only the status, and a Location that has no query.
func NoStore(ctx context.Context) error {
	return lifecycle.Wish(ctx, func(_ *lifecycle.Engine, w *lifecycle.Wishes) error {
		w.NoStore = true
		return nil
	})
}

// Abort rolls back [Guard.Tx] and frees the key, whatever the response's status.
// It is for protocols that report a failure with a 200, such as gRPC and GraphQL.
// In [Do], the function's value is returned but not kept.
func Abort(ctx context.Context) error {
	return lifecycle.Wish(ctx, func(_ *lifecycle.Engine, w *lifecycle.Wishes) error {
		w.Abort = true
		return nil
	})
}

// Reject is [Abort] for a definite refusal: the request is judged as if its
// response had the given 4xx or 5xx status. So [Guard.Tx] rolls back, and if
// Config.FinalStatus agrees, the response finishes the key and is replayed.
// In [Do], later calls then get the function's value, or [ErrRejected] for its error.
func Reject(ctx context.Context, status int) error {
	return lifecycle.Wish(ctx, func(_ *lifecycle.Engine, w *lifecycle.Wishes) error {
		if status < 400 || status > 599 {
			return lifecycle.Misuse(fmt.Sprintf("Reject takes a status from 400 to 599, not %d", status))
		}
		w.Reject, w.Status = true, status
		return nil
	})
}

// Resumed reports whether the janitor's completer sent this request, and for
// which caller. Such a request has no credentials, so authentication should
// trust this scope instead; nothing that a client sends can set it.
func Resumed(ctx context.Context) (scope string, ok bool) {
	if inner := lifecycle.Unwrap(ctx); inner != nil && resume.From(ctx) == nil {
		ctx = inner
	}
	if c := resume.From(ctx); c != nil {
		return c.ID.Scope, true
	}
	return "", false
}
