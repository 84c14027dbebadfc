package operator_test

import (
	"strings"
	"testing"

	"github.com/onceward/onceward/idem/operator"
	"github.com/onceward/onceward/internal/dburl"
	"github.com/onceward/onceward/internal/testrig/testdb"
)

func TestTheDoctorExcusesFsyncOnlyWhereNeonKeepsTheCommits(t *testing.T) {
	t.Parallel()
	server := testdb.StartPostgres(t, testdb.Options{Settings: []string{"fsync=off"}})
	url := newRig(t, server.DSN()).url
	judge := func(parameters string, want operator.Level, detail string) {
		t.Helper()
		db, err := dburl.Open(url+parameters, dburl.Options{})
		if err != nil {
			t.Fatal(err)
		}
		defer db.Close()
		f := findingOf(t, db.Store, operator.CheckDurability)
		if f.Level != want || !strings.HasSuffix(f.Detail, detail) {
			t.Errorf("with %q: got %v, want %s and %q", parameters, f, want, detail)
		}
	}
	const timeline = "&neon.timeline_id=5f1c0e7a9b3d4c2e8a6f0b1d2c3e4f5a"
	judge("", operator.Warn, "with fsync = off")
	judge(timeline, operator.Warn, "with fsync = off")

	// A commit would now wait for ever for this standby, but the doctor commits nothing.
	server.Stop()
	server.Settings = append(server.Settings, "synchronous_standby_names=walproposer")
	server.Start()
	judge("", operator.Warn, "with fsync = off")
	judge(timeline, operator.OK, "")
	judge(timeline+"&synchronous_commit=off", operator.Warn, "with synchronous_commit = off")
	judge(timeline+"&synchronous_commit=local", operator.Warn, "with synchronous_commit = local")
}
