package idem

import (
	"context"
	"errors"
	"fmt"
	"reflect"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/frontend"
	"github.com/onceward/onceward/internal/lifecycle"
	"github.com/onceward/onceward/internal/local"
	"github.com/onceward/onceward/internal/report"
)

// Store keeps keys in a database whose transactions have the type Tx. The
// packages pgstore, mysqlstore and sqlitestore provide one.
type Store[Tx any] interface {
	backend.Keys
	// Tx returns the transaction of one of this store's holds, for a handler to write in.
	Tx(ctx context.Context, hold backend.Hold) (Tx, error)
}

// Guard runs each keyed request once. It is safe for concurrent use, and cheap:
// give a route with other settings another guard on the same store.
type Guard[Tx any] struct {
	hook
	core  core
	store Store[Tx]
}

// core is the part of a guard that does not depend on the transaction's type.
type core struct {
	Config
	engine *lifecycle.Engine
}

// New returns a guard on a store, which must be a pointer. It starts nothing and does not touch the database.
func New[Tx any](store Store[Tx], config Config) (*Guard[Tx], error) {
	// Guards find what they share by comparing their stores.
	if v := reflect.ValueOf(store); v.Kind() != reflect.Pointer || v.IsNil() {
		return nil, errors.New("idem: the store must be a pointer, and not nil")
	}
	if err := config.complete(); err != nil {
		return nil, fmt.Errorf("idem: %w", err)
	}
	c, shared := config, local.Of(store)
	shared.Jobs.AddRing(c.Keyring)
	g := &Guard[Tx]{store: store, core: core{config, &lifecycle.Engine{
		Keys: store, Local: shared, Events: report.Sink{Observer: c.Observer, Logger: c.Logger},
		TTL: c.TTL, Wait: c.Wait, Lease: c.Lease, Timeout: c.Timeout, StoreTimeout: c.StoreTimeout, CallWindow: c.CallWindow,
		MaxWaiters: c.MaxWaiters, MaxStoredBytes: c.MaxStoredBytes, MaxResponseBytes: c.MaxResponseBytes,
		Detached: c.Detached, AtMostOnce: c.AtMostOnce, CustomKey: c.Key != nil,
		FinalStatus: c.FinalStatus, Blobs: c.Blobs, Keyring: c.Keyring, Trace: c.Trace,
	}}}
	g.hook = frontend.NewHook(g.core.forFrontEnd)
	return g, nil
}

// Tx returns the request's transaction, the same one on every call. Its writes
// commit with a 2xx or 3xx response, or not at all; never commit or roll it back
// yourself. No Step or Call may follow. Inside a Step it returns the Step's.
//
// It works under any guard on the same store.
func (g *Guard[Tx]) Tx(ctx context.Context) (tx Tx, err error) {
	a, err := lifecycle.On(ctx, g.store)
	if err != nil {
		return tx, err
	}
	err = a.Write(func(ctx context.Context, hold backend.Hold) (err error) {
		tx, err = g.store.Tx(ctx, hold)
		return err
	})
	return tx, err
}
