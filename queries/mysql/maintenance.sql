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

-- name: DueJobs :many
-- Only a hint: the janitor claims each job with UpdateJob.
SELECT CAST(COALESCE(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(6)), 0) AS SIGNED) AS read_at,
       CAST(COALESCE(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', j.created_at), 0) AS SIGNED) AS created_at,
       CAST(COALESCE(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', j.next_attempt_at), 0) AS SIGNED) AS next_attempt_at,
       id, kind, attempts, last_error, payload
FROM idempotency_jobs j
WHERE j.next_attempt_at <= UTC_TIMESTAMP(6)
ORDER BY j.next_attempt_at
LIMIT ?;

-- name: UpdateJob :execrows
-- A claim raises the count of attempts, so one of two janitors matches nothing.
UPDATE idempotency_jobs
SET attempts = sqlc.arg(attempts), last_error = sqlc.arg(last_error),
    next_attempt_at = UTC_TIMESTAMP(6) + INTERVAL sqlc.narg(next_attempt) MICROSECOND
WHERE id = sqlc.arg(id) AND attempts = sqlc.arg(read_attempts);

-- name: DeleteJob :execrows
DELETE FROM idempotency_jobs WHERE id = sqlc.arg(id);

-- name: ListKeys :many
SELECT scope, `key` FROM idempotency_keys
WHERE (scope > sqlc.arg(after_scope) OR (scope = sqlc.arg(after_scope) AND `key` > sqlc.arg(after_key)))
  AND (CAST(sqlc.arg(any_scope) AS SIGNED) = 1 OR scope = sqlc.arg(scope))
  AND (CAST(sqlc.arg(any_state) AS SIGNED) = 1 OR state = sqlc.arg(state))
ORDER BY scope, `key`
LIMIT ?;

-- name: ListJobs :many
SELECT CAST(COALESCE(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(6)), 0) AS SIGNED) AS read_at,
       CAST(COALESCE(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', j.created_at), 0) AS SIGNED) AS created_at,
       CAST(COALESCE(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', j.next_attempt_at), 0) AS SIGNED) AS next_attempt_at,
       id, kind, attempts, last_error
FROM idempotency_jobs j
WHERE id > sqlc.arg(after_id) AND (CAST(sqlc.arg(any_id) AS SIGNED) = 1 OR id = sqlc.arg(id))
  AND (CAST(sqlc.arg(dead_only) AS SIGNED) = 0 OR j.next_attempt_at IS NULL)
ORDER BY id
LIMIT ?;

-- name: CountKeys :many
SELECT state, COUNT(*) AS total,
       COUNT(CASE WHEN state = 'finished' AND expires_at <= UTC_TIMESTAMP(6) THEN 1 END) AS expired,
       COUNT(CASE WHEN next_attempt_at <= UTC_TIMESTAMP(6)
                   AND (lease_until IS NULL OR lease_until <= UTC_TIMESTAMP(6)) THEN 1 END) AS due
FROM idempotency_keys
GROUP BY state;

-- name: CountJobs :one
SELECT COUNT(*) AS total, COUNT(CASE WHEN next_attempt_at <= UTC_TIMESTAMP(6) THEN 1 END) AS due,
       COUNT(CASE WHEN next_attempt_at IS NULL THEN 1 END) AS dead
FROM idempotency_jobs;
