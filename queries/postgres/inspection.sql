-- name: LockIsHeld :one
-- Trying the lock would refuse a request that came at that moment. pg_locks shows its id in halves.
SELECT EXISTS (
    SELECT 1 FROM pg_catalog.pg_locks l
    WHERE l.locktype = 'advisory' AND l.objsubid = 1 AND l.granted
      AND l.database = (SELECT d.oid FROM pg_catalog.pg_database d WHERE d.datname = current_database())
      AND ((l.classid::bigint << 32) | l.objid::bigint) = (sqlc.arg(lock_id)::bigint # 'idempotency_keys'::regclass::oid::bigint));

-- name: ScopesWithKeys :many
-- Two steps down the primary key for each scope: to find it, and to look into it. The recursion yields them in order.
WITH RECURSIVE scopes (name) AS (
    SELECT min(f.scope) FROM idempotency_keys f WHERE f.scope > sqlc.arg(after_scope)::text
    UNION ALL
    SELECT (SELECT min(n.scope) FROM idempotency_keys n WHERE n.scope > scopes.name) FROM scopes WHERE scopes.name IS NOT NULL
)
SELECT scopes.name::text AS scope FROM scopes
WHERE (SELECT min(k.key) FROM idempotency_keys k WHERE k.scope = scopes.name AND k.key >= sqlc.arg(from_key)::text) < sqlc.arg(to_key)::text
LIMIT sqlc.arg(page)::integer;

-- name: KeysInScope :many
SELECT scope, key FROM idempotency_keys
WHERE scope = sqlc.arg(scope) AND key >= sqlc.arg(from_key)::text AND key < sqlc.arg(to_key)::text AND key > sqlc.arg(after_key)::text
ORDER BY key
LIMIT sqlc.arg(page)::integer;

-- name: CountOverdue :one
SELECT count(*) FROM idempotency_keys
WHERE state = 'finished' AND retention_ms > 0
  AND GREATEST(expires_at, created_at + retention_ms * interval '1 millisecond') <= now() - sqlc.arg(overdue)::interval;
