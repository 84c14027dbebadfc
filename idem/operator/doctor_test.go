package operator_test

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/operator"
	"github.com/onceward/onceward/internal/dburl"
	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/janitor"
)

func (r *rig) diagnosis(op *operator.Operator, want, detail string) {
	r.Helper()
	findings := op.Doctor(r.Context())
	var levels []string
	for _, f := range findings {
		// The shared servers do not sync, and only Postgres has the check of access.
		if f.Check != operator.CheckDurability && f.Check != operator.CheckAccess {
			levels = append(levels, string(f.Level))
		}
	}
	if strings.Join(levels, " ") != want || !strings.Contains(fmt.Sprint(findings), detail) {
		r.Errorf("got %v, want %q and %q", findings, want, detail)
	}
}

func (r *rig) exec(statement string) {
	r.Helper()
	_, err := r.db.ExecContext(r.Context(), statement)
	r.is(err, nil)
}

func TestTheDoctorFindsWhatIsWrongAndWritesNothing(t *testing.T) {
	onEachEngine(t, func(ctx context.Context, r *rig) {
		r.diagnosis(r.op, "ok ok ok ok ok ok", "version")
		if stats, err := r.op.Stats(ctx); stats != (operator.Stats{}) || err != nil {
			r.Errorf("the doctor left %+v, %v", stats, err)
		}

		r.put("ada", "just crashed", backend.Row{State: backend.Running, NextAttempt: -time.Hour, Lease: -time.Second})
		r.diagnosis(r.op, "ok ok ok ok ok ok", "due keys 1")
		r.put("ada", "forgotten", backend.Row{State: backend.Running, NextAttempt: -2 * time.Hour})
		r.diagnosis(r.op, "ok ok ok ok warn ok", "Config.Handler")
		r.putJob(backend.Job{ID: "late", Kind: "mail", Attempts: 1, NextAttempt: -time.Hour})
		r.diagnosis(r.op, "ok ok ok ok warn ok", "Config.Deliver")
		r.put("ada", "halted", backend.Row{State: backend.Halted})
		r.diagnosis(r.op, "ok ok ok ok warn warn", "halted keys 1")

		r.exec("INSERT INTO onceward_migrations (version_id, is_applied) VALUES (99, true)")
		r.diagnosis(r.op, "warn ok ok ok warn warn", "newer release")
		r.exec("DROP TABLE onceward_migrations")
		r.diagnosis(r.op, "ok ok ok ok warn warn", "version 2 of 2")
		r.exec("DROP TABLE idempotency_keys")
		r.exec("DROP TABLE idempotency_jobs")
		r.diagnosis(r.op, "fail", "migrate up")
	})
}

func TestTheDoctorBlamesTheJanitorOnlyForKeysThatASweepCouldTake(t *testing.T) {
	onEachEngine(t, func(ctx context.Context, r *rig) {
		key, anHourAgo := `"key"`, "now() - interval '1 hour'"
		switch r.db.Engine {
		case dburl.MySQL:
			key, anHourAgo = "`key`", "UTC_TIMESTAMP() - INTERVAL 1 HOUR"
		case dburl.SQLite:
			anHourAgo = "(unixepoch() - 3600) * 1000000"
		case dburl.Postgres:
		}
		// They have expired, and their retention is two hours.
		r.exec(`INSERT INTO idempotency_keys (scope, ` + key + `, state, version, fingerprint, fingerprint_version, nonce,
				recovery_point, attempts, retention_ms, created_at, expires_at)
			WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 1000)
			SELECT 'ada', i, 'finished', 1, 'f', 1, 'n', 'finished', 1, 7200000, ` + anHourAgo + `, ` + anHourAgo + ` FROM n`)
		j, err := janitor.New(r.db.Store, janitor.Config{Logger: quiet})
		r.is(err, nil)
		_, err = j.Sweep(ctx)
		r.is(err, nil)
		r.diagnosis(r.op, "ok ok ok ok ok ok", "expired keys 1000")
		r.diagnosis(r.basicOperator(), "ok ok ok ok ok ok", "expired keys 1000")

		r.exec("UPDATE idempotency_keys SET retention_ms = 60000")
		r.diagnosis(r.op, "ok ok ok ok warn ok", "await a sweep")
		r.diagnosis(r.basicOperator(), "ok ok ok ok warn ok", "await a sweep")
	})
}

func TestTheDoctorFindsAnOldKeyThatOnlyItsCallerCanResume(t *testing.T) {
	t.Parallel()
	r := newRig(t, engines["postgres"](t))
	r.put("ada", "abandoned", backend.Row{State: backend.Running})
	r.put("ada", "owned", backend.Row{State: backend.Running, Lease: time.Hour})
	r.put("ada", "saved", backend.Row{State: backend.Running, NextAttempt: time.Hour})
	r.diagnosis(r.op, "ok ok ok ok ok ok", "abandoned keys 0")
	r.exec("UPDATE idempotency_keys SET created_at = created_at - interval '2 days'")
	r.diagnosis(r.op, "ok ok ok ok ok warn", "abandoned keys 1")
}

func TestTheDoctorNamesSettingsThatCanLoseACommit(t *testing.T) {
	t.Parallel()
	judge := func(url string, want operator.Level, detail string) {
		t.Helper()
		findings := newRig(t, url).op.Doctor(t.Context())
		if f := findings[len(findings)-1]; f.Check != operator.CheckDurability || f.Level != want || !strings.HasSuffix(f.Detail, detail) {
			t.Errorf("got %v, want %s and %q", f, want, detail)
		}
	}
	durable := testdb.Options{Durable: true}
	postgres := testdb.StartPostgres(t, durable).Database()
	judge(postgres, operator.OK, "")
	judge(postgres+"&synchronous_commit=off", operator.Warn, "with synchronous_commit = off")

	judge(testdb.MySQLURL(testdb.StartMySQL(t, durable).Database()), operator.OK, "")
	lax := testdb.StartMySQL(t, testdb.Options{Settings: []string{"skip-log-bin"}})
	judge(testdb.MySQLURL(lax.Database()), operator.Warn, "with innodb_flush_log_at_trx_commit = 2, log_bin = OFF, sync_binlog = 0")

	judge(engines["sqlite"](t), operator.OK, "")
	judge(engines["sqlite"](t)+"?_pragma=synchronous(normal)", operator.Warn, "with synchronous = 1")
}

// balancer sends every other lock to a second database, as one before a cluster would.
type balancer struct {
	operator.Store
	other operator.Store
	locks atomic.Int32
}

func (b *balancer) Lock(ctx context.Context, claim backend.Claim) (backend.Hold, error) {
	if b.locks.Add(1)%2 == 0 {
		return b.other.Lock(ctx, claim)
	}
	return b.Store.Lock(ctx, claim)
}

func TestTheDoctorFindsLocksThatExcludeNobody(t *testing.T) {
	onEachEngine(t, func(_ context.Context, r *rig) {
		other := newRig(r.T, engines[string(r.db.Engine)](r.T))
		op, err := operator.New(&balancer{Store: r.db.Store, other: other.db.Store}, operator.Config{})
		r.is(err, nil)
		r.diagnosis(op, "ok ok fail ok ok ok", "two connections got one key's lock")
	})
}

func TestTheDoctorSeesALateJobThatIsEncrypted(t *testing.T) {
	onEachEngine(t, func(_ context.Context, r *rig) {
		r.putJob(backend.Job{ID: "late", Kind: "refund", SealedWith: "k", NextAttempt: -time.Hour})
		r.diagnosis(r.op, "ok ok ok ok warn ok", "Config.Deliver")
	})
}
