//go:build torture

package torture

import (
	"database/sql"
	"net/http"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/go-sql-driver/mysql"

	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/internal/testrig/wire"
	"github.com/onceward/onceward/mysqlstore"
)

// A run under load meets these states of a group only by chance, so here single requests meet each on purpose.
// They share one group, which is slow to start, and each stage begins where the one before it ended.
func TestRequestsInEachStateOfGroupReplication(t *testing.T) {
	g := startGroup(t)
	s := newRoutedService(t, g.primary)

	t.Log("the doctor looks at the group's settings")
	s.provesUnsafeSettingsAreNamed(g)
	t.Log("the group refuses a commit")
	s.provesNoSuccessForARefusedCommit(g)
	t.Log("the primary is demoted")
	s.provesPoolsLeaveADemotedPrimary(g)
	t.Log("a secondary with a backlog is elected")
	killed := s.provesNoRunDuringABacklog(g)
	t.Log("the killed member restarts outside the group")
	s.provesOnlyReadOnlyProtectsAStrayMember(killed)
}

func TestGroupReplicationKeepsAnEffectSingleWhenTwoPrimariesGrantTheLock(t *testing.T) {
	g := startGroup(t)
	execOn(t, g.primary, "SELECT group_replication_switch_to_multi_primary_mode()")
	members := append([]*testdb.Server{g.primary}, g.secondaries...)
	for _, member := range members {
		awaitTrue(t, onMySQL, member.DSN(), "SELECT NOT @@read_only")
	}
	// A member can refuse the loser's commit before it has applied the winner's. The store then finds no row to explain that.
	fightDuels(t, oracleMySQL, members, http.StatusConflict, http.StatusServiceUnavailable)
}

// routedService is the service of one table, on each kind of pool, behind one router.
type routedService struct {
	t      *testing.T
	dsn    string
	router *wire.Proxy
	// handlers has one for each kind of pool.
	handlers map[storeKind]http.Handler
	// runs counts the runs of all those handlers.
	runs atomic.Int64
}

func newRoutedService(t *testing.T, primary *testdb.Server) *routedService {
	s := &routedService{t: t, dsn: primary.Database(), router: wire.New(t, primary.Addr()), handlers: map[storeKind]http.Handler{}}
	migrateWithEffects(t, s.dsn)
	write := func(key string) func(*sql.Tx) error {
		s.runs.Add(1)
		return writeEffect(key)
	}
	// This is the weakest level, and the default before MySQL 8.4.
	routed := withParameter(reroute(s.dsn, s.router.Addr()), consistency("EVENTUAL"))
	for _, kind := range oracleMySQL.kinds {
		s.handlers[kind] = guarded(t, openDB(t, kind, oracleMySQL.poolDSN(kind, routed)), write)
	}
	return s
}

// outcome is what a client can tell of an answer.
type outcome struct {
	status   int
	replayed bool
}

var (
	created     = outcome{status: http.StatusCreated}
	replayed    = outcome{status: http.StatusCreated, replayed: true}
	unavailable = outcome{status: http.StatusServiceUnavailable}
)

func keyFor(kind storeKind, name string) string { return name + " on " + string(kind) }

// expect sends a key of that name through each pool. It retries a 503, as a pool may have to drop each of its idle connections first.
func (s *routedService) expect(name string, want outcome) {
	s.t.Helper()
	const tries = 4 // A pool keeps two idle connections.
	for kind, handler := range s.handlers {
		got := unavailable
		for try := 0; try < tries && got == unavailable; try++ {
			answer := send(handler, keyFor(kind, name))
			got = outcome{answer.Code, answer.Header().Get(replayedHeader) != ""}
		}
		if got != want {
			s.t.Fatalf("the key %q got %+v, want %+v", keyFor(kind, name), got, want)
		}
	}
}

// expectEffects counts, on one server, the effects of each pool's key of that name.
func (s *routedService) expectEffects(server *testdb.Server, name string, want int) {
	s.t.Helper()
	db := s.open(server)
	defer db.Close()
	for kind := range s.handlers {
		got := countEffects(s.t, db, keyFor(kind, name))
		if got != want {
			s.t.Fatalf("the key %q has %d effects, want %d", keyFor(kind, name), got, want)
		}
	}
}

// open returns a pool past the router, whose reads wait for no backlog.
func (s *routedService) open(server *testdb.Server) *sql.DB {
	return openDB(s.t, onMySQL, withParameter(reroute(s.dsn, server.Addr()), consistency("EVENTUAL")))
}

// provesUnsafeSettingsAreNamed looks as an account with no global privilege, and leaves each member with the remedy applied.
func (s *routedService) provesUnsafeSettingsAreNamed(g *group) {
	account, err := mysql.ParseDSN(s.dsn)
	must(s.t, err)
	account.User = "app"
	account.Passwd = "app"
	execOn(s.t, g.primary, "CREATE USER app IDENTIFIED BY 'app'", "GRANT SELECT, INSERT, UPDATE, DELETE ON "+account.DBName+".* TO app")
	store := mysqlstore.New(openDB(s.t, onMySQL, account.FormatDSN()))
	expect := func(want ...string) {
		s.t.Helper()
		named, err := store.UnsafeSettings(s.t.Context())
		must(s.t, err)
		// The test's servers do not wait for the disk.
		want = append([]string{"innodb_flush_log_at_trx_commit = 2", "sync_binlog = 0"}, want...)
		if !slices.Equal(named, want) {
			s.t.Errorf("the store names %q, want %q", named, want)
		}
	}

	execOn(s.t, g.primary, "SET GLOBAL group_replication_consistency = 'EVENTUAL'")
	expect("no SET PERSIST_ONLY super_read_only = ON", "group_replication_consistency = EVENTUAL")

	execOn(s.t, g.primary, "SET GLOBAL group_replication_consistency = 'BEFORE_ON_PRIMARY_FAILOVER'")
	for _, member := range append([]*testdb.Server{g.primary}, g.secondaries...) {
		execOn(s.t, member, "SET PERSIST_ONLY super_read_only = ON")
	}
	expect()
}

// provesNoSuccessForARefusedCommit has each commit fail with error 3100. Two kinds of pool commit by a SET, which must report that too.
func (s *routedService) provesNoSuccessForARefusedCommit(g *group) {
	execOn(s.t, g.primary, "SET GLOBAL group_replication_transaction_size_limit = 100")
	before := s.runs.Load()
	s.expect("refused", unavailable)
	if s.runs.Load() == before {
		s.t.Fatal("no handler ran, so no request reached its commit")
	}
	s.expectEffects(g.primary, "refused", 0)

	execOn(s.t, g.primary, "SET GLOBAL group_replication_transaction_size_limit = DEFAULT")
	s.expect("refused", created)
	s.expectEffects(g.primary, "refused", 1)
}

// provesPoolsLeaveADemotedPrimary uses a router that moves only new connections, as a change in DNS does.
func (s *routedService) provesPoolsLeaveADemotedPrimary(g *group) {
	s.expect("before the switch", created)
	g.switchPrimary()
	s.router.Retarget(g.primary.Addr())

	s.expect("after the switch", created)
	s.expect("before the switch", replayed)
	s.expectEffects(g.primary, "before the switch", 1)
	s.expectEffects(g.primary, "after the switch", 1)
}

// provesNoRunDuringABacklog retries keys on a new primary that has received their commits, and has not applied them.
func (s *routedService) provesNoRunDuringABacklog(g *group) (killed *testdb.Server) {
	for _, member := range g.secondaries {
		execOn(s.t, member, "SET GLOBAL group_replication_consistency = 'EVENTUAL'")
	}
	resume := s.stallSecondaries(g)
	s.expect("in the backlog", created)
	killed = g.killPrimary()
	s.router.Retarget(g.primary.Addr())

	s.expectEffects(g.primary, "in the backlog", 0) // A read there is stale.
	before := s.runs.Load()
	s.expect("in the backlog", unavailable)
	s.expect("during the backlog", unavailable)
	if s.runs.Load() != before {
		s.t.Fatal("a handler ran on stale data")
	}

	resume()
	g.awaitWritable()
	s.expect("in the backlog", replayed)
	s.expect("during the backlog", created)
	s.expectEffects(g.primary, "in the backlog", 1)
	return killed
}

// stallSecondaries keeps them from applying any further commit until resume. They apply commits in order, and the next needs a locked table.
func (s *routedService) stallSecondaries(g *group) (resume func()) {
	t := s.t
	primary := s.open(g.primary)
	_, err := primary.Exec("CREATE TABLE stall (id INT PRIMARY KEY)")
	must(t, err)
	var holders []*sql.DB
	for _, member := range g.secondaries {
		awaitTrue(t, onMySQL, reroute(s.dsn, member.Addr()), "SELECT COUNT(*) = 0 FROM stall")
		holder := s.open(member) // Its one idle connection keeps the lock.
		_, err := holder.Exec("LOCK TABLES stall READ")
		must(t, err)
		holders = append(holders, holder)
	}
	_, err = primary.Exec("INSERT INTO stall VALUES (1)")
	must(t, err)
	return func() {
		for _, holder := range holders {
			must(t, holder.Close())
		}
	}
}

// provesOnlyReadOnlyProtectsAStrayMember pins down a limit that docs/guarantees.md states.
// It retries keys that the group committed after the member had died.
func (s *routedService) provesOnlyReadOnlyProtectsAStrayMember(stray *testdb.Server) {
	stray.Start() // It has persisted super_read_only.
	s.router.Retarget(stray.Addr())
	s.router.CutAll()
	s.expect("during the backlog", unavailable)

	execOn(s.t, stray, "SET GLOBAL read_only = OFF") // It is now as it would have started without that setting.
	s.expect("during the backlog", created)
	s.expectEffects(stray, "during the backlog", 1)
}
