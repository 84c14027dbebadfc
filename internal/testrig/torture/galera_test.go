//go:build torture

package torture

import (
	"cmp"
	"context"
	"database/sql"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/mysqlstore"
)

// startGalera starts a cluster of three nodes, every listener of which is on loopback.
func startGalera(t *testing.T) []*testdb.Server {
	t.Helper()
	library := cmp.Or(os.Getenv("ONCEWARD_TEST_GALERA_LIBRARY"), "/usr/lib/galera/libgalera_smm.so")
	if _, err := os.Stat(library); err != nil {
		t.Fatalf("install galera-4, or set ONCEWARD_TEST_GALERA_LIBRARY: %v", err)
	}
	listener := func() string { return fmt.Sprintf("127.0.0.1:%d", testdb.FreePort(t)) }
	group := []string{listener(), listener(), listener()}
	var nodes []*testdb.Server
	for i, addr := range group {
		ist := listener()
		settings := []string{
			lockInfo, "binlog-format=row", "innodb-autoinc-lock-mode=2", "innodb-file-per-table=1",
			"wsrep-on=1", "wsrep-provider=" + library, "wsrep-slave-threads=2",
			fmt.Sprintf("wsrep-node-name=node%d", i), "wsrep-node-address=" + addr,
			"wsrep-cluster-address=gcomm://" + strings.Join(group, ","),
			"wsrep-sst-method=rsync", "wsrep-sst-receive-address=" + listener(),
			"wsrep-provider-options=gmcast.listen_addr=tcp://" + addr + ";ist.recv_addr=" + ist + ";ist.recv_bind=" + ist + ";gcache.size=64M",
		}
		options := testdb.Options{Settings: settings}
		if i == 0 {
			options.Settings = append(slices.Clone(settings), "wsrep-new-cluster=1")
		}
		node := testdb.StartMariaDB(t, options)
		node.Settings = settings // A restart joins the others.
		nodes = append(nodes, node)
		awaitSynced(t, nodes)
	}
	return nodes
}

// awaitSynced waits until each node is in step with a cluster of just these nodes.
func awaitSynced(t *testing.T, nodes []*testdb.Server) {
	t.Helper()
	for _, node := range nodes {
		awaitTrue(t, onMySQL, node.DSN(), fmt.Sprintf(`SELECT COUNT(*) = 3 FROM information_schema.global_status
			WHERE (variable_name, variable_value) IN (('wsrep_cluster_size', '%d'),
				('wsrep_cluster_status', 'Primary'), ('wsrep_local_state_comment', 'Synced'))`, len(nodes)))
	}
}

func TestPromiseHoldsOnGaleraAsNodesAreLost(t *testing.T) {
	nodes := startGalera(t)
	r := newRig(t, mariadb, false, nodes...)
	lost := len(nodes) - 1
	r.disaster = func() {
		lost = (lost + 1) % len(nodes)
		nodes[lost].Kill()
		r.nodes = slices.Delete(slices.Clone(nodes), lost, lost+1)
		r.replicas[lost].proxy.Retarget(r.nodes[0].Addr())
		awaitSynced(t, r.nodes)
	}
	r.repair = func() {
		nodes[lost].Start()
		awaitSynced(t, nodes)
		r.nodes = nodes
		r.replicas[lost].proxy.Retarget(nodes[lost].Addr())
		r.replicas[lost].proxy.CutAll() // Its replica goes back to it.
	}
	r.run(clusterPlan(t))
}

// TestGaleraKeepsAnEffectSingleWhenTwoNodesGrantTheLock holds two requests for one
// key inside their handlers, on different nodes, and then lets both go on.
func TestGaleraKeepsAnEffectSingleWhenTwoNodesGrantTheLock(t *testing.T) {
	nodes := startGalera(t)
	dsn := nodes[0].Database()
	admin := openDB(t, onMySQL, withParameter(reroute(dsn, nodes[2].Addr()), mariadb.freshReads))
	must(t, mysqlstore.New(openDB(t, onMySQL, dsn)).Migrate(t.Context()))
	_, err := admin.Exec(createEffects)
	must(t, err)

	for _, kind := range mariadb.kinds {
		var guards []*idem.Guard[*sql.Tx]
		for _, node := range nodes[:2] {
			guard, err := idem.New(mysqlstore.New(openDB(t, kind, mariadb.poolDSN(kind, reroute(dsn, node.Addr())))),
				idem.Config{Scope: idem.SingleCaller, StoreTimeout: patience, Logger: quiet})
			must(t, err)
			guards = append(guards, guard)
		}
		for _, flow := range duels {
			for _, order := range []string{"together", "in turn"} {
				t.Run(string(kind)+"/"+flow.name+"/"+order, func(t *testing.T) {
					for round := range 20 {
						key := fmt.Sprint(t.Name(), round)
						answers, ran := flow.fight(guards, key, order == "in turn")
						if ran != [2]bool{true, true} {
							t.Errorf("round %d: the handlers that ran are %v, so there was no race", round, ran)
						}
						effects := countEffects(t, admin, key)
						if effects != flow.effects {
							t.Errorf("round %d: %d effects, want %d", round, effects, flow.effects)
						}
						if !oneWon(answers[0], answers[1], flow.status) && !oneWon(answers[1], answers[0], flow.status) {
							t.Errorf("round %d: want a %d, and its replay or a 409; got\n%d %s\n%d %s", round, flow.status,
								answers[0].Code, answers[0].Body, answers[1].Code, answers[1].Body)
						}
					}
				})
			}
		}
	}
}

func oneWon(winner, loser *httptest.ResponseRecorder, status int) bool {
	replay := loser.Code == status && loser.Header().Get(replayedHeader) != "" && loser.Body.String() == winner.Body.String()
	return winner.Code == status && winner.Header().Get(replayedHeader) == "" && (replay || loser.Code == http.StatusConflict)
}

// duel is a handler that two nodes run at once. It calls meet while it has the key's lock.
type duel struct {
	name            string
	status, effects int
	run             func(ctx context.Context, g *idem.Guard[*sql.Tx], write func(*sql.Tx) error, meet func()) error
}

var duels = []duel{
	{"writes first", 201, 1, func(ctx context.Context, g *idem.Guard[*sql.Tx], write func(*sql.Tx) error, meet func()) error {
		defer meet()
		return inTx(ctx, g, write)
	}},
	{"writes later", 201, 1, func(ctx context.Context, g *idem.Guard[*sql.Tx], write func(*sql.Tx) error, meet func()) error {
		meet()
		return inTx(ctx, g, write)
	}},
	{"ignores errors", 201, 2, func(ctx context.Context, g *idem.Guard[*sql.Tx], write func(*sql.Tx) error, meet func()) error {
		meet()
		_, _ = inTx(ctx, g, write), inTx(ctx, g, write)
		return nil
	}},
	{"writes nothing", 201, 0, func(_ context.Context, _ *idem.Guard[*sql.Tx], _ func(*sql.Tx) error, meet func()) error {
		meet()
		return nil
	}},
	{"refuses", 402, 0, func(ctx context.Context, g *idem.Guard[*sql.Tx], write func(*sql.Tx) error, meet func()) error {
		defer meet()
		return inTx(ctx, g, write)
	}},
	{"in a step", 201, 1, func(ctx context.Context, g *idem.Guard[*sql.Tx], write func(*sql.Tx) error, meet func()) error {
		_, err := idem.Step(ctx, g, "step", func(_ context.Context, tx *sql.Tx) (bool, error) {
			meet()
			return true, write(tx)
		})
		return err
	}},
	{"before a call", 201, 1, func(ctx context.Context, g *idem.Guard[*sql.Tx], write func(*sql.Tx) error, meet func()) error {
		meet()
		if _, err := idem.Call(ctx, "call", func(_ context.Context, key string) (string, error) { return key, nil }); err != nil {
			return err
		}
		return inTx(ctx, g, write)
	}},
}

// fight sends the key through both guards. With inTurn, the second handler goes
// on only once the first request has its answer.
func (d duel) fight(guards []*idem.Guard[*sql.Tx], key string, inTurn bool) (answers [2]*httptest.ResponseRecorder, ran [2]bool) {
	var met, first, both sync.WaitGroup
	met.Add(2)
	first.Add(1)
	for i, guard := range guards {
		arrive := sync.OnceFunc(met.Done)
		meet := func() {
			ran[i] = true
			arrive()
			met.Wait()
			if inTurn && i == 1 {
				first.Wait()
			}
		}
		write := writeEffect(key)
		handler := guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if err := d.run(r.Context(), guard, write, meet); err != nil {
				http.Error(w, err.Error(), http.StatusInternalServerError)
				return
			}
			w.WriteHeader(d.status)
			fmt.Fprint(w, "node ", i)
		}))
		both.Go(func() {
			answers[i] = send(handler, key)
			arrive() // A request that never reached its handler must not hold up the other.
			if i == 0 {
				first.Done()
			}
		})
	}
	both.Wait()
	return answers, ran
}
