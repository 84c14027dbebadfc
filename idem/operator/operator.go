// Package operator inspects and repairs a store: it lists, deletes, releases and cancels
// keys, retries dead jobs, and checks the database. The onceward command is built on it.
//
// It is safe beside live guards and janitors, as it writes under a key's lock and
// only over the version that it read. It never returns a body, a step's result or
// a job's payload. Lists and counts may scan whole tables, so give them a deadline.
package operator

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/blob"
	"github.com/onceward/onceward/idem/keyring"
)

// Errors of an [Operator]. Test them with [errors.Is].
var (
	// ErrNotFound means that there is no such key or job.
	ErrNotFound = errors.New("not found")
	// ErrInFlight is [idem.ErrInFlight]: a request has the key's lock or a live lease. Nothing was changed.
	ErrInFlight = idem.ErrInFlight
	// ErrWrongState means that a key is not halted or stuck, or that a job is not dead.
	ErrWrongState = errors.New("wrong state")
	// ErrOutcomeUnknown means that a key was not cancelled, as something that it did may have taken effect.
	ErrOutcomeUnknown = errors.New("an outcome is unknown")
	// ErrInvalid means that an argument is malformed.
	ErrInvalid = errors.New("invalid argument")
	// ErrBlobLeft means that a key was deleted, but not its blob. A janitor collects that as an orphan.
	ErrBlobLeft = errors.New("the key was deleted, but not its blob")
)

// Store is what an operator needs. The stores of pgstore, mysqlstore and sqlitestore all have it.
type Store interface {
	backend.Keys
	backend.Schedule
	backend.Outbox
	backend.Inspector
}

// Config holds an operator's settings.
type Config struct {
	// Blobs is the guards' blob store. With it, deleting a key deletes its object too.
	Blobs blob.Store
	// Keyring is the guards' keyring. With it, the steps of an encrypted key are named too.
	Keyring *keyring.Ring
}

// Operator works on one store. It is safe for concurrent use.
type Operator struct {
	store  Store
	config Config
}

// New returns an operator. It does not touch the database.
func New(store Store, config Config) (*Operator, error) {
	if store == nil {
		return nil, errors.New("operator: the store is nil")
	}
	return &Operator{store: store, config: config}, nil
}

// Stats is the size of both tables.
type Stats struct {
	// Keys counts all keys, and the next four count them by state.
	Keys     int64 `json:"keys"`
	Running  int64 `json:"running"`
	Finished int64 `json:"finished"`
	Stuck    int64 `json:"stuck"`
	Halted   int64 `json:"halted"`
	// ExpiredKeys await a sweep, and DueKeys the completer.
	ExpiredKeys int64 `json:"expired_keys"`
	DueKeys     int64 `json:"due_keys"`
	// Jobs counts all jobs. DueJobs and DeadJobs are among them.
	Jobs     int64 `json:"jobs"`
	DueJobs  int64 `json:"due_jobs"`
	DeadJobs int64 `json:"dead_jobs"`
}

// Stats counts keys and jobs.
func (o *Operator) Stats(ctx context.Context) (Stats, error) {
	c, err := o.store.Count(ctx)
	if err != nil {
		return Stats{}, err
	}
	s := Stats{
		Running: c.States[backend.Running], Finished: c.States[backend.Finished],
		Stuck: c.States[backend.Stuck], Halted: c.States[backend.Halted],
		ExpiredKeys: c.Expired, DueKeys: c.Due, Jobs: c.Jobs, DueJobs: c.DueJobs, DeadJobs: c.DeadJobs,
	}
	for _, n := range c.States {
		s.Keys += n
	}
	return s, nil
}

// Page is part of a listing.
type Page[T any] struct {
	Items []T `json:"items"`
	// Next is the query's After for the next page, or empty on the last.
	Next string `json:"next"`
}

const (
	defaultLimit = 50
	maxLimit     = 10_000
)

// now is the least distance that a store tells from none.
const now = time.Microsecond

func pageSize(limit int) (int, error) {
	switch {
	case limit == 0:
		return defaultLimit, nil
	case limit < 0 || limit > maxLimit:
		return 0, fmt.Errorf("%w: the limit is %d, and must be from 1 to %d", ErrInvalid, limit, maxLimit)
	default:
		return limit, nil
	}
}

// A cursor is safe in a shell and a URL, whatever a key holds.
func encodeCursor(parts ...string) string {
	return base64.RawURLEncoding.EncodeToString([]byte(strings.Join(parts, "\x00")))
}

func decodeCursor(cursor string, n int) ([]string, error) {
	if cursor == "" {
		return make([]string, n), nil
	}
	text, err := base64.RawURLEncoding.DecodeString(cursor)
	parts := strings.Split(string(text), "\x00")
	if err != nil || len(parts) != n || !utf8.Valid(text) {
		return nil, fmt.Errorf("%w: the cursor is not from an earlier page of this listing", ErrInvalid)
	}
	return parts, nil
}

// checkName refuses an empty name, which a store would take to mean all or none,
// and bytes on which the engines would differ.
func checkName(what, name string) error {
	switch {
	case name == "":
		return fmt.Errorf("%w: the %s is empty", ErrInvalid, what)
	case !utf8.ValidString(name), strings.Contains(name, "\x00"):
		return fmt.Errorf("%w: the %s is not text", ErrInvalid, what)
	default:
		return nil
	}
}
