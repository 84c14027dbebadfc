// Package callkey carries the key of a running Call to the HTTP client that its function uses.
package callkey

import (
	"context"
	"sync/atomic"
)

// Call is one run of a Call's function.
type Call struct {
	Key string
	// Taken says that a request with the key is in flight, or has succeeded.
	Taken atomic.Bool
	first atomic.Pointer[string]
}

type contextKey struct{}

// With returns the context for a Call's function.
func With(ctx context.Context, key string) context.Context {
	return context.WithValue(ctx, contextKey{}, &Call{Key: key})
}

// From returns the context's Call, or nil.
func From(ctx context.Context) *Call {
	c, _ := ctx.Value(contextKey{}).(*Call)
	return c
}

// Missing is told of a request that has no Call in its context, and is about to get a random key. An error forbids that.
// Package lifecycle replaces it when it is linked in, so that a program which is only a client need not link that.
var Missing = func(context.Context) error { return nil }

// Claim reports whether the request with this digest may carry the key: the first may, and its repeats.
func (c *Call) Claim(digest string) bool {
	return c.first.CompareAndSwap(nil, &digest) || *c.first.Load() == digest
}
