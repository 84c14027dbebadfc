//go:build torture

package torture

import (
	"database/sql"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/internal/testrig/wire"
)

// startStandby copies the rig's primary, and follows it by way of addr.
func (r *rig) startStandby(addr string, synchronous bool) *testdb.Server {
	t, primary := r.t, r.nodes[0]
	host, port, err := net.SplitHostPort(addr)
	must(t, err)
	standby := testdb.StartPostgres(t, testdb.Options{Init: func(s *testdb.Server) error {
		out, err := s.Command("pg_basebackup", "-h", host, "-p", port, "-U", "postgres", "-D", s.DataDir(),
			"--write-recovery-conf", "--checkpoint=fast", "--no-sync").CombinedOutput()
		if err != nil {
			return fmt.Errorf("pg_basebackup: %w\n%s", err, out)
		}
		return nil
	}})
	state := "async"
	if synchronous {
		// The copy lacks this setting, so once promoted it waits for nobody.
		state = "sync"
		must(t, r.on(primary, func(db *sql.DB) error {
			_, err := db.Exec("ALTER SYSTEM SET synchronous_standby_names = '*'")
			if err == nil {
				_, err = db.Exec("SELECT pg_reload_conf()")
			}
			return err
		}))
	}
	awaitTrue(t, onPostgresSQL, primary.DSN(),
		"SELECT bool_or(state = 'streaming' AND sync_state = '"+state+"' AND flush_lsn = pg_current_wal_flush_lsn()) FROM pg_stat_replication")
	return standby
}

// failOver kills the primary, and puts the standby in its place.
func (r *rig) failOver(standby *testdb.Server) {
	r.nodes[0].Kill()
	r.nodes = []*testdb.Server{standby}
	for _, replica := range r.replicas {
		replica.proxy.Retarget(standby.Addr()) // For a moment they meet a read-only server.
	}
	awaitTrue(r.t, onPostgresSQL, standby.DSN(), "SELECT CASE WHEN pg_is_in_recovery() THEN pg_promote() ELSE true END")
}

func TestPromiseHoldsAsSynchronousStandbysArePromoted(t *testing.T) {
	r := newRig(t, postgres, false, postgres.start(t, false))
	var standby *testdb.Server
	r.repair = func() { standby = r.startStandby(r.nodes[0].Addr(), true) }
	r.disaster = func() { r.failOver(standby) }
	r.run(clusterPlan(t))
}

// loseUnreplicated cuts a standby off, makes a transfer, and fails over. It
// shows that the checker finds the loss, and returns what the client was told and the primary logged.
func loseUnreplicated(t *testing.T, synchronous bool) (answers []answer, log string) {
	r := newRig(t, postgres, false, postgres.start(t, false))
	link := wire.New(t, r.nodes[0].Addr())
	standby := r.startStandby(link.Addr(), synchronous)
	link.Refuse(true)
	link.CutAll()

	in := intent{caller: "caller", key: "key", path: "/plain/transfers", order: order{From: 1, To: 2, Amount: 10}, copies: 1}
	r.clients.pursue(t.Context(), in)
	r.clients.inFlight.Wait()
	log = r.nodes[0].Log()
	r.failOver(standby)
	e, err := r.gather()
	must(t, err)
	if found := e.check(); !slices.ContainsFunc(found, func(v violation) bool { return v.rule == lostEffect }) {
		t.Errorf("no acknowledged effect was lost, so docs/guarantees.md can promise more; found %v", found)
	}
	return e.history[in.request()].answers, log
}

// The next two tests pin down limits that docs/guarantees.md states.

func TestAnAsynchronousStandbyCanLoseAnAcknowledgedSuccess(t *testing.T) {
	answers, _ := loseUnreplicated(t, false)
	if !slices.ContainsFunc(answers, func(a answer) bool { return a.status == http.StatusCreated && !a.replayed }) {
		t.Errorf("want the original success among %+v", answers)
	}
}

// Postgres shows a commit to others once its wait for the standby is cancelled, which pgx does on a timeout.
func TestASynchronousStandbyThatIsCutOffCanLoseAReplayedSuccess(t *testing.T) {
	answers, log := loseUnreplicated(t, true)
	if !strings.Contains(log, "canceling wait for synchronous replication") {
		t.Errorf("no wait was cancelled:\n%s", log)
	}
	if slices.ContainsFunc(answers, func(a answer) bool { return a.final() && !a.replayed }) {
		t.Errorf("the commit itself was acknowledged without the standby: %+v", answers)
	}
}
