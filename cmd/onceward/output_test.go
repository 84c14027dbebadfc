package main

import (
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"strings"
	"testing"
	"unicode"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/operator"
	"github.com/onceward/onceward/internal/dburl"
	"github.com/onceward/onceward/internal/testrig/testdb"
)

const awkward = "a\tb\nc\x1b[2J\x7f\u009b\u202e\U000e0001 'é' \\t $x!"

func TestUsersTextCannotControlATerminalAndBodiesAreNotPrinted(t *testing.T) {
	onEachEngine(t, func(r *rig) {
		r.expect(exitOK, "", "migrate", "up")
		private := []byte(`[{"name":"step","result":"PRIVATE"}]`)
		r.put(awkward, awkward, backend.Row{State: backend.Halted, RecoveryPoint: awkward, LastError: awkward, Steps: private, Request: private, Body: private})
		r.putJob(backend.Job{ID: "a", Kind: awkward, LastError: awkward, Attempts: 1, Payload: private})
		for _, args := range [][]string{{"keys", "list"}, {"keys", "show", awkward, awkward}, {"jobs", "list"}} {
			out := r.expect(exitOK, `a\tb\nc\x1b`, args...) + r.expect(exitOK, `\u202e`, append(args, "-json")...)
			if strings.Contains(out, "PRIVATE") || strings.ContainsFunc(out, func(c rune) bool { return c != '\n' && !unicode.IsPrint(c) }) {
				r.Errorf("%q printed %q", args, out)
			}
		}
		if k := decode[operator.Key](r, "keys", "show", awkward, awkward); k.Key != awkward {
			r.Errorf("JSON gave back %q", k.Key)
		}
	})
}

func TestAnEmptyLastCellKeepsTheColumnsInLine(t *testing.T) {
	t.Parallel()
	var got strings.Builder
	if err := printTable(&got, [][]string{{"A", "B", "C"}, {"1", "wide", ""}, {"2", "wider", "x"}}); err != nil || got.String() != "A  B      C\n1  wide\n2  wider  x\n" {
		t.Errorf("%v:\n%s", err, &got)
	}
}

func TestAKeyPastedFromATableIsTheSameKey(t *testing.T) {
	t.Parallel()
	for _, key := range []string{awkward, "plain-1", "~", "*", "a b", "key\t0fa1", `"quoted"`, "\xff"} {
		if got, err := exec.Command("bash", "-c", "printf %s "+word(key)).Output(); err != nil || string(got) != key {
			t.Errorf("%s came back as %q, %v", word(key), got, err)
		}
	}
}

func TestNoPasswordIsPrinted(t *testing.T) {
	t.Parallel()
	for _, engine := range []string{"postgres", "mysql"} {
		u, err := url.Parse(engines[engine](t))
		r := &rig{T: t}
		r.check(err)
		u.User = url.UserPassword("nobody", "SECRET/@\"")
		denied := u.String()
		u.Host = net.JoinHostPort("127.0.0.1", fmt.Sprint(testdb.FreePort(t)))
		r.url = u.String()

		out := r.expect(exitFailed, "refused", "stats") +
			r.expect(exitFailed, "refused", "doctor", "-json") +
			r.expect(exitFailed, "nobody", "migrate", "up", "-db", denied) +
			r.expect(exitUsage, "malformed", "stats", "-db", engine+"://nobody:SECRET%@"+u.Host) +
			r.expect(exitOK, "DATABASE_URL", "-db", denied, "stats", "-h") +
			r.expect(exitUsage, "no command", denied) +
			r.expect(exitUsage, "only flags", "stats", denied) +
			r.expect(exitUsage, "-limit", "keys", "list", "-limit", denied) +
			r.expect(exitUsage, "-limit", "keys", "list", "-limit="+denied) +
			r.expect(exitUsage, "not defined", "stats", "-db"+denied+"?a=b")
		if strings.Contains(out, "SECRET") {
			t.Error(out)
		}
	}
}

func TestAnEscapedPasswordReachesMySQL(t *testing.T) {
	t.Parallel()
	r := newRig(t, engines["mysql"](t))
	u, err := url.Parse(r.url)
	r.check(err)
	user, password := fmt.Sprint("operator", backend.NewVersion()%1e9), "p@/?#%&: ss"
	r.execScript(fmt.Sprintf("CREATE USER %[1]s IDENTIFIED BY '%[2]s'; GRANT ALL ON `%[3]s`.* TO %[1]s", user, password, u.Path[1:]))
	defer r.execScript("DROP USER " + user)
	u.User = url.UserPassword(user, password)
	r.expect(exitOK, "up to date", "migrate", "up", "-db", u.String())
}

func TestWrongUsageSaysWhatIsWrong(t *testing.T) {
	t.Parallel()
	r := newRig(t, engines[string(dburl.SQLite)](t))
	r.expect(exitFailed, "no such file", "stats")
	r.expect(exitOK, "", "migrate", "up")
	for args, want := range map[string]string{
		"":                        "name a command",
		"keys":                    "keys release",
		"key list":                `no command "key"`,
		"keys list -state done":   "must be running, finished",
		"keys list -limit -1":     "from 1 to 10000",
		"keys list -after !":      "cursor",
		"keys show ada":           "a scope and a key",
		"keys list -scope=":       "empty",
		"jobs retry":              "or -all",
		"janitor -batch 0":        "positive",
		"migrate sql -engine db2": "postgres, mysql or sqlite",
		"migrate sql -after 99":   "-after",
		"stats -db=":              "empty",
		"stats -schema other":     "only Postgres",
	} {
		r.expect(exitUsage, want, strings.Fields(args)...)
	}
	r.expect(exitFailed, "deadline", "stats", "-timeout", "1ns")
	r.url = ""
	r.expect(exitUsage, "DATABASE_URL", "stats")
}

func TestEveryCommandIsInTheHelpAndTheManual(t *testing.T) {
	t.Parallel()
	r := &rig{T: t}
	manual, err := os.ReadFile("../../docs/operations.md")
	r.check(err)
	for _, c := range commands {
		r.expect(exitOK, c.name, "help")
		r.expect(exitOK, "Usage: onceward "+c.name, strings.Fields("help "+c.name)...)
		if !strings.Contains(string(manual), "`"+c.name) {
			t.Errorf("the manual lacks %s", c.name)
		}
	}
	r.expect(exitOK, "only sweeps", "janitor", "--help")
}

func TestLostOutputIsAFailure(t *testing.T) {
	t.Parallel()
	closed, err := os.CreateTemp(t.TempDir(), "")
	if err != nil || closed.Close() != nil {
		t.Fatal(err)
	}
	if code := run(t.Context(), []string{"migrate", "sql", "-engine", "mysql"}, "", closed, t.Output()); code != exitFailed {
		t.Errorf("exit %d", code)
	}
}
