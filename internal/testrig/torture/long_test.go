//go:build torture

package torture

import (
	"database/sql"
	"testing"
	"time"
)

// longPlan has 14,000 requests and 85 faults in each round. ONCEWARD_TORTURE_PERCENT scales the count of rounds.
func longPlan(t *testing.T, rounds uint64) plan {
	t.Helper()
	rounds = max(1, rounds*number(t, "ONCEWARD_TORTURE_PERCENT", 100)/100)
	return plan{calm: 3000, restarts: 10, rounds: int(rounds), requests: 14_000, longest: handlerTimeout + lease, faults: map[faultKind]int{
		killReplica: 15, freezeReplica: 14, killSessions: 15, cutConnections: 5, silence: 14, loseCommit: 21, loseDatabase: 1,
	}}
}

// clusterPlan is shorter, and loses a server in each round.
func clusterPlan(t *testing.T) plan {
	t.Helper()
	p := longPlan(t, 3)
	p.requests = 5000
	p.calm = 0 // Galera fails a commit that conflicts with another node's, with no fault.
	p.faults = map[faultKind]int{
		killReplica: 5, freezeReplica: 5, killSessions: 5, cutConnections: 2, silence: 5, loseCommit: 7, loseDatabase: 1,
	}
	return p
}

func TestCheckerCatchesABrokenStoreOnMariaDB(t *testing.T) { proveChecker(t, mariadb) }

func TestPromiseHoldsThroughALongRunOfFaults(t *testing.T) {
	for name, e := range engines {
		t.Run(name, func(t *testing.T) { newRig(t, e, false, e.start(t, true)).run(longPlan(t, 6)) })
	}
}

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
