package release

import (
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/onceward/onceward"

// Words in the import paths of what only some programs need.
var (
	postgresCode = []string{"jackc", "sqlcgen/postgres"}
	mysqlCode    = []string{"mysql"}
	sqliteCode   = []string{"sqlite", "modernc.org"}
	optionalCode = []string{"minio-go", "aws", "opentelemetry", "docker", "moby", "testcontainers", "goleak"}
)

// shell runs programs in one directory, with additions to the environment.
type shell struct {
	dir string
	env []string
}

var checkout = shell{dir: "../../.."}

func (s shell) command(t *testing.T, name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), name, args...)
	cmd.Dir, cmd.Env = s.dir, append(os.Environ(), s.env...)
	return cmd
}

// run returns a program's output, and ends the test if it fails.
func (s shell) run(t *testing.T, name string, args ...string) string {
	t.Helper()
	var stderr bytes.Buffer
	cmd := s.command(t, name, args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %s: %v\n%s%s", name, strings.Join(args, " "), err, out, &stderr)
	}
	return strings.TrimSpace(string(out))
}

// expectPaths checks that a list of paths has the one that it must, and none with a forbidden word.
func expectPaths(t *testing.T, list, required string, forbidden ...[]string) {
	t.Helper()
	if !strings.Contains(list, required) {
		t.Errorf("%s is missing from:\n%s", required, list)
	}
	for path := range strings.Lines(list) {
		if slices.ContainsFunc(slices.Concat(forbidden...), func(word string) bool { return strings.Contains(path, word) }) {
			t.Errorf("users would get %s", strings.TrimSpace(path))
		}
	}
}

func TestProgramsCompileInOnlyTheEngineTheyUse(t *testing.T) {
	for pkg, forbidden := range map[string][]string{
		"idem":        slices.Concat(postgresCode, mysqlCode, sqliteCode, []string{"goose"}),
		"janitor":     slices.Concat(postgresCode, mysqlCode, sqliteCode, []string{"goose"}),
		"pgstore":     slices.Concat(mysqlCode, sqliteCode),
		"mysqlstore":  slices.Concat(postgresCode, sqliteCode),
		"sqlitestore": slices.Concat(postgresCode, mysqlCode, []string{"modernc.org", "go-sqlite3"}),
	} {
		t.Run(pkg, func(t *testing.T) {
			expectPaths(t, checkout.run(t, "go", "list", "-deps", "./"+pkg), module+"/"+pkg, forbidden, optionalCode)
		})
	}
}

func TestOnlyTheInterceptorCompilesInGRPC(t *testing.T) {
	packages := slices.DeleteFunc(strings.Fields(checkout.run(t, "go", "list", "./...")), func(pkg string) bool { return pkg == module+"/idem/idemgrpc" })
	deps := checkout.run(t, "go", append([]string{"list", "-deps"}, packages...)...)
	expectPaths(t, deps, module+"/idem/glue", []string{"grpc", "protobuf", "genproto"})
}

func TestTheClientNeedsOnlyTheStandardLibrary(t *testing.T) {
	deps := checkout.run(t, "go", "list", "-deps", "-f", "{{if not .Standard}}{{.ImportPath}}{{end}}", "./idem/idemhttp")
	for pkg := range strings.FieldsSeq(deps) {
		if !slices.Contains([]string{"idem/idemhttp", "internal/callkey", "internal/keyheader", "internal/setting"}, strings.TrimPrefix(pkg, module+"/")) {
			t.Errorf("users of idemhttp would get %s", pkg)
		}
	}
}

func TestOnlyPackagesForTestsLinkInTesting(t *testing.T) {
	const format = `{{range .Deps}}{{if eq . "testing"}}{{$.ImportPath}}{{end}}{{end}}`
	linking := slices.DeleteFunc(strings.Fields(checkout.run(t, "go", "list", "-f", format, "./...")), func(pkg string) bool {
		return strings.HasPrefix(pkg, module+"/internal/testrig/")
	})
	if want := []string{module + "/idem/idemtest", module + "/idem/storetest"}; !slices.Equal(linking, want) {
		t.Errorf("package testing is linked in by %v, want only %v", linking, want)
	}
}

// floors are all that go.mod may require directly. Its comments give the reason for each.
var floors = map[string]string{
	"go":                                        "1.26.0",
	"github.com/go-sql-driver/mysql":            "v1.10.2",
	"github.com/jackc/pgx/v5":                   "v5.13.0",
	"github.com/minio/minio-go/v7":              "v7.0.93",
	"github.com/minio/sio":                      "v0.4.1",
	"github.com/pressly/goose/v3":               "v3.24.1",
	"go.opentelemetry.io/otel":                  "v1.26.0",
	"go.opentelemetry.io/otel/metric":           "v1.26.0",
	"go.opentelemetry.io/otel/trace":            "v1.26.0",
	"go.uber.org/goleak":                        "v1.3.0",
	"golang.org/x/sync":                         "v0.24.0",
	"google.golang.org/genproto/googleapis/rpc": "v0.0.0-20240318140521-94a12d6c2237",
	"google.golang.org/grpc":                    "v1.62.1",
	"google.golang.org/protobuf":                "v1.33.0",
	"modernc.org/sqlite":                        "v1.61.1",
}

func TestGoGetRaisesNoVersionFurtherThanTheCodeNeeds(t *testing.T) {
	var goMod struct {
		Go      string
		Require []struct {
			Path, Version string
			Indirect      bool
		}
	}
	if err := json.Unmarshal([]byte(checkout.run(t, "go", "mod", "edit", "-json")), &goMod); err != nil {
		t.Fatal(err)
	}
	inherited := map[string]bool{}
	for edge := range strings.Lines(checkout.run(t, "go", "mod", "graph")) {
		if from, to, _ := strings.Cut(strings.TrimSpace(edge), " "); from != module {
			inherited[to] = true
		}
	}

	direct := map[string]string{"go": goMod.Go}
	for _, r := range goMod.Require {
		if !r.Indirect {
			direct[r.Path] = r.Version
		} else if !inherited[r.Path+"@"+r.Version] {
			t.Errorf("users would get %s %s, which no dependency requires", r.Path, r.Version)
		}
	}
	for path, version := range direct {
		if version != floors[path] {
			t.Errorf("users would get %s %s, but its floor is %q; see Dependencies in docs/contributing.md", path, version, floors[path])
		}
	}
}
