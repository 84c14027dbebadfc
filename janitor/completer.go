package janitor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/internal/lifecycle"
	"github.com/onceward/onceward/internal/record"
	"github.com/onceward/onceward/internal/resume"
)

// claimKey counts an attempt on an abandoned key, and returns its row if the request is to be sent. It takes
// no lease: the guard does that, by the same rules as for a client's retry. A key with no version is only a hint.
func (j *Janitor) claimKey(ctx context.Context, key backend.DueKey) (send *backend.Row, err error) {
	if _, sent := j.resuming.Load(key.ID); sent {
		return nil, backend.ErrBusy // It has outlasted HandlerTimeout.
	}
	ctx, cancel := j.bounded(ctx)
	defer cancel()
	read, err := j.store.Read(ctx, key.ID)
	if err != nil || read == nil || key.Version != 0 && key.Version != read.Version {
		return nil, cmp.Or(err, backend.ErrConflict)
	}
	due := *read
	if key.Version != 0 {
		due.NextAttempt = -time.Microsecond // As it was before this janitor put it off.
	}
	row, resend := lifecycle.Review(due, j.config.MaxAttempts, j.config.KeepStuck)
	switch {
	case row == nil:
		return nil, backend.ErrConflict
	case !resend:
		return nil, j.setAside(ctx, read, row)
	}
	// Until a guard takes the key, only this keeps other janitors from sending the request too.
	row.NextAttempt = j.config.HandlerTimeout + j.config.backoff(row.Resumes)
	if err := j.save(ctx, read, row); err != nil {
		return nil, err
	}
	j.resuming.Store(key.ID, nil)
	return row, nil
}

// save replaces the row that was read.
func (j *Janitor) save(ctx context.Context, read, row *backend.Row) error {
	row.Version = backend.NewVersion()
	return j.store.Save(ctx, backend.Claim{ID: row.ID, Silence: j.config.StoreTimeout, Known: read}, read.Version, row)
}

// complete sends the request of a row from claimKey, which may be nil.
func (j *Janitor) complete(ctx context.Context, claimed *backend.Row) {
	if claimed == nil {
		return
	}
	defer j.resuming.Delete(claimed.ID)
	began := time.Now()
	outcome, succeeded := j.send(ctx, claimed)

	after, cancel := j.afterwards(ctx)
	defer cancel()
	event := observe.Event{Kind: observe.Completed, Scope: claimed.Scope, Key: claimed.Key, Duration: time.Since(began)}
	row, err := j.store.Read(after, claimed.ID)
	switch {
	case err != nil, row == nil:
	case row.State == backend.Finished:
		event.Status = row.Status
		j.events.Emit(ctx, event)
	case ctx.Err() != nil && row.Version == claimed.Version && !succeeded:
		err = j.rest(after, row, row.LastError)
	case ctx.Err() != nil && row.Version != claimed.Version, row.State != backend.Running, lifecycle.Leased(row), row.Resumes != claimed.Resumes:
	case row.Version == claimed.Version && (succeeded || row.Resumes >= j.config.MaxAttempts):
		// A success with no guard has had its effect, which another try would repeat.
		err = j.setAside(after, row, lifecycle.GiveUp(*row, outcome, j.config.KeepStuck))
	case row.Version == claimed.Version: // No guard took the key, so none has said why.
		event.Kind, event.Err = observe.Failed, errors.New(outcome)
		j.events.Emit(ctx, event)
		err = j.rest(after, row, record.ErrorText(outcome))
	case row.Resumes >= j.config.MaxAttempts:
		err = j.setAside(after, row, lifecycle.GiveUp(*row, row.LastError, j.config.KeepStuck))
	}
	j.storeError(ctx, event, err)
}

// rest ends the claim on a key that no guard took.
func (j *Janitor) rest(ctx context.Context, read *backend.Row, lastError string) error {
	row := *read
	row.LastError, row.NextAttempt = lastError, j.config.backoff(row.Resumes)
	return j.save(ctx, read, &row)
}

// send gives the saved request to the application, and words the outcome for
// the case that no guard took it.
func (j *Janitor) send(ctx context.Context, row *backend.Row) (outcome string, succeeded bool) {
	ctx, cancel := context.WithTimeout(ctx, j.config.HandlerTimeout)
	defer cancel()
	opened, err := record.Open(j.config.Keyring, row)
	var r *http.Request
	if err == nil {
		claim := &resume.Claim{ID: row.ID, Version: row.Version, Fingerprint: row.Fingerprint, Backoff: j.config.backoff(row.Resumes)}
		r, err = record.DecodeRequest(resume.With(ctx, claim), opened.Request)
	}
	if err != nil {
		return "the completer cannot read the saved request: " + err.Error(), false
	}
	w := discard{header: http.Header{}}
	if at := shielded(func() { j.config.Handler.ServeHTTP(&w, r) }); at != "" {
		return "Config.Handler panicked on the completer's request, in " + at, false
	}
	if ctx.Err() != nil && w.status == 0 {
		return "the completer's request ran past Config.HandlerTimeout before a guard took its key", false
	}
	return fmt.Sprintf("the completer's request got %d before a guard took its key; check routing, and that authentication accepts idem.Resumed",
		max(w.status, http.StatusOK)), w.status < http.StatusMultipleChoices
}

// setAside saves and reports a stuck or halted row. Its last error stays out of
// the event, and so out of logs, as the application wrote it.
func (j *Janitor) setAside(ctx context.Context, read, row *backend.Row) error {
	kind := observe.Stuck
	if row.State == backend.Halted {
		kind = observe.Halted
	}
	err := j.save(ctx, read, row)
	if err == nil {
		j.events.Emit(ctx, observe.Event{
			Kind: kind, Scope: row.Scope, Key: row.Key, Count: row.Resumes,
			Err: fmt.Errorf("the request stopped at %q; `onceward keys show` has the cause", row.RecoveryPoint),
		})
	}
	return err
}

// discard is the writer of a request that has no client.
type discard struct {
	header http.Header
	status int
}

func (d *discard) Header() http.Header       { return d.header }
func (*discard) Write(p []byte) (int, error) { return len(p), nil }
func (*discard) Flush()                      {}

func (d *discard) WriteHeader(status int) {
	if d.status < http.StatusOK {
		d.status = status
	}
}
