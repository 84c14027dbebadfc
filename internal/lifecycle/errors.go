package lifecycle

import (
	"errors"
	"fmt"

	"github.com/onceward/onceward/idem/backend"
)

// Package idem exports these, and says what each means.
var (
	ErrInFlight    = errors.New("idem: a request with this key is in progress")
	ErrMismatch    = errors.New("idem: this key was used with a different request")
	ErrHalted      = errors.New("idem: this key is halted")
	ErrNotStored   = errors.New("idem: the request finished, but its result was not stored")
	ErrKeyRequired = errors.New("idem: an idempotency key is required")
	ErrUnavailable = errors.New("idem: the store is unavailable")
	ErrUnreadable  = errors.New("idem: the stored row cannot be read")
	ErrLeaseLost   = errors.New("idem: the attempt has lost its key")
	ErrTimeout     = errors.New("idem: the handler ran past Config.Timeout")
	ErrStepFailed  = errors.New("idem: an earlier step failed")
	ErrTooLarge    = errors.New("idem: too large")
	ErrMisuse      = errors.New("idem: misuse")
)

var (
	errPanic   = errors.New("idem: the handler panicked")
	errOutside = Misuse("no guard is active in this context; use the request's context in a handler under Guard.Wrap " +
		"(which passes GET, HEAD, OPTIONS and TRACE through), or use Do")
	errTimeoutWithLocks = fmt.Errorf("%w with rows locked; check that all its statements have the request's context, "+
		"as one without waits for those locks and then commits by itself, on every retry", ErrTimeout)
	errCallExpired = fmt.Errorf("%w: %s", ErrHalted, noteCallExpired)
	errEnded       = Misuse("the request has ended; finish all work before the handler returns")

	// refusals holds the error of each verdict that refuses.
	refusals = [...]error{InFlight: ErrInFlight, Mismatch: ErrMismatch, Halted: ErrHalted}
)

// Misuse returns an ErrMisuse that says what to do.
func Misuse(advice string) error { return fmt.Errorf("%w: %s", ErrMisuse, advice) }

// Unreadable returns an ErrUnreadable with its cause.
func Unreadable(err error) error { return fmt.Errorf("%w: %w", ErrUnreadable, err) }

// storeError sorts a store's error into one of ours.
func storeError(err error) error {
	switch {
	case errors.Is(err, backend.ErrConflict), errors.Is(err, backend.ErrBusy):
		return fmt.Errorf("%w: %w", ErrLeaseLost, err)
	case errors.Is(err, backend.ErrTxLost), errors.Is(err, backend.ErrConstraint):
		return fmt.Errorf("idem: %w", err)
	case errors.Is(err, backend.ErrSelfDeadlock):
		return fmt.Errorf("%w: a Do inside a request or another Do: %w; allow more connections, or call it before guard.Tx, in a Call", ErrMisuse, err)
	case errors.Is(err, backend.ErrTxEnded):
		return fmt.Errorf("%w: %w", ErrMisuse, err)
	default:
		return fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
}

// handleError sorts the error with which a bound handle prevents a commit.
func handleError(err error) error {
	if errors.Is(err, ErrMisuse) {
		return err
	}
	return storeError(err)
}

// StepError is why an attempt can take no more steps. Err is the application's, and may hold anything.
type StepError struct {
	Name string
	Err  error
}

func (e *StepError) Error() string { return fmt.Sprintf("%v: %s: %v", ErrStepFailed, e.Name, e.Err) }

func (e *StepError) Unwrap() error { return e.Err }

// Is makes the error an ErrStepFailed.
func (e *StepError) Is(target error) bool { return target == ErrStepFailed }
