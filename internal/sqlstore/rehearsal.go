package sqlstore

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/onceward/onceward/idem/backend"
)

// Rehearsed is a store on a pool that commits nothing.
type Rehearsed interface {
	backend.Keys
	backend.Expirer
	backend.Schedule
	backend.KeyClaimer
	backend.Outbox
	backend.Queue
	Tx(ctx context.Context, hold backend.Hold) (*sql.Tx, error)
}

// Rehearsal is [backend.Rehearser] for a store that can be opened on a *sql.DB.
type Rehearsal[S Rehearsed] struct {
	// Undone runs f in a transaction, and rolls that back.
	Undone func(ctx context.Context, f func(context.Context, *sql.Tx) error) error
	// Open returns a store with the same settings on another pool.
	Open func(*sql.DB) S
	// More, if set, sends the statements that a request uses only on some drivers or at some isolation levels.
	More func(ctx context.Context, store S) error
}

// Run rehearses each kind of work in a transaction of its own, so that one refusal hides no other.
func (r Rehearsal[S]) Run(ctx context.Context) error {
	var refusals []error
	for _, part := range []struct {
		name string
		run  func(context.Context, Rehearsed) error
		more func(context.Context, S) error
	}{{"a request", rehearseRequest, r.More}, {"a Step", rehearseStep, nil}, {"a job", rehearseJob, nil}, {"a sweep", rehearseSweep, nil}} {
		dry := &dryRun{}
		err := r.Undone(ctx, func(ctx context.Context, tx *sql.Tx) error {
			dry.tx = tx
			db := sql.OpenDB(dry)
			defer db.Close()
			store := r.Open(db)
			err := part.run(ctx, store)
			if err == nil && part.more != nil {
				err = part.more(ctx, store)
			}
			return err
		})
		if err != nil {
			refusals = append(refusals, fmt.Errorf("%s fails at %s: %w", part.name, dry.culprit(err), err))
		}
	}
	return errors.Join(refusals...)
}

// A rehearsal's key and jobs have been due for longer than any live one, so a claim of one takes only them.
const longDue = -10 * 365 * 24 * time.Hour

var errNoEffect = errors.New("it passed over the rehearsal's own row; look for a trigger, a rule or a row security policy")

// RehearsalRow returns the finished row of a key that nobody has.
func RehearsalRow() *backend.Row {
	return &backend.Row{
		ID: backend.ID{Scope: "onceward doctor", Key: rand.Text()}, State: backend.Finished, RecoveryPoint: "finished", Version: backend.NewVersion(),
		Fingerprint: make([]byte, 32), FingerprintVersion: 1, Nonce: make([]byte, 16), Attempts: 1,
		Status: 200, Body: []byte("{}"), Lifetime: time.Hour, Retention: time.Hour,
	}
}

// attempt locks a key, takes the handler's transaction, and commits the next row over the known one. Either may be nil.
func attempt(ctx context.Context, s Rehearsed, id backend.ID, known, next *backend.Row, jobs ...backend.Job) error {
	placeholder := RehearsalRow()
	placeholder.ID, placeholder.State = id, backend.Halted
	hold, err := s.Lock(ctx, backend.Claim{ID: id, Wait: time.Second, Known: known, Mark: placeholder})
	if err != nil {
		return err
	}
	if !hold.Locked() || backend.VersionOf(hold.Row()) != backend.VersionOf(known) {
		err = errNoEffect
	} else {
		_, err = s.Tx(ctx, hold)
	}
	for _, job := range jobs {
		if err == nil {
			err = hold.Stage(ctx, job)
		}
	}
	if err != nil {
		_ = hold.Rollback(ctx)
		return err
	}
	return ownRow(hold.Commit(ctx, next))
}

// ownRow rewords a conflict, which no other request can have caused.
func ownRow(err error) error {
	if errors.Is(err, backend.ErrConflict) || errors.Is(err, backend.ErrTxLost) {
		return errNoEffect
	}
	return err
}

func met(found bool, err error) error {
	if err == nil && !found {
		return errNoEffect
	}
	return err
}

func rehearseRequest(ctx context.Context, s Rehearsed) error {
	row := RehearsalRow()
	if err := attempt(ctx, s, row.ID, nil, row); err != nil {
		return err
	}
	replayed, err := s.Read(ctx, row.ID)
	if err := met(replayed != nil, err); err != nil {
		return err
	}
	// As a request does that finds its key expired.
	return ownRow(s.Save(ctx, backend.Claim{ID: row.ID}, row.Version, nil))
}

func rehearseStep(ctx context.Context, s Rehearsed) error {
	last := RehearsalRow()
	first := backend.Row{
		ID: last.ID, State: backend.Running, RecoveryPoint: "one", Version: backend.NewVersion(), Attempts: 1,
		Fingerprint: last.Fingerprint, FingerprintVersion: 1, Nonce: last.Nonce,
		Steps: []byte("{}"), Request: []byte("POST / doctor\r\n\r\n"), Lease: time.Minute, NextAttempt: longDue,
	}
	second := first
	second.RecoveryPoint, second.Version = "two", backend.NewVersion()
	if err := attempt(ctx, s, last.ID, nil, &first); err != nil {
		return err
	}
	if err := attempt(ctx, s, last.ID, &first, &second); err != nil {
		return err
	}
	// The lease lapses, and the completer takes over.
	if err := s.Renew(ctx, last.ID, second.Version, -time.Hour); err != nil {
		return ownRow(err)
	}
	due, err := s.DueKeys(ctx, 1)
	if err := met(len(due) == 1, err); err != nil {
		return err
	}
	claimed, err := s.ClaimKeys(ctx, 1, time.Minute)
	if err := met(len(claimed) == 1, err); err != nil {
		return err
	}
	return attempt(ctx, s, last.ID, &second, last)
}

func rehearseJob(ctx context.Context, s Rehearsed) error {
	if _, err := s.DueJobs(ctx, 1); err != nil { // From this the store learns whether its queue is ready.
		return err
	}
	row := RehearsalRow()
	job := func() backend.Job {
		return backend.Job{ID: rand.Text(), Kind: "doctor", Payload: []byte("{}"), Scope: row.Scope, Key: row.Key, NextAttempt: longDue}
	}
	jobs := []backend.Job{job()}
	if s.QueueReady() {
		// A claim looks at the head of both lanes. The chain is due first, so it is taken.
		jobs = append(jobs, job(), job())
		jobs[1].NextAttempt, jobs[2].After = longDue-time.Hour, jobs[1].ID
	}
	if err := attempt(ctx, s, row.ID, nil, row, jobs...); err != nil {
		return err
	}
	for _, job := range jobs[:min(len(jobs), 2)] {
		if err := s.UpdateJob(ctx, 0, job); err != nil {
			return ownRow(err)
		}
	}
	if !s.QueueReady() {
		return s.DeleteJob(ctx, jobs[0].ID)
	}
	claimed, err := s.ClaimJobs(ctx, backend.JobClaim{Places: 1, Lease: time.Minute})
	if err := met(len(claimed) == 1, err); err != nil {
		return err
	}
	return s.SettleJobs(ctx, claimed, []backend.JobUpdate{{Job: jobs[0]}})
}

func rehearseSweep(ctx context.Context, s Rehearsed) error {
	if _, err := s.NextRetention(ctx, 0); err != nil {
		return err
	}
	// No live row has a negative retention, and a new row has outlasted it.
	row := RehearsalRow()
	row.Lifetime, row.Retention = -time.Hour, -time.Hour
	if err := attempt(ctx, s, row.ID, nil, row); err != nil {
		return err
	}
	deleted, err := s.DeleteExpired(ctx, row.Retention, time.Unix(0, 0), 1)
	return met(deleted.Count == 1, err)
}

// RolledBack runs f in a transaction, and rolls that back.
func RolledBack(ctx context.Context, db Beginner, level sql.IsolationLevel, f func(context.Context, *sql.Tx) error) error {
	tx, err := db.BeginTx(ctx, &sql.TxOptions{Isolation: level})
	if err != nil {
		return err
	}
	defer tx.Rollback() //nolint:errcheck // Nothing commits it, even if this fails.
	return f(ctx, tx)
}
