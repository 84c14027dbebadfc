-- A sealed or chained job is hidden from janitors that know only migration 1, by the time of its next attempt: that is
-- 73,000 days late, and so after the year 2200. Where it would be NULL, which `jobs retry` looks for, it is in the year 9000.
-- Queries with Full in their name, and those of a claim, need migration 2.
-- In microseconds, 6307200000000000 is those days, 7258118400e6 the year 2200, and 2e17 the year 8307.

-- name: ProbeFullJobs :many
SELECT next_id FROM idempotency_jobs LIMIT 0;

-- name: LinkFullJob :execrows
UPDATE idempotency_jobs
SET next_id = @next_id, next_attempt_at = next_attempt_at + iif(next_attempt_at < 7258118400e6, 6307200000000000, 0)
WHERE id = @id AND next_id = '';

-- name: SizeDueJobs :many
SELECT id, attempts, CAST(COALESCE(j.next_attempt_at, 0) AS INTEGER) AS next_attempt_at, CAST(COALESCE(length(payload), 0) AS INTEGER) AS size
FROM idempotency_jobs j
WHERE j.next_attempt_at >= CAST(@earliest AS INTEGER) AND j.next_attempt_at <= CAST(unixepoch('subsec') * 1e6 AS INTEGER) + CAST(@shift AS INTEGER)
ORDER BY j.next_attempt_at
LIMIT @batch;

-- name: ClaimJobs :exec
UPDATE idempotency_jobs
SET attempts = attempts + 1,
    next_attempt_at = CAST(unixepoch('subsec') * 1e6 AS INTEGER) + CAST(? AS INTEGER) + iif(next_attempt_at < 7258118400e6, 0, 6307200000000000)
WHERE id IN (sqlc.slice(ids));

-- name: ReadFullJobs :many
SELECT CAST(unixepoch('subsec') * 1e6 AS INTEGER) AS read_at, created_at, CAST(COALESCE(j.next_attempt_at, 0) AS INTEGER) AS next_attempt_at,
       id, kind, attempts, last_error, payload, scope, "key", trace, sealed_with, after_id, next_id
FROM idempotency_jobs j
WHERE id IN (sqlc.slice(ids));

-- name: ReleaseFullJob :exec
UPDATE idempotency_jobs SET after_id = '', next_attempt_at = CAST(unixepoch('subsec') * 1e6 AS INTEGER) + 6307200000000000
WHERE id = @id AND after_id <> '';

-- name: DueJobs :many
-- Only a hint: the caller claims each job by an update.
SELECT CAST(unixepoch('subsec') * 1e6 AS INTEGER) AS read_at, created_at, CAST(COALESCE(j.next_attempt_at, 0) AS INTEGER) AS next_attempt_at,
       id, kind, attempts, last_error, payload
FROM idempotency_jobs j
WHERE j.next_attempt_at <= CAST(unixepoch('subsec') * 1e6 AS INTEGER)
ORDER BY j.next_attempt_at
LIMIT @batch;

-- name: DueFullJobs :many
SELECT CAST(unixepoch('subsec') * 1e6 AS INTEGER) AS read_at, created_at, CAST(COALESCE(j.next_attempt_at, 0) AS INTEGER) AS next_attempt_at,
       id, kind, attempts, last_error, payload, scope, "key", trace, sealed_with, after_id, next_id
FROM idempotency_jobs j
WHERE j.next_attempt_at >= CAST(@earliest AS INTEGER) AND j.next_attempt_at <= CAST(unixepoch('subsec') * 1e6 AS INTEGER) + CAST(@shift AS INTEGER)
ORDER BY j.next_attempt_at
LIMIT @batch;

-- name: UpdateJob :execrows
-- A claim raises the count of attempts, so one of two janitors matches nothing.
UPDATE idempotency_jobs
SET attempts = @attempts, last_error = @last_error,
    next_attempt_at = COALESCE(
        CAST(unixepoch('subsec') * 1e6 AS INTEGER) + CAST(sqlc.narg(next_attempt) AS INTEGER) + iif(next_attempt_at >= 7258118400e6, 6307200000000000, 0),
        iif(next_attempt_at >= 7258118400e6, unixepoch('9000-01-01') * 1000000, NULL))
WHERE id = @id AND attempts = @read_attempts;

-- name: DeleteJobs :execrows
DELETE FROM idempotency_jobs WHERE id IN (sqlc.slice(ids));

-- name: PurgeFullJobs :execrows
DELETE FROM idempotency_jobs WHERE scope = @scope;

-- name: ListJobs :many
SELECT CAST(unixepoch('subsec') * 1e6 AS INTEGER) AS read_at, created_at, CAST(COALESCE(j.next_attempt_at, 0) AS INTEGER) AS next_attempt_at,
       id, kind, attempts, last_error
FROM idempotency_jobs j
WHERE id > @after_id AND (CAST(@id AS TEXT) = '' OR id = @id)
  AND (CAST(@dead_only AS BOOLEAN) = 0 OR j.next_attempt_at IS NULL)
ORDER BY id
LIMIT @page;

-- name: ListFullJobs :many
SELECT CAST(unixepoch('subsec') * 1e6 AS INTEGER) AS read_at, created_at, CAST(COALESCE(j.next_attempt_at, 0) AS INTEGER) AS next_attempt_at,
       id, kind, attempts, last_error, scope, "key", trace, sealed_with, after_id, next_id
FROM idempotency_jobs j
WHERE id > @after_id AND (CAST(@id AS TEXT) = '' OR id = @id)
  AND (CAST(@dead_only AS BOOLEAN) = 0 OR j.next_attempt_at IS NULL OR j.next_attempt_at >= 2e17 AND j.after_id = '')
ORDER BY id
LIMIT @page;

-- name: CountJobs :one
-- A job that waits for another has had no attempt.
SELECT COUNT(*) AS total,
       COUNT(CASE WHEN next_attempt_at - iif(next_attempt_at < 7258118400e6, 0, 6307200000000000) <= unixepoch('subsec') * 1e6 THEN 1 END) AS due,
       COUNT(CASE WHEN next_attempt_at IS NULL OR next_attempt_at >= 2e17 AND attempts > 0 THEN 1 END) AS dead
FROM idempotency_jobs;
