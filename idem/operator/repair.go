package operator

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/lifecycle"
	"github.com/onceward/onceward/internal/record"
)

const (
	// lockWait outlasts a duplicate, which holds the lock for a moment while it looks.
	lockWait = 200 * time.Millisecond
	// holdTimeout frees a key whose operator has gone silent.
	holdTimeout = 10 * time.Second
)

// DeleteKey forgets a key, whatever its state: a retry then runs from the start, and
// repeats its effects. It refuses a key in flight with [ErrInFlight].
func (o *Operator) DeleteKey(ctx context.Context, scope, key string) error {
	return o.delete(ctx, backend.ID{Scope: scope, Key: key})
}

func (o *Operator) delete(ctx context.Context, id backend.ID) error {
	var suffix string
	err := o.change(ctx, id, func(_ backend.Hold, row *backend.Row) (*backend.Row, error) {
		suffix = row.Blob
		return nil, nil //nolint:nilnil // Committing no row deletes it.
	})
	// The row goes first, so that none is left pointing at a missing object.
	if err == nil && suffix != "" && o.config.Blobs != nil {
		name := record.BlobName(id, suffix)
		if err := o.config.Blobs.Delete(ctx, name); err != nil {
			return keyError(id, fmt.Errorf("%w: %w", ErrBlobLeft, record.RedactBlobError(err, name)))
		}
	}
	return err
}

// Deletion is the outcome of [Operator.PurgeScope].
type Deletion struct {
	Deleted int `json:"deleted"`
	// InFlight counts the keys that were left.
	InFlight int `json:"in_flight"`
}

// PurgeScope deletes all of one caller's keys. It goes on past keys in flight,
// and then returns [ErrInFlight]. The counts hold after an error too. It cannot
// see a request that has written no row yet, so shut the caller out first. It
// leaves their jobs, for [Operator.PurgeJobs].
func (o *Operator) PurgeScope(ctx context.Context, scope string) (Deletion, error) {
	var d Deletion
	if err := checkName("scope", scope); err != nil {
		return d, err
	}
	for filter := (backend.KeyFilter{Scope: scope, Limit: 100}); ; {
		ids, err := o.store.ListKeys(ctx, filter)
		if err != nil {
			return d, err
		}
		for _, id := range ids {
			switch err := o.delete(ctx, id); {
			case err == nil:
				d.Deleted++
			case errors.Is(err, ErrInFlight):
				d.InFlight++
			case errors.Is(err, ErrBlobLeft):
				d.Deleted++
				return d, err
			case !errors.Is(err, ErrNotFound):
				return d, err
			}
			filter.After = id
		}
		if len(ids) < filter.Limit {
			break
		}
	}
	if d.InFlight > 0 {
		return d, fmt.Errorf("%d of the caller's keys are left, so try again later: %w", d.InFlight, ErrInFlight)
	}
	return d, nil
}

// ReleaseKey lets a halted or stuck key run again, with its finished steps skipped.
// Whatever came after them may be repeated. If the request was saved, the completer
// starts on it at once, with all its tries; otherwise it awaits the client's retry.
// It returns the key as it left it.
func (o *Operator) ReleaseKey(ctx context.Context, scope, key string) (Key, error) {
	var released Key
	err := o.change(ctx, backend.ID{Scope: scope, Key: key}, func(_ backend.Hold, row *backend.Row) (*backend.Row, error) {
		next := lifecycle.Release(*row)
		if next == nil {
			return nil, fmt.Errorf("%w: it is %s, not halted or stuck", ErrWrongState, row.State)
		}
		next.Version, released = backend.NewVersion(), o.describe(next)
		return next, nil
	})
	if err != nil {
		return Key{}, err
	}
	return released, nil
}

// change replaces the row of a key that nobody is working on with what edit makes of a copy.
func (o *Operator) change(ctx context.Context, id backend.ID, edit func(backend.Hold, *backend.Row) (*backend.Row, error)) error {
	if err := checkID(id); err != nil {
		return err
	}
	hold, err := o.store.Lock(ctx, backend.Claim{ID: id, Wait: lockWait, Silence: holdTimeout})
	if err == nil {
		var next *backend.Row
		switch row := hold.Row(); {
		case !hold.Locked():
			err = fmt.Errorf("%w: its lock is held", ErrInFlight)
		case row == nil:
			err = ErrNotFound
		case lifecycle.Leased(row):
			err = fmt.Errorf("%w: its lease has %v left", ErrInFlight, row.Lease.Round(time.Millisecond))
		default:
			next, err = edit(hold, new(*row))
		}
		if err == nil {
			err = hold.Commit(ctx, next)
		} else {
			rollback(ctx, hold)
		}
	}
	switch {
	case err == nil:
		return nil
	case errors.Is(err, backend.ErrConflict), errors.Is(err, backend.ErrBusy):
		return keyError(id, fmt.Errorf("%w: %w", ErrInFlight, err))
	default:
		return keyError(id, err)
	}
}

// rollback ends a hold that wrote nothing, even after ctx has ended.
func rollback(ctx context.Context, hold backend.Hold) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), holdTimeout)
	defer cancel()
	_ = hold.Rollback(ctx)
}
