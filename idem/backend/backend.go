// Package backend is the contract between Onceward and a database. Only authors
// of stores need it, and [github.com/onceward/onceward/idem/storetest] checks it.
//
// A store locks, reads and writes rows. It never decides what a row means.
package backend

import (
	"context"
	"errors"
	"time"
)

// Errors that a store reports, wrapped or not.
var (
	// ErrConflict means that the row no longer has the version that was read. Nothing was written.
	ErrConflict = errors.New("the key was changed by another request")
	// ErrBusy means that another transaction has the key's lock.
	ErrBusy = errors.New("the key is locked by another request")
	// ErrTxEnded means that the handler committed or rolled back the transaction itself.
	ErrTxEnded = errors.New("the handler called Commit or Rollback on the guard's transaction; " +
		"remove the call, as the response's status decides")
	// ErrTxLost means that the database gave up the transaction before the commit.
	ErrTxLost = errors.New("a failed statement ended the transaction; " +
		"return its error, or run the statement in a savepoint")
	// ErrConstraint means that the database refused the commit for what the handler wrote,
	// as it does for a deferred foreign key. It comes with the database's error. Nothing was committed.
	ErrConstraint = errors.New("the commit violates a deferred constraint")
	// ErrSelfDeadlock means that a claim could only wait for one of its Outer holds.
	ErrSelfDeadlock = errors.New("it could only wait for its own caller's transaction")
	// ErrNotMigrated means that a table or column is missing.
	ErrNotMigrated = errors.New("the idempotency tables are missing or out of date; " +
		"call the store's Migrate, or run `onceward migrate up`")
)

// Claim asks for a key's lock.
type Claim struct {
	// ID is the key. With the zero ID a store locks nothing and only opens a transaction.
	ID
	// Wait is how long to wait for the lock. Zero only tries.
	Wait time.Duration
	// Waiter marks a duplicate's wait. When such waits would crowd out other
	// keys, a store only tries.
	Waiter bool
	// Silence is how long the database lets the holder say nothing before it frees the key.
	Silence time.Duration
	// Mark is for a store that inserts a placeholder where no row exists. It
	// stays if the handler commits by itself, and has the fingerprint and nonce of
	// the row that will replace it.
	Mark *Row
	// Admitted, if set, is called once the store has room, before its transaction begins.
	Admitted func()
	// Known, if set, is the row as the caller last read or committed it. While the row has that
	// version, a store may return Known from Hold.Row, and need not write an equal Request again.
	Known *Row
	// Outer lists the holds, of any store, that the caller keeps open until this one has ended.
	// A store should admit such a claim ahead of others, or else return ErrSelfDeadlock.
	Outer []Hold
}

// Hold is an open transaction on a key. One call of Commit or Rollback ends it
// and gives back all that it holds, whatever that call returns.
type Hold interface {
	// Locked reports whether the lock was granted. If not, only Rollback is allowed.
	Locked() bool
	// Row returns the committed row as read after the lock, or nil.
	Row() *Row
	// Stage inserts a job in the transaction.
	Stage(ctx context.Context, job Job) error
	// Commit replaces the row that was read, or deletes it if row is nil, and
	// commits. It returns ErrConflict, ErrConstraint, ErrTxEnded or ErrTxLost where they
	// apply; after any other error the outcome is unknown.
	Commit(ctx context.Context, row *Row) error
	// Rollback undoes the transaction. It returns ErrTxLost if the database had
	// done so already in a way that a competitor on another node can cause.
	Rollback(ctx context.Context) error
}

// Keys is what the life cycle needs of a store, apart from the handler's transaction.
type Keys interface {
	// Lock begins a transaction, asks for the key's lock and then reads the row.
	// The context bounds this call, not the transaction.
	Lock(ctx context.Context, claim Claim) (Hold, error)
	// Read returns the committed row, or nil, without a lock.
	Read(ctx context.Context, id ID) (*Row, error)
	// Save is Lock and Commit in one. It writes only over the given version,
	// zero meaning no row, and otherwise returns ErrConflict or ErrBusy.
	Save(ctx context.Context, claim Claim, version int64, row *Row) error
	// Renew extends the lease of a row that still has the version, or returns
	// ErrConflict. It does not queue behind holders.
	Renew(ctx context.Context, id ID, version int64, lease time.Duration) error
	// Retryable reports whether err is a deadlock or a serialization failure.
	Retryable(err error) bool
}
