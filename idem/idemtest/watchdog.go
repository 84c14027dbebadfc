package idemtest

import (
	"errors"
	"sync/atomic"
	"time"
)

var errHung = errors.New("a request got no answer")

// watchdog gives up on an application that a cut has left blocked, so that the check fails and does not hang.
type watchdog struct {
	// patience is longer than any request that the guard would let succeed. Zero is no limit.
	patience time.Duration
	hung     atomic.Bool
}

// watch returns f's result, or errHung once any function that it watches has outlasted its patience.
func watch[T any](w *watchdog, f func() T) (result T, err error) {
	if w.patience == 0 {
		return f(), nil
	}
	if !w.hung.Load() {
		done := make(chan T, 1)
		go func() { done <- f() }()
		select {
		case result = <-done:
			return result, nil
		case <-time.After(w.patience):
			w.hung.Store(true)
		}
	}
	return result, errHung
}
