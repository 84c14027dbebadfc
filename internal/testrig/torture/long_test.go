//go:build torture

package torture

import (
	"database/sql"
	"fmt"
	"runtime"
	"runtime/debug"
	"sync"
	"testing"
	"time"
)

const (
	calmRequests = 3000
	// roundFaults is the count of faults in a round of longPlan. With a PgBouncer there are 3 more.
	roundFaults = 85
	// legRounds bounds the rounds on one server, and so the memory, the disk and the checker's work. More would drain all wallets.
	legRounds = 6
	// requestsPerFault is the most that a long run may have, on average.
	requestsPerFault = 200
	// usualShare and leastShare are counts of requests for one target. Less than the least would leave too few between faults.
	usualShare = 56_000
	leastShare = 10_000
	// operationsPercent is the least count of distinct operations for 100 requests.
	operationsPercent = 15
)

func longPlan(rounds, requests uint64) plan {
	return plan{
		calm: calmRequests, restarts: 10, rounds: int(rounds), requests: requests, longest: handlerTimeout + lease, poll: lease / 2,
		faults: map[faultKind]int{
			killReplica: 15, freezeReplica: 14, killSessions: 15, cutConnections: 5, silence: 14, loseCommit: 21, loseDatabase: 1, losePooler: 3,
		},
	}
}

// scaled applies ONCEWARD_TORTURE_PERCENT.
func scaled(t *testing.T, n uint64) uint64 {
	t.Helper()
	return max(1, n*number(t, "ONCEWARD_TORTURE_PERCENT", 100)/100)
}

// clusterPlan is shorter, and loses a server in each round.
func clusterPlan(t *testing.T) plan {
	t.Helper()
	p := longPlan(scaled(t, 3), 5000)
	p.calm = 0 // Galera fails a commit that conflicts with another node's, with no fault.
	p.faults = map[faultKind]int{
		killReplica: 5, freezeReplica: 5, killSessions: 5, cutConnections: 2, silence: 5, loseCommit: 7, loseDatabase: 1,
	}
	return p
}

func TestCheckerCatchesABrokenStoreOnMariaDB(t *testing.T) { proveChecker(t, mariadb) }

func TestCheckerCatchesABrokenStoreOnMySQL(t *testing.T) { proveChecker(t, oracleMySQL) }

func TestCheckerTakesNoSlowPollForALeak(t *testing.T) {
	r := newRig(t, mariadb, false, mariadb.start(t, false))
	for _, replica := range r.replicas {
		replica.proxy.Delay(100 * time.Millisecond)
	}
	if e, found := r.settle(func(found []violation) bool { return len(found) == 0 }); len(found) > 0 {
		r.report(e, found)
	}
	for _, replica := range r.replicas {
		must(t, replica.stop())
	}
}

// TestPromiseHoldsThroughALongRunOfFaults shares ONCEWARD_TORTURE_REQUESTS among four targets.
// They run side by side, as each spends much of its time waiting out faults.
func TestPromiseHoldsThroughALongRunOfFaults(t *testing.T) {
	pooled := postgres
	pooled.kinds = [...]storeKind{onPooledPgx, onPooledSQL, onPooledPgx}
	targets := map[string]engine{"postgres": postgres, "pgbouncer": pooled, "mariadb": mariadb, "mysql": oracleMySQL}

	t.Setenv("GOGC", "400") // For the replicas, whose heaps are small.
	thrifty := number(t, "ONCEWARD_TORTURE_THRIFTY", 0) != 0
	if thrifty { // With more processes than cores, a second thread in each only spins.
		t.Setenv("GOMAXPROCS", "1")
		defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
		defer debug.SetGCPercent(debug.SetGCPercent(400))
	}

	want := number(t, "ONCEWARD_TORTURE_REQUESTS", scaled(t, usualShare*uint64(len(targets))))
	share := max(divideUp(want, uint64(len(targets))), leastShare)
	rounds := divideUp(share, roundFaults*requestsPerFault)
	var (
		running sync.WaitGroup
		mu      sync.Mutex
		sum     totals
	)
	for name, e := range targets {
		running.Go(func() { // With t.Parallel, a machine with two cores would run only two.
			var served uint64
			for done := uint64(0); done < rounds; done += legRounds {
				// Rounds overshoot while they wait for a fault, so each leg shares out what is left.
				left := share - min(share, served+calmRequests*divideUp(rounds-done, legRounds))
				requests := max(divideUp(left, rounds-done), 5000)
				passed := t.Run(fmt.Sprint(name, "/leg", 1+done/legRounds), func(t *testing.T) {
					// A killed server loses nothing more without fsync, so only the first leg pays for it.
					r := newRig(t, e, false, e.start(t, done == 0 && !thrifty))
					r.clients.thrifty = thrifty
					leg := r.run(longPlan(min(legRounds, rounds-done), requests))
					served += leg.requests
					mu.Lock()
					defer mu.Unlock()
					sum = sum.plus(leg)
				})
				if !passed {
					return
				}
			}
		})
	}
	running.Wait()
	t.Logf("in total, with ONCEWARD_TORTURE_SEED=%d: %d operations, %d requests answered below 500, %d of them on bound handles, %d bookings undone, %d faults",
		runSeed(t), sum.operations, sum.requests, sum.bound, sum.undone, sum.faults)
	operations := want * operationsPercent / 100
	if sum.operations < operations || sum.requests < want || sum.faults < want/requestsPerFault || sum.undone == 0 {
		t.Errorf("the run fell short: want %d operations, %d requests, %d faults and some undos", operations, want, want/requestsPerFault)
	}
}

func divideUp(n, by uint64) uint64 { return (n + by - 1) / by }

// awaitTrue repeats a query, on a connection of its own, until it gives true.
func awaitTrue(t *testing.T, kind storeKind, dsn, query string) {
	t.Helper()
	db := openDB(t, kind, dsn)
	defer db.Close()
	for deadline := time.Now().Add(patience); ; time.Sleep(20 * time.Millisecond) {
		var ok sql.NullBool
		err := db.QueryRow(query).Scan(&ok)
		if ok.Bool {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("never true (%v): %s", err, query)
		}
	}
}
