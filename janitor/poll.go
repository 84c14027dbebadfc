package janitor

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"sync"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/observe"
)

// poll claims what is due and does it, until ctx ends. A claim returns the work,
// or nil if there is none left to do. Slow work holds up only its own place.
func poll[T any](ctx context.Context, j *Janitor,
	due func(ctx context.Context, limit int) ([]T, error),
	claim func(ctx context.Context, item T) (work func(context.Context), err error),
) {
	// Work that is cut off may have had its effect, and would then be repeated.
	draining, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	go func() {
		<-ctx.Done()
		sleep(draining, j.config.Drain)
		cancel()
	}()
	var running sync.WaitGroup
	defer running.Wait()
	places := make(chan struct{}, j.config.Concurrency)
	page := max(32, 2*j.config.Concurrency)

	pass := func() (more bool, err error) {
		bounded, cancel := j.bounded(ctx)
		items, err := due(bounded, page)
		cancel()
		for _, item := range items {
			select {
			case places <- struct{}{}: // First, so that no claim runs out in a queue.
			case <-ctx.Done():
			}
			if ctx.Err() != nil {
				return false, nil
			}
			bounded, cancel := j.bounded(draining)
			work, failed := claim(bounded, item)
			cancel()
			running.Go(func() {
				defer func() { <-places }()
				if work != nil {
					work(draining)
				}
			})
			switch {
			case failed == nil, errors.Is(failed, backend.ErrConflict):
				more = len(items) == page
			case !lostRace(failed) && !j.store.Retryable(failed):
				err = failed
			}
		}
		return more && err == nil, err
	}

	for ctx.Err() == nil {
		more, err := pass()
		if ctx.Err() == nil {
			j.storeError(ctx, observe.Event{}, err)
		}
		if !more {
			sleep(ctx, jitter(j.config.PollInterval))
		}
	}
}

// shielded calls the application, and returns where it panicked, if it did. The
// panic's value is dropped, as it may hold a request's content.
func shielded(f func()) (panickedAt string) {
	defer func() {
		if recover() == nil {
			return
		}
		callers := make([]uintptr, 16)
		frames := runtime.CallersFrames(callers[:runtime.Callers(2, callers)])
		for more := true; more; {
			var frame runtime.Frame
			frame, more = frames.Next()
			if panickedAt = fmt.Sprintf("%s:%d", frame.Function, frame.Line); !strings.HasPrefix(frame.Function, "runtime.") {
				return
			}
		}
	}()
	f()
	return ""
}
