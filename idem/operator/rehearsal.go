package operator

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/onceward/onceward/idem/backend"
)

// rehearsalTimeout bounds a wait for a table's lock, or for SQLite's one writer.
const rehearsalTimeout = time.Minute

func (o *Operator) judgeStatements(ctx context.Context) Finding {
	ctx, cancel := context.WithTimeout(ctx, rehearsalTimeout)
	defer cancel()
	rehearse, detail := o.rehearseInPart, "the server accepts those that this store can try without a commit"
	if r, ok := o.store.(backend.Rehearser); ok {
		rehearse, detail = r.Rehearse, "the server accepts those of a request, a Step, a job and a sweep"
	}
	if err := rehearse(ctx); err != nil {
		return Finding{CheckStatements, Fail, err.Error()}
	}
	return Finding{CheckStatements, OK, detail}
}

// rehearseInPart serves any store: it rolls back a staged job, and makes writes that match no row.
func (o *Operator) rehearseInPart(ctx context.Context) error {
	id := backend.ID{Scope: "onceward doctor", Key: rand.Text()}
	job := backend.Job{ID: id.Key, Kind: "doctor", Attempts: 1, NextAttempt: time.Hour}
	var refusals []error
	note := func(what string, err error) {
		if err != nil && !errors.Is(err, backend.ErrConflict) {
			refusals = append(refusals, fmt.Errorf("%s: %w", what, err))
		}
	}
	hold, err := o.store.Lock(ctx, backend.Claim{ID: id, Silence: holdTimeout})
	if note("a request fails at Lock", err); err == nil {
		note("a job fails at Stage", hold.Stage(ctx, job))
		rollback(ctx, hold)
	}
	note("a Step fails at Renew", o.store.Renew(ctx, id, backend.NewVersion(), time.Minute))
	note("a job fails at UpdateJob", o.store.UpdateJob(ctx, 0, job))
	note("a job fails at DeleteJob", o.store.DeleteJob(ctx, job.ID))
	if expirer, ok := o.store.(backend.Expirer); ok {
		_, err := expirer.DeleteExpired(ctx, time.Hour, time.Now().AddDate(1, 0, 0), 1)
		note("a sweep fails at DeleteExpired", err)
	}
	return errors.Join(refusals...)
}
