package mysqlstore_test

import (
	"database/sql"
	"errors"
	"testing"

	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/mysqlstore"
)

func TestMigrateRecordsAChangeThatACrashLeftUnrecorded(t *testing.T) {
	t.Parallel()
	db, err := sql.Open("mysql", testdb.MySQL(t))
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	store := mysqlstore.New(db)
	run := func(statement string) error {
		_, err := db.ExecContext(t.Context(), statement)
		return err
	}
	want := func(version int64, errs ...error) {
		t.Helper()
		current, _, err := store.SchemaVersion(t.Context())
		if err := errors.Join(append(errs, err)...); err != nil || current != version {
			t.Fatalf("version %d, want %d: %v", current, version, err)
		}
	}
	want(2, store.MigrateTo(t.Context(), 2), run("DELETE FROM onceward_migrations WHERE version_id = 2"), store.MigrateTo(t.Context(), 2))
	want(1, store.MigrateTo(t.Context(), 1), run("INSERT INTO onceward_migrations (version_id, is_applied) VALUES (2, true)"), store.MigrateTo(t.Context(), 1))
}
