package operator_test

import (
	"crypto/rand"
	"database/sql"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/operator"
	"github.com/onceward/onceward/internal/dburl"
	"github.com/onceward/onceward/internal/testrig/testdb"
)

// findingOf runs the doctor, and returns the finding of one check.
func findingOf(t *testing.T, store operator.Store, check operator.Check) operator.Finding {
	t.Helper()
	op, err := operator.New(store, operator.Config{})
	if err != nil {
		t.Fatal(err)
	}
	findings := op.Doctor(t.Context())
	i := slices.IndexFunc(findings, func(f operator.Finding) bool { return f.Check == check })
	if i < 0 {
		t.Fatalf("no %s check is among %v", check, findings)
	}
	return findings[i]
}

const bothTables = "idempotency_keys, idempotency_jobs"

// newRole makes a Postgres role with the given attributes, and drops it when the test ends.
func (r *rig) newRole(attributes string) (name string) {
	r.Helper()
	name = "r" + strings.ToLower(rand.Text())
	r.exec("CREATE ROLE " + name + " PASSWORD 'secret' " + attributes)
	r.Cleanup(func() {
		_, err := r.db.Exec("DROP OWNED BY " + name + " CASCADE; DROP ROLE " + name)
		r.is(err, nil)
	})
	return name
}

// logIn opens the rig's database as a role from newRole.
func (r *rig) logIn(role string, options dburl.Options) *dburl.DB {
	r.Helper()
	u, err := url.Parse(r.url)
	r.is(err, nil)
	u.User = url.UserPassword(role, "secret")
	db, err := dburl.Open(u.String(), options)
	r.is(err, nil)
	r.Cleanup(func() { db.Close() })
	return db
}

// wantOthers wants the access check to name exactly these roles, and returns the statements of its remedy.
func (r *rig) wantOthers(db *dburl.DB, roles ...string) (remedy string) {
	r.Helper()
	f := findingOf(r.T, db.Store, operator.CheckAccess)
	if len(roles) == 0 {
		if f.Level != operator.OK {
			r.Errorf("got %v, want no alarm", f)
		}
		return ""
	}
	slices.Sort(roles)
	if f.Level != operator.Warn || !strings.Contains(f.Detail, " open to "+strings.Join(roles, ", ")+";") {
		r.Fatalf("got %v, want a warning about %v", f, roles)
	}
	_, remedy, _ = strings.Cut(f.Detail, "run: ")
	return remedy
}

// seesAKey reports whether the server shows a role any row of a table of keys.
func (r *rig) seesAKey(role, table string) bool {
	r.Helper()
	tx, err := r.db.BeginTx(r.Context(), &sql.TxOptions{ReadOnly: true})
	r.is(err, nil)
	defer func() { r.is(tx.Rollback(), nil) }()
	_, err = tx.Exec("SET LOCAL ROLE " + role)
	r.is(err, nil)
	// A prepared statement could keep a plan from before a change to the role.
	return tx.QueryRow("SELECT scope FROM "+table, pgx.QueryExecModeExec).Scan(new(string)) == nil
}

func TestTheDoctorClosesTablesThatDefaultGrantsOpened(t *testing.T) {
	t.Parallel()
	r := newRig(t, testdb.Postgres(t))
	// As on Supabase, the application owns the tables, is no superuser, and is a member of the roles of the web API.
	anon := r.newRole("NOLOGIN")
	service := r.newRole("NOLOGIN BYPASSRLS")
	both := anon + ", " + service
	r.newRole("LOGIN NOINHERIT IN ROLE " + both)
	owner := r.newRole("LOGIN IN ROLE " + both)
	const schema, keys = `"Web API"`, `"Web API".idempotency_keys`
	r.exec("CREATE SCHEMA " + schema + " AUTHORIZATION " + owner)
	r.exec("ALTER DEFAULT PRIVILEGES FOR ROLE " + owner + " IN SCHEMA " + schema + " GRANT ALL ON TABLES TO " + both)
	app := r.logIn(owner, dburl.Options{Schema: "Web API"})
	r.is(app.Store.Migrate(t.Context()), nil)
	(&rig{T: t, db: app}).put("ada", "k", backend.Row{State: backend.Finished})

	// A grant on a table gives nothing without one on its schema.
	r.wantOthers(app)
	r.exec("GRANT USAGE ON SCHEMA " + schema + " TO " + both)
	remedy := r.wantOthers(app, anon, service)
	if !r.seesAKey(anon, keys) {
		t.Fatal("the doctor named a role that cannot read")
	}

	_, err := app.Exec(remedy)
	r.is(err, nil)
	r.wantOthers(app)
	if r.seesAKey(anon, keys) || r.seesAKey(service, keys) || !r.seesAKey(owner, keys) {
		t.Errorf("%s did not leave the tables to their owner alone", remedy)
	}
}

func TestTheDoctorRaisesNoAlarmForRolesThatNeedTheTables(t *testing.T) {
	t.Parallel()
	r := newRig(t, testdb.Postgres(t))
	r.wantOthers(r.db)

	app := r.role()
	r.newRole("LOGIN IN ROLE pg_read_all_data")
	r.exec("GRANT SELECT ON " + bothTables + " TO pg_monitor, " + r.newRole("SUPERUSER"))
	r.newRole("LOGIN IN ROLE pg_monitor")
	r.wantOthers(app.db)
	r.wantOthers(r.db)

	// The application's rights may come from a group, in which it has a twin while a password is rotated.
	group := r.newRole("NOLOGIN")
	r.newRole("LOGIN IN ROLE " + group)
	r.exec("REVOKE ALL ON " + bothTables + " FROM " + app.name)
	r.exec("GRANT SELECT, INSERT, UPDATE, DELETE ON " + bothTables + " TO " + group)
	r.exec("GRANT " + group + " TO " + app.name)
	r.wantOthers(app.db)
}

func TestTheDoctorsRemedyClosesEachKindOfGrantAndKeepsTheApplicationsRights(t *testing.T) {
	t.Parallel()
	r := newRig(t, testdb.Postgres(t))
	app := r.role()
	other := r.newRole("LOGIN")
	for _, c := range []struct{ grant, named string }{
		{"GRANT SELECT ON idempotency_jobs TO " + other, other},
		{"GRANT INSERT ON idempotency_jobs TO " + other, other},
		{"GRANT SELECT (response_body) ON idempotency_keys TO " + other, other},
		{"GRANT ALL ON " + bothTables + " TO " + other, other},
		{"REVOKE ALL ON " + bothTables + " FROM " + app.name + "; GRANT ALL ON " + bothTables + " TO PUBLIC", "PUBLIC"},
		{"GRANT SELECT ON idempotency_keys TO " + other + " WITH GRANT OPTION; SET LOCAL ROLE " + other +
			"; GRANT SELECT ON idempotency_keys TO " + app.name, other},
	} {
		r.exec(c.grant)
		r.exec(r.wantOthers(app.db, c.named))
		r.wantOthers(app.db)
	}
	r.diagnosis(app.op, "ok ok ok ok ok ok", "")

	// The owner takes a login for the application only if it has all the rights that one needs.
	r.exec("GRANT SELECT ON " + bothTables + " TO " + other)
	r.wantOthers(r.db, other)
}

func TestTheDoctorKnowsWhomRowLevelSecurityKeepsOut(t *testing.T) {
	t.Parallel()
	r := newRig(t, testdb.Postgres(t))
	r.put("ada", "k", backend.Row{State: backend.Finished})
	app := r.role()
	reader := r.newRole("NOLOGIN")
	r.exec("GRANT SELECT ON idempotency_keys TO " + reader)
	r.exec("ALTER TABLE idempotency_keys ENABLE ROW LEVEL SECURITY")
	r.exec("CREATE POLICY application ON idempotency_keys TO " + app.name + " USING (true)")
	for _, c := range []struct {
		change string
		reads  bool
	}{
		{"CREATE POLICY narrower ON idempotency_keys AS RESTRICTIVE TO " + reader + " USING (true)", false},
		{"CREATE POLICY wider ON idempotency_keys TO " + reader + " USING (true)", true},
		{"ALTER POLICY wider ON idempotency_keys TO PUBLIC", true},
		{"DROP POLICY wider ON idempotency_keys", false},
		{"ALTER ROLE " + reader + " BYPASSRLS", true},
	} {
		r.exec(c.change)
		if r.seesAKey(reader, "idempotency_keys") != c.reads {
			t.Fatalf("after %s, the server does not behave as the test expects", c.change)
		}
		if c.reads {
			r.wantOthers(app.db, reader)
		} else {
			r.wantOthers(app.db)
		}
	}
}

func TestTheDoctorClaimsNothingAboutGrantsThatItCannotSee(t *testing.T) {
	t.Parallel()
	for _, engine := range []string{"mysql", "sqlite"} {
		findings := newRig(t, engines[engine](t)).op.Doctor(t.Context())
		if slices.ContainsFunc(findings, func(f operator.Finding) bool { return f.Check == operator.CheckAccess }) {
			t.Errorf("%s: got %v", engine, findings)
		}
	}
}

func TestACatalogThatIsClosedToTheDoctorIsOnlyAWarning(t *testing.T) {
	t.Parallel()
	r := newRig(t, testdb.Postgres(t))
	app := r.role()
	r.exec("REVOKE SELECT ON pg_catalog.pg_roles FROM PUBLIC")
	if f := findingOf(t, app.db.Store, operator.CheckAccess); f.Level != operator.Warn || !strings.Contains(f.Detail, "pg_roles") {
		t.Errorf("got %v, want a warning that names pg_roles", f)
	}
}
