//go:build !released

package main

import (
	"context"
	"errors"
	"time"

	"github.com/onceward/onceward/idem"
)

// This file has what the release lacks, and released.go what stands in for it.

// windowed has a window that ends soon after the lease.
var windowed = idem.Config{CallWindow: 30 * time.Minute}

func isRejected(err error) bool { return errors.Is(err, idem.ErrRejected) }

// An error fails the request.
func addUndo(ctx context.Context) { _ = idem.Undo(ctx, "unreserve", nil) }
