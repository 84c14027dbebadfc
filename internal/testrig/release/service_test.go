//go:build release

package release

import (
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/onceward/onceward/internal/testrig/testdb"
)

// A service is a user's module, which exists before it depends on Onceward.
type service struct {
	shell
	// head is a copy of this repository at HEAD.
	head string
}

func newService(t *testing.T) service {
	s := service{shell{t.TempDir(), []string{"GOWORK=off", "GOFLAGS=-trimpath -buildvcs=false"}}, t.TempDir()}
	checkout.run(t, "git", "clone", "--quiet", ".", s.head)
	s.run(t, "go", "mod", "init", "example.com/shop")
	return s
}

func (s service) write(t *testing.T, name, text string) {
	t.Helper()
	check(t, os.WriteFile(filepath.Join(s.dir, name), []byte(text), 0o600))
}

// adoptOnceward raises the service's requirements as go get would, but asks no server about this module.
func (s service) adoptOnceward(t *testing.T) {
	t.Helper()
	s.write(t, "store.go", "package main\n\nimport _ \""+module+"/pgstore\"\n")
	s.run(t, "go", "mod", "edit", "-require", module+"@v0.0.0", "-replace", module+"="+s.head)
	s.run(t, "go", "mod", "tidy")
}

// commandsAfter returns the first shell block that follows some text on a page of the manual.
func (s service) commandsAfter(t *testing.T, page, text string) string {
	t.Helper()
	content, err := os.ReadFile(filepath.Join(s.head, page))
	check(t, err)
	_, rest, _ := strings.Cut(string(content), text)
	return firstBlock(t, rest, "sh")
}

const tracedProgram = `package main

import (
	"context"
	"fmt"

	"go.opentelemetry.io/otel/sdk/trace"
)

func main() {
	_, span := trace.NewTracerProvider().Tracer("shop").Start(context.Background(), "order")
	fmt.Println(span.IsRecording())
}
`

func TestTheREADMECuresABuildWithAnOldOpenTelemetrySDK(t *testing.T) {
	s := newService(t)
	s.write(t, "main.go", tracedProgram)
	s.run(t, "go", "get", "go.opentelemetry.io/otel/sdk/trace@v1.24.0")
	s.run(t, "go", "run", ".")

	const symptom = "missing method AddLink"
	s.adoptOnceward(t)
	out, err := s.command(t, "go", "run", ".").CombinedOutput()
	if err == nil || !strings.Contains(string(out), symptom) {
		t.Fatalf("the README tells of a build that fails with %q, but got %v:\n%s", symptom, err, out)
	}

	s.run(t, "sh", "-ec", s.commandsAfter(t, "README.md", symptom))
	if recording := s.run(t, "go", "run", "."); recording != "true" {
		t.Errorf("the program printed %q, want true", recording)
	}
}

// A database is empty, and has the names by which each program finds it.
type database struct {
	// url is for onceward, and dsn is for goose.
	url, dsn string
	// client is the command line of the engine's own client. It is nil for SQLite, whose client the tests do not install.
	client []string
}

var databases = map[string]func(*testing.T) database{
	"postgres": func(t *testing.T) database {
		address := testdb.Postgres(t)
		return database{address, address, []string{"psql", "-X", "-1", "-v", "ON_ERROR_STOP=1", address}}
	},
	"mysql": func(t *testing.T) database {
		dsn := testdb.MySQL(t)
		u, err := url.Parse(testdb.MySQLURL(dsn))
		check(t, err)
		password, _ := u.User.Password()
		return database{u.String(), dsn, []string{
			"mysql", "--no-defaults", "--protocol=tcp", "--host=" + u.Hostname(), "--port=" + u.Port(),
			"--user=" + u.User.Username(), "--password=" + password, strings.TrimPrefix(u.Path, "/"),
		}}
	},
	"sqlite": func(t *testing.T) database {
		file := filepath.Join(t.TempDir(), "shop.db")
		return database{url: "sqlite:" + file, dsn: file}
	},
}

// unusedGooseDrivers are the build tags that keep goose's command quick to build.
const unusedGooseDrivers = "no_clickhouse,no_libsql,no_mssql,no_vertica,no_ydb"

func TestOtherToolsApplyTheMigrationsAsTheManualSays(t *testing.T) {
	s := newService(t)
	s.write(t, "main.go", "package main\n\nfunc main() {}\n")
	s.adoptOnceward(t)
	bin := t.TempDir()
	head := shell{s.head, s.env}
	head.run(t, "go", "build", "-o", bin, "./cmd/onceward")
	head.run(t, "go", "-C", "internal/tools/goose", "build", "-tags", unusedGooseDrivers, "-o", bin, "github.com/pressly/goose/v3/cmd/goose")
	s.env = append(s.env, "PATH="+bin+string(os.PathListSeparator)+os.Getenv("PATH"))

	wantMigrated := func(t *testing.T, db database) {
		t.Helper()
		for _, command := range []string{"migrate status", "doctor", "migrate up"} {
			out := s.run(t, filepath.Join(bin, "onceward"), append(strings.Fields(command), "-db", db.url)...)
			if !strings.Contains(out, "version 2 of 2") {
				t.Errorf("%s printed %s", command, out)
			}
		}
	}
	for engine, newDatabase := range databases {
		// follow runs a recipe in a service that already uses goose, and has applied versions 1 and 2 of its own.
		follow := func(t *testing.T, heading, then string) {
			db := newDatabase(t)
			check(t, os.RemoveAll(filepath.Join(s.dir, "migrations")))
			check(t, os.Mkdir(filepath.Join(s.dir, "migrations"), 0o700))
			s.write(t, "migrations/00001_users.sql", "-- +goose Up\nCREATE TABLE users (id INTEGER);\n")
			s.write(t, "migrations/00002_orders.sql", "-- +goose Up\nCREATE TABLE orders (id INTEGER);\n")
			user := shell{s.dir, slices.Concat(s.env, []string{
				"DATABASE_URL=" + db.dsn, "GOOSE_DRIVER=" + engine, "GOOSE_DBSTRING=" + db.dsn, "GOOSE_MIGRATION_DIR=migrations",
			})}
			recipe := strings.ReplaceAll(s.commandsAfter(t, "docs/running.md", heading), "postgres", engine)
			user.run(t, "sh", "-ec", "goose up\n"+recipe+then)
			wantMigrated(t, db)
		}
		t.Run(engine+"/goose on the module's files", func(t *testing.T) {
			follow(t, "### The goose command", "goose up")
		})
		t.Run(engine+"/goose on printed SQL", func(t *testing.T) {
			follow(t, "### A file among your own migrations", "goose up; goose redo")
		})
	}
	for _, engine := range []string{"postgres", "mysql"} {
		t.Run(engine+"/its own client", func(t *testing.T) {
			db := databases[engine](t)
			s.run(t, "sh", append([]string{"-ec", "onceward migrate sql -engine " + engine + ` | "$@"`, "sh"}, db.client...)...)
			wantMigrated(t, db)
		})
	}
}
