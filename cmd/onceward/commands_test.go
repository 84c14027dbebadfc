package main

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/idem/operator"
	"github.com/onceward/onceward/internal/dburl"
)

var (
	finished = backend.Row{State: backend.Finished, Status: 201, Lifetime: time.Hour, Retention: time.Hour, Body: []byte("PRIVATE")}
	expired  = backend.Row{State: backend.Finished, Status: 201, Lifetime: -time.Second, Retention: time.Millisecond}
)

func TestMigrateGoesUpAndOnlyOnRequestDown(t *testing.T) {
	onEachEngine(t, func(r *rig) {
		r.check(r.db.Ping())
		r.expect(exitOK, "version 0 of", "migrate", "status")
		for _, command := range []string{"doctor", "stats", "keys list", "jobs list", "janitor"} {
			r.expect(exitFailed, "migrate up", strings.Fields(command)...)
		}
		r.expect(exitOK, "up to date", "migrate", "up")
		r.expect(exitOK, "up to date", "migrate", "up")
		r.expect(exitUsage, "-yes", "migrate", "down")
		r.expect(exitUsage, "below -to", "migrate", "down", "-yes", "-to", "99")
		r.expect(exitOK, "excludes a second holder", "doctor")
		r.wantHealthy()
		if r.db.Engine == dburl.SQLite {
			r.expect(exitOK, "durability", "doctor", "-strict")
		}
		r.expect(exitOK, `{"current":0,`, "migrate", "down", "-yes", "-to", "0", "-json")
		r.expect(exitFailed, "migrate up", "stats")
	})
}

// wantHealthy is doctor -strict, except that the shared servers do not sync, which is a warning.
func (r *rig) wantHealthy(flags ...string) {
	r.Helper()
	for _, f := range decode[[]operator.Finding](r, append([]string{"doctor"}, flags...)...) {
		if f.Level != operator.OK && f.Check != operator.CheckDurability {
			r.Errorf("doctor found %+v", f)
		}
	}
}

func (r *rig) execScript(script string) {
	r.Helper()
	for statement := range strings.SplitSeq(regexp.MustCompile(`--.*`).ReplaceAllString(script, ""), ";") {
		if strings.TrimSpace(statement) != "" {
			_, err := r.db.Exec(statement)
			r.check(err)
		}
	}
}

func TestPrintedSQLMakesTablesThatTheManualsQueriesRead(t *testing.T) {
	onEachEngine(t, func(r *rig) {
		r.execScript(r.expect(exitOK, "CREATE TABLE", "migrate", "sql"))
		r.put("ada", "k", finished)
		r.wantHealthy()

		manual, err := os.ReadFile("../../docs/operations.md")
		r.check(err)
		r.execScript(regexp.MustCompile("(?s)```sql\n(.*?)```").FindStringSubmatch(string(manual))[1])

		r.execScript(r.expect(exitOK, "DROP TABLE", "migrate", "sql", "-down", "-engine", string(r.db.Engine)))
		r.expect(exitFailed, "migrate up", "doctor")
	})
}

func TestVersionNeedsNoDatabaseAndNamesTheSchemaThatMigrateMakes(t *testing.T) {
	t.Parallel()
	latest := decode[struct{ Latest int }](newRig(t, engines["sqlite"](t)), "migrate", "up").Latest
	r := &rig{T: t}
	r.expect(exitOK, fmt.Sprintf(", schema %d, built with go", latest), "version")
	r.expect(exitOK, `{"version":"`, "version", "-json")
}

func TestASchemaKeepsThePostgresTablesApart(t *testing.T) {
	t.Parallel()
	r := newRig(t, engines["postgres"](t))
	r.expect(exitOK, "up to date", "-schema", "Odd Name", "migrate", "up")
	r.expect(exitOK, "version 2 of 2", "doctor", "-schema", "Odd Name")
	r.wantHealthy("-schema", "Odd Name")
	r.expect(exitFailed, "migrate up", "doctor")
	r.expect(exitFailed, "use -schema", "stats")
}

func (r *rig) urlWith(parameter string) string {
	if strings.Contains(r.url, "?") {
		return r.url + "&" + parameter
	}
	return r.url + "?" + parameter
}

func TestTheDoctorFailsOnAReadOnlyDatabase(t *testing.T) {
	onEachEngine(t, func(r *rig) {
		r.expect(exitOK, "", "migrate", "up")
		readOnly := map[dburl.Engine]string{
			dburl.Postgres: "pool_max_conns=7&default_transaction_read_only=on", dburl.MySQL: "tx_read_only=1", dburl.SQLite: "mode=ro",
		}[r.db.Engine]
		if r.db.Engine == dburl.MySQL && r.db.QueryRow("SELECT @@transaction_read_only").Scan(new(int)) == nil {
			readOnly = "transaction_read_only=1"
		}
		r.expect(exitFailed, `{"check":"primary","level":"fail"`, "doctor", "-json", "-db", r.urlWith(readOnly))
	})
}

func TestKeysAreListedInPagesShownReleasedAndDeleted(t *testing.T) {
	onEachEngine(t, func(r *rig) {
		r.expect(exitOK, "", "migrate", "up")
		r.put("ada", "-all", finished)
		r.put("ada", "busy", backend.Row{State: backend.Running, Lease: time.Hour})
		r.put("ada", "done\troute", finished)
		r.put("bob", "halted", backend.Row{State: backend.Halted, RecoveryPoint: "charged", LastError: "card network down", Attempts: 3})
		r.put("bob", "old", expired)
		r.put("émile", "stuck", backend.Row{State: backend.Stuck, Request: []byte("POST /rides?PRIVATE host\r\n\r\nPRIVATE"), NextAttempt: time.Hour})

		list := func(filter ...string) (keys []string) {
			for after := ""; ; {
				page := decode[operator.Page[operator.Key]](r, append([]string{"keys", "list", "-limit", "2", "-after", after}, filter...)...)
				for _, k := range page.Items {
					keys = append(keys, k.Key)
				}
				if after = page.Next; after == "" {
					return keys
				}
			}
		}
		for filter, want := range map[string][]string{
			"":                         {"-all", "busy", "done\troute", "halted", "old", "stuck"},
			"-state finished":          {"-all", "done\troute", "old"},
			"-scope bob -state halted": {"halted"},
			"-scope nobody":            nil,
			"-key done":                {"done\troute"},
		} {
			if got := list(strings.Fields(filter)...); !slices.Equal(got, want) {
				r.Errorf("%q lists %q", filter, got)
			}
		}
		r.expect(exitOK, "There are more: add -after", "keys", "list", "-limit", "5")
		r.expect(exitOK, "running (leased)", "keys", "list")
		if got := decode[operator.Stats](r, "stats"); got != (operator.Stats{Keys: 6, Running: 1, Finished: 3, Stuck: 1, Halted: 1, ExpiredKeys: 1}) {
			r.Errorf("stats: %+v", got)
		}

		r.expect(exitOK, "recovery point  charged", "keys", "show", "bob", "halted")
		r.expect(exitOK, "last error      card network down", "keys", "show", "bob", "halted")
		if k := decode[operator.Key](r, "keys", "show", "ada", "done\troute"); k.Status != 201 || k.ExpiresAt.Sub(k.CreatedAt).Round(time.Minute) != time.Hour {
			r.Errorf("shown as %+v", k)
		}
		r.expect(exitNotFound, "not found", "keys", "show", "ada", "done")

		r.expect(exitOK, "only the client's retry", "keys", "release", "bob", "halted")
		r.expect(exitOK, "method         POST\npath           /rides\n", "keys", "show", "émile", "stuck")
		r.expect(exitOK, "halts at", "keys", "show", "émile", "stuck")
		r.expect(exitOK, "completer", "keys", "release", "émile", "stuck")
		r.expect(exitRefused, "it is finished", "keys", "release", "bob", "old")

		r.expect(exitUsage, "", "keys", "delete", "ada", "-all")
		r.expect(exitUsage, "scope and a key", "keys", "delete", "ada")
		r.expect(exitUsage, "scope is empty", "keys", "purge", "-yes", "")
		r.expect(exitUsage, "-yes", "keys", "purge", "bob")
		r.expect(exitUsage, "put -h before", "keys", "delete", "ada", "-h")
		r.expect(exitRefused, "add -yes", "keys", "delete", "bob", "halted")
		r.expect(exitOK, "deleted: 1", "keys", "delete", "-yes", "bob", "halted")
		r.expect(exitNotFound, "not found", "keys", "delete", "bob", "halted")
		r.expect(exitNotFound, "no key has that scope", "keys", "purge", "-yes", "nobody")
		r.expect(exitRefused, "in progress", "keys", "delete", "ada", "busy")
		r.expect(exitOK, "deleted: 1", "keys", "delete", "--", "ada", "-all")
		r.expect(exitRefused, `{"deleted":1,"in_flight":1}`, "keys", "purge", "ada", "-json", "-yes")
		r.putJob(backend.Job{ID: "a", Kind: "mail", Scope: "bob"})
		r.expect(exitOK, "deleted: 1", "keys", "purge", "-yes", "bob")
		r.expect(exitOK, "bob", "jobs", "list")
		r.expect(exitOK, "Jobs deleted: 1", "keys", "purge", "-yes", "-jobs", "bob")
		if got := list(); !slices.Equal(got, []string{"busy", "stuck"}) {
			r.Errorf("left %q", got)
		}
	})
}

func TestJobsAreListedInPagesAndRetried(t *testing.T) {
	onEachEngine(t, func(r *rig) {
		r.expect(exitOK, "", "migrate", "up")
		r.putJob(backend.Job{ID: "a", Kind: "mail", Attempts: 20, LastError: "bounced"})
		r.putJob(backend.Job{ID: "b", Kind: "mail", Attempts: 1, NextAttempt: time.Hour})
		r.putJob(backend.Job{ID: "c", Kind: "mail", Attempts: 20})
		r.expect(exitOK, "bounced", "jobs", "list")
		first := decode[operator.Page[operator.Job]](r, "jobs", "list", "-dead", "-limit", "1")
		second := decode[operator.Page[operator.Job]](r, "jobs", "list", "-dead", "-limit", "1", "-after", first.Next)
		if first.Items[0].ID != "a" || second.Items[0].ID != "c" || second.Items[0].State != "dead" || second.Next != "" {
			r.Errorf("the pages are %+v and %+v", first, second)
		}
		r.expect(exitRefused, "not dead", "jobs", "retry", "b")
		r.expect(exitNotFound, "not found", "jobs", "retry", "z")
		r.expect(exitOK, "retried: 1", "jobs", "retry", "a")
		r.expect(exitOK, `{"retried":1}`, "jobs", "retry", "-all", "-json")
		r.expect(exitOK, `"items":[]`, "jobs", "list", "-dead", "-json")
	})
}

func TestTheJanitorSweepsOnceOrUntilStoppedAndDoesNothingElse(t *testing.T) {
	onEachEngine(t, func(r *rig) {
		r.expect(exitOK, "", "migrate", "up")
		for i := range 5 {
			r.put("ada", fmt.Sprint(i), expired)
		}
		r.put("ada", "live", finished)
		r.put("ada", "abandoned", backend.Row{State: backend.Running, Request: []byte("saved"), NextAttempt: -time.Second})
		r.putJob(backend.Job{ID: "a", Kind: "mail", Attempts: 1, NextAttempt: -time.Second})
		if out := r.expect(exitOK, "swept: 5 deleted", "janitor", "-once", "-batch", "2"); !strings.Contains(out, "sweeping: 2 deleted") {
			r.Errorf("no progress in:\n%s", out)
		}

		ctx, stop := context.WithTimeout(r.Context(), time.Minute)
		defer stop()
		printed, out := io.Pipe()
		exit := make(chan int, 1)
		go func() {
			exit <- run(ctx, []string{"janitor", "-interval", "10ms", "-json"}, r.url, out, r.Output())
			_ = out.Close()
		}()
		for lines, first := bufio.NewScanner(printed), true; lines.Scan(); first = false {
			var p progress
			r.check(json.Unmarshal(lines.Bytes(), &p))
			if first {
				r.put("ada", "later", expired)
			} else if p.Event == observe.SweepFinished && p.Deleted == 1 {
				stop()
			}
		}
		want := operator.Stats{Keys: 2, Running: 1, Finished: 1, DueKeys: 1, Jobs: 1, DueJobs: 1}
		if code, got := <-exit, decode[operator.Stats](r, "stats"); code != exitOK || got != want {
			r.Errorf("exit %d, leaving %+v", code, got)
		}
	})
}
