// Package blob defines where responses too large for a row are kept.
package blob

import (
	"context"
	"io"
	"iter"
	"time"
)

// Store keeps objects by name. Names are ASCII, with slashes, and under 900 bytes.
//
// The janitor deletes objects that no row refers to, so two databases must
// never share one Store's objects.
type Store interface {
	// Put stores size bytes from r. The object must be durable when Put returns.
	// The guard's r is also an io.Seeker and an io.ReaderAt, so an upload can be retried.
	Put(ctx context.Context, name string, r io.Reader, size int64) error
	// Get opens an object.
	Get(ctx context.Context, name string) (io.ReadCloser, error)
	// Delete removes an object. A missing one is no error.
	Delete(ctx context.Context, name string) error
	// List yields every object, and stops after an error.
	List(ctx context.Context) iter.Seq2[Object, error]
}

// Object is an entry of a listing.
type Object struct {
	Name     string
	Modified time.Time
}
