package torture

import (
	"testing"

	"github.com/onceward/onceward/internal/testrig/quick"
)

func TestCheckerCatchesABrokenStoreOnPostgres(t *testing.T) {
	quick.LeaveOut(t)
	t.Parallel()
	proveChecker(t, postgres)
}

func TestPromiseHoldsThroughEachKindOfFault(t *testing.T) {
	quick.LeaveOut(t)
	t.Parallel()
	short := plan{calm: 200, restarts: 2, rounds: 1, requests: 700, longest: 2 * lease, faults: map[faultKind]int{
		killReplica: 1, freezeReplica: 1, killSessions: 2, cutConnections: 1, silence: 1, loseCommit: 3, loseDatabase: 1,
	}}
	t.Run("postgres", func(t *testing.T) {
		t.Parallel()
		newRig(t, postgres, false, postgres.start(t, false)).run(short)
	})
	t.Run("mysql", func(t *testing.T) {
		t.Parallel()
		e, server := startMySQLOrMariaDB(t)
		newRig(t, e, false, server).run(short)
	})
}
