package sqlstore

import (
	"context"
	"database/sql"
	"errors"
	"time"

	"github.com/onceward/onceward/idem/backend"
)

// KeyRow is the generated ReadKeyRow of MySQL and of SQLite, which convert to it.
// Times are microseconds since 1970, and zero is NULL.
type KeyRow struct {
	ReadAt, CreatedAt, ExpiresAt, LeaseUntil, NextAttemptAt                     int64
	RetentionMs, Version, Attempts, Resumes, ResponseStatus, FingerprintVersion int64
	State                                                                       string
	Fingerprint, Nonce                                                          []byte
	RecoveryPoint, LastError, SealedWith, ResponseEncoding, ResponseBlob        string
	ResponseHeaders, ResponseBody, Steps, Request                               []byte
}

// Row maps the outcome of a read. No row is nil, and no error.
func (r KeyRow) Row(id backend.ID, err error) (*backend.Row, error) {
	if err != nil {
		return nil, IgnoreNoRows(err)
	}
	now := micros(r.ReadAt)
	return &backend.Row{
		ID: id, State: backend.State(r.State), Version: r.Version, Nonce: r.Nonce,
		Fingerprint: r.Fingerprint, FingerprintVersion: int(r.FingerprintVersion),
		RecoveryPoint: r.RecoveryPoint, Steps: r.Steps, Request: r.Request,
		Attempts: int(r.Attempts), Resumes: int(r.Resumes), LastError: r.LastError,
		Status: int(r.ResponseStatus), Headers: r.ResponseHeaders, Body: r.ResponseBody,
		Encoding: r.ResponseEncoding, Blob: r.ResponseBlob, SealedWith: r.SealedWith,
		Lease:       backend.Until(now, micros(r.LeaseUntil)),
		NextAttempt: backend.Until(now, micros(r.NextAttemptAt)),
		Lifetime:    backend.Until(now, micros(r.ExpiresAt)),
		Retention:   time.Duration(r.RetentionMs) * time.Millisecond,
		CreatedAt:   micros(r.CreatedAt), ReadAt: now,
	}, nil
}

// IgnoreNoRows drops the error that only says that there is no row.
func IgnoreNoRows(err error) error {
	if errors.Is(err, sql.ErrNoRows) {
		return nil
	}
	return err
}

func micros(us int64) time.Time {
	if us == 0 {
		return time.Time{}
	}
	return time.UnixMicro(us).UTC()
}

// Micros returns a row's distance from now as an argument. Zero is NULL.
func Micros(d time.Duration) sql.NullInt64 {
	return sql.NullInt64{Int64: d.Microseconds(), Valid: d != 0}
}

// Since1970 returns a cursor as an argument.
func Since1970(t time.Time) int64 { return max(t.UnixMicro(), 0) }

// The shapes of other generated rows.
type (
	idRow = struct{ Scope, Key string }

	dueKey = struct {
		Scope, Key string
		Version    int64
	}
	expiredRow = struct {
		Scope, Key, ResponseBlob string
		CreatedAt                int64
	}
	keyCount = struct {
		State               string
		Total, Expired, Due int64
	}
	jobCount = struct{ Total, Due, Dead int64 }
)

// Map applies f to each row.
func Map[R, T any](rows []R, f func(R) T) []T {
	mapped := make([]T, len(rows))
	for i, r := range rows {
		mapped[i] = f(r)
	}
	return mapped
}

// IDs maps a list of keys.
func IDs[R ~idRow](rows []R) []backend.ID {
	return Map(rows, func(r R) backend.ID { return backend.ID(r) })
}

// DueKeys maps claimed keys.
func DueKeys[R ~dueKey](rows []R) []backend.DueKey {
	return Map(rows, func(row R) backend.DueKey {
		r := dueKey(row)
		return backend.DueKey{ID: backend.ID{Scope: r.Scope, Key: r.Key}, Version: r.Version}
	})
}

// Deleted sums up a batch of expired rows.
func Deleted[R ~expiredRow](rows []R) (d backend.Deleted) {
	for _, row := range rows {
		r := expiredRow(row)
		AddDeleted(&d, backend.ID{Scope: r.Scope, Key: r.Key}, r.ResponseBlob, micros(r.CreatedAt))
	}
	return d
}

// AddDeleted counts one expired row.
func AddDeleted(d *backend.Deleted, id backend.ID, blob string, created time.Time) {
	d.Count++
	if created.After(d.Newest) {
		d.Newest = created
	}
	if blob != "" {
		if d.Blobs == nil {
			d.Blobs = map[backend.ID]string{}
		}
		d.Blobs[id] = blob
	}
}

// Counter is the part of the generated queries that counts rows.
type Counter[K ~keyCount, J ~jobCount] interface {
	CountKeys(ctx context.Context) ([]K, error)
	CountJobs(ctx context.Context) (J, error)
}

// Count counts both tables.
func Count[K ~keyCount, J ~jobCount](ctx context.Context, q Counter[K, J]) (backend.Counts, error) {
	keys, err := q.CountKeys(ctx)
	if err != nil {
		return backend.Counts{}, err
	}
	row, err := q.CountJobs(ctx)
	jobs := jobCount(row)
	c := backend.Counts{States: map[backend.State]int64{}, Jobs: jobs.Total, DueJobs: jobs.Due, DeadJobs: jobs.Dead}
	for _, row := range keys {
		k := keyCount(row)
		c.States[backend.State(k.State)] = k.Total
		c.Expired += k.Expired
		c.Due += k.Due
	}
	return c, err
}
