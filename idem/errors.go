package idem

import (
	"errors"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/lifecycle"
)

// Errors of [Do], [Step], [Call] and [Guard.Tx], and causes of a [Problem]. Test them with [errors.Is].
var (
	// ErrInFlight means that another attempt has the key. Try again later.
	ErrInFlight = lifecycle.ErrInFlight
	// ErrMismatch means that the key was used with a different request.
	ErrMismatch = lifecycle.ErrMismatch
	// ErrHalted means that an attempt may have had its effect, so the key awaits an operator.
	ErrHalted = lifecycle.ErrHalted
	// ErrNotStored means that the request finished earlier, but its result was not kept.
	ErrNotStored = lifecycle.ErrNotStored
	// ErrRejected means that an earlier call of [Do] with this key used [Reject], and returned an error.
	ErrRejected = errors.New("idem: the request was rejected earlier")
	// ErrInvalidKey means that a key is malformed.
	ErrInvalidKey = errors.New("idem: invalid idempotency key")
	// ErrKeyRequired means that a request has no key, and needs one.
	ErrKeyRequired = lifecycle.ErrKeyRequired
	// ErrInvalidScope means that the caller could not be named.
	ErrInvalidScope = errors.New("idem: invalid scope")
	// ErrUnavailable means that the database or the blob store failed. The
	// request may have committed; a retry finds out.
	ErrUnavailable = lifecycle.ErrUnavailable
	// ErrNotMigrated comes with ErrUnavailable when the store's tables are missing.
	ErrNotMigrated = backend.ErrNotMigrated
	// ErrTxLost means that the database gave up the transaction, and the function
	// reported a success all the same. Nothing was committed, so try again.
	ErrTxLost = backend.ErrTxLost
	// ErrConstraint comes with the database's error when that refuses a commit, as for a deferred foreign key.
	ErrConstraint = backend.ErrConstraint
	// ErrUnreadable means that a row cannot be decrypted or decoded. It is never run again for that.
	ErrUnreadable = lifecycle.ErrUnreadable
	// ErrLeaseLost is the cause of a context's end when its attempt no longer owns the key.
	ErrLeaseLost = lifecycle.ErrLeaseLost
	// ErrTimeout is the cause of a context's end after Config.Timeout.
	ErrTimeout = lifecycle.ErrTimeout
	// ErrStepFailed means that an earlier Step or Call of this attempt failed, so it cannot go on.
	ErrStepFailed = lifecycle.ErrStepFailed
	// ErrTooLarge means that a response or a step's result is over its limit.
	ErrTooLarge = lifecycle.ErrTooLarge
	// ErrMisuse means a mistake in the calling code. The error says what to do, and the request fails.
	ErrMisuse = lifecycle.ErrMisuse
)
