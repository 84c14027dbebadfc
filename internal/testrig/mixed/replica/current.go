//go:build !format1

package main

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
)

// This file has what the first release lacks, and format1.go what stands in for it.

// windowed has a window that ends soon after the lease.
var windowed = idem.Config{CallWindow: 30 * time.Minute}

func isRejected(err error) bool { return errors.Is(err, idem.ErrRejected) }

// An error fails the request.
func addUndo(ctx context.Context) { _ = idem.Undo(ctx, "unreserve", nil) }

// stageChain stages two jobs in clear, the second after the first.
func (s *service[Tx]) stageChain(_ http.ResponseWriter, r *http.Request) error {
	hold, err := s.store.Lock(r.Context(), backend.Claim{})
	if err != nil {
		return err
	}
	return errors.Join(
		hold.Stage(r.Context(), backend.Job{ID: "2", Kind: "receipt", Payload: []byte("head")}),
		hold.Stage(r.Context(), backend.Job{ID: "1", Kind: "receipt", Payload: []byte("tail"), After: "2"}),
		hold.Commit(r.Context(), nil))
}
