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

-- name: DueJobs :many
-- Only a hint: the janitor claims each job with UpdateJob.
SELECT CAST(unixepoch('subsec') * 1e6 AS INTEGER) AS read_at, created_at,
       CAST(COALESCE(j.next_attempt_at, 0) AS INTEGER) AS next_attempt_at, id, kind, attempts, last_error, payload
FROM idempotency_jobs j
WHERE j.next_attempt_at <= CAST(unixepoch('subsec') * 1e6 AS INTEGER)
ORDER BY j.next_attempt_at
LIMIT @batch;

-- name: UpdateJob :execrows
-- A claim raises the count of attempts, so one of two janitors matches nothing.
UPDATE idempotency_jobs
SET attempts = @attempts, last_error = @last_error,
    next_attempt_at = CAST(unixepoch('subsec') * 1e6 AS INTEGER) + CAST(sqlc.narg(next_attempt) AS INTEGER)
WHERE id = @id AND attempts = @read_attempts;

-- name: DeleteJob :execrows
DELETE FROM idempotency_jobs WHERE id = @id;

-- name: ListKeys :many
SELECT scope, "key" FROM idempotency_keys
WHERE scope >= @after_scope AND (scope > @after_scope OR "key" > @after_key)
  AND (CAST(@scope AS TEXT) = '' OR scope = @scope) AND (CAST(@state AS TEXT) = '' OR state = @state)
ORDER BY scope, "key"
LIMIT @page;

-- name: ListJobs :many
SELECT CAST(unixepoch('subsec') * 1e6 AS INTEGER) AS read_at, created_at,
       CAST(COALESCE(j.next_attempt_at, 0) AS INTEGER) AS next_attempt_at, id, kind, attempts, last_error
FROM idempotency_jobs j
WHERE id > @after_id AND (CAST(@id AS TEXT) = '' OR id = @id)
  AND (CAST(@dead_only AS BOOLEAN) = 0 OR j.next_attempt_at IS NULL)
ORDER BY id
LIMIT @page;

-- name: CountKeys :many
SELECT state, COUNT(*) AS total,
       COUNT(CASE WHEN state = 'finished' AND expires_at <= unixepoch('subsec') * 1e6 THEN 1 END) AS expired,
       COUNT(CASE WHEN next_attempt_at <= unixepoch('subsec') * 1e6
                   AND COALESCE(lease_until, 0) <= unixepoch('subsec') * 1e6 THEN 1 END) AS due
FROM idempotency_keys
GROUP BY state;

-- name: CountJobs :one
SELECT COUNT(*) AS total, COUNT(CASE WHEN next_attempt_at <= unixepoch('subsec') * 1e6 THEN 1 END) AS due,
       COUNT(CASE WHEN next_attempt_at IS NULL THEN 1 END) AS dead
FROM idempotency_jobs;
