package release

import (
	"bytes"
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

func TestOnlyPackagesForTestsLinkInTesting(t *testing.T) {
	const format = `{{range .Deps}}{{if eq . "testing"}}{{$.ImportPath}}{{end}}{{end}}`
	linking := slices.DeleteFunc(strings.Fields(checkout.run(t, "go", "list", "-f", format, "./...")), func(pkg string) bool {
		return strings.HasPrefix(pkg, module+"/internal/testrig/")
	})
	if want := []string{module + "/idem/idemtest", module + "/idem/storetest"}; !slices.Equal(linking, want) {
		t.Errorf("package testing is linked in by %v, want only %v", linking, want)
	}
}
