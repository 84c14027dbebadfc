package torture

import (
	"cmp"
	"database/sql"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/onceward/onceward/internal/testrig/testdb"
)

// rig is the whole system: database, replicas, provider and clients.
type rig struct {
	t      *testing.T
	engine engine
	dsn    string
	rng    *rand.Rand
	// nodes are the servers that take writes now.
	nodes []*testdb.Server
	// secondaries are the read-only servers that must hold all that the nodes have committed.
	secondaries []*testdb.Server
	// pooler is the PgBouncer between the proxies and the one node, or nil.
	pooler   *testdb.Server
	provider *provider
	replicas []*replica
	clients  *clients
	// disaster is what befalls the database. The default is a crash and a restart.
	disaster func()
	// repair runs before each round.
	repair func()

	mu     sync.Mutex
	struck map[faultKind]int
}

// newRig creates the service's database, and starts three replicas, spread over the nodes.
func newRig(t *testing.T, e engine, broken bool, nodes ...*testdb.Server) *rig {
	t.Helper()
	seed := seed(t)
	r := &rig{
		t: t, engine: e, dsn: nodes[0].Database(), rng: rand.New(rand.NewPCG(seed, 0)), nodes: nodes,
		provider: startProvider(t), struck: map[faultKind]int{}, repair: func() {},
		disaster: func() {
			nodes[0].Kill()
			nodes[0].Start()
		},
	}
	db := openDB(t, e.admin, r.dsn)
	must(t, e.migrate(t.Context(), db))
	rows := make([]string, accounts+wallets)
	for id := range rows {
		rows[id] = fmt.Sprintf("(%d, %d)", id, opening(id))
	}
	for _, statement := range append(slices.Clone(serviceSchema), "INSERT INTO accounts VALUES "+strings.Join(rows, ",")) {
		_, err := db.Exec(statement)
		must(t, err)
	}
	must(t, db.Close())
	if e.kinds[0].isPooled() {
		r.pooler = startPooler(t, r.dsn)
	}
	for i, kind := range e.kinds {
		config := replicaConfig{Kind: kind, DSN: e.poolDSN(kind, r.dsn), Provider: r.provider.url, Number: i, Broken: broken, Calm: true}
		r.replicas = append(r.replicas, startReplica(t, config, cmp.Or(r.pooler, nodes[i%len(nodes)]).Addr()))
	}
	r.clients = newClients(seed, r.replicas)
	t.Cleanup(r.clients.http.CloseIdleConnections)
	return r
}

// servers returns every server whose state the checker judges.
func (r *rig) servers() []*testdb.Server { return slices.Concat(r.nodes, r.secondaries) }

// on runs f with a connection of its own to a node, past all proxies.
func (r *rig) on(node *testdb.Server, f func(*sql.DB) error) error {
	dsn := reroute(r.dsn, node.Addr())
	if len(r.servers()) > 1 {
		dsn = withParameter(dsn, r.engine.freshReads)
	}
	db, err := connect(r.engine.admin, dsn)
	if err != nil {
		return err
	}
	defer db.Close()
	db.SetMaxOpenConns(1)
	return f(db)
}

// plan is the size of a run. After each round the system must come to rest and
// pass the checker, so that no later fault can clear up what an earlier one leaked.
type plan struct {
	// calm is the count of requests in a round that comes first, and has no fault but some orderly restarts.
	calm     uint64
	restarts int
	rounds   int
	// requests and faults are for one round. Only requests answered below 500 count.
	requests uint64
	faults   map[faultKind]int
	// longest bounds a freeze or a silence.
	longest time.Duration
	// poll, if set, slows the janitors after the calm round. Their polls take CPU from the requests.
	poll time.Duration
}

// totals are the figures of runs that passed. They count only the requests that were answered below 500.
// Operations are the distinct keys that have a row at the end.
type totals struct{ operations, requests, bound, undone, faults uint64 }

func (a totals) plus(b totals) totals {
	return totals{a.operations + b.operations, a.requests + b.requests, a.bound + b.bound, a.undone + b.undone, a.faults + b.faults}
}

func (r *rig) run(p plan) totals {
	t := r.t
	began := time.Now()
	var last *evidence
	judge := func(round string) {
		var found []violation
		if last, found = r.settle(func(found []violation) bool { return len(found) == 0 }); len(found) > 0 {
			r.report(last, found)
		}
		if t.Failed() {
			t.FailNow()
		}
		t.Logf("%s passed after %.0f s", round, time.Since(began).Seconds())
	}
	if p.calm > 0 {
		calm := p
		calm.requests, calm.faults = p.calm, map[faultKind]int{restartReplica: p.restarts}
		r.round(calm, r.replicas[r.rng.IntN(len(r.replicas))], true)
		judge("the calm round")
	}
	r.endCalm(p.poll)
	for round := range p.rounds {
		r.repair()
		r.round(p, r.replicas[round%len(r.replicas)], false)
		judge(fmt.Sprint("round ", round+1))
	}
	for _, replica := range r.replicas {
		must(t, replica.stop())
		if replica.boundCommits.Load() == 0 {
			t.Errorf("no request succeeded through the bound handle of the replica on %s", replica.config.Kind)
		}
	}
	return r.summarize(last)
}

// endCalm restarts the replicas with janitors whose limits are short, so that faults outlast them.
func (r *rig) endCalm(poll time.Duration) {
	r.provider.expectFaults()
	if r.pooler != nil {
		defer r.pooler.Kill()
		r.limitPoolerWaits()
	}
	var restarts sync.WaitGroup
	errs := make([]error, len(r.replicas))
	for i, replica := range r.replicas {
		replica.config.Calm, replica.config.Poll = false, poll
		restarts.Go(func() { errs[i] = errors.Join(replica.stop(), replica.start()) })
	}
	restarts.Wait()
	must(r.t, errors.Join(errs...))
}

// settle checks the system until the findings are the wanted ones, or patience ends.
// Waiting hides no repeated or lost effect: entries, charges and answers are never removed.
func (r *rig) settle(wanted func([]violation) bool) (*evidence, []violation) {
	gather := r.gather
	// MariaDB refreshes its list of transactions only after 100 ms without a reader.
	for deadline := time.Now().Add(patience); ; time.Sleep(250 * time.Millisecond) {
		e, err := gather()
		must(r.t, err)
		found := e.check()
		if wanted(found) || time.Now().After(deadline) {
			return e, found
		}
		noPoll := func(v violation) bool { return v.rule != connectionLeft && v.rule != transactionLeft }
		if gather = r.gather; time.Until(deadline) < patience*3/4 && !slices.ContainsFunc(found, noPoll) {
			r.t.Logf("looking again with the janitors paused, after %v", found)
			gather = r.gatherWithoutJanitors
		}
	}
}

// report fails the test, with all that is known of the first violations of each rule.
func (r *rig) report(e *evidence, found []violation) {
	for i, state := range e.replicas {
		if state.InUse > 0 || state.Requests > 0 {
			r.t.Logf("replica %d is not at rest: %s", i, r.replicas[i].goroutines())
		}
	}
	counts := map[rule]int{}
	defer func() { r.t.Errorf("%d violations: %s", len(found), tally(counts)) }()
	for _, v := range found {
		if counts[v.rule]++; counts[v.rule] > 4 {
			continue
		}
		r.t.Errorf("%s: %s %s", v.rule, v.request, v.detail)
		_, key, ok := strings.Cut(v.request, "/")
		if !ok {
			continue
		}
		r.t.Logf("\trow %+v, entries %+v", e.books[0].keys[v.request], e.books[0].entries[v.request])
		answers := e.history[v.request].answers
		for _, a := range answers[max(0, len(answers)-10):] {
			r.t.Logf("\tanswer %d %q replayed=%t %v", a.status, a.code, a.replayed, a.entries)
		}
		for _, replica := range r.replicas {
			lines := slices.DeleteFunc(strings.Split(replica.logged(), "\n"), func(line string) bool { return !strings.Contains(line, key) })
			for _, line := range lines[max(0, len(lines)-10):] {
				r.t.Logf("\t%s: %s", replica.config.Kind, line)
			}
		}
	}
}

// summarize logs the figures, among them signs that the faults met work in progress.
func (r *rig) summarize(e *evidence) totals {
	answers := map[string]int{}
	var unacknowledged, resumed, completed, stuck, faults int
	for _, s := range e.history {
		for _, a := range s.answers {
			name := strings.TrimSpace(fmt.Sprint(a.status, " ", a.code))
			if a.replayed {
				name += " replayed"
			}
			answers[name]++
		}
		if s.finished() && !slices.ContainsFunc(s.answers, func(a answer) bool { return a.final() && !a.replayed }) {
			unacknowledged++
		}
	}
	for _, row := range e.books[0].keys {
		resumed += min(row.attempts-1, 1)
		completed += min(row.resumes, 1)
		if row.state == "stuck" {
			stuck++
		}
	}
	for kind, n := range r.struck {
		if kind != restartReplica {
			faults += n
		}
	}
	r.t.Logf("no violation: %d requests answered (%d below 500) and %d broken off, %d keys, %d faults",
		r.clients.answered.Load(), r.clients.served.Load(), r.clients.broken.Load(), len(e.books[0].keys), faults)
	r.t.Logf("faults: %s", tally(r.struck))
	r.t.Logf("answers: %s", tally(answers))
	r.t.Logf("keys: %d known to their client only by a replay, %d resumed, %d taken up by a completer, %d refused and left stuck",
		unacknowledged, resumed, completed, stuck)
	drawn := 0
	for account, balance := range e.books[0].balances {
		if account >= accounts && balance < walletBalance {
			drawn++
		}
	}
	r.t.Logf("wallets: %d drawn on", drawn)
	r.t.Logf("provider: %d charges, %d repeated calls, %d receipts, %d refunds", len(e.charges), e.repeats, len(e.receipts), len(e.undos))
	commits := map[storeKind]int{}
	for _, replica := range r.replicas {
		commits[replica.config.Kind] += int(replica.boundCommits.Load())
	}
	r.t.Logf("bound handles: %d requests answered below 500, %d notices, first successes on %s", r.clients.bound.Load(), len(e.notices), tally(commits))
	return totals{uint64(len(e.books[0].keys)), r.clients.served.Load(), r.clients.bound.Load(), uint64(len(e.undos)), uint64(faults)}
}

func tally[K ~string](counts map[K]int) string {
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		parts = append(parts, fmt.Sprintf("%s × %d", name, counts[name]))
	}
	return strings.Join(parts, ", ")
}
