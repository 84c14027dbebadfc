package sqlstore

import (
	"bytes"
	"cmp"
	"context"
	"time"

	"github.com/onceward/onceward/idem/backend"
)

// Keyless reports whether the claim is for a plain transaction.
func Keyless(claim backend.Claim) bool { return claim.ID == backend.ID{} }

// Silence returns the claim's bound on silence in whole units, rounded up.
func Silence(claim backend.Claim, unit time.Duration) int64 {
	return int64((cmp.Or(claim.Silence, time.Minute) + unit - 1) / unit)
}

// Mark returns the claim's placeholder row, or a blank one if it brought none.
func Mark(claim backend.Claim) *backend.Row {
	if claim.Mark != nil {
		return claim.Mark
	}
	return &backend.Row{ID: claim.ID, State: backend.Halted, Version: backend.NewVersion(), Fingerprint: []byte{0}, Nonce: []byte{0}}
}

// Common reports whether a first attempt finished the row with a plain response
// and nothing else, which a shorter statement can write.
func Common(r *backend.Row) bool {
	return r.State == backend.Finished && r.RecoveryPoint == "finished" && r.Attempts == 1 && r.Resumes == 0 &&
		r.LastError == "" && r.SealedWith == "" && r.Blob == "" && r.Steps == nil && r.Request == nil && r.Lease == 0 && r.NextAttempt == 0
}

// Find returns a copy of the claim's known row if version says that it is current, and otherwise what read returns.
func Find(claim backend.Claim, version func() (int64, error), read func() (*backend.Row, error)) (*backend.Row, error) {
	if claim.Known != nil {
		switch current, err := version(); {
		case err != nil:
			return nil, IgnoreNoRows(err)
		case current == claim.Known.Version:
			return new(*claim.Known), nil
		}
	}
	return read()
}

// SameRequest reports whether the row that was found already has the next one's request.
func SameRequest(found, next *backend.Row) bool {
	return found != nil && len(next.Request) > 0 && bytes.Equal(found.Request, next.Request)
}

// Save is [backend.Keys.Save] for a store with no shorter way.
func Save(ctx context.Context, lock func(context.Context, backend.Claim) (backend.Hold, error),
	claim backend.Claim, version int64, row *backend.Row,
) error {
	if row != nil {
		claim.Mark = new(*row) // Only an insert writes the fingerprint and nonce.
		claim.Mark.Version = backend.NewVersion()
	}
	hold, err := lock(ctx, claim)
	switch {
	case err != nil:
		return err
	case !hold.Locked():
		err = backend.ErrBusy
	case backend.VersionOf(hold.Row()) != version:
		err = backend.ErrConflict
	default:
		return hold.Commit(ctx, row)
	}
	_ = hold.Rollback(ctx) // Nothing was written.
	return err
}

// Fenced turns a write that matched no row into a conflict.
func Fenced(matched int64, err error) error {
	if err == nil && matched == 0 {
		return backend.ErrConflict
	}
	return err
}

// Refused returns the hold of a request that did not get the lock, and so holds nothing.
func Refused(row *backend.Row) backend.Hold { return refused{row} }

type refused struct{ row *backend.Row }

func (refused) Locked() bool                               { return false }
func (r refused) Row() *backend.Row                        { return r.row }
func (refused) Stage(context.Context, backend.Job) error   { return backend.ErrBusy }
func (refused) Commit(context.Context, *backend.Row) error { return backend.ErrBusy }
func (refused) Rollback(context.Context) error             { return nil }
