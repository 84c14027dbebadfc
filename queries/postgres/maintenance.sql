-- name: NextRetention :one
-- One step down the index.
SELECT COALESCE(min(retention_ms), 0)::bigint FROM idempotency_keys WHERE retention_ms > sqlc.arg(after_ms);

-- name: DeleteExpired :many
-- A running row has an expiry only before its first step. Locked rows are skipped, so a sweep never waits for a request
-- or another sweep; locking also checks the conditions again and pins each ctid. COALESCE hides
-- the last test from the planner, whose estimate for it could talk it out of the index.
-- The DELETE repeats it, as each partition of a partitioned table has the same ctids.
DELETE FROM idempotency_keys
WHERE ctid = ANY (ARRAY(
    SELECT e.ctid FROM idempotency_keys e
    WHERE e.retention_ms = sqlc.arg(retention_ms)::bigint
      AND e.created_at >= sqlc.arg(created_from)::timestamptz
      AND e.created_at <= now() - sqlc.arg(retention_ms)::bigint * interval '1 millisecond'
      AND COALESCE(e.expires_at <= now() AND (e.state = 'finished'
          OR e.state = 'running' AND COALESCE(length(e.steps), 0) = 0 AND e.lease_until <= now()), false)
    ORDER BY e.created_at
    LIMIT sqlc.arg(batch)::integer
    FOR UPDATE SKIP LOCKED))
  AND COALESCE(expires_at <= now() AND (state = 'finished'
      OR state = 'running' AND COALESCE(length(steps), 0) = 0 AND lease_until <= now()), false)
RETURNING created_at, response_blob,
    (CASE WHEN response_blob = '' THEN '' ELSE scope END)::text AS blob_scope,
    (CASE WHEN response_blob = '' THEN '' ELSE key END)::text AS blob_key;

-- name: DueKeys :many
-- Only a hint: the completer claims each key by its version.
SELECT scope, key FROM idempotency_keys
WHERE next_attempt_at <= now() AND (lease_until IS NULL OR lease_until <= now())
ORDER BY next_attempt_at
LIMIT sqlc.arg(batch)::integer;

-- name: ListKeys :many
SELECT scope, key FROM idempotency_keys
WHERE (scope, key) > (sqlc.arg(after_scope)::text, sqlc.arg(after_key)::text)
  AND (sqlc.arg(scope)::text = '' OR scope = sqlc.arg(scope)::text) AND (sqlc.arg(state)::text = '' OR state = sqlc.arg(state)::text)
ORDER BY scope, key
LIMIT sqlc.arg(page)::integer;

-- name: CountKeys :many
SELECT state, count(*) AS total, count(*) FILTER (WHERE state = 'finished' AND expires_at <= now()) AS expired,
       count(*) FILTER (WHERE next_attempt_at <= now() AND (lease_until IS NULL OR lease_until <= now())) AS due
FROM idempotency_keys
GROUP BY state;

-- name: ClaimKeys :many
WITH due AS MATERIALIZED (
    SELECT d.scope, d.key FROM idempotency_keys d
    WHERE d.next_attempt_at <= now() AND (d.lease_until IS NULL OR d.lease_until <= now())
    ORDER BY d.next_attempt_at
    LIMIT sqlc.arg(batch)::integer
    FOR UPDATE SKIP LOCKED)
UPDATE idempotency_keys k SET next_attempt_at = now() + sqlc.arg(postpone)::interval
FROM due WHERE k.scope = due.scope AND k.key = due.key
RETURNING k.scope, k.key, k.version;
