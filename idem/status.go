package idem

import (
	"context"
	"fmt"
	"net/url"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/keyheader"
	"github.com/onceward/onceward/internal/lifecycle"
)

// KeyState says what has become of a key.
type KeyState string

// The states of a [KeyStatus].
const (
	// KeyUnknown means that nothing is recorded, and no request is seen at work. That is no proof that
	// none will take effect, as one may be on its way or waiting for a connection; nor that none did, as keys
	// expire. A client should send the request again with the same key, and never with a new one.
	KeyUnknown KeyState = "unknown"
	// KeyInFlight means that an attempt has the key.
	KeyInFlight KeyState = "in_flight"
	// KeyUnfinished means that an attempt stopped part of the way. A retry resumes it, and so may the completer.
	KeyUnfinished KeyState = "unfinished"
	// KeyStuck is like KeyUnfinished, but only a retry or an operator moves it on.
	KeyStuck KeyState = "stuck"
	// KeyHalted means that the request may have had its effect, and that a retry gets [ErrHalted].
	KeyHalted KeyState = "halted"
	// KeyFinished means that the request has its final answer, which may be a refusal.
	KeyFinished KeyState = "finished"
)

// KeyStatus is the answer of [Guard.Status].
type KeyStatus struct {
	State KeyState `json:"state"`
	// Code is the HTTP status of a finished request. For a Do it is 200, or what was given to [Reject].
	Code int `json:"code,omitempty"`
}

// Lookup names the key that [Guard.Status] is asked about.
type Lookup struct {
	// Scope is the caller, as Config.Scope names it. Take it from the credentials
	// of whoever asks, or else one caller can learn of another's keys.
	Scope string
	Key   string
	// Method and Path are those of the keyed request, as its client sent them. Config.PerRoute needs them,
	// and otherwise they are ignored. The key of a Do has no route, so ask a guard without PerRoute for it.
	Method, Path string
}

// Status reports what has become of a key, for a status route. It runs, writes and locks nothing.
// Calls on one store take turns, so that polling uses at most one of its connections.
//
// A first request has no row until it commits, so it is known by its lock. That is not seen
// from another process on SQLite, or on a store that is no [backend.Peeker]; the key is then [KeyUnknown].
func (g *Guard[Tx]) Status(ctx context.Context, of Lookup) (KeyStatus, error) {
	id, err := of.id(g.core.PerRoute)
	if err != nil {
		return KeyStatus{}, err
	}
	switch verdict, row, err := g.core.engine.Peek(ctx, id); {
	case err != nil:
		return KeyStatus{}, err
	case verdict == lifecycle.Run:
		return KeyStatus{State: KeyUnknown}, nil
	case verdict == lifecycle.InFlight:
		return KeyStatus{State: KeyInFlight}, nil
	case verdict == lifecycle.Halted, verdict == lifecycle.Interrupted:
		return KeyStatus{State: KeyHalted}, nil
	case row.State == backend.Finished: // After NoStore a retry makes the answer anew, but its steps are done.
		return KeyStatus{State: KeyFinished, Code: row.Status}, nil
	case row.State == backend.Stuck:
		return KeyStatus{State: KeyStuck}, nil
	default:
		return KeyStatus{State: KeyUnfinished}, nil
	}
}

func (l Lookup) id(perRoute bool) (backend.ID, error) {
	if err := keyheader.Check(l.Scope); err != nil {
		return backend.ID{}, fmt.Errorf("%w: the scope %w", ErrInvalidScope, err)
	}
	if err := keyheader.Check(l.Key); err != nil {
		return backend.ID{}, fmt.Errorf("%w: the key %w", ErrInvalidKey, err)
	}
	if !perRoute {
		return backend.ID{Scope: l.Scope, Key: l.Key}, nil
	}
	target, err := url.ParseRequestURI(l.Path)
	if err != nil || l.Method == "" {
		return backend.ID{}, fmt.Errorf("%w: under Config.PerRoute a Lookup needs the request's Method, and its Path from the first slash", ErrInvalidKey)
	}
	return backend.ID{Scope: l.Scope, Key: routedKey(l.Key, l.Method, target)}, nil
}
