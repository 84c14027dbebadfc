package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/onceward/onceward/idem/backend"
)

func (r *rig) wantRecorded(want string) {
	r.Helper()
	rows, err := r.db.Query("SELECT version_id FROM onceward_migrations ORDER BY id")
	r.check(err)
	defer rows.Close()
	var versions []int
	for rows.Next() {
		var version int
		r.check(rows.Scan(&version))
		versions = append(versions, version)
	}
	if r.check(rows.Err()); fmt.Sprint(versions) != want {
		r.Errorf("the recorded versions are %v, want %s", versions, want)
	}
}

func TestMigrateFollowsAnotherToolFromAnyVersion(t *testing.T) {
	onEachEngine(t, func(r *rig) {
		r.check(r.db.Ping())
		first, _, _ := strings.Cut(r.expect(exitOK, "", "migrate", "sql"), "-- 00002_")
		second := r.expect(exitOK, "", "migrate", "sql", "-after", "1")
		r.execScript(first)
		r.put("ada", "k", finished)
		r.expect(exitOK, "version 1 of 2", "migrate", "status")
		r.expect(exitOK, "migrate sql -after 1", "doctor")
		r.expect(exitOK, "up to date", "migrate", "up")
		r.wantRecorded("[0 1 2]")

		// The tools take turns, so the record is first ahead of the tables, and then short of them.
		r.execScript(r.expect(exitOK, "", "migrate", "sql", "-after", "1", "-down"))
		r.expect(exitOK, "version 1 of 2", "migrate", "status")
		r.expect(exitOK, "up to date", "migrate", "up")
		r.expect(exitOK, "version 1 of 2", "migrate", "down", "-yes")
		r.execScript(second)
		r.wantHealthy()
		r.expect(exitOK, "up to date", "migrate", "up")
		r.wantRecorded("[0 1 2]")
		r.expect(exitOK, "finished", "keys", "show", "ada", "k")

		r.execScript("DROP TABLE onceward_migrations")
		r.expect(exitOK, "version 0 of 2", "migrate", "down", "-yes", "-to", "0")
		r.wantRecorded("[0]")
	})
}

func TestMigrateNeitherAdoptsAStrangersTableNorReplacesAMissingOne(t *testing.T) {
	onEachEngine(t, func(r *rig) {
		r.execScript("CREATE TABLE idempotency_keys (id INTEGER); CREATE TABLE idempotency_jobs (next_attempt_at INTEGER)")
		r.expect(exitOK, "version 0 of", "migrate", "status")
		r.execScript("DROP TABLE idempotency_keys; DROP TABLE idempotency_jobs")

		r.expect(exitOK, "up to date", "migrate", "up")
		r.execScript("ALTER TABLE idempotency_keys RENAME TO aside")
		r.expect(exitFailed, "restore it", "migrate", "up")
	})
}

func TestMigrateDownLosesNoUndo(t *testing.T) {
	onEachEngine(t, func(r *rig) {
		r.expect(exitOK, "up to date", "migrate", "up")
		hold, err := r.db.Store.Lock(t.Context(), backend.Claim{})
		r.check(err)
		r.check(hold.Stage(t.Context(), backend.Job{ID: "a", Kind: "refund"}))
		r.check(hold.Stage(t.Context(), backend.Job{ID: "b", Kind: "unseat", After: "a"}))
		r.check(hold.Commit(t.Context(), nil))
		r.expect(exitFailed, "would lose 2", "migrate", "down", "-yes")
		r.expect(exitOK, "refund", "jobs", "list")

		// Printed SQL cannot refuse. It must leave nothing that would later be delivered out of order, or as ciphertext.
		r.execScript(r.expect(exitOK, "", "migrate", "sql", "-after", "1", "-down"))
		r.expect(exitOK, `"items":[]`, "jobs", "list", "-json")
	})
}

func TestDistributeNeedsCitusAndAChoice(t *testing.T) {
	t.Parallel()
	r := newRig(t, engines["postgres"](t))
	r.expect(exitOK, "", "migrate", "up")
	r.expect(exitFailed, "lacks the extension citus", "distribute", "-alone")
	r.expect(exitUsage, "one of -with and -alone", "distribute")
	r.expect(exitUsage, "only Postgres", "distribute", "-alone", "-db", engines["mysql"](t))
}
