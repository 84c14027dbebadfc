package janitor

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/internal/record"
)

// Sweep deletes the keys that have expired, with their blobs, and returns how
// many. It never deletes an unfinished key that has a Step or Call. The count holds after an error too.
func (j *Janitor) Sweep(ctx context.Context) (deleted int, err error) {
	s := sweep{Janitor: j, began: time.Now(), batchSize: j.config.BatchSize}
	s.emit(ctx, observe.SweepStarted, nil)
	if err = s.expire(ctx); err == nil {
		err = s.collectOrphans(ctx)
	}
	switch err = errors.Join(err, s.blobs.err()); {
	case err == nil:
		s.emit(ctx, observe.SweepFinished, nil)
		return s.deleted, nil
	case ctx.Err() != nil:
		s.emit(ctx, observe.SweepFinished, nil) // A shutdown is no failure.
		return s.deleted, context.Cause(ctx)
	default:
		s.emit(ctx, observe.SweepFailed, err)
		return s.deleted, fmt.Errorf("janitor: sweep: %w", err)
	}
}

type sweep struct {
	*Janitor
	began   time.Time
	deleted int
	// batchSize starts as the setting, and shrinks for the rest of the sweep when a batch fails.
	batchSize int
	blobs     blobFailures
}

func (s *sweep) emit(ctx context.Context, kind observe.Kind, err error) {
	s.events.Emit(ctx, observe.Event{Kind: kind, Count: s.deleted, Duration: time.Since(s.began), Err: err})
}

// expire visits each retention in use. Within one, rows expire in order of
// creation, so a sweep reads little more than what it deletes.
func (s *sweep) expire(ctx context.Context) error {
	for retention := time.Duration(0); ; {
		bounded, cancel := s.bounded(ctx)
		next, err := s.store.NextRetention(bounded, retention)
		cancel()
		if err != nil || next == 0 {
			return err
		}
		retention = next
		if err := s.drain(ctx, retention); err != nil {
			return err
		}
	}
}

func (s *sweep) drain(ctx context.Context, retention time.Duration) error {
	// The cursor steps over the index entries of rows that are deleted but not yet purged.
	for from := time.Unix(0, 0); ; {
		asked := time.Now()
		bounded, cancel := s.bounded(ctx)
		batch, err := s.store.DeleteExpired(bounded, retention, from, s.batchSize)
		cancel()
		s.deleted += batch.Count
		if err != nil && s.shrink(ctx, err) {
			continue
		}
		if err != nil || batch.Count == 0 {
			return err
		}
		took := time.Since(asked)
		from = batch.Newest
		for id, suffix := range batch.Blobs {
			s.deleteBlob(ctx, record.BlobName(id, suffix))
		}
		s.emit(ctx, observe.SweepProgress, nil)
		if batch.Count < s.batchSize {
			return nil
		}
		// A busy database makes a batch slow, and so the rest long.
		if !sleep(ctx, jitter(took/2)) {
			return context.Cause(ctx)
		}
	}
}

// shrink reports whether a batch that failed is worth another try at a quarter of its size. Large rows can
// take a batch past a limit of time or size, whose errors differ by server, and the same batch would fail in every sweep.
func (s *sweep) shrink(ctx context.Context, failure error) bool {
	if s.batchSize == 1 {
		return false
	}
	bounded, cancel := s.bounded(ctx)
	defer cancel()
	if _, err := s.store.NextRetention(bounded, 0); err != nil {
		return false // The database does not answer at all, which no size will mend.
	}
	s.batchSize = max(s.batchSize/4, 1)
	s.emit(ctx, observe.StoreError, fmt.Errorf("a batch of a sweep failed, so the next has at most %d keys: %w", s.batchSize, failure))
	return true
}

// blobFailures is what a sweep has seen of the blob store's errors.
type blobFailures struct {
	first         error
	count, inARow int
	down          bool
}

func (f *blobFailures) err() error {
	switch {
	case f.down:
		return fmt.Errorf("the blob store deletes nothing, so its objects are left to a later sweep: %w", f.first)
	case f.count > 0:
		return fmt.Errorf("%d of the blobs could not be deleted, the first because: %w", f.count, f.first)
	default:
		return nil
	}
}

// After probeAfter failures in a row, a sweep deletes an object that never exists. That tells
// a store that is down from any number of objects that cannot be deleted, as under a legal hold.
const (
	probeAfter = 3
	probeName  = "onceward/probe/absent"
)

// deleteBlob does nothing once the blob store is down. What it leaves are orphans, for a later sweep.
func (s *sweep) deleteBlob(ctx context.Context, name string) {
	f := &s.blobs
	if s.config.Blobs == nil || f.down {
		return
	}
	remove := func(name string) error {
		ctx, cancel := s.bounded(ctx)
		defer cancel()
		return record.RedactBlobError(s.config.Blobs.Delete(ctx, name), name)
	}
	err := remove(name)
	if err == nil {
		f.inARow = 0
		return
	}
	if f.count++; f.count == 1 {
		f.first = err
	}
	if f.inARow++; f.inARow == probeAfter {
		f.inARow, f.down = 0, remove(probeName) != nil
	}
}

// collectOrphans deletes the objects of commits that failed, and of keys that were
// reused or deleted. A young object is spared, as its commit may be yet to come.
func (s *sweep) collectOrphans(ctx context.Context) error {
	began := time.Now()
	if last := s.collected.Load(); s.config.Blobs == nil || s.blobs.down || last != nil && began.Sub(*last) < s.config.OrphanAge {
		return nil
	}
	// A listing that hangs must not stop expiry for good.
	ctx, cancel := context.WithTimeout(ctx, max(s.config.OrphanAge, s.config.StoreTimeout))
	defer cancel()
	for object, err := range s.config.Blobs.List(ctx) {
		if err != nil {
			return fmt.Errorf("list blobs: %w", record.RedactBlobError(err, ""))
		}
		id, suffix, ours := record.ParseBlobName(object.Name)
		if !ours || began.Sub(object.Modified) < s.config.OrphanAge {
			continue
		}
		bounded, cancel := s.bounded(ctx)
		row, err := s.store.Read(bounded, id)
		cancel()
		if err != nil {
			return err
		}
		if row == nil || row.Blob != suffix {
			s.deleteBlob(ctx, object.Name)
		}
		if s.blobs.down {
			return nil
		}
	}
	// Even if some objects stay, or else each sweep would list the whole store for them.
	s.collected.Store(&began)
	return nil
}
