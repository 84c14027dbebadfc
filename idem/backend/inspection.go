package backend

import (
	"context"
	"time"
)

// Peeker is an optional part of a store, which shows a request in flight that has no row yet.
type Peeker interface {
	// Peek reports whether somebody has the key's lock, and then reads the committed row, or nil.
	// It takes no lock. It may leave out the row of a locked key, if reading that could wait for the holder.
	Peek(ctx context.Context, id ID) (row *Row, locked bool, err error)
}

// KeyFinder is an optional part of a store, which searches all scopes for a key.
type KeyFinder interface {
	// FindKeys returns matching keys in byte order. It should skip from scope to scope in the primary key.
	FindKeys(ctx context.Context, search KeySearch) ([]ID, error)
}

// KeySearch selects a page of the keys that are at least From and less than To, in bytes. An empty Scope matches all.
type KeySearch struct {
	From, To string
	Scope    string
	After    ID
	Limit    int
}

// OverdueCounter is an optional part of a store, which tells how far sweeps have fallen back.
type OverdueCounter interface {
	// CountOverdue counts the finished rows that [Expirer.DeleteExpired] could have deleted so long ago. It may scan the table.
	CountOverdue(ctx context.Context, by time.Duration) (int64, error)
}

// Rehearser is an optional part of a store, which finds a server that refuses its statements.
type Rehearser interface {
	// Rehearse sends the statements of a request, a Step, a job and a sweep, on rows
	// of its own, and commits none. Its error names the statements that failed.
	Rehearse(ctx context.Context) error
}

// AccessInspector is an optional part of a store, which finds who else can reach its tables.
type AccessInspector interface {
	// OtherRoles names the roles whose grants let them read or write the tables, apart from the application's and the
	// server's administrators. If there are any, remedy is SQL with which the tables' owner takes those grants away.
	OtherRoles(ctx context.Context) (roles []string, remedy string, err error)
}
