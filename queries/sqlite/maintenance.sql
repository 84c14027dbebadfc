-- name: NextRetention :one
-- One step down the index.
SELECT CAST(COALESCE(MIN(retention_ms), 0) AS INTEGER) FROM idempotency_keys WHERE retention_ms > @after_ms;

-- name: DeleteExpired :many
-- A running row has an expiry only before its first step. There is one writer, so no row can be locked by another.
DELETE FROM idempotency_keys
WHERE rowid IN (
    SELECT e.rowid FROM idempotency_keys e
    WHERE e.retention_ms = @retention_ms AND e.created_at >= @from_us
      AND e.created_at <= CAST(unixepoch('subsec') * 1e6 AS INTEGER) - @retention_ms * 1000
      AND e.expires_at <= CAST(unixepoch('subsec') * 1e6 AS INTEGER)
      AND (e.state = 'finished' OR e.state = 'running' AND COALESCE(length(e.steps), 0) = 0
           AND e.lease_until <= CAST(unixepoch('subsec') * 1e6 AS INTEGER))
    ORDER BY e.created_at
    LIMIT @batch)
RETURNING scope, "key", response_blob, created_at;

-- name: DueKeys :many
-- Only a hint: the completer claims each key by its version.
SELECT scope, "key" FROM idempotency_keys
WHERE next_attempt_at <= CAST(unixepoch('subsec') * 1e6 AS INTEGER)
  AND COALESCE(lease_until, 0) <= CAST(unixepoch('subsec') * 1e6 AS INTEGER)
ORDER BY next_attempt_at
LIMIT @batch;

-- name: ListKeys :many
SELECT scope, "key" FROM idempotency_keys
WHERE scope >= @after_scope AND (scope > @after_scope OR "key" > @after_key)
  AND (CAST(@scope AS TEXT) = '' OR scope = @scope) AND (CAST(@state AS TEXT) = '' OR state = @state)
ORDER BY scope, "key"
LIMIT @page;

-- name: CountKeys :many
SELECT state, COUNT(*) AS total,
       COUNT(CASE WHEN state = 'finished' AND expires_at <= unixepoch('subsec') * 1e6 THEN 1 END) AS expired,
       COUNT(CASE WHEN next_attempt_at <= unixepoch('subsec') * 1e6
                   AND COALESCE(lease_until, 0) <= unixepoch('subsec') * 1e6 THEN 1 END) AS due
FROM idempotency_keys
GROUP BY state;

-- name: ClaimKeys :many
UPDATE idempotency_keys SET next_attempt_at = CAST(unixepoch('subsec') * 1e6 AS INTEGER) + CAST(@postpone AS INTEGER)
WHERE rowid IN (
    SELECT d.rowid FROM idempotency_keys d
    WHERE d.next_attempt_at <= CAST(unixepoch('subsec') * 1e6 AS INTEGER)
      AND COALESCE(d.lease_until, 0) <= CAST(unixepoch('subsec') * 1e6 AS INTEGER)
    ORDER BY d.next_attempt_at
    LIMIT @batch)
RETURNING scope, "key", version;
