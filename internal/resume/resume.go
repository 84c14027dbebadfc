// Package resume carries the completer's claim to the guard. It travels in the
// context, under a key that only this module can name, so no client can send one.
package resume

import (
	"context"
	"time"

	"github.com/onceward/onceward/idem/backend"
)

// Claim lets one request resume one version of one row.
type Claim struct {
	ID      backend.ID
	Version int64
	// Fingerprint is the row's. The saved request lacks credentials, so its own could differ.
	Fingerprint []byte
	// Backoff is how long the row rests if this attempt fails too.
	Backoff time.Duration
}

type key struct{}

// With returns a context that holds c.
func With(ctx context.Context, c *Claim) context.Context {
	return context.WithValue(ctx, key{}, c)
}

// From returns the context's claim, or nil.
func From(ctx context.Context) *Claim {
	c, _ := ctx.Value(key{}).(*Claim)
	return c
}
