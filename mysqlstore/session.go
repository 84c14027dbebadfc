package mysqlstore

import (
	"context"
	"database/sql"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/sqlstore"
	gen "github.com/onceward/onceward/sqlcgen/mysql"
)

// Lock pins a connection, begins a transaction, asks for the key's lock and reads the row.
func (s *Store) Lock(ctx context.Context, claim backend.Claim) (backend.Hold, error) {
	server, err := s.ready(ctx)
	if err != nil {
		return nil, err
	}
	claim.Wait = server.lockWait(claim)
	defer server.gate.LimitWait(&claim)()
	if err := server.gate.Enter(ctx, claim); err != nil {
		return nil, explain(err)
	}
	session := &session{store: s, gate: server.gate, id: claim.ID}
	if !sqlstore.Keyless(claim) {
		session.script.lock = lockName(server.database, claim.ID)
	}
	h := &sqlstore.Hold{Session: session, Claim: claim, Gate: server.gate}
	if err = session.Start(ctx, h); err == nil && h.Granted {
		return h, nil
	}
	_ = h.Rollback(ctx)
	if err != nil {
		return nil, explain(err)
	}
	// At SERIALIZABLE a read inside the transaction would wait for the holder.
	row, err := s.Read(ctx, claim.ID)
	return sqlstore.Refused(row), err
}

// Read returns the committed row, or nil, without a lock.
func (s *Store) Read(ctx context.Context, id backend.ID) (*backend.Row, error) {
	found, err := query(ctx, s, (*gen.Queries).ReadKey, gen.ReadKeyParams{Scope: id.Scope, ID: id.Key})
	return sqlstore.KeyRow(found).Row(id, err)
}

// Save locks the key, writes the row and commits.
func (s *Store) Save(ctx context.Context, claim backend.Claim, version int64, row *backend.Row) error {
	return sqlstore.Save(ctx, s.Lock, claim, version, row)
}

// Renew extends the lease of a row that still has the version.
func (s *Store) Renew(ctx context.Context, id backend.ID, version int64, lease time.Duration) error {
	return sqlstore.Fenced(query(ctx, s, (*gen.Queries).RenewLease, gen.RenewLeaseParams{
		Scope: id.Scope, ID: id.Key, ReadVersion: version, Lease: sqlstore.Micros(lease),
	}))
}

// Tx returns the hold's transaction.
func (*Store) Tx(ctx context.Context, h backend.Hold) (*sql.Tx, error) { return sqlstore.Lend(ctx, h) }

// session is a pinned connection with a changed setting, and perhaps a lock.
type session struct {
	store  *Store
	gate   *sqlstore.Gate
	id     backend.ID
	script script
	// doubtful says that nobody knows what the connection has set.
	doubtful bool
	// claimed is the version of the mark, if Start inserted one.
	claimed int64
}

func (s *session) Start(ctx context.Context, h *sqlstore.Hold) error {
	conn, err := s.store.db.Conn(ctx)
	if err != nil {
		return err
	}
	tx, err := h.Begin(context.WithValue(ctx, scriptKey{}, &s.script), conn, &sql.TxOptions{Isolation: s.store.isolation})
	if err != nil {
		return err
	}
	db := sqlstore.Querier(tx)
	if begin := s.script.begin(sqlstore.Silence(h.Claim, time.Second)); s.script.joins && s.script.lock != "" {
		db = opening{tx, begin}
	} else if _, err := tx.ExecContext(ctx, begin); err != nil {
		s.doubtful = true
		return err
	}
	if h.Granted = true; s.script.lock == "" {
		return nil
	}

	mark := sqlstore.Mark(h.Claim)
	err = queries(db).ClaimKey(ctx, gen.ClaimKeyParams{
		Scope: s.id.Scope, ID: s.id.Key, LockName: s.script.lock, WaitMs: h.Claim.Wait.Milliseconds(),
		State: string(backend.Halted), Version: mark.Version, Nonce: mark.Nonce,
		Fingerprint: mark.Fingerprint, FingerprintVersion: int64(mark.FingerprintVersion),
		RecoveryPoint: mark.RecoveryPoint, LastError: mark.LastError, RetentionMs: mark.Retention.Milliseconds(),
	})
	switch n := number(err); {
	case err == nil:
		h.Marked, s.claimed = mark.Version, mark.Version
	case n == nullColumn:
		h.Granted, err = false, nil
	case n == duplicateKey:
		found, err := queries(tx).ReadClaimedKey(ctx, gen.ReadClaimedKeyParams{Scope: s.id.Scope, ID: s.id.Key})
		h.Found, err = sqlstore.KeyRow(found).Row(s.id, err)
		return err
	}
	return err
}

// Write only updates and deletes, as Start has claimed a row that was absent. So it is always the last statement.
func (s *session) Write(ctx context.Context, tx *sql.Tx, version int64, r *backend.Row) error {
	q := queries(tx)
	if s.script.joins {
		q = queries(closing{tx, &s.script})
	}
	switch {
	case r == nil:
		return sqlstore.Fenced(q.DeleteKey(ctx, gen.DeleteKeyParams{Scope: s.id.Scope, ID: s.id.Key, ReadVersion: version}))
	case version == s.claimed && sqlstore.Common(r):
		return sqlstore.Fenced(q.FinishClaim(ctx, gen.FinishClaimParams{
			Scope: s.id.Scope, ID: s.id.Key, ReadVersion: version, Version: r.Version,
			ResponseStatus: int64(r.Status), ResponseEncoding: r.Encoding, ResponseHeaders: r.Headers, ResponseBody: r.Body,
			RetentionMs: r.Retention.Milliseconds(), Lifetime: sqlstore.Micros(r.Lifetime),
		}))
	}
	return sqlstore.Fenced(q.UpdateKey(ctx, gen.UpdateKeyParams{
		Scope: s.id.Scope, ID: s.id.Key, ReadVersion: version, State: string(r.State), Version: r.Version,
		RecoveryPoint: r.RecoveryPoint, Attempts: int64(r.Attempts), Resumes: int64(r.Resumes), LastError: r.LastError,
		SealedWith: r.SealedWith, ResponseStatus: int64(r.Status), ResponseEncoding: r.Encoding, ResponseBlob: r.Blob,
		ResponseHeaders: r.Headers, ResponseBody: r.Body, Steps: r.Steps, Request: r.Request, RetentionMs: r.Retention.Milliseconds(),
		Lifetime: sqlstore.Micros(r.Lifetime), Lease: sqlstore.Micros(r.Lease), NextAttempt: sqlstore.Micros(r.NextAttempt),
	}))
}

func (s *session) Mark(ctx context.Context, tx *sql.Tx, version, next int64) error {
	return sqlstore.Fenced(queries(tx).MarkKey(ctx, gen.MarkKeyParams{
		Scope: s.id.Scope, ID: s.id.Key, ReadVersion: version, Version: next, LastError: backend.MarkError,
	}))
}

func (*session) Stage(ctx context.Context, tx *sql.Tx, job backend.Job) error {
	return queries(tx).StageJob(ctx, gen.StageJobParams{ID: job.ID, Kind: job.Kind, Payload: job.Payload})
}

// Lost finds the transaction that Galera aborted for a winner on another node.
func (s *session) Lost(ctx context.Context, tx *sql.Tx, version int64) bool {
	seen, err := queries(tx).ReadVersion(ctx, gen.ReadVersionParams{Scope: s.id.Scope, ID: s.id.Key})
	return s.store.Retryable(err) || sqlstore.IgnoreNoRows(err) == nil && seen != version
}

// Restore keeps a connection only if it is certain that the lock and the settings are gone.
func (s *session) Restore(ctx context.Context, conn *sql.Conn, clean bool) bool {
	if !clean || s.doubtful {
		return false
	}
	if s.script.taken {
		return true
	}
	_, err := conn.ExecContext(ctx, s.script.end("1"))
	return err == nil
}

func (s *session) Leave()                { s.gate.Leave() }
func (*session) Explain(err error) error { return explain(err) }
