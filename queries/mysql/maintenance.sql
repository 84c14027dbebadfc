-- name: NextRetention :one
-- One step down the index.
SELECT CAST(COALESCE(MIN(retention_ms), 0) AS SIGNED) FROM idempotency_keys WHERE retention_ms > sqlc.arg(after_ms);

-- name: LockExpired :many
-- A running row has an expiry only before its first step.
-- At READ COMMITTED this takes no gap locks, and it skips locked
-- rows, so a sweep never waits for a request or another sweep. With <=>, both servers see that
-- the index has the order; a sort would read and lock the whole backlog for each batch.
SELECT scope, `key`, response_blob, CAST(COALESCE(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', created_at), 0) AS SIGNED) AS created_at
FROM idempotency_keys FORCE INDEX (idempotency_keys_created_at)
WHERE retention_ms = sqlc.arg(retention_ms) AND next_attempt_at <=> NULL
  AND idempotency_keys.created_at >= TIMESTAMP '1970-01-01 00:00:00' + INTERVAL sqlc.arg(from_us) MICROSECOND
  AND idempotency_keys.created_at <= UTC_TIMESTAMP(6) - INTERVAL sqlc.arg(retention_us) MICROSECOND
  AND expires_at <= UTC_TIMESTAMP(6)
  AND (state = 'finished' OR state = 'running' AND COALESCE(LENGTH(steps), 0) = 0 AND lease_until <= UTC_TIMESTAMP(6))
ORDER BY idempotency_keys.created_at
LIMIT ?
FOR UPDATE SKIP LOCKED;

-- name: DueKeys :many
-- Only a hint: the completer claims each key by its version.
SELECT scope, `key` FROM idempotency_keys FORCE INDEX (idempotency_keys_created_at)
WHERE retention_ms = 0 AND next_attempt_at <= UTC_TIMESTAMP(6)
  AND (lease_until IS NULL OR lease_until <= UTC_TIMESTAMP(6))
ORDER BY next_attempt_at
LIMIT ?;

-- name: ListKeys :many
SELECT scope, `key` FROM idempotency_keys
WHERE (scope > sqlc.arg(after_scope) OR (scope = sqlc.arg(after_scope) AND `key` > sqlc.arg(after_key)))
  AND (CAST(sqlc.arg(any_scope) AS SIGNED) = 1 OR scope = sqlc.arg(scope))
  AND (CAST(sqlc.arg(any_state) AS SIGNED) = 1 OR state = sqlc.arg(state))
ORDER BY scope, `key`
LIMIT ?;

-- name: CountKeys :many
SELECT state, COUNT(*) AS total,
       COUNT(CASE WHEN state = 'finished' AND expires_at <= UTC_TIMESTAMP(6) THEN 1 END) AS expired,
       COUNT(CASE WHEN next_attempt_at <= UTC_TIMESTAMP(6)
                   AND (lease_until IS NULL OR lease_until <= UTC_TIMESTAMP(6)) THEN 1 END) AS due
FROM idempotency_keys
GROUP BY state;

-- name: LockDueKeys :many
SELECT scope, `key`, version FROM idempotency_keys FORCE INDEX (idempotency_keys_created_at)
WHERE retention_ms = 0 AND next_attempt_at <= UTC_TIMESTAMP(6)
  AND (lease_until IS NULL OR lease_until <= UTC_TIMESTAMP(6))
ORDER BY next_attempt_at
LIMIT ?
FOR UPDATE SKIP LOCKED;

-- name: PostponeKey :exec
UPDATE idempotency_keys SET next_attempt_at = UTC_TIMESTAMP(6) + INTERVAL sqlc.arg(postpone) MICROSECOND
WHERE scope = sqlc.arg(scope) AND `key` = sqlc.arg(id);
