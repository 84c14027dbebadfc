package torture

import "testing"

var engines = map[string]engine{"postgres": postgres, "mariadb": mariadb}

func TestCheckerCatchesABrokenStoreOnPostgres(t *testing.T) {
	t.Parallel()
	proveChecker(t, postgres)
}

func TestPromiseHoldsThroughEachKindOfFault(t *testing.T) {
	t.Parallel()
	for name, e := range engines {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			newRig(t, e, false, e.start(t, false)).run(plan{calm: 200, restarts: 2, rounds: 1, requests: 700, longest: 2 * lease, faults: map[faultKind]int{
				killReplica: 1, freezeReplica: 1, killSessions: 2, cutConnections: 1, silence: 1, loseCommit: 3, loseDatabase: 1,
			}})
		})
	}
}
