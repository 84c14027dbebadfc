package pgstore

import (
	"bytes"
	"context"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/sqlstore"
	gen "github.com/onceward/onceward/sqlcgen/postgres"
)

// Read returns the committed row, or nil, without a lock.
func (b *base) Read(ctx context.Context, id backend.ID) (*backend.Row, error) {
	if _, err := b.ready(ctx); err != nil {
		return nil, err
	}
	row, err := read(ctx, b.queries(b.db), id, nil)
	return row, explain(err)
}

// Renew extends the lease of a row that still has the version.
func (b *base) Renew(ctx context.Context, id backend.ID, version int64, lease time.Duration) error {
	return b.alone(ctx, func(q *gen.Queries) error {
		return sqlstore.Fenced(q.RenewLease(ctx, gen.RenewLeaseParams{Scope: id.Scope, Key: id.Key, ReadVersion: version, Lease: interval(lease)}))
	})
}

// alone runs work that is ours alone. It needs no more than READ COMMITTED, and
// at a higher level it could fail, or make the application's transactions fail.
func (b *base) alone(ctx context.Context, f func(*gen.Queries) error) error {
	if _, err := b.ready(ctx); err != nil {
		return err
	}
	if !b.snapshot.Load() {
		return explain(f(b.queries(b.db)))
	}
	return explain(b.db.readCommitted(ctx, func(tx gen.DBTX) error { return f(b.queries(tx)) }))
}

// opened is what the first statements of a hold found.
type opened struct {
	locked, snapshot bool
	row              *backend.Row
}

// open locks and reads a key. With a mark, it inserts that where there is no row.
// No statement depends on the result of another, so they can go in one batch.
func (s *server) open(ctx context.Context, q *gen.Queries, claim backend.Claim, mark *backend.Row) (o opened, err error) {
	silence := strconv.FormatInt(sqlstore.Silence(claim, time.Millisecond), 10)
	if sqlstore.Keyless(claim) {
		return opened{locked: true}, q.LimitSilence(ctx, silence)
	}
	id := lockID(claim.ID)
	if claim.Wait > 0 {
		if err := awaitLock(ctx, q, claim); err != nil {
			return o, err
		}
	}
	lock, err := q.TryLock(ctx, gen.TryLockParams{LockID: id, SilenceMs: silence, CheckMs: s.checkMs})
	if err != nil {
		return o, err
	}
	o.locked, o.snapshot = lock.Locked, lock.Snapshot
	if mark == nil {
		o.row, err = read(ctx, q, claim.ID, claim.Known)
		return o, err
	}
	found, err := q.ClaimKey(ctx, gen.ClaimKeyParams{
		Scope: claim.Scope, Key: claim.Key, LockID: id, State: string(mark.State), Version: mark.Version,
		Fingerprint: mark.Fingerprint, FingerprintVersion: mark.FingerprintVersion, Nonce: mark.Nonce,
		RecoveryPoint: mark.RecoveryPoint, LastError: mark.LastError, RetentionMs: mark.Retention.Milliseconds(),
		KnownVersion: backend.VersionOf(claim.Known),
	})
	o.row, err = toRow(claim.ID, claim.Known, gen.ReadKeyRow(found), err)
	return o, err
}

func awaitLock(ctx context.Context, q *gen.Queries, claim backend.Claim) error {
	ms := max(claim.Wait.Milliseconds(), 1) // Zero would mean for ever.
	return q.AwaitLock(ctx, gen.AwaitLockParams{LockID: lockID(claim.ID), WaitMs: strconv.FormatInt(ms, 10)})
}

func read(ctx context.Context, q *gen.Queries, id backend.ID, known *backend.Row) (*backend.Row, error) {
	found, err := q.ReadKey(ctx, gen.ReadKeyParams{Scope: id.Scope, Key: id.Key, KnownVersion: backend.VersionOf(known)})
	return toRow(id, known, found, err)
}

func toRow(id backend.ID, known *backend.Row, r gen.ReadKeyRow, err error) (*backend.Row, error) {
	if err != nil || !r.ReadAt.Valid {
		return nil, sqlstore.IgnoreNoRows(err)
	}
	if known != nil && known.Version == r.Version {
		r.Steps, r.Request = known.Steps, known.Request // The query left them out.
	}
	now := r.ReadAt.Time
	return &backend.Row{
		ID: id, State: backend.State(r.State), Version: r.Version, Nonce: r.Nonce,
		Fingerprint: r.Fingerprint, FingerprintVersion: r.FingerprintVersion,
		RecoveryPoint: r.RecoveryPoint, Steps: r.Steps, Request: r.Request,
		Attempts: r.Attempts, Resumes: r.Resumes, LastError: r.LastError,
		Status: r.ResponseStatus, Headers: r.ResponseHeaders, Body: r.ResponseBody,
		Encoding: r.ResponseEncoding, Blob: r.ResponseBlob, SealedWith: r.SealedWith,
		Lease:       backend.Until(now, r.LeaseUntil.Time),
		NextAttempt: backend.Until(now, r.NextAttemptAt.Time),
		Lifetime:    backend.Until(now, r.ExpiresAt.Time),
		Retention:   time.Duration(r.RetentionMs) * time.Millisecond,
		CreatedAt:   r.CreatedAt.Time, ReadAt: now,
	}, nil
}

// write replaces the given version of a row, and raises an error if that is gone.
// Stored, if known, is that version's content.
func write(ctx context.Context, q *gen.Queries, id backend.ID, version int64, stored, r *backend.Row) error {
	switch {
	case r == nil && version == 0:
		return nil
	case r == nil:
		return fenced(q.DeleteKey(ctx, gen.DeleteKeyParams{Scope: id.Scope, Key: id.Key, ReadVersion: version}))
	case version == 0 && sqlstore.Common(r):
		return fenced(q.InsertFinished(ctx, gen.InsertFinishedParams{
			Scope: id.Scope, Key: id.Key, Version: r.Version, Fingerprint: r.Fingerprint, FingerprintVersion: r.FingerprintVersion, Nonce: r.Nonce,
			ResponseStatus: r.Status, ResponseEncoding: r.Encoding, ResponseHeaders: r.Headers, ResponseBody: r.Body,
			RetentionMs: r.Retention.Milliseconds(), Lifetime: interval(r.Lifetime),
		}))
	case version == 0:
		return fenced(q.InsertKey(ctx, gen.InsertKeyParams{
			Scope: id.Scope, Key: id.Key, State: string(r.State), Version: r.Version,
			Fingerprint: r.Fingerprint, FingerprintVersion: r.FingerprintVersion, Nonce: r.Nonce,
			RecoveryPoint: r.RecoveryPoint, Attempts: r.Attempts, Resumes: r.Resumes, LastError: r.LastError,
			SealedWith: r.SealedWith, ResponseStatus: r.Status, ResponseEncoding: r.Encoding, ResponseBlob: r.Blob,
			ResponseHeaders: r.Headers, ResponseBody: r.Body, Steps: r.Steps, Request: r.Request,
			RetentionMs: r.Retention.Milliseconds(),
			Lifetime:    interval(r.Lifetime), Lease: interval(r.Lease), NextAttempt: interval(r.NextAttempt),
		}))
	default:
		request, keep := r.Request, stored != nil && len(r.Request) > 0 && bytes.Equal(stored.Request, r.Request)
		if keep {
			request = nil
		}
		return fenced(q.UpdateKey(ctx, gen.UpdateKeyParams{
			Scope: id.Scope, Key: id.Key, ReadVersion: version, State: string(r.State), Version: r.Version,
			RecoveryPoint: r.RecoveryPoint, Attempts: r.Attempts, Resumes: r.Resumes, LastError: r.LastError,
			SealedWith: r.SealedWith, ResponseStatus: r.Status, ResponseEncoding: r.Encoding, ResponseBlob: r.Blob,
			ResponseHeaders: r.Headers, ResponseBody: r.Body, Steps: r.Steps, Request: request, KeepRequest: keep,
			RetentionMs: r.Retention.Milliseconds(),
			Lifetime:    interval(r.Lifetime), Lease: interval(r.Lease), NextAttempt: interval(r.NextAttempt),
		}))
	}
}

func stage(ctx context.Context, q *gen.Queries, job backend.Job) error {
	return q.StageJob(ctx, gen.StageJobParams{ID: job.ID, Kind: job.Kind, Payload: job.Payload})
}

func interval(d time.Duration) pgtype.Interval {
	return pgtype.Interval{Microseconds: d.Microseconds(), Valid: d != 0}
}
