//go:build release

package release

import (
	"bytes"
	"database/sql"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	_ "github.com/jackc/pgx/v5/stdlib"

	"github.com/onceward/onceward/internal/testrig/testdb"
)

func TestMain(m *testing.M) { testdb.Main(m) }

// Words in the paths of modules that only this project's development needs.
var developmentModules = []string{
	"golangci", "sqlc-dev", "honnef.co", "dbos", "gin-gonic", "labstack", "go-chi", "gofiber", "gorilla",
	"connectrpc", "gorm.io", "entgo.io", "jmoiron", "uptrace", "stripe",
}

func TestUsersCanBuildFromOutsideTheCheckout(t *testing.T) {
	// The two routes share a module cache, so each has a version that only it can supply.
	const zipVersion, gitVersion = "v0.0.1", "v0.0.2"
	repository := t.TempDir()
	checkout.run(t, "git", "clone", "--quiet", "--bare", "--no-tags", ".", repository)
	for _, version := range []string{zipVersion, gitVersion} {
		shell{dir: repository}.run(t, "git", "update-ref", "refs/tags/"+version, "HEAD")
	}

	// Dependencies come from this machine's cache, so no server is asked about the made-up versions.
	// Listing them fills it with all that a user's go mod tidy reads.
	checkout.run(t, "go", "mod", "download")
	checkout.run(t, "go", "list", "-e", "-deps", "-test", "all")
	dependencies := "file://" + checkout.run(t, "go", "env", "GOMODCACHE") + "/cache/download"
	common := []string{
		"GOMODCACHE=" + t.TempDir(), "GOPROXY=" + dependencies, "GOSUMDB=off", "GOWORK=off", "GONOPROXY=none",
		"GOFLAGS=-modcacherw -trimpath", // -trimpath lets the next run reuse what this one compiles
	}
	fromGit := slices.Concat(common, []string{
		"GONOPROXY=" + module, "GIT_ALLOW_PROTOCOL=file", "GIT_CONFIG_COUNT=1",
		"GIT_CONFIG_KEY_0=url.file://" + repository + ".insteadOf", "GIT_CONFIG_VALUE_0=https://" + module,
	})
	fromZip := slices.Concat(common, []string{"GOPROXY=" + makeProxy(t, fromGit, zipVersion) + "," + dependencies})

	t.Run("module zip", func(t *testing.T) { useModule(t, fromZip, zipVersion) })
	t.Run("git URL", func(t *testing.T) { useModule(t, fromGit, gitVersion) })
}

// makeProxy has the go command make the module's zip, as a public proxy does, and returns its GOPROXY.
func makeProxy(t *testing.T, fromGit []string, version string) string {
	cache := t.TempDir()
	shell{t.TempDir(), slices.Concat(fromGit, []string{"GOMODCACHE=" + cache})}.run(t, "go", "mod", "download", module+"@"+version)
	return "file://" + cache + "/cache/download"
}

func useModule(t *testing.T, env []string, version string) {
	bin := t.TempDir()
	user := shell{t.TempDir(), slices.Concat(env, []string{"GOBIN=" + bin})}

	t.Run("README program", func(t *testing.T) {
		user.run(t, "go", "mod", "init", "example.com/shop")
		user.run(t, "go", "get", module+"@"+version)
		check(t, os.WriteFile(filepath.Join(user.dir, "main.go"), readmeProgram(t, user), 0o600))
		user.run(t, "go", "mod", "tidy")
		user.run(t, "go", "install")

		expectPaths(t, user.run(t, "go", "list", "-deps"), module+"/pgstore", mysqlCode, sqliteCode, optionalCode)
		expectPaths(t, requirements(t, user, "example.com/shop"), module+"@"+version, developmentModules)
		expectPaths(t, requirements(t, user, module+"@"+version), "pgx", developmentModules)
		goMod, err := os.ReadFile(filepath.Join(user.dir, "go.mod"))
		check(t, err)
		expectPaths(t, string(goMod), module+" "+version, mysqlCode, sqliteCode, optionalCode)

		placeOrders(t, filepath.Join(bin, "shop"))
	})

	t.Run("command", func(t *testing.T) {
		user.run(t, "go", "install", module+"/cmd/onceward@"+version)
		database := testdb.Postgres(t)
		user.run(t, filepath.Join(bin, "onceward"), "migrate", "up", "-db", database)
		if n := countKeys(t, database); n != 0 {
			t.Errorf("%d keys in a new table", n)
		}
	})
}

// readmeProgram returns the first Go block of the README that the user downloaded.
func readmeProgram(t *testing.T, user shell) []byte {
	var download struct{ Dir string }
	check(t, json.Unmarshal([]byte(user.run(t, "go", "mod", "download", "-json", module)), &download))
	readme, err := os.ReadFile(filepath.Join(download.Dir, "README.md"))
	check(t, err)
	_, rest, _ := bytes.Cut(readme, []byte("```go\n"))
	program, _, found := bytes.Cut(rest, []byte("```"))
	if !found {
		t.Fatal("the README has no Go block")
	}
	return program
}

// requirements lists what one module in the user's graph requires.
func requirements(t *testing.T, user shell, of string) string {
	var list strings.Builder
	for edge := range strings.Lines(user.run(t, "go", "mod", "graph")) {
		if required, ok := strings.CutPrefix(edge, of+" "); ok {
			list.WriteString(required)
		}
	}
	return list.String()
}

func placeOrders(t *testing.T, program string) {
	database := testdb.Postgres(t)
	addr := net.JoinHostPort("127.0.0.1", strconv.Itoa(testdb.FreePort(t)))
	cmd := shell{env: []string{"DATABASE_URL=" + database, "ADDR=" + addr}}.command(t, program)
	cmd.Stdout, cmd.Stderr = t.Output(), t.Output()
	check(t, cmd.Start())
	exited := make(chan struct{})
	go func() {
		defer close(exited)
		_ = cmd.Wait() // reports the kill at the test's end
	}()
	t.Cleanup(func() { <-exited })

	for deadline := time.After(2 * time.Minute); ; {
		if conn, err := net.Dial("tcp", addr); err == nil {
			check(t, conn.Close())
			break
		}
		select {
		case <-exited:
			t.Fatal("the program exited")
		case <-deadline:
			t.Fatal("the program does not listen")
		case <-time.After(50 * time.Millisecond):
		}
	}

	first, retry := order(t, addr, "a", ""), order(t, addr, "a", "true")
	if retry != first {
		t.Errorf("the retry got %q, want %q", retry, first)
	}
	order(t, addr, "b", "")
	if n := countKeys(t, database); n != 2 {
		t.Errorf("%d keys are stored, want 2", n)
	}
}

// order expects a 201 with the given Idempotent-Replayed header, and returns its body.
func order(t *testing.T, addr, key, replayed string) string {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, "http://"+addr+"/orders", strings.NewReader(`{"item":"tea"}`))
	check(t, err)
	req.Close = true
	req.Header = http.Header{"Content-Type": {"application/json"}, "Idempotency-Key": {key}, "X-User": {"1"}}
	resp, err := (&http.Client{Timeout: 2 * time.Minute}).Do(req)
	check(t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	check(t, err)
	if got := resp.Header.Get("Idempotent-Replayed"); resp.StatusCode != http.StatusCreated || got != replayed {
		t.Fatalf("got %s, replayed %q, want 201, replayed %q: %s", resp.Status, got, replayed, body)
	}
	return string(body)
}

func countKeys(t *testing.T, database string) (n int) {
	t.Helper()
	db, err := sql.Open("pgx", database)
	check(t, err)
	defer db.Close()
	check(t, db.QueryRow("SELECT count(*) FROM idempotency_keys").Scan(&n))
	return n
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
