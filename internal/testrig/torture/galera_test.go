//go:build torture

package torture

import (
	"cmp"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/onceward/onceward/internal/testrig/testdb"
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

func TestGaleraKeepsAnEffectSingleWhenTwoNodesGrantTheLock(t *testing.T) {
	fightDuels(t, mariadb, startGalera(t), http.StatusConflict)
}
