package operator

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/outbox"
)

// Level is how a check went.
type Level string

// The levels of a [Finding].
const (
	// OK needs nothing.
	OK Level = "ok"
	// Warn means that requests are served, but something needs attention.
	Warn Level = "warn"
	// Fail means that the database cannot serve guards as it should.
	Fail Level = "fail"
)

// Check names one of the checks of [Operator.Doctor].
type Check string

// The checks, in the order in which they are made. A release may add more.
const (
	CheckSchema     Check = "schema"
	CheckPrimary    Check = "primary"
	CheckLocks      Check = "locks"
	CheckStatements Check = "statements"
	CheckBacklog    Check = "backlog"
	CheckAttention  Check = "attention"
	CheckAccess     Check = "access"
	CheckDurability Check = "durability"
)

// Finding is the outcome of one check.
type Finding struct {
	Check  Check  `json:"check"`
	Level  Level  `json:"level"`
	Detail string `json:"detail"`
}

const (
	// A janitor looks for due work every second, so work this late has none.
	lateWork = 5 * time.Minute
	// Fewer expired keys than this are never called a backlog.
	fewExpired = 1000
	// A client that has not retried for this long is unlikely to.
	longAbandoned = 24 * time.Hour
)

// Doctor checks the schema's version, that the database is a writable primary,
// that two connections exclude each other on a key, that the server accepts the store's statements, the janitor's
// backlog, what awaits an operator, on Postgres that no other role can reach the tables, and that commits are durable.
// It commits nothing, and leaves out checks that a failure makes moot.
func (o *Operator) Doctor(ctx context.Context) []Finding {
	current, latest, err := o.store.SchemaVersion(ctx)
	if err != nil {
		return []Finding{{CheckSchema, Fail, err.Error()}}
	}
	unfit := o.store.Check(ctx)
	findings := []Finding{judgeSchema(current, latest, unfit)}
	switch {
	case errors.Is(unfit, backend.ErrNotMigrated):
		return findings
	case unfit != nil:
		return append(findings, Finding{CheckPrimary, Fail, unfit.Error()})
	}
	findings = append(findings, Finding{CheckPrimary, OK, "writable, with transactional tables"})

	if err := o.tryLocks(ctx); err != nil {
		findings = append(findings, Finding{CheckLocks, Fail, err.Error()})
	} else {
		findings = append(findings, Finding{CheckLocks, OK, "a key's lock excludes a second holder, and is freed"})
	}

	findings = append(findings, o.judgeStatements(ctx))

	stats, err := o.Stats(ctx)
	if err != nil {
		return append(findings, Finding{CheckBacklog, Fail, err.Error()})
	}
	findings = append(findings, o.judgeBacklog(ctx, stats), o.judgeAttention(ctx, stats))
	if inspector, ok := o.store.(backend.AccessInspector); ok {
		findings = append(findings, judgeAccess(ctx, inspector))
	}
	return append(findings, o.judgeDurability(ctx))
}

// judgeAccess never fails, because requests are served even where the catalog is closed to the application.
func judgeAccess(ctx context.Context, inspector backend.AccessInspector) Finding {
	roles, remedy, err := inspector.OtherRoles(ctx)
	switch {
	case err != nil:
		return Finding{CheckAccess, Warn, "the grants on the tables could not be read: " + err.Error()}
	case len(roles) > 0:
		return Finding{CheckAccess, Warn, fmt.Sprintf("saved requests, responses or jobs are open to %s; "+
			"unless the application connects through one of those, have the tables' owner run: %s", strings.Join(roles, ", "), remedy)}
	default:
		return Finding{CheckAccess, OK, "no grant opens the tables to a role other than the application's; " +
			"with an administrator's URL, each login that may read and write them counts as that"}
	}
}

func (o *Operator) judgeDurability(ctx context.Context) Finding {
	switch settings, err := o.store.UnsafeSettings(ctx); {
	case err != nil:
		return Finding{CheckDurability, Fail, err.Error()}
	case len(settings) > 0:
		return Finding{CheckDurability, Warn, "a crash can lose a success that a client has seen, with " + strings.Join(settings, ", ")}
	default:
		return Finding{CheckDurability, OK, "a commit is on disk before anyone sees it"}
	}
}

func (o *Operator) judgeAttention(ctx context.Context, s Stats) Finding {
	abandoned, err := o.countAbandoned(ctx)
	if err != nil {
		return Finding{CheckAttention, Fail, err.Error()}
	}
	detail := fmt.Sprintf("stuck keys %d, halted keys %d, abandoned keys %d, dead jobs %d", s.Stuck, s.Halted, abandoned, s.DeadJobs)
	if s.Stuck+s.Halted+abandoned+s.DeadJobs > 0 {
		return Finding{CheckAttention, Warn, detail}
	}
	return Finding{CheckAttention, OK, detail}
}

// countAbandoned counts the old running keys that no janitor will resume or delete, among the first thousand.
func (o *Operator) countAbandoned(ctx context.Context) (int64, error) {
	n, _, err := o.sample(ctx, Running, func(row *backend.Row) bool {
		return row.Lease <= 0 && row.NextAttempt == 0 && row.Lifetime == 0 && row.ReadAt.Sub(row.CreatedAt) > longAbandoned
	})
	return n, err
}

// sample reads the first thousand keys in a state, and counts those that match.
func (o *Operator) sample(ctx context.Context, state State, match func(*backend.Row) bool) (matched, seen int64, err error) {
	ids, err := o.store.ListKeys(ctx, backend.KeyFilter{State: state, Limit: 1000})
	if err != nil {
		return 0, 0, err
	}
	for _, id := range ids {
		row, err := o.store.Read(ctx, id)
		if err != nil {
			return 0, 0, err
		}
		if row != nil && row.State == state && match(row) {
			matched++
		}
	}
	return matched, int64(len(ids)), nil
}

func judgeSchema(current, latest int64, unfit error) Finding {
	version := fmt.Sprintf("version %d of %d", current, latest)
	switch {
	case errors.Is(unfit, backend.ErrNotMigrated):
		return Finding{CheckSchema, Fail, version + "; " + backend.ErrNotMigrated.Error()}
	case current == latest:
		return Finding{CheckSchema, OK, version}
	case current > latest:
		return Finding{CheckSchema, Warn, version + "; a newer release has migrated this database"}
	case current == 0:
		return Finding{CheckSchema, Warn, "no version is recorded, as when another tool applies the migrations"}
	default:
		return Finding{CheckSchema, Warn, fmt.Sprintf("%s, so jobs are slower, not encrypted, and cannot undo; "+
			"run `onceward migrate up`, or give another tool what `onceward migrate sql -after %d` prints", version, current)}
	}
}

// tryLocks takes the lock of a key that nobody has, and asks for it again while
// it is held and after.
func (o *Operator) tryLocks(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, holdTimeout)
	defer cancel()
	claim := backend.Claim{ID: backend.ID{Scope: "onceward doctor", Key: rand.Text()}, Silence: holdTimeout}
	granted := func() (bool, error) {
		hold, err := o.store.Lock(ctx, claim)
		if err != nil {
			return false, err
		}
		defer rollback(ctx, hold)
		return hold.Locked(), nil
	}

	first, err := o.store.Lock(ctx, claim)
	if err != nil {
		return err
	}
	held := first.Locked()
	shared, err := granted()
	rollback(ctx, first)
	switch {
	case err != nil:
		return fmt.Errorf("ask for a held lock on a second connection: %w", err)
	case !held:
		return errors.New("the lock of an unused key was refused")
	case shared:
		return errors.New("two connections got one key's lock, so duplicates can run side by side; " +
			"send all connections to one node, and have any proxy keep a session on one connection")
	}
	free, err := granted()
	if err == nil && !free {
		err = errors.New("a lock outlived its holder; have any proxy keep a session on one connection")
	}
	return err
}

func (o *Operator) judgeBacklog(ctx context.Context, s Stats) Finding {
	keyLate, jobLate, err := o.lateness(ctx)
	if err != nil {
		return Finding{CheckBacklog, Fail, err.Error()}
	}
	notes := []string{fmt.Sprintf("expired keys %d, due keys %d, due jobs %d", s.ExpiredKeys, s.DueKeys, s.DueJobs)}
	if many := max(fewExpired, s.Finished/10+1); s.ExpiredKeys >= many {
		overdue, err := o.countOverdue(ctx, s.Finished)
		if err != nil {
			return Finding{CheckBacklog, Fail, err.Error()}
		}
		if overdue >= many {
			notes = append(notes, "over a tenth of the finished keys await a sweep: is a janitor running?")
		}
	}
	if keyLate > lateWork {
		notes = append(notes, fmt.Sprintf("a key has been due for %v: does a janitor have Config.Handler?", keyLate.Round(time.Second)))
	}
	if jobLate > lateWork {
		notes = append(notes, fmt.Sprintf("a job has been due for %v: does a janitor have Config.Deliver?", jobLate.Round(time.Second)))
	}
	if len(notes) > 1 {
		return Finding{CheckBacklog, Warn, strings.Join(notes, "; ")}
	}
	return Finding{CheckBacklog, OK, notes[0]}
}

// countOverdue counts the finished keys that a sweep should have taken by now. To have expired is not
// enough: a sweep first looks at a row after its retention, which is its lifetime rounded up.
func (o *Operator) countOverdue(ctx context.Context, finished int64) (int64, error) {
	if counter, ok := o.store.(backend.OverdueCounter); ok {
		return counter.CountOverdue(ctx, lateWork)
	}
	overdue, seen, err := o.sample(ctx, Finished, func(row *backend.Row) bool {
		return row.Retention > 0 && row.Lifetime < -lateWork && row.ReadAt.Sub(row.CreatedAt) > row.Retention+lateWork
	})
	return finished * overdue / max(seen, 1), err
}

// lateness returns how long the first key and the first job in line have been due.
func (o *Operator) lateness(ctx context.Context) (key, job time.Duration, err error) {
	jobs, err := o.store.DueJobs(outbox.TakingAll(ctx), 1)
	if err != nil {
		return 0, 0, err
	}
	if len(jobs) > 0 {
		job = -jobs[0].NextAttempt
	}
	ids, err := o.store.DueKeys(ctx, 1)
	if err != nil || len(ids) == 0 {
		return 0, job, err
	}
	row, err := o.store.Read(ctx, ids[0])
	if err != nil || row == nil {
		return 0, job, err
	}
	if key = -row.NextAttempt; row.Lease != 0 {
		key = min(key, -row.Lease) // A key is not due while it has an owner.
	}
	return key, job, nil
}
