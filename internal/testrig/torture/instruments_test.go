package torture

import (
	"database/sql"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/onceward/onceward/internal/testrig/quick"
	"github.com/onceward/onceward/internal/testrig/wire"
)

// A run proves nothing if its queries see no leak, or if its cuts miss the commit. Both depend on
// the kind of server, and the cuts also on the text of the store's statements.
func TestTheRigSeesLeaksAndHitsCommitsOnMySQLOrMariaDB(t *testing.T) {
	quick.LeaveOut(t)
	t.Parallel()
	e, server := startMySQLOrMariaDB(t)
	dsn := server.Database()
	admin := migrateWithEffects(t, dsn)

	t.Run("a lock", func(t *testing.T) {
		proveLeakIsListed(t, admin, e.locks, []string{"DO GET_LOCK('leak', 0)"}, "DO RELEASE_LOCK('leak')")
	})
	for _, begin := range []string{"BEGIN", "SET autocommit = 0"} {
		t.Run("a transaction after "+begin, func(t *testing.T) {
			leak := []string{begin, "INSERT INTO effects (request_key) VALUES ('leak')"}
			proveLeakIsListed(t, admin, e.transactions, leak, "ROLLBACK", "SET autocommit = 1")
		})
	}

	// A flight is the commit if cutting just before it loses the effect, and cutting just after it does not.
	for _, kind := range e.kinds {
		for _, cut := range []struct {
			name    string
			arm     func(*wire.Proxy, func([]byte) bool) <-chan struct{}
			effects int
		}{
			{"before the commit", (*wire.Proxy).CutBeforeMatch, 0},
			{"after the commit", (*wire.Proxy).CutAfterMatch, 1},
		} {
			t.Run(string(kind)+"/"+cut.name, func(t *testing.T) {
				proxy := wire.New(t, server.Addr())
				db := openDB(t, kind, e.poolDSN(kind, reroute(dsn, proxy.Addr())))
				succeeding := guarded(t, db, writeEffect)
				failing := guarded(t, db, writeEffectAndFail)
				send(succeeding, t.Name()) // On MariaDB, a connection's first commit also prepares its block.
				fired := cut.arm(proxy, kind.commits())

				for n := range 3 {
					send(failing, fmt.Sprint(t.Name(), " fails ", n))
				}
				if isClosed(fired) {
					t.Fatal("the cut took a rollback for a commit")
				}
				key := sendUntilCut(t, succeeding, fired)
				effects := countEffects(t, admin, key)
				if effects != cut.effects {
					t.Errorf("the request that was cut has %d effects, want %d", effects, cut.effects)
				}
			})
		}
	}
}

// proveLeakIsListed shows that the query lists a session, and no other, from its leak until it clears that up.
func proveLeakIsListed(t *testing.T, db *sql.DB, query string, leak []string, clearUp ...string) {
	t.Helper()
	conn, err := db.Conn(t.Context())
	must(t, err)
	defer conn.Close()
	var session string
	must(t, conn.QueryRowContext(t.Context(), "SELECT CONNECTION_ID()").Scan(&session))
	exec := func(statements []string) {
		for _, statement := range statements {
			_, err := conn.ExecContext(t.Context(), statement)
			must(t, err)
		}
	}
	exec(leak)
	awaitListed(t, db, query, session)
	exec(clearUp)
	awaitListed(t, db, query)
}

func awaitListed(t *testing.T, db *sql.DB, query string, want ...string) {
	t.Helper()
	// MariaDB refreshes its list of transactions only after 100 ms without a reader.
	for deadline := time.Now().Add(patience); ; time.Sleep(150 * time.Millisecond) {
		listed, err := column(t.Context(), db, query)
		must(t, err)
		if slices.Equal(listed, want) {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("the sessions are %v, want %v from: %s", listed, want, query)
		}
	}
}

func writeEffectAndFail(key string) func(*sql.Tx) error {
	return func(tx *sql.Tx) error { return errors.Join(writeEffect(key)(tx), errBadLuck) }
}

// sendUntilCut returns the key of the request that met the cut. A matcher may pass over the first commit that it sees.
func sendUntilCut(t *testing.T, handler http.Handler, fired <-chan struct{}) string {
	t.Helper()
	for n := range 2 {
		key := fmt.Sprint(t.Name(), " ", n)
		answer := send(handler, key)
		if !isClosed(fired) {
			continue
		}
		if answer.Code != http.StatusServiceUnavailable {
			t.Errorf("the request that was cut got %d, so the store did not need the reply that it lost", answer.Code)
		}
		return key
	}
	t.Fatal("the cut met no commit")
	return ""
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
