package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/observe"
)

// lease keeps a key for its owner between transactions. It renews itself until the
// handler's time is up, and calls lost if it cannot. A nil lease does nothing.
type lease struct {
	engine  *Engine
	id      backend.ID
	ctx     context.Context
	until   time.Time
	lost    context.CancelCauseFunc
	timer   *time.Timer
	paused  bool
	stopped atomic.Bool

	// turn keeps a renewal apart from the owner's own transactions: it would wait
	// for their row lock, spoil their snapshot, or compare an old version.
	turn      sync.Mutex
	version   int64
	confirmed time.Time
}

func (l *lease) pause() {
	if l != nil && !l.paused {
		l.turn.Lock()
		l.paused = true
	}
}

func (l *lease) resume() {
	if l != nil && l.paused {
		l.paused = false
		l.turn.Unlock()
	}
}

// follow renews the given version from now on. Zero stops.
func (l *lease) follow(version int64) {
	l.pause()
	defer l.resume()
	l.version, l.confirmed = version, time.Now()
	if l.timer == nil {
		l.timer = time.AfterFunc(l.engine.Lease/3, l.renew)
	}
}

func (l *lease) stop() {
	l.stopped.Store(true)
	l.timer.Stop()
}

func (l *lease) renew() {
	l.turn.Lock()
	defer l.turn.Unlock()
	if l.version == 0 || l.stopped.Load() || time.Now().After(l.until) {
		return
	}
	e, asked := l.engine, time.Now()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(l.ctx), min(e.StoreTimeout, e.Lease))
	defer cancel()
	switch err := e.Keys.Renew(ctx, l.id, l.version, e.Lease); {
	case err == nil:
		l.confirmed = asked
		l.timer.Reset(e.Lease / 3)
	case errors.Is(err, backend.ErrConflict):
		l.lost(storeError(err))
	case time.Since(l.confirmed) >= e.Lease:
		// Another attempt may own the key by now, and this one could not hear of it.
		l.lost(fmt.Errorf("%w: the lease ran out: %w", ErrLeaseLost, err))
	default:
		e.Events.Emit(l.ctx, observe.Event{
			Kind: observe.StoreError, Scope: l.id.Scope, Key: l.id.Key, Duration: time.Since(asked), Err: fmt.Errorf("renew the lease: %w", err),
		})
		l.timer.Reset(e.Lease / 6)
	}
}
