package main

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/onceward/onceward/internal/testrig/quick"
)

// fleet is two replicas, each with a janitor. It kills whichever one reaches a
// chosen boundary, and starts another in its place.
type fleet struct {
	*world
	t      *testing.T
	config replicaConfig

	mu       sync.Mutex
	replicas [2]*replica
	// doom lists the boundaries at which to kill next, and trace those reached since the last kill.
	doom, trace []string
	riders      []string
}

func newFleet(t *testing.T, database string) *fleet {
	w, err := newWorld(t.Context(), database)
	check(t, err)
	t.Cleanup(w.close)
	f := &fleet{world: w, t: t}
	mux := http.NewServeMux()
	mux.Handle("/", w.partners)
	mux.HandleFunc(boundaryPath, f.reached)
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)

	f.mu.Lock()
	defer f.mu.Unlock()
	f.config = replicaConfig{Database: database, Partners: partnerClient(server.URL), Lease: 150 * time.Millisecond, Janitor: true}
	for i := range f.replicas {
		f.replicas[i], err = f.config.start(t.Context())
		check(t, err)
		t.Cleanup(func() { f.replica(i).kill() })
	}
	return f
}

func (f *fleet) replica(i int) *replica {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.replicas[i]
}

// reached holds up the survivor too during a kill, so that both janitors compete for what is left.
func (f *fleet) reached(_ http.ResponseWriter, r *http.Request) {
	f.mu.Lock()
	defer f.mu.Unlock()
	boundary := r.Header.Get("Boundary")
	i := slices.IndexFunc(f.replicas[:], func(p *replica) bool { return strconv.Itoa(p.pid) == r.Header.Get("Pid") })
	switch {
	case i < 0:
	case len(f.doom) > 0 && f.doom[0] == boundary:
		f.replicas[i].kill()
		f.doom, f.trace = f.doom[1:], nil
		if next, err := f.config.start(f.t.Context()); err != nil {
			f.t.Error(err)
		} else {
			f.replicas[i] = next
		}
	case !slices.Contains(f.trace, boundary):
		f.trace = append(f.trace, boundary)
	}
}

// ride books one ride, with kills at the boundaries, and returns those reached
// after the last. The client leaves as soon as anything of its ride is committed.
func (f *fleet) ride(t *testing.T, kills ...string) (trace []string) {
	t.Helper()
	ctx := t.Context()
	// On a slow machine a lease may lapse, and the ride then takes another path.
	for range 10 {
		f.mu.Lock()
		rider := fmt.Sprint("rider-", len(f.riders))
		f.doom, f.trace, f.riders = kills, nil, append(f.riders, rider)
		f.mu.Unlock()

		var first answer
		check(t, until(ctx, "a first commit", func() (bool, error) {
			first, _ = f.replica(0).book(ctx, rider, "airport")
			row, err := f.key(ctx, rider)
			return row != nil, err
		}))
		check(t, f.settle(ctx, rider))
		check(t, f.audit(ctx, rider))
		check(t, until(ctx, "the last boundary", func() (bool, error) {
			f.mu.Lock()
			defer f.mu.Unlock()
			return slices.Contains(f.trace, lastBoundary) || len(f.doom) == 0 && slices.Contains(kills, lastBoundary), nil
		}))
		f.mu.Lock()
		missed, trace := len(f.doom) > 0, f.trace
		f.doom = nil
		f.mu.Unlock()

		late, err := f.replica(1).book(ctx, rider, "airport")
		check(t, err)
		var booked ride
		_ = json.Unmarshal([]byte(late.body), &booked)
		if !late.replayed || booked != f.partners.done(receiptsPath, rider)[0].ride || first.status == http.StatusCreated && first.body != late.body {
			t.Fatalf("the first answer was %+v, and a late retry's %+v", first, late)
		}
		if !missed && !slices.ContainsFunc(trace, func(b string) bool { return len(kills) == 0 && strings.Contains(b, "the key") }) {
			return trace
		}
	}
	t.Fatalf("no ride went through %q", kills)
	return nil
}

const lastBoundary = "after deleting the job"

func TestAKillAtAnyBoundaryLeavesOneRideOneChargeAndOneReceipt(t *testing.T) {
	quick.LeaveOut(t)
	t.Parallel()
	// A ride commits its Step, its Call's start and result, and its response; makes two
	// calls; and claims and deletes its job.
	const firstRun = 2 * 8
	const charged = "after calling charges"
	var all sync.WaitGroup // These mostly wait for leases, so they need not queue for -parallel.
	defer all.Wait()
	for engine, database := range engines {
		test := func(t *testing.T) {
			f := newFleet(t, database(t))
			boundaries := f.ride(t)
			if len(boundaries) < firstRun {
				t.Fatalf("a ride has only the boundaries %q", boundaries)
			}
			for _, boundary := range boundaries {
				t.Run(boundary, func(t *testing.T) { f.ride(t, boundary) })
			}

			completer := slices.DeleteFunc(f.ride(t, charged), func(b string) bool {
				return strings.Contains(b, "job") || strings.Contains(b, "receipts") || strings.Contains(b, "attempt") && !strings.HasSuffix(b, "attempt 2")
			})
			if !slices.Contains(completer, "after claiming the key") {
				t.Fatalf("the completer has only the boundaries %q", completer)
			}
			for _, boundary := range completer {
				t.Run("completer "+boundary, func(t *testing.T) { f.ride(t, charged, boundary) })
			}

			// Nothing has been repeated since.
			for _, rider := range f.riders {
				check(t, f.audit(t.Context(), rider))
			}
		}
		all.Go(func() { t.Run(engine, test) })
	}
}
