// Package storetest is the conformance suite that every store must pass. It runs
// guards and janitors on a real database, with real connections and real crashes.
package storetest

import (
	"context"
	"database/sql"
	"io/fs"
	"maps"
	"os"
	"slices"
	"testing"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/janitor"
)

// Store is all that a complete store does.
type Store[Tx any] interface {
	idem.Store[Tx]
	untyped
}

type untyped interface {
	janitor.Store
	backend.Inspector
	Migrate(ctx context.Context) error
	MigrateTo(ctx context.Context, version int64) error
}

// Engine tells the suite how to reach one kind of store.
type Engine[Tx any] struct {
	Database
	// Open returns a store on a new pool of the given size, which t closes.
	Open func(t *testing.T, dsn string, size int) Store[Tx]
	// Exec runs a statement in a handler's transaction.
	Exec func(ctx context.Context, tx Tx, statement string) error
	// QueryInt runs a query for one integer in a handler's transaction. Without it,
	// the suite cannot check what that transaction sees, and skips those cases.
	QueryInt func(ctx context.Context, tx Tx, query string) (int64, error)
	// Commit and Rollback are what a mistaken handler would call.
	Commit, Rollback func(ctx context.Context, tx Tx) error
}

// Database is the part of an [Engine] that is the same for every transaction type.
type Database struct {
	// Create returns the DSN of an empty database, which t removes.
	Create func(t *testing.T) (dsn string)
	// Connect opens a plain handle, for the suite's own statements.
	Connect func(dsn string) (*sql.DB, error)
	// Dialect is goose's name for the engine, such as "postgres".
	Dialect string
	// Files holds the store's migrations.
	Files fs.FS
	// Doom makes the database give up the transaction that exec runs in, and
	// returns the error that a statement got. The table "locks" has the ids 1 and 2.
	Doom func(ctx context.Context, db *sql.DB, exec func(statement string) error) error
	// Reroute returns a DSN that connects to via(the server's address). It is nil for
	// an embedded database, which has one writer and locks keys only in its process.
	Reroute func(dsn string, via func(addr string) string) string
	// SweepRows is the size of the largest sweep. The default is 100,000.
	SweepRows int
	// LateSnapshot says that a plain transaction has no snapshot before its first read
	// without a lock. The suite then wants fresh answers where it otherwise accepts an error.
	LateSnapshot bool
	// Topics limits [Run] to these topics, such as "contract" and "isolation". By default it runs all.
	Topics []string
}

// cases holds tests by the behaviour that they prove.
type cases map[string]func(e *env)

// topics groups cases under the word that begins their names.
type topics map[string][]cases

func (ts topics) cases() cases {
	all := cases{}
	for topic, groups := range ts {
		for _, group := range groups {
			for name, test := range group {
				all[topic+": "+name] = test
			}
		}
	}
	return all
}

// only returns the named topics, or all of them if none is named.
func (ts topics) only(t *testing.T, names []string) topics {
	t.Helper()
	if len(names) == 0 {
		return ts
	}
	chosen := topics{}
	for _, name := range names {
		if ts[name] == nil {
			t.Fatalf("Database.Topics names %q, which is none of %q", name, slices.Sorted(maps.Keys(ts)))
		}
		chosen[name] = ts[name]
	}
	return chosen
}

// Run runs the suite as parallel subtests of t, each in a database of its own.
//
// To crash a process, it starts the test binary again with only t selected. So
// start servers in Create, not before the call.
//
// A subtest's name begins with its topic, as in "sweeps: …". A case that needs something which the
// store or the engine lacks, such as a [backend.Queue] or a network, is skipped with a message that names it.
func Run[Tx any](t *testing.T, engine Engine[Tx]) {
	t.Helper()
	all := topics{
		"contract": {contractCases, knownCases}, "races": {raceCases}, "leases": {leaseCases}, "waiting": {waitCases},
		"sweeps": {sweepCases}, "queue": {queueCases, jobCases}, "http": {httpCases}, "outcomes": {outcomeCases},
		"steps": {stepCases}, "nesting": {nestingCases}, "crashes": {crashCases}, "do": {doCases}, "secrets": {secretCases},
		"completer": {completerCases}, "deliveries": {deliveryCases, sealedJobCases}, "model": {modelCases},
		"refusals": {refusalCases}, "undos": {undoCases}, "shutdown": {shutdownCases}, "results": {resultCases},
		"network": {needing(aNetwork, networkCases)}, "isolation": {needing(aQuery(engine), isolationCases)},
		"cuts": {needing(aNetwork, cutCases), needing(aNetwork, refusalNetworkCases), needing(aNetwork, undoNetworkCases)},
	}
	run(t, engine, all.only(t, engine.Topics))
}

// RunIsolation runs only the part of [Run] that checks what a handler's statements
// see and lock. It is quick enough to repeat for every isolation level and setting.
func RunIsolation[Tx any](t *testing.T, engine Engine[Tx]) {
	t.Helper()
	if engine.QueryInt == nil {
		t.Fatal("RunIsolation needs Engine.QueryInt")
	}
	run(t, engine, topics{"isolation": {isolationCases}})
}

func run[Tx any](t *testing.T, engine Engine[Tx], chosen topics) {
	t.Helper()
	open := func(t *testing.T, dsn string, size int) *store { return wrap(engine, engine.Open(t, dsn, size)) }
	if dsn := os.Getenv(victimDSN); dsn != "" {
		beVictim(&env{T: t, Database: engine.Database, opener: open, dsn: dsn, store: open(t, dsn, poolSize)})
		return
	}
	suite, all := t.Name(), chosen.cases()
	for _, name := range slices.Sorted(maps.Keys(all)) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			e := &env{T: t, Database: engine.Database, opener: open, suite: suite}
			e.setUp()
			all[name](e)
			e.wantNoLocks()
		})
	}
}
