//go:build torture

package torture

import (
	"database/sql"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/go-sql-driver/mysql"

	"github.com/onceward/onceward/internal/testrig/testdb"
)

// group is a cluster of three MySQL servers under Group Replication, with a single primary.
type group struct {
	t       *testing.T
	primary *testdb.Server
	// secondaries are the other live members.
	secondaries []*testdb.Server
}

// startGroup starts a group whose members listen on loopback, and know no other address.
func startGroup(t *testing.T) *group {
	t.Helper()
	var members []*testdb.Server
	var addresses []string
	for i := range 3 {
		member := testdb.StartOracleMySQL(t, testdb.Options{Settings: []string{
			"server-id=" + strconv.Itoa(i+1),
			"gtid-mode=ON",
			"enforce-gtid-consistency=ON",
			"report-host=127.0.0.1",
			"relay-log=relay",
			"plugin-load-add=group_replication.so",
			"group-replication-group-name=0ce3a4d0-0000-4000-8000-000000000001",
			"group-replication-start-on-boot=OFF",
			"group-replication-consistency=BEFORE_ON_PRIMARY_FAILOVER",
			// The members talk through their SQL ports. The other stack, XCOM, would listen on every interface.
			"group-replication-communication-stack=MYSQL",
			"group-replication-ip-allowlist=127.0.0.1/32",
			"group-replication-recovery-get-public-key=ON",
		}})
		members = append(members, member)
		addresses = append(addresses, member.Addr())
	}
	t.Cleanup(func() {
		if !t.Failed() {
			return
		}
		for _, member := range members {
			log := member.Log()
			t.Logf("the log of %s ends:\n%s", member.Addr(), log[max(0, len(log)-3<<10):])
		}
	})

	for _, member := range members {
		root, err := mysql.ParseDSN(member.DSN())
		must(t, err)
		// The ports are known only now. So set these on the running server, and again for when it restarts.
		for name, value := range map[string]string{
			"group_replication_local_address": member.Addr(),
			"group_replication_group_seeds":   strings.Join(addresses, ","),
		} {
			execOn(t, member, "SET GLOBAL "+name+" = '"+value+"'")
			member.Settings = append(member.Settings, name+"="+value)
		}
		execOn(t, member,
			"CHANGE REPLICATION SOURCE TO SOURCE_USER = '"+root.User+"', SOURCE_PASSWORD = '"+root.Passwd+"' FOR CHANNEL 'group_replication_recovery'")
	}
	g := &group{t: t, primary: members[0]}
	execOn(t, g.primary,
		"SET GLOBAL group_replication_bootstrap_group = ON",
		"START GROUP_REPLICATION",
		"SET GLOBAL group_replication_bootstrap_group = OFF")
	g.awaitWritable()
	for _, member := range members[1:] {
		g.join(member)
	}
	return g
}

// join makes a running server a secondary, and waits until it has caught up.
func (g *group) join(member *testdb.Server) {
	g.t.Helper()
	execOn(g.t, member, "START GROUP_REPLICATION")
	g.secondaries = append(g.secondaries, member)
	online := strconv.Itoa(1 + len(g.secondaries))
	for _, observer := range []*testdb.Server{member, g.primary} {
		awaitTrue(g.t, onMySQL, observer.DSN(),
			"SELECT COUNT(*) = "+online+" FROM performance_schema.replication_group_members WHERE member_state = 'ONLINE'")
	}
}

// killPrimary sends it SIGKILL, and returns it once the others have elected a successor. That one may not take writes yet.
func (g *group) killPrimary() (killed *testdb.Server) {
	g.t.Helper()
	killed = g.primary
	killed.Kill()
	g.awaitSuccessor()
	return killed
}

// switchPrimary has the group demote its primary in good order, and promote a secondary.
func (g *group) switchPrimary() {
	g.t.Helper()
	demoted := g.primary
	execOn(g.t, g.secondaries[0], "SELECT group_replication_set_as_primary(@@server_uuid)")
	g.awaitSuccessor()
	g.secondaries = append(g.secondaries, demoted)
	g.awaitWritable()
}

// awaitSuccessor does as a router does: it asks until a secondary names itself as the primary.
func (g *group) awaitSuccessor() {
	g.t.Helper()
	const isPrimary = `SELECT COUNT(*) FROM performance_schema.replication_group_members
		WHERE member_id = @@server_uuid AND member_role = 'PRIMARY'`
	var pools []*sql.DB
	for _, member := range g.secondaries {
		// At any higher level, a new primary may hold a statement until it has applied its backlog.
		pools = append(pools, openDB(g.t, onMySQL, withParameter(member.DSN(), consistency("EVENTUAL"))))
	}
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		for i, db := range pools {
			var elected bool
			must(g.t, db.QueryRow(isPrimary).Scan(&elected))
			if elected {
				g.primary = g.secondaries[i]
				g.secondaries = slices.Delete(slices.Clone(g.secondaries), i, i+1)
				return
			}
		}
	}
	g.t.Fatal("the group elected no primary")
}

func (g *group) awaitWritable() {
	g.t.Helper()
	awaitTrue(g.t, onMySQL, g.primary.DSN(), "SELECT NOT @@read_only")
}

// consistency returns the DSN parameter that sets group_replication_consistency.
func consistency(level string) string { return "group_replication_consistency=%27" + level + "%27" }

func execOn(t *testing.T, server *testdb.Server, statements ...string) {
	t.Helper()
	db := openDB(t, onMySQL, withParameter(server.DSN(), "readTimeout="+(2*patience).String()))
	defer db.Close()
	for _, statement := range statements {
		_, err := db.Exec(statement)
		if err != nil {
			t.Fatalf("%s: %v", statement, err)
		}
	}
}
