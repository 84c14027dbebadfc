package operator_test

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/operator"
)

func (r *rig) wantJobs(want string) {
	r.Helper()
	page, err := r.op.Jobs(r.Context(), operator.JobQuery{})
	r.is(err, nil)
	var got string
	for _, job := range page.Items {
		got += fmt.Sprintf("%s %s %s/%s%s; ", job.ID, job.State, job.Scope, job.Key, job.After)
	}
	if got != want {
		r.Fatalf("the jobs are %q, want %q", got, want)
	}
}

func TestAChainIsRetriedInOrderAndPurgedWithItsCaller(t *testing.T) {
	onEachEngine(t, func(ctx context.Context, r *rig) {
		hold, err := r.db.Store.Lock(ctx, backend.Claim{})
		r.is(err, nil)
		r.is(hold.Stage(ctx, backend.Job{ID: "a", Kind: "undo", Scope: "ada", Key: "k"}), nil)
		r.is(hold.Stage(ctx, backend.Job{ID: "b", Kind: "undo", Scope: "ada", Key: "k", After: "a"}), nil)
		r.is(hold.Commit(ctx, nil), nil)
		r.is(r.db.Store.UpdateJob(ctx, 0, backend.Job{ID: "a", Attempts: 20}), nil)
		r.putJob(backend.Job{ID: "c", Kind: "mail", Scope: "bob", Attempts: 20})
		r.wantJobs("a dead ada/k; b blocked ada/ka; c dead bob/; ")

		r.is(r.op.RetryJob(ctx, "b"), operator.ErrWrongState)
		if n, err := r.op.RetryDeadJobs(ctx); n != 2 || err != nil {
			r.Fatalf("%d retried, %v", n, err)
		}
		// Someone gives up on the first, in SQL.
		r.exec("DELETE FROM idempotency_jobs WHERE id = 'a'")
		r.is(r.op.RetryJob(ctx, "b"), nil)
		if page, err := r.op.Jobs(ctx, operator.JobQuery{}); err != nil || page.Items[0].After != "" || page.Items[0].State == operator.JobDead {
			r.Fatalf("got %+v, %v", page, err)
		}

		_, err = r.basicOperator().PurgeJobs(ctx, "ada")
		r.is(err, errors.ErrUnsupported)
		_, err = r.op.PurgeJobs(ctx, "")
		r.is(err, operator.ErrInvalid)
		if n, err := r.op.PurgeJobs(ctx, "ada"); n != 1 || err != nil {
			r.Fatalf("%d purged, %v", n, err)
		}
	})
}
