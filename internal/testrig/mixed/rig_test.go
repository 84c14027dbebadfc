//go:build mixed

package mixed

import (
	"bufio"
	"database/sql"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	_ "github.com/go-sql-driver/mysql"
	_ "github.com/jackc/pgx/v5/stdlib"
	_ "modernc.org/sqlite"

	"github.com/onceward/onceward/internal/testrig/assert"
	"github.com/onceward/onceward/internal/testrig/testdb"
)

func TestMain(m *testing.M) { testdb.Main(m) }

const (
	// The two versions, as their replicas sign their work.
	released, current = "released", "current"
	// patience bounds every wait, so that a fault fails a test instead of hanging it.
	patience = time.Minute
	// pastLease outlasts the replicas' lease and backoff, and pastTTL their keys.
	pastLease, pastTTL = time.Hour, 48 * time.Hour
)

type store struct {
	name, driver string
	create       func(testing.TB) string
	// earlier formats a column's time, less a number of seconds.
	earlier string
}

var stores = []store{
	{"pgx", "pgx", testdb.Postgres, "%s - interval '%d seconds'"},
	{"postgres", "pgx", testdb.Postgres, "%s - interval '%d seconds'"},
	{"mysql", "mysql", testdb.MySQL, "%s - INTERVAL %d SECOND"},
	{"sqlite", "sqlite", func(t testing.TB) string {
		return filepath.Join(t.TempDir(), "test.db") + "?_pragma=busy_timeout(60000)&_pragma=journal_mode(wal)&_pragma=synchronous(off)"
	}, "%s - %d * 1000000"},
}

// build compiles the replica with the working tree and with each release, and returns the directory of the programs.
func build(t *testing.T) string {
	const root, program = "../../..", "./internal/testrig/mixed/replica"
	run := func(dir, name string, args ...string) string {
		cmd := exec.CommandContext(t.Context(), name, args...)
		cmd.Dir, cmd.Env = dir, append(os.Environ(), "GOWORK=off")
		out, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("%s %s: %v\n%s", name, strings.Join(args, " "), err, out)
		}
		return string(out)
	}
	assert.Equal(t, "the releases that the scenarios know", strings.Join(everyRelease, "\n")+"\n", run(root, ".ci/released"))

	bin := t.TempDir()
	trees := map[string]string{current: root}
	for _, release := range everyRelease {
		tree := t.TempDir()
		run(root, ".ci/released", release, tree)
		assert.NoError(t, os.RemoveAll(filepath.Join(tree, program)))
		assert.NoError(t, os.CopyFS(filepath.Join(tree, program), os.DirFS("replica")))
		trees[release] = tree
	}
	for version, dir := range trees {
		run(dir, "go", "build", "-buildvcs=false", "-ldflags=-s", "-tags="+version, "-o", filepath.Join(bin, version), program)
	}
	return bin
}

// rig is a database and a partner, with a replica of each version. The first begins the work.
type rig struct {
	*partner
	t             *testing.T
	store         store
	db            *sql.DB
	first, second *replica
}

func newRig(t *testing.T, bin, release string, s store, first string) *rig {
	dsn := s.create(t)
	db, err := sql.Open(s.driver, dsn)
	assert.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, db.Close()) })
	r := &rig{partner: &partner{plans: map[[2]string]http.HandlerFunc{}}, t: t, store: s, db: db}
	r.exec("CREATE TABLE effects (request VARCHAR(99) NOT NULL, effect VARCHAR(99) NOT NULL)")
	server := httptest.NewServer(r.partner)
	t.Cleanup(server.Close)

	start := func(version, program string) *replica {
		p := &replica{t: t, name: version, args: []string{filepath.Join(bin, program), "-name", version, "-store", s.name, "-dsn", dsn, "-partner", server.URL}}
		t.Cleanup(p.kill)
		p.start()
		return p
	}
	// As in a deploy, the schema is the release's until the current code migrates it.
	r.first = start(released, release)
	r.second = start(current, current)
	if first == current {
		r.first, r.second = r.second, r.first
	}
	return r
}

func (r *rig) exec(statement string) {
	r.t.Helper()
	_, err := r.db.ExecContext(r.t.Context(), statement)
	assert.NoError(r.t, err)
}

// list returns the values that a query selects, sorted.
func (r *rig) list(query string) string {
	r.t.Helper()
	rows, err := r.db.QueryContext(r.t.Context(), query)
	assert.NoError(r.t, err)
	defer rows.Close()
	var values []string
	for rows.Next() {
		var value string
		assert.NoError(r.t, rows.Scan(&value))
		values = append(values, value)
	}
	assert.NoError(r.t, rows.Err())
	slices.Sort(values)
	return strings.Join(values, ", ")
}

// column returns a value of a key's row, or "" if there is no row.
func (r *rig) column(key, expression string) string {
	r.t.Helper()
	return r.list("SELECT " + expression + " FROM idempotency_keys k WHERE k.key = '" + key + "'")
}

func (r *rig) state(key string) string { return r.column(key, "state") }

// elapse moves every stored time back, which to a store is the same as waiting.
func (r *rig) elapse(d time.Duration) {
	r.t.Helper()
	for table, columns := range map[string][]string{
		"idempotency_keys": {"created_at", "expires_at", "lease_until", "next_attempt_at"},
		"idempotency_jobs": {"created_at", "next_attempt_at"},
	} {
		for i, column := range columns {
			columns[i] = column + " = " + fmt.Sprintf(r.store.earlier, column, d/time.Second)
		}
		r.exec("UPDATE " + table + " SET " + strings.Join(columns, ", "))
	}
}

// crash kills a replica when a request reaches a point, and starts it again.
func (r *rig) crash(p *replica, path, key, point string) {
	r.t.Helper()
	reached, _ := r.hold(key, point)
	answered := p.begin(path, key, body)
	receive(r.t, "the point "+point, reached)
	p.kill()
	receive(r.t, "the broken connection", answered)
	p.start()
}

// runJanitor runs a replica's janitor until done reports true, and waits for it to stop.
func (r *rig) runJanitor(p *replica, what string, done func() bool) {
	r.t.Helper()
	_, stop := r.hold("", "janitor")
	stopped := p.begin("/janitor", "", "")
	for deadline := time.Now().Add(patience); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			r.t.Fatalf("gave up waiting for %s", what)
		}
	}
	stop()
	assert.Equal(r.t, "the janitor's status", receive(r.t, "the janitor's end", stopped).status, http.StatusOK)
}

// complete runs a replica's janitor until a key is in a state.
func (r *rig) complete(p *replica, key, state string) {
	r.t.Helper()
	r.runJanitor(p, "the key "+key+" to be "+state, func() bool { return r.state(key) == state })
}

// passOver shows that a replica's completer does not send a key: it finishes one that fell due later.
func (r *rig) passOver(p *replica, key string) {
	r.t.Helper()
	before, _ := r.saw(key, "admit")
	later := "after-" + key + "-" + p.name
	r.elapse(pastLease)
	r.refuse(later, "approve", http.StatusServiceUnavailable)
	assert.Equal(r.t, "the later key's status", p.post("/plain/payment", later).status, http.StatusServiceUnavailable)
	r.elapse(pastLease)
	r.complete(p, later, "finished")
	r.wantVisits(key, "admit", before)
}

// replica is a process of one version.
type replica struct {
	t         *testing.T
	name, url string
	args      []string
	cmd       *exec.Cmd
}

func (p *replica) start() {
	p.t.Helper()
	cmd := exec.Command(p.args[0], p.args[1:]...)
	cmd.Stderr = p.t.Output()
	_, err := cmd.StdinPipe() // If the test dies, the replica sees its input end.
	assert.NoError(p.t, err)
	out, err := cmd.StdoutPipe()
	assert.NoError(p.t, err)
	assert.NoError(p.t, cmd.Start())
	p.cmd = cmd
	line, err := bufio.NewReader(out).ReadString('\n')
	if err != nil {
		p.t.Fatalf("the %s replica did not start: %v", p.name, err)
	}
	p.url = strings.TrimSpace(line)
}

func (p *replica) kill() {
	if p.cmd != nil {
		_ = p.cmd.Process.Kill()
		_ = p.cmd.Wait() // It reports the kill.
	}
}

// answer is a response. With the status zero none came, and the body says why.
type answer struct {
	status        int
	results, body string
	replayed      bool
}

const body = `{ "b": 2, "a": 1 }`

var client = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: 2 * patience}

// begin sends a request, and does not wait for its answer.
func (p *replica) begin(path, key, content string) <-chan answer {
	req, err := http.NewRequestWithContext(p.t.Context(), http.MethodPost, p.url+path+"?y=2&x=1", strings.NewReader(content))
	assert.NoError(p.t, err)
	req.Header = http.Header{"Idempotency-Key": {key}, "Content-Type": {"application/json"}}
	answered := make(chan answer, 1)
	go func() {
		res, err := client.Do(req)
		var got []byte
		if err == nil {
			defer res.Body.Close()
			got, err = io.ReadAll(res.Body)
		}
		if err != nil {
			answered <- answer{body: err.Error()}
			return
		}
		answered <- answer{res.StatusCode, res.Header.Get("Results"), string(got), res.Header.Get("Idempotent-Replayed") == "true"}
	}()
	return answered
}

func (p *replica) send(path, key, content string) answer {
	p.t.Helper()
	return receive(p.t, "an answer from "+path, p.begin(path, key, content))
}

func (p *replica) post(path, key string) answer {
	p.t.Helper()
	return p.send(path, key, body)
}

func receive[T any](t *testing.T, what string, c <-chan T) T {
	t.Helper()
	select {
	case v := <-c:
		return v
	case <-time.After(patience):
		t.Fatalf("gave up waiting for %s", what)
		panic("unreachable")
	}
}
