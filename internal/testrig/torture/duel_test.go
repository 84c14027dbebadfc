//go:build torture

package torture

import (
	"context"
	"database/sql"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/mysqlstore"
)

// fightDuels holds two requests for one key inside their handlers, on different nodes, and then lets both go on.
// All three nodes must take writes. The third is where the effects are counted.
// The loser must get the replay, or one of the refusals.
func fightDuels(t *testing.T, e engine, nodes []*testdb.Server, refusals ...int) {
	dsn := nodes[0].Database()
	migrateWithEffects(t, dsn)
	for _, node := range nodes { // The last table to be created must have reached each.
		awaitTrue(t, onMySQL, reroute(dsn, node.Addr()), "SELECT COUNT(*) = 0 FROM effects")
	}
	admin := openDB(t, onMySQL, withParameter(reroute(dsn, nodes[2].Addr()), e.freshReads))

	for _, kind := range e.kinds {
		var guards []*idem.Guard[*sql.Tx]
		for _, node := range nodes[:2] {
			guard, err := idem.New(mysqlstore.New(openDB(t, kind, e.poolDSN(kind, reroute(dsn, node.Addr())))),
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
						if !oneWon(answers[0], answers[1], flow.status, refusals) && !oneWon(answers[1], answers[0], flow.status, refusals) {
							t.Errorf("round %d: want a %d, and its replay or one of %v; got\n%d %s\n%d %s", round, flow.status, refusals,
								answers[0].Code, answers[0].Body, answers[1].Code, answers[1].Body)
						}
					}
				})
			}
		}
	}
}

func oneWon(winner, loser *httptest.ResponseRecorder, status int, refusals []int) bool {
	replay := loser.Code == status && loser.Header().Get(replayedHeader) != "" && loser.Body.String() == winner.Body.String()
	return winner.Code == status && winner.Header().Get(replayedHeader) == "" && (replay || slices.Contains(refusals, loser.Code))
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
