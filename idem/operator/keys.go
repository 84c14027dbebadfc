package operator

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/lifecycle"
	"github.com/onceward/onceward/internal/record"
)

// State says where a key is in its life.
type State = backend.State

// The states of a key, which [backend.State] explains.
const (
	Running  = backend.Running
	Finished = backend.Finished
	Stuck    = backend.Stuck
	Halted   = backend.Halted
)

// Key describes a row. Its text came from clients and handlers, so escape it for a terminal or a page.
type Key struct {
	Scope string `json:"scope"`
	// Key ends in a tab and the hash of its route, under idem.Config.PerRoute.
	Key   string `json:"key"`
	State State  `json:"state"`
	// Leased says that an attempt owns the key; Expired, that it only awaits a sweep.
	Leased  bool `json:"leased"`
	Expired bool `json:"expired"`

	RecoveryPoint string `json:"recovery_point"`
	// Steps names the Steps and Calls that finished, and OpenCalls those that began
	// and have no known outcome. StepsHidden says that they could not be decrypted or decoded.
	Steps     []string `json:"steps,omitempty"`
	OpenCalls []string `json:"open_calls,omitempty"`
	// Undos holds the kinds of the saved undos, in the order in which they were added.
	Undos       []string `json:"undos,omitempty"`
	StepsHidden bool     `json:"steps_hidden,omitempty"`
	// Attempts counts the runs that were recorded; Resumes, the completer's tries.
	Attempts  int    `json:"attempts"`
	Resumes   int    `json:"resumes"`
	LastError string `json:"last_error"`
	// RequestSaved says that the completer has a request to send again.
	RequestSaved bool `json:"request_saved"`
	// Method and Path are the saved request's, if it can be read. The path has no query.
	Method string `json:"method,omitempty"`
	Path   string `json:"path,omitempty"`

	// Status is that of the stored response. Blob names its object, if it has one.
	Status int    `json:"status,omitempty"`
	Blob   string `json:"blob,omitempty"`
	// SealedWith is the id of the encryption key.
	SealedWith string `json:"sealed_with,omitempty"`

	// Times are by the database's clock, in UTC, and zero for none.
	CreatedAt  time.Time `json:"created_at"`
	ExpiresAt  time.Time `json:"expires_at,omitzero"`
	LeaseUntil time.Time `json:"lease_until,omitzero"`
	// NextAttemptAt is when the completer next acts. A stuck key is then halted.
	NextAttemptAt time.Time `json:"next_attempt_at,omitzero"`
}

func (o *Operator) describe(row *backend.Row) Key {
	at := func(distance time.Duration) time.Time {
		if distance == 0 {
			return time.Time{}
		}
		return row.ReadAt.Add(distance).UTC()
	}
	k := Key{
		Scope: row.Scope, Key: row.Key, State: row.State, Leased: lifecycle.Leased(row), Expired: row.Expired(),
		RecoveryPoint: row.RecoveryPoint, Attempts: row.Attempts, Resumes: row.Resumes, LastError: row.LastError,
		RequestSaved: len(row.Request) > 0, Status: row.Status, SealedWith: row.SealedWith,
		CreatedAt: row.CreatedAt.UTC(), ExpiresAt: at(row.Lifetime), LeaseUntil: at(row.Lease), NextAttemptAt: at(row.NextAttempt),
	}
	if row.Blob != "" {
		k.Blob = record.BlobName(row.ID, row.Blob)
	}
	if opened, err := record.Open(o.config.Keyring, row); err == nil {
		k.Method, k.Path = route(opened.Request)
	}
	steps, err := o.steps(row)
	undos, badUndos := steps.Undos()
	k.StepsHidden = err != nil || badUndos != nil // Such a row must still be shown.
	for _, undo := range undos {
		k.Undos = append(k.Undos, undo.Kind)
	}
	delete(steps, record.UndosName)
	for _, name := range slices.Sorted(maps.Keys(steps)) {
		if steps[name].Result == nil {
			k.OpenCalls = append(k.OpenCalls, name)
		} else {
			k.Steps = append(k.Steps, name)
		}
	}
	return k
}

func (o *Operator) steps(row *backend.Row) (steps record.Steps, err error) {
	if len(row.Steps) == 0 {
		return steps, nil
	}
	if row, err = record.Open(o.config.Keyring, row); err != nil {
		return steps, err
	}
	return record.DecodeSteps(row.Steps)
}

// KeyQuery selects a page of keys. An empty State, Scope or Key matches all.
type KeyQuery struct {
	State State
	Scope string
	// Key is a whole key as its client sent it. Under idem.Config.PerRoute it matches on every route.
	Key string
	// After is the Next of the page before.
	After string
	// Limit is the most keys in a page, up to 10,000. The default is 50.
	Limit int
}

// Keys lists keys in byte order of scope and key. A page is short if keys change meanwhile,
// or if a search for a key meets it in other states; only an empty Next ends the listing.
func (o *Operator) Keys(ctx context.Context, q KeyQuery) (Page[Key], error) {
	limit, badLimit := pageSize(q.Limit)
	after, badCursor := decodeCursor(q.After, 2)
	err := errors.Join(badLimit, badCursor)
	if q.Scope != "" {
		err = errors.Join(err, checkName("scope", q.Scope))
	}
	if q.Key != "" {
		err = errors.Join(err, checkName("key", q.Key))
	}
	if !slices.Contains([]State{"", Running, Finished, Stuck, Halted}, q.State) {
		err = fmt.Errorf("%w: the state must be running, finished, stuck or halted", ErrInvalid)
	}
	if err != nil {
		return Page[Key]{}, err
	}
	ids, err := o.list(ctx, q.Key, backend.KeyFilter{
		State: q.State, Scope: q.Scope, After: backend.ID{Scope: after[0], Key: after[1]}, Limit: limit + 1,
	})
	if err != nil {
		return Page[Key]{}, err
	}
	page := Page[Key]{Items: []Key{}}
	if len(ids) > limit {
		ids = ids[:limit]
		page.Next = encodeCursor(ids[limit-1].Scope, ids[limit-1].Key)
	}
	for _, id := range ids {
		row, err := o.store.Read(ctx, id)
		if err != nil {
			return Page[Key]{}, err
		}
		if row != nil && (q.State == "" || row.State == q.State) {
			page.Items = append(page.Items, o.describe(row))
		}
	}
	return page, nil
}

// Key returns one key. A request with no recovery point has none until it finishes.
func (o *Operator) Key(ctx context.Context, scope, key string) (Key, error) {
	id := backend.ID{Scope: scope, Key: key}
	if err := checkID(id); err != nil {
		return Key{}, err
	}
	row, err := o.store.Read(ctx, id)
	switch {
	case err != nil:
		return Key{}, err
	case row == nil:
		return Key{}, keyError(id, ErrNotFound)
	default:
		return o.describe(row), nil
	}
}

func checkID(id backend.ID) error {
	return errors.Join(checkName("scope", id.Scope), checkName("key", id.Key))
}

// The scope stays out, as errors reach logs and it may have been made from a credential.
func keyError(id backend.ID, err error) error { return fmt.Errorf("key %q: %w", id.Key, err) }
