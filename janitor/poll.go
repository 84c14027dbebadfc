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

// draining returns the context for work, which ends Config.Drain after ctx. Work
// that is cut off may have had its effect, and would then be repeated.
func (j *Janitor) draining(ctx context.Context) (context.Context, context.CancelFunc) {
	work, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() {
		sleep(work, j.config.Drain)
		cancel()
	})
	return work, func() { stop(); cancel() }
}

// keyPoller finds abandoned keys and resumes them. Slow work holds up only its own place.
type keyPoller struct {
	*Janitor
	work    context.Context
	places  chan struct{}
	running sync.WaitGroup
}

func (j *Janitor) pollKeys(ctx context.Context) {
	work, cancel := j.draining(ctx)
	defer cancel()
	p := &keyPoller{Janitor: j, work: work, places: make(chan struct{}, j.config.Concurrency)}
	defer p.running.Wait()
	for ctx.Err() == nil {
		more, err := p.claimBatch(ctx)
		if errors.Is(err, errors.ErrUnsupported) {
			more, err = p.claimEach(ctx)
		}
		if ctx.Err() == nil {
			p.failed(err)
		}
		if !more || err != nil {
			sleep(ctx, jitter(j.config.PollInterval))
		}
	}
}

func (p *keyPoller) failed(err error) {
	if !p.store.Retryable(err) {
		p.storeError(p.work, observe.Event{}, err)
	}
}

// enter waits for a place, which must come before a claim, so that none runs out in a queue.
func (p *keyPoller) enter(ctx context.Context) bool {
	select {
	case p.places <- struct{}{}:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// run does work in the place that was entered.
func (p *keyPoller) run(work func()) {
	p.running.Go(func() {
		defer func() { <-p.places }()
		work()
	})
}

// claimBatch takes a key for each free place, which no other janitor then looks at.
func (p *keyPoller) claimBatch(ctx context.Context) (more bool, err error) {
	store, ok := p.store.(backend.KeyClaimer)
	if !ok {
		return false, errors.ErrUnsupported
	}
	if !p.enter(ctx) {
		return false, nil
	}
	<-p.places // Only this goroutine takes places.
	free := cap(p.places) - len(p.places)
	bounded, cancel := p.bounded(p.work)
	defer cancel()
	keys, err := store.ClaimKeys(bounded, free, leaseMargin)
	for _, key := range keys {
		p.places <- struct{}{}
		p.run(func() {
			row, err := p.claimKey(p.work, key)
			p.failed(err)
			p.complete(p.work, row)
		})
	}
	return len(keys) == free, err
}

// claimEach races other janitors for each key of a page.
func (p *keyPoller) claimEach(ctx context.Context) (more bool, err error) {
	page := max(32, 2*p.config.Concurrency)
	bounded, cancel := p.bounded(ctx)
	defer cancel()
	ids, err := p.store.DueKeys(bounded, page)
	for _, id := range ids {
		if !p.enter(ctx) {
			return false, nil
		}
		row, failed := p.claimKey(p.work, backend.DueKey{ID: id})
		p.run(func() { p.complete(p.work, row) })
		switch {
		case failed == nil, errors.Is(failed, backend.ErrConflict):
			more = len(ids) == page
		case !lostRace(failed) && !p.store.Retryable(failed):
			err = failed
		}
	}
	return more, err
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
