package mysqlstore

import (
	"context"
	"database/sql"
	"errors"
	"sync/atomic"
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
	session := &session{store: s, server: server, id: claim.ID}
	session.takeover.script = &session.script
	session.takeover.semicolons = server.semicolons
	if !sqlstore.Keyless(claim) {
		session.script.lock, session.script.join = word(lockName(server.database, claim.ID)), server.join
	}
	h := &sqlstore.Hold{Session: session, Claim: claim, Gate: server.gate}
	if err = session.Start(ctx, h); err == nil && h.Granted {
		return h, nil
	}
	err = session.Explain(err)
	_ = h.Rollback(ctx)
	if err != nil {
		return nil, err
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
	store    *Store
	server   *server
	id       backend.ID
	script   script
	takeover takeover
	// unfit says that nobody knows what the connection has set, or that its server is read-only.
	unfit atomic.Bool
	// found is the row that Start met, if there was one.
	found *backend.Row
	// claimed is the placeholder, if Start inserted one.
	claimed *backend.Row
}

func (s *session) Start(ctx context.Context, h *sqlstore.Hold) error {
	conn, err := s.store.db.Conn(ctx)
	if err != nil {
		return err
	}
	tx, err := h.Begin(context.WithValue(ctx, takeoverKey{}, &s.takeover), conn, &sql.TxOptions{Isolation: s.store.isolation})
	if err != nil {
		return err
	}
	if s.takeover.tx != nil {
		h.Recall = s.takeover.recall
	}
	q := queries(tx)
	if begin := s.script.begin(sqlstore.Silence(h.Claim, time.Second)); s.script.join != nil && s.script.lock != "" {
		q = gen.New(opening{inline{tx}, s.script.join, begin})
	} else if _, err := tx.ExecContext(ctx, begin.String()); err != nil {
		s.unfit.Store(true)
		return err
	}
	if h.Granted = true; s.script.lock == "" {
		return nil
	}

	placeholder := sqlstore.Mark(h.Claim)
	err = q.ClaimKey(ctx, gen.ClaimKeyParams{
		Scope: s.id.Scope, ID: s.id.Key, LockName: string(s.script.lock), WaitMs: h.Claim.Wait.Milliseconds(),
		Version: placeholder.Version, Nonce: placeholder.Nonce,
		Fingerprint: placeholder.Fingerprint, FingerprintVersion: int64(placeholder.FingerprintVersion),
		RecoveryPoint: placeholder.RecoveryPoint, LastError: placeholder.LastError, RetentionMs: placeholder.Retention.Milliseconds(),
	})
	switch n := number(err); {
	case err == nil:
		h.Marked, s.claimed = placeholder.Version, placeholder
	case n == nullColumn:
		h.Granted, err = false, nil
	case n == duplicateKey:
		s.found, err = s.readClaimed(ctx, tx, h.Claim)
		h.Found = s.found
	case n == 0: // Perhaps begin was never sent, and end would restore a timeout that it did not save.
		s.unfit.Store(true)
	}
	return err
}

// readClaimed uses only locking reads. A plain one would fix the handler's snapshot before its own locks.
func (s *session) readClaimed(ctx context.Context, tx sqlstore.Querier, claim backend.Claim) (*backend.Row, error) {
	if s.script.join != nil {
		tx = s.script.join.afterFailure(tx)
	}
	row, err := sqlstore.Find(claim, func() (int64, error) {
		return queries(tx).ReadClaimedVersion(ctx, gen.ReadClaimedVersionParams{Scope: s.id.Scope, ID: s.id.Key})
	}, func() (*backend.Row, error) {
		found, err := queries(tx).ReadClaimedKey(ctx, gen.ReadClaimedKeyParams{Scope: s.id.Scope, ID: s.id.Key})
		return sqlstore.KeyRow(found).Row(s.id, err)
	})
	if number(err) == wrongValue {
		s.unfit.Store(true)
		s.store.server.CompareAndSwap(s.server, nil) // The next request asks the server again what is safe.
		return nil, errAutocommitRestored
	}
	return row, err
}

// Write only updates and deletes, as Start has claimed a row that was absent. So it is always the last statement.
func (s *session) Write(ctx context.Context, tx sqlstore.Querier, version int64, r *backend.Row) error {
	q := queries(tx)
	if s.script.join != nil {
		q = gen.New(closing{inline{tx}, &s.script})
	}
	switch {
	case r == nil:
		return sqlstore.Fenced(q.DeleteKey(ctx, gen.DeleteKeyParams{Scope: s.id.Scope, ID: s.id.Key, ReadVersion: version}))
	case s.claimed != nil && s.claimed.Version == version && s.claimed.Retention == r.Retention && sqlstore.Common(r):
		return sqlstore.Fenced(q.FinishClaim(ctx, gen.FinishClaimParams{
			Scope: s.id.Scope, ID: s.id.Key, ReadVersion: version, Version: r.Version,
			ResponseStatus: int64(r.Status), ResponseEncoding: r.Encoding, ResponseHeaders: r.Headers, ResponseBody: r.Body,
			Lifetime: sqlstore.Micros(r.Lifetime),
		}))
	case sqlstore.SameRequest(s.found, r):
		return sqlstore.Fenced(q.UpdateKeyButRequest(ctx, gen.UpdateKeyButRequestParams{
			Scope: s.id.Scope, ID: s.id.Key, ReadVersion: version, State: string(r.State), Version: r.Version,
			RecoveryPoint: r.RecoveryPoint, Attempts: int64(r.Attempts), Resumes: int64(r.Resumes), LastError: r.LastError,
			SealedWith: r.SealedWith, ResponseStatus: int64(r.Status), ResponseEncoding: r.Encoding, ResponseBlob: r.Blob,
			ResponseHeaders: r.Headers, ResponseBody: r.Body, Steps: r.Steps, RetentionMs: r.Retention.Milliseconds(),
			Lifetime: sqlstore.Micros(r.Lifetime), Lease: sqlstore.Micros(r.Lease), NextAttempt: sqlstore.Micros(r.NextAttempt),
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

func (s *session) Stage(ctx context.Context, tx *sql.Tx, job backend.Job) error {
	err := s.store.stage(ctx, queries(tx), s.server.database, job)
	if number(err) == nullColumn {
		s.unfit.Store(true)
		return errOtherDatabase
	}
	return err
}

// Lost finds the transaction that Galera aborted for a winner on another node.
func (s *session) Lost(ctx context.Context, tx sqlstore.Querier, version int64) bool {
	seen, err := queries(tx).ReadVersion(ctx, gen.ReadVersionParams{Scope: s.id.Scope, ID: s.id.Key})
	gone := sqlstore.IgnoreNoRows(err) == nil && seen != version
	if gone || s.suspect(err) {
		s.unfit.Store(true)
	}
	return gone || s.store.Retryable(err)
}

func (s *session) Ended() bool { return s.takeover.scripted() && s.script.ended.Load() }

// Restore keeps a connection only if it is certain that the lock and the settings are gone.
func (s *session) Restore(ctx context.Context, conn *sql.Conn, clean bool) bool {
	if !clean || s.unfit.Load() {
		return false
	}
	if s.takeover.scripted() || s.script.ended.Load() {
		return true
	}
	_, err := conn.ExecContext(ctx, s.script.end().String())
	return err == nil
}

func (s *session) Leave() { s.server.gate.Leave() }

// Explain sees every error of the store's statements before the transaction ends.
func (s *session) Explain(err error) error {
	if s.suspect(err) {
		s.unfit.Store(true)
	}
	return explain(err)
}

// suspect reports whether the cause of err may stay with the connection: a server that is read-only, a prepared
// block that has gone bad, or the handler's USE, which no rollback undoes and which hides or forbids the row or table.
func (s *session) suspect(err error) bool {
	n := number(err)
	return n != 0 && n != lockTimeout && !s.store.Retryable(err) || readOnly(err) || errors.Is(err, backend.ErrTxLost)
}
