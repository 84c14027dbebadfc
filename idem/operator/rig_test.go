package operator_test

import (
	"context"
	"database/sql"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/operator"
	"github.com/onceward/onceward/internal/dburl"
	"github.com/onceward/onceward/internal/testrig/testdb"
)

func TestMain(m *testing.M) { testdb.Main(m) }

var engines = map[string]func(testing.TB) string{
	"postgres": testdb.Postgres,
	"mysql":    func(t testing.TB) string { return testdb.MySQLURL(testdb.MySQL(t)) },
	"sqlite":   func(t testing.TB) string { return "sqlite:" + filepath.Join(t.TempDir(), "test.db") },
}

var quiet = slog.New(slog.DiscardHandler)

// rig is a migrated database and its operator.
type rig struct {
	*testing.T
	url string
	db  *dburl.DB
	op  *operator.Operator
}

func newRig(t *testing.T, url string) *rig {
	db, err := dburl.Open(url, dburl.Options{Create: true})
	r := &rig{T: t, url: url, db: db}
	r.is(err, nil)
	t.Cleanup(func() { db.Close() })
	r.is(db.Store.Migrate(t.Context()), nil)
	r.op, err = operator.New(db.Store, operator.Config{})
	r.is(err, nil)
	return r
}

// basicOperator works on the rig's store as on one that has no optional interface.
func (r *rig) basicOperator() *operator.Operator {
	op, err := operator.New(struct{ operator.Store }{r.db.Store}, operator.Config{})
	r.is(err, nil)
	return op
}

func onEachEngine(t *testing.T, test func(context.Context, *rig)) {
	t.Parallel()
	for name, database := range engines {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t.Context(), newRig(t, database(t)))
		})
	}
}

func (r *rig) is(err, want error) {
	r.Helper()
	if !errors.Is(err, want) {
		r.Fatalf("got the error %v, want %v", err, want)
	}
}

// put inserts a row, and fills in what no test cares about.
func (r *rig) put(scope, key string, row backend.Row) {
	r.Helper()
	row.ID, row.Version, row.Fingerprint, row.Nonce = backend.ID{Scope: scope, Key: key}, backend.NewVersion(), []byte{1}, []byte{1}
	r.is(r.db.Store.Save(r.Context(), backend.Claim{ID: row.ID}, 0, &row), nil)
}

func (r *rig) row(scope, key string) *backend.Row {
	r.Helper()
	row, err := r.db.Store.Read(r.Context(), backend.ID{Scope: scope, Key: key})
	r.is(err, nil)
	return row
}

// putJob stages a job, and gives it the state of the one given.
func (r *rig) putJob(job backend.Job) {
	r.Helper()
	hold, err := r.db.Store.Lock(r.Context(), backend.Claim{})
	r.is(err, nil)
	r.is(hold.Stage(r.Context(), job), nil)
	r.is(hold.Commit(r.Context(), nil), nil)
	r.is(r.db.Store.UpdateJob(r.Context(), 0, job), nil)
}

func (r *rig) guard(config idem.Config) *idem.Guard[*sql.Tx] {
	r.Helper()
	config.Scope, config.Logger = idem.SingleCaller, quiet
	guard, err := idem.New(r.db.Store, config)
	r.is(err, nil)
	return guard
}

// send makes a request with the key "k", whose scope is "default".
func send(h http.Handler) int {
	request := httptest.NewRequest(http.MethodPost, "/", strings.NewReader("{}"))
	request.Header.Set("Idempotency-Key", "k")
	w := httptest.NewRecorder()
	h.ServeHTTP(w, request)
	return w.Code
}
