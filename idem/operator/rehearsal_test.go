package operator_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/operator"
	"github.com/onceward/onceward/internal/dburl"
	"github.com/onceward/onceward/pgstore"
)

// refused wants the check of statements to fail, with each of the words.
func (r *rig) refused(op *operator.Operator, words ...string) {
	r.Helper()
	findings := op.Doctor(r.Context())
	for _, f := range findings {
		if f.Check != operator.CheckStatements {
			continue
		}
		for _, word := range words {
			if f.Level != operator.Fail || !strings.Contains(f.Detail, word) {
				r.Errorf("got %v, want a failure with %q", f, word)
			}
		}
		return
	}
	r.Errorf("no statements were checked: %v", findings)
}

// trigger runs an action for each row of an event that meets a condition, until it is dropped. An empty action raises "no".
func (r *rig) trigger(event, table, when, action string) (drop func()) {
	r.Helper()
	name := "t" + strings.ToLower(rand.Text())
	create, remove := fmt.Sprintf("CREATE TRIGGER %s AFTER %s ON %s FOR EACH ROW ", name, event, table), "DROP TRIGGER "+name
	if action == "" {
		action = map[dburl.Engine]string{
			dburl.Postgres: "RAISE 'no'", dburl.MySQL: "SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'no'", dburl.SQLite: "SELECT RAISE(ABORT, 'no')",
		}[r.db.Engine]
	}
	switch r.db.Engine {
	case dburl.Postgres:
		r.exec("CREATE FUNCTION " + name + "() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN " + action + "; RETURN NULL; END $$")
		r.exec(create + "WHEN (" + when + ") EXECUTE FUNCTION " + name + "()")
		remove += " ON " + table
	case dburl.MySQL:
		r.exec(create + "IF " + when + " THEN " + action + "; END IF")
	case dburl.SQLite:
		r.exec(create + "WHEN " + when + " BEGIN " + action + "; END")
	}
	return func() { r.exec(remove) }
}

func TestTheDoctorNamesAStatementThatATriggerRefuses(t *testing.T) {
	onEachEngine(t, func(_ context.Context, r *rig) {
		for _, c := range []struct{ event, table, when, part, statement string }{
			{"UPDATE", "idempotency_keys", "NEW.recovery_point = 'two'", "a Step", "UpdateKey"},
			{"UPDATE", "idempotency_keys", "NEW.lease_until < NEW.created_at", "a Step", "RenewLease"},
			{"DELETE", "idempotency_keys", "OLD.retention_ms > 0", "a request", "DeleteKey"},
			{"DELETE", "idempotency_keys", "OLD.expires_at < OLD.created_at", "a sweep", "DELETE on idempotency_keys"},
			{"INSERT", "idempotency_jobs", "1 = 1", "a job", "INSERT on idempotency_jobs"},
			{"UPDATE", "idempotency_jobs", "NEW.attempts > OLD.attempts", "a job", "on idempotency_jobs"},
			{"UPDATE", "idempotency_jobs", "NEW.after_id <> OLD.after_id", "a job", "FullJob"},
			{"DELETE", "idempotency_jobs", "1 = 1", "a job", "on idempotency_jobs"},
		} {
			drop := r.trigger(c.event, c.table, c.when, "")
			r.refused(r.op, c.part+" fails at ", c.statement)
			drop()
		}
		r.trigger("INSERT", "idempotency_jobs", "1 = 1", "")
		r.refused(r.basicOperator(), "a job fails at Stage")
	})
}

func TestTheRehearsalCommitsNothingAndChangesNoLiveRow(t *testing.T) {
	onEachEngine(t, func(ctx context.Context, r *rig) {
		r.put("live", "due", backend.Row{State: backend.Running, NextAttempt: -time.Minute})
		r.put("live", "expired", backend.Row{State: backend.Finished, Lifetime: -time.Hour, Retention: time.Millisecond})
		r.putJob(backend.Job{ID: "plain", Kind: "live", NextAttempt: -time.Minute})
		r.putJob(backend.Job{ID: "sealed", Kind: "live", SealedWith: "one", NextAttempt: -time.Minute})
		r.exec("CREATE TABLE audit (n INTEGER)")
		for table, live := range map[string]string{"idempotency_keys": "OLD.scope = 'live'", "idempotency_jobs": "OLD.kind = 'live'"} {
			r.trigger("INSERT", table, "1 = 1", "INSERT INTO audit VALUES (1)")
			r.trigger("UPDATE", table, live, "")
			r.trigger("DELETE", table, live, "")
		}
		r.diagnosis(r.op, "ok ok ok ok ok ok", "a request, a Step, a job and a sweep")
		r.diagnosis(r.basicOperator(), "ok ok ok ok ok ok", "without a commit")
		var inserts int
		if r.is(r.db.QueryRowContext(ctx, "SELECT COUNT(*) FROM audit").Scan(&inserts), nil); inserts > 0 {
			r.Errorf("%d inserts were committed", inserts)
		}
	})
}

func TestTheRehearsalFindsWhatOnlyPostgresCanHide(t *testing.T) {
	t.Parallel()
	r := newRig(t, engines["postgres"](t))
	pool, err := pgxpool.New(t.Context(), r.url)
	r.is(err, nil)
	defer pool.Close()
	op, err := operator.New(pgstore.New(pool), operator.Config{})
	r.is(err, nil)
	r.diagnosis(op, "ok ok ok ok ok ok", "")

	// The only finished row to be inserted is that of pgx's own statement.
	r.exec("CREATE FUNCTION no() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'no'; END $$")
	r.exec("CREATE CONSTRAINT TRIGGER late AFTER INSERT ON idempotency_keys INITIALLY DEFERRED FOR EACH ROW WHEN (NEW.state = 'finished') EXECUTE FUNCTION no()")
	r.exec("CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RETURN NULL; END $$")
	r.exec("CREATE TRIGGER keep BEFORE DELETE ON idempotency_keys FOR EACH ROW WHEN (OLD.expires_at < now()) EXECUTE FUNCTION keep()")
	r.refused(op, "a request fails at InsertFinished", "a sweep fails at DeleteExpired (DELETE on idempotency_keys): it passed over")
}

// role is a user of the rig's database that may read and write the two tables, and do nothing else.
type role struct {
	name string
	db   *dburl.DB
	op   *operator.Operator
}

func (r *rig) role() role {
	u, err := url.Parse(r.url)
	r.is(err, nil)
	name := "r" + strings.ToLower(rand.Text())
	u.User = url.UserPassword(name, "secret")
	drop := []string{"DROP USER " + name}
	if r.db.Engine == dburl.Postgres {
		r.exec("CREATE USER " + name + " PASSWORD 'secret'")
		r.exec("REVOKE CREATE ON SCHEMA public FROM PUBLIC")
		drop = []string{"DROP OWNED BY " + name, drop[0]}
	} else {
		r.exec("CREATE USER " + name + " IDENTIFIED BY 'secret'")
	}
	r.exec("GRANT SELECT, INSERT, UPDATE, DELETE ON idempotency_keys TO " + name)
	r.exec("GRANT SELECT, INSERT, UPDATE, DELETE ON idempotency_jobs TO " + name)
	db, err := dburl.Open(u.String(), dburl.Options{})
	r.is(err, nil)
	r.Cleanup(func() {
		db.Close()
		for _, statement := range drop {
			_, err := r.db.Exec(statement)
			r.is(err, nil)
		}
	})
	op, err := operator.New(db.Store, operator.Config{})
	r.is(err, nil)
	return role{name, db, op}
}

func onEachServer(t *testing.T, test func(context.Context, *rig)) {
	t.Parallel()
	for _, name := range []string{"postgres", "mysql"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t.Context(), newRig(t, engines[name](t)))
		})
	}
}

func TestTheDoctorNamesAStatementThatTheRoleMayNotSend(t *testing.T) {
	onEachServer(t, func(_ context.Context, r *rig) {
		app := r.role()
		r.diagnosis(app.op, "ok ok ok ok ok ok", "version 2 of 2") // It has no right to the version table.
		for _, table := range []string{"idempotency_keys", "idempotency_jobs"} {
			for _, privilege := range []string{"INSERT", "UPDATE", "DELETE"} {
				r.exec("REVOKE " + privilege + " ON " + table + " FROM " + app.name)
				r.refused(app.op, " fails at ", " on "+table, "denied")
				r.exec("GRANT " + privilege + " ON " + table + " TO " + app.name)
			}
		}
		// As after a migration that added columns.
		r.exec("REVOKE INSERT ON idempotency_jobs FROM " + app.name)
		r.exec("GRANT INSERT (id, kind, payload, created_at, next_attempt_at) ON idempotency_jobs TO " + app.name)
		r.refused(app.op, "a job fails at StageFullJob (INSERT on idempotency_jobs)")
	})
}

func TestARoleThatCannotMigrateMayCallMigrateWhileNothingIsDue(t *testing.T) {
	onEachServer(t, func(ctx context.Context, r *rig) {
		app := r.role()
		r.is(app.db.Store.Migrate(ctx), nil)
		r.exec("DROP TABLE onceward_migrations")
		r.is(app.db.Store.Migrate(ctx), nil)
		r.diagnosis(app.op, "ok ok ok ok ok ok", "version 2 of 2")

		r.is(r.db.Store.MigrateTo(ctx, 1), nil)
		if err := app.db.Store.Migrate(ctx); err == nil || !strings.Contains(err.Error(), "this role may not apply it") {
			r.Errorf("with a migration due: %v", err)
		}
		r.diagnosis(app.op, "warn ok ok ok ok ok", "migrate sql -after 1")
	})
}
