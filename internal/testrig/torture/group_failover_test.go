//go:build torture

package torture

import (
	"database/sql"
	"maps"
	"testing"

	"github.com/onceward/onceward/internal/testrig/testdb"
)

func TestPromiseHoldsOnGroupReplicationAsPrimariesAreKilled(t *testing.T) {
	g := startGroup(t)
	r := newRig(t, oracleMySQL, false, g.primary)
	r.secondaries = g.secondaries

	var killed *testdb.Server
	r.disaster = func() {
		killed = g.killPrimary()
		r.nodes = []*testdb.Server{g.primary}
		r.secondaries = g.secondaries
		for _, replica := range r.replicas {
			replica.proxy.Retarget(g.primary.Addr()) // It may still be read-only, or be applying its backlog.
		}
	}
	r.repair = func() {
		if killed == nil {
			return
		}
		killed.Start()
		g.join(killed)
		r.secondaries = g.secondaries
	}
	r.run(clusterPlan(t))

	// The checker has not seen the member that the last round killed.
	r.repair()
	want := r.checksums(g.primary)
	for _, member := range g.secondaries {
		got := r.checksums(member)
		if !maps.Equal(got, want) {
			t.Errorf("the member at %s has %v, and the primary %v", member.Addr(), got, want)
		}
	}
}

// checksums returns one for each table of the store and the ledger.
func (r *rig) checksums(server *testdb.Server) map[string]uint64 {
	sums := map[string]uint64{}
	var table string
	var sum uint64
	must(r.t, r.on(server, func(db *sql.DB) error {
		// A read waits for all that the group has committed, which CHECKSUM TABLE may not do.
		_, err := db.Exec("SELECT COUNT(*) FROM accounts")
		if err != nil {
			return err
		}
		return eachRow(r.t.Context(), db, "CHECKSUM TABLE idempotency_keys, idempotency_jobs, accounts, entries",
			func() { sums[table] = sum }, &table, &sum)
	}))
	return sums
}
