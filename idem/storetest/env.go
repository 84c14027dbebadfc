package storetest

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"testing"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/internal/testrig/wire"
	"github.com/onceward/onceward/janitor"
)

const (
	poolSize = 8
	// patience bounds every wait. No case depends on speed, so it is long.
	patience = 45 * time.Second
	caller   = "alice"
)

var errBoom = errors.New("boom")

// env is one case's database.
type env struct {
	*testing.T
	Database
	opener func(t *testing.T, dsn string, size int) *store
	suite  string
	dsn    string
	db     *sql.DB
	store  *store

	mu     sync.Mutex
	events []observe.Event
}

func (e *env) setUp() {
	e.dsn = e.Create(e.T)
	db, err := e.Connect(e.dsn)
	e.must(err)
	e.db = db
	e.Cleanup(func() { e.check(db.Close()) })
	e.store = e.replica()
	e.must(e.store.Migrate(e.Context()))
	// No unique constraint, which would hide a second effect.
	e.sql("CREATE TABLE effects (name VARCHAR(64) NOT NULL)")
}

// replica returns another store on the database, with a pool of its own.
func (e *env) replica() *store { return e.opener(e.T, e.dsn, poolSize) }

// proxied returns a replica whose traffic can be counted and broken.
func (e *env) proxied() (s *store, proxy *wire.Proxy) {
	dsn := e.Reroute(e.dsn, func(addr string) string {
		proxy = wire.New(e.T, addr)
		return proxy.Addr()
	})
	s = e.opener(e.T, dsn, poolSize)
	e.Cleanup(func() { // Or closing the pool could wait on a dead network.
		proxy.Resume()
		proxy.CutAll()
	})
	return s, proxy
}

func (e *env) embedded() bool { return e.Reroute == nil }

// must ends the case, so it is for the case's own goroutine. Others use check.
func (e *env) must(err error) {
	e.Helper()
	if err != nil {
		e.Fatal(err)
	}
}

func (e *env) check(err error) {
	e.Helper()
	if err != nil {
		e.Error(err)
	}
}

func (e *env) wantErr(err, want error) {
	e.Helper()
	if !errors.Is(err, want) {
		e.Errorf("got the error %v, want %v", err, want)
	}
}

func equal[T comparable](e *env, what string, got, want T) {
	e.Helper()
	if got != want {
		e.Errorf("%s: got %.2000s, want %.2000s", what, fmt.Sprint(got), fmt.Sprint(want))
	}
}

// await returns what the channel gives.
func await[T any](e *env, c <-chan T) T {
	e.Helper()
	select {
	case v := <-c:
		return v
	case <-time.After(patience):
		e.Fatal("nothing arrived")
		panic("unreachable")
	}
}

func (e *env) eventually(what string, done func() bool) {
	e.Helper()
	for began := time.Now(); !done(); time.Sleep(min(2*time.Millisecond+time.Since(began)/10, 200*time.Millisecond)) {
		if time.Since(began) > patience {
			e.Fatalf("it never happened that %s", what)
		}
	}
}

func (e *env) sql(statement string) {
	e.Helper()
	// At a high isolation level it can lose to a renewal.
	_, err := e.db.ExecContext(e.Context(), statement)
	for try := 0; try < 20 && e.store.Retryable(err); try++ {
		_, err = e.db.ExecContext(e.Context(), statement)
	}
	e.check(err)
}

func (e *env) count(from string) (n int) {
	e.Helper()
	e.check(e.db.QueryRowContext(e.Context(), "SELECT COUNT(*) FROM "+from).Scan(&n))
	return n
}

func (e *env) wantEffects(name string, want int) {
	e.Helper()
	equal(e, "effects named "+name, e.count("effects WHERE name = '"+name+"'"), want)
}

func id(key string) backend.ID { return backend.ID{Scope: caller, Key: key} }

// row returns a key's row, or a blank one with no state.
func (e *env) row(key string) backend.Row {
	e.Helper()
	row, err := e.store.Read(e.Context(), id(key))
	if e.check(err); row == nil {
		return backend.Row{}
	}
	return *row
}

// The next three stand in for the passing of time.

func (e *env) lapseLeases() {
	e.sql("UPDATE idempotency_keys SET lease_until = created_at WHERE lease_until IS NOT NULL")
}

func (e *env) makeDue() {
	e.sql("UPDATE idempotency_keys SET next_attempt_at = created_at WHERE next_attempt_at IS NOT NULL")
}

func (e *env) expire() {
	e.sql("UPDATE idempotency_keys SET expires_at = created_at, retention_ms = 1 WHERE expires_at IS NOT NULL")
	time.Sleep(2 * time.Millisecond)
}

func (e *env) observe(_ context.Context, event observe.Event) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.events = append(e.events, event)
}

func (e *env) seen(kind observe.Kind) (n int) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, event := range e.events {
		if event.Kind == kind {
			n++
		}
	}
	return n
}

func (e *env) awaitEvents(kind observe.Kind, n int) {
	e.Helper()
	e.eventually("the event "+string(kind)+" came", func() bool { return e.seen(kind) >= n })
}

func (e *env) janitor(s janitor.Store, config janitor.Config) *janitor.Janitor {
	e.Helper()
	config.Observer, config.Logger = e.observe, slog.New(slog.DiscardHandler)
	config.PollInterval, config.StoreTimeout = 10*time.Millisecond, patience
	j, err := janitor.New(s, config)
	e.must(err)
	return j
}

// runJanitor runs one until stop is called, or the case ends.
func (e *env) runJanitor(s *store, config janitor.Config) (stop func()) {
	e.Helper()
	j := e.janitor(s, config)
	ctx, cancel := context.WithCancel(e.Context())
	var running sync.WaitGroup
	running.Go(func() { j.Run(ctx) })
	stop = func() {
		cancel()
		running.Wait()
	}
	e.Cleanup(stop)
	return stop
}

func (e *env) sweep(config janitor.Config) int {
	e.Helper()
	n, err := e.janitor(e.store, config).Sweep(e.Context())
	e.must(err)
	return n
}

// wantNoLocks has a new connection lock the keys that the case used last.
func (e *env) wantNoLocks() {
	e.mu.Lock()
	ids := map[backend.ID]bool{}
	for _, event := range e.events[max(0, len(e.events)-6):] {
		if event.Key != "" {
			ids[backend.ID{Scope: event.Scope, Key: event.Key}] = true
		}
	}
	e.mu.Unlock()
	s := e.store
	if len(ids) > 0 && !e.embedded() {
		s = e.replica()
	}
	for id := range ids {
		hold, err := s.Lock(e.Context(), backend.Claim{ID: id, Wait: patience})
		if err != nil && s.Retryable(err) {
			continue // It had the lock, with a snapshot from before it.
		}
		e.must(err)
		equal(e, "the key "+id.Key+" is free", hold.Locked(), true)
		e.check(hold.Rollback(e.Context()))
	}
}

// gate stops handlers at a point until the case lets them go on.
type gate struct {
	e       *env
	reached chan struct{}
	opened  chan struct{}
	open    func()
}

func (e *env) gate() *gate {
	g := &gate{e: e, reached: make(chan struct{}, 4096), opened: make(chan struct{})}
	g.open = sync.OnceFunc(func() { close(g.opened) })
	return g
}

func (g *gate) pass() {
	g.reached <- struct{}{}
	select {
	case <-g.opened:
	case <-g.e.Context().Done():
	}
}

func (g *gate) await() {
	g.e.Helper()
	await(g.e, g.reached)
}

// together calls f n times at once, and waits.
func together(n int, f func(i int)) {
	var all sync.WaitGroup
	for i := range n {
		all.Go(func() { f(i) })
	}
	all.Wait()
}
