package operator_test

import (
	"context"
	"database/sql"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/dburl"
)

// Guard.Status is tested here because this package has all three engines.

func (r *rig) wantStatus(guard *idem.Guard[*sql.Tx], of idem.Lookup, state idem.KeyState, code int) {
	r.Helper()
	if got, err := guard.Status(r.Context(), of); err != nil || got != (idem.KeyStatus{State: state, Code: code}) {
		r.Errorf("%+v is %+v, %v; want %s %d", of, got, err, state, code)
	}
}

func TestStatusSaysWhatARetryWouldMeet(t *testing.T) {
	onEachEngine(t, func(_ context.Context, r *rig) {
		guard, strict := r.guard(idem.Config{}), r.guard(idem.Config{AtMostOnce: true})
		for key, c := range map[string]struct {
			row               backend.Row
			state, atMostOnce idem.KeyState
			code              int
		}{
			"refused": {backend.Row{State: backend.Finished, Status: 422, Lifetime: time.Hour}, idem.KeyFinished, idem.KeyFinished, 422},
			"expired": {backend.Row{State: backend.Finished, Status: 201, Lifetime: -time.Hour}, idem.KeyUnknown, idem.KeyUnknown, 0},
			"leased":  {backend.Row{State: backend.Running, Lease: time.Hour}, idem.KeyInFlight, idem.KeyInFlight, 0},
			"failed":  {backend.Row{State: backend.Running}, idem.KeyUnfinished, idem.KeyUnfinished, 0},
			"died":    {backend.Row{State: backend.Running, Lease: -time.Hour}, idem.KeyUnfinished, idem.KeyHalted, 0},
			"stuck":   {backend.Row{State: backend.Stuck}, idem.KeyStuck, idem.KeyStuck, 0},
			"halted":  {backend.Row{State: backend.Halted}, idem.KeyHalted, idem.KeyHalted, 0},
		} {
			r.put("ada", key, c.row)
			version := r.row("ada", key).Version
			r.wantStatus(guard, idem.Lookup{Scope: "ada", Key: key}, c.state, c.code)
			r.wantStatus(strict, idem.Lookup{Scope: "ada", Key: key}, c.atMostOnce, c.code)
			r.wantStatus(guard, idem.Lookup{Scope: "bob", Key: key}, idem.KeyUnknown, 0)
			if backend.VersionOf(r.row("ada", key)) != version {
				r.Errorf("asking changed the key %s", key)
			}
		}
	})
}

func TestStatusSeesAFirstRequestThatHasNoRowYet(t *testing.T) {
	onEachEngine(t, func(ctx context.Context, r *rig) {
		guard := r.guard(idem.Config{})
		asker := guard
		if r.db.Engine != dburl.SQLite {
			asker = newRig(r.T, r.url).guard(idem.Config{}) // Another replica.
		}
		for i := range 8 { // On Postgres about half of the locks' ids are negative.
			of := idem.Lookup{Scope: "ada", Key: fmt.Sprint(i)}
			_, err := idem.Do(ctx, guard, of.Scope, of.Key, 0, func(ctx context.Context, _ int) (int, error) {
				r.wantStatus(asker, of, idem.KeyInFlight, 0)
				r.wantStatus(asker, idem.Lookup{Scope: "bob", Key: of.Key}, idem.KeyUnknown, 0)
				_, err := guard.Tx(ctx)
				r.wantStatus(asker, of, idem.KeyInFlight, 0)
				return 0, err
			})
			r.is(err, nil)
			r.wantStatus(asker, of, idem.KeyFinished, 200)
		}
	})
}

func TestPollingAKeysStatusNeverRefusesItsRequest(t *testing.T) {
	onEachEngine(t, func(ctx context.Context, r *rig) {
		guard := r.guard(idem.Config{})
		var key atomic.Int64
		var pollers sync.WaitGroup
		defer pollers.Wait()
		polling, stop := context.WithCancel(ctx)
		defer stop()
		for range 20 {
			pollers.Go(func() {
				for polling.Err() == nil {
					if _, err := guard.Status(polling, idem.Lookup{Scope: "ada", Key: fmt.Sprint(key.Load())}); err != nil && polling.Err() == nil {
						r.Error(err)
					}
				}
			})
		}
		for ; key.Load() < 40; key.Add(1) {
			_, err := idem.Do(ctx, guard, "ada", fmt.Sprint(key.Load()), 0, func(context.Context, int) (int, error) { return 0, nil })
			r.is(err, nil)
		}
		if waits := r.db.Stats().WaitCount; waits > 0 {
			r.Errorf("the pool ran out of connections %d times", waits)
		}
	})
}

func TestStatusNeedsTheRouteOfAPerRouteKey(t *testing.T) {
	t.Parallel()
	r := newRig(t, engines["sqlite"](t))
	guard := r.guard(idem.Config{PerRoute: true})
	request := httptest.NewRequest(http.MethodPost, "/a%2Fb/caf%C3%A9?x=1", nil)
	request.Header.Set("Idempotency-Key", "k")
	guard.Wrap(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})).ServeHTTP(httptest.NewRecorder(), request)

	r.wantStatus(guard, idem.Lookup{Scope: "default", Key: "k", Method: "POST", Path: "/a%2Fb/caf%C3%A9"}, idem.KeyFinished, 200)
	r.wantStatus(guard, idem.Lookup{Scope: "default", Key: "k", Method: "PUT", Path: "/a%2Fb/caf%C3%A9"}, idem.KeyUnknown, 0)
	for of, want := range map[idem.Lookup]error{
		{Scope: "default", Key: "k"}:                               idem.ErrInvalidKey,
		{Scope: "default", Key: "k", Path: "/"}:                    idem.ErrInvalidKey,
		{Scope: "default", Key: "k\tx", Method: "POST", Path: "/"}: idem.ErrInvalidKey,
		{Key: "k", Method: "POST", Path: "/"}:                      idem.ErrInvalidScope,
	} {
		_, err := guard.Status(t.Context(), of)
		r.is(err, want)
	}
}

func TestStatusWorksOnAStoreThatCannotShowItsLocks(t *testing.T) {
	t.Parallel()
	r := newRig(t, engines["sqlite"](t))
	guard, err := idem.New(&struct{ idem.Store[*sql.Tx] }{r.db.Store}, idem.Config{Scope: idem.SingleCaller})
	r.is(err, nil)
	r.put("ada", "k", backend.Row{State: backend.Running, Lease: time.Hour})
	r.wantStatus(guard, idem.Lookup{Scope: "ada", Key: "k"}, idem.KeyInFlight, 0)
}
