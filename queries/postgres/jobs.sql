-- A sealed or chained job is hidden from janitors that know only migration 1, by the time of its next attempt: that is
-- 73,000 days late, and so after the year 2200. Where it would be NULL, which `jobs retry` looks for, it is in the year 9000.
-- Queries with Full in their name, and those of a claim, need migration 2.

-- name: JobsTable :one
SELECT (relnamespace::regnamespace::text || '.' || relname)::text AS name,
       EXISTS (SELECT 1 FROM pg_catalog.pg_attribute WHERE attrelid = c.oid AND attname = 'next_id') AS extended
FROM pg_catalog.pg_class c WHERE c.oid = 'idempotency_jobs'::regclass;

-- name: StageJob :execrows
-- The handler may have changed the search path, and no janitor of this store looks in another table.
-- A path that the connection had before the transaction is the pool's choice, which janitors share.
INSERT INTO idempotency_jobs (id, kind, payload, created_at, next_attempt_at)
SELECT sqlc.arg(id)::text, sqlc.arg(kind)::text, sqlc.arg(payload)::bytea, statement_timestamp(), statement_timestamp()
WHERE 'idempotency_jobs'::regclass = to_regclass(sqlc.arg(own_table)::text)
   OR current_setting('search_path') = sqlc.arg(first_path)::text AND current_setting('role') = sqlc.arg(first_role)::text;

-- name: StageFullJob :execrows
INSERT INTO idempotency_jobs (id, kind, payload, scope, key, trace, sealed_with, after_id, created_at, next_attempt_at)
SELECT  sqlc.arg(id)::text, sqlc.arg(kind)::text, sqlc.arg(payload)::bytea, sqlc.arg(scope)::text, sqlc.arg(key)::text, sqlc.arg(trace)::text,
        sqlc.arg(sealed_with)::text, sqlc.arg(after_id)::text, statement_timestamp(),
        CASE WHEN sqlc.arg(after_id)::text <> '' THEN '9000-01-01Z'
             WHEN sqlc.arg(sealed_with)::text <> '' THEN statement_timestamp() + interval '1752000 hours'
             ELSE statement_timestamp() END
WHERE 'idempotency_jobs'::regclass = to_regclass(sqlc.arg(own_table)::text)
   OR current_setting('search_path') = sqlc.arg(first_path)::text AND current_setting('role') = sqlc.arg(first_role)::text;

-- name: LinkFullJob :execrows
UPDATE idempotency_jobs
SET next_id = sqlc.arg(next_id),
    next_attempt_at = CASE WHEN next_attempt_at < '2200-01-01Z' THEN next_attempt_at + interval '1752000 hours' ELSE next_attempt_at END
WHERE id = sqlc.arg(id) AND next_id = '';

-- name: ClaimJobs :many
WITH plain AS (
    SELECT p.id, p.attempts, p.next_attempt_at AS due, COALESCE(octet_length(p.payload), 0) AS size
    FROM idempotency_jobs p
    WHERE p.next_attempt_at <= now()
    ORDER BY p.next_attempt_at LIMIT sqlc.arg(batch)::integer
    FOR UPDATE SKIP LOCKED
), hidden AS (
    SELECT h.id, h.attempts, h.next_attempt_at - interval '1752000 hours' AS due, COALESCE(octet_length(h.payload), 0) AS size
    FROM idempotency_jobs h
    WHERE h.next_attempt_at BETWEEN '2200-01-01Z' AND now() + interval '1752000 hours'
    ORDER BY h.next_attempt_at LIMIT sqlc.arg(batch)::integer
    FOR UPDATE SKIP LOCKED
), ranked AS (
    SELECT b.id, row_number() OVER w AS place, sum(b.size) OVER w AS bytes, max(b.attempts) OVER w AS tried
    FROM (SELECT * FROM plain UNION ALL SELECT * FROM hidden) b
    WINDOW w AS (ORDER BY b.due ROWS UNBOUNDED PRECEDING)
), taken AS (
    SELECT ARRAY(SELECT r.id FROM ranked r
        WHERE r.place <= sqlc.arg(places)::integer
           OR r.place <= sqlc.arg(batch)::integer AND r.bytes <= sqlc.arg(ahead_bytes)::bigint AND r.tried < sqlc.arg(ahead_attempts)::integer
        ORDER BY r.place) AS ids
)
UPDATE idempotency_jobs j
SET attempts = j.attempts + 1,
    next_attempt_at = now() + sqlc.arg(lease)::interval + CASE WHEN j.next_attempt_at < '2200-01-01Z' THEN interval '0' ELSE interval '1752000 hours' END
WHERE j.id = ANY ((SELECT ids FROM taken)::text[])
RETURNING now()::timestamptz AS read_at, j.created_at, j.next_attempt_at,
    j.id, j.kind, j.attempts, j.last_error, j.payload, j.scope, j.key, j.trace, j.sealed_with, j.after_id, j.next_id,
    array_position((SELECT ids FROM taken), j.id)::integer AS place;

-- name: DeliverFullJobs :exec
-- Lists are JSON, which every driver can send.
WITH gone AS (
    DELETE FROM idempotency_jobs d WHERE d.id = ANY (ARRAY(SELECT json_array_elements_text(sqlc.arg(ids)::text::json)))
)
UPDATE idempotency_jobs j SET after_id = '', next_attempt_at = now() + interval '1752000 hours'
WHERE j.id = ANY (ARRAY(SELECT json_array_elements_text(sqlc.arg(next_ids)::text::json))) AND j.after_id <> '';

-- name: UpdateJobs :execrows
-- A claim raises the count of attempts, so one of two janitors matches nothing. Each update
-- is [the count that was read, attempts, last_error, microseconds to the next attempt], under its job's id.
UPDATE idempotency_jobs
SET attempts = ((SELECT sqlc.arg(updates)::text::jsonb) -> id ->> 1)::integer, last_error = (SELECT sqlc.arg(updates)::text::jsonb) -> id ->> 2,
    next_attempt_at = CASE WHEN next_attempt_at >= '2200-01-01Z'
        THEN COALESCE(now() + ((SELECT sqlc.arg(updates)::text::jsonb) -> id ->> 3)::bigint * interval '1 microsecond' + interval '1752000 hours', '9000-01-01Z')
        ELSE now() + ((SELECT sqlc.arg(updates)::text::jsonb) -> id ->> 3)::bigint * interval '1 microsecond' END
WHERE id = ANY (ARRAY(SELECT jsonb_object_keys((SELECT sqlc.arg(updates)::text::jsonb)))) AND attempts = ((SELECT sqlc.arg(updates)::text::jsonb) -> id ->> 0)::integer;

-- name: DueJobs :many
-- Only a hint: the caller claims each job by an update.
SELECT now()::timestamptz AS read_at, created_at, next_attempt_at, id, kind, attempts, last_error, payload
FROM idempotency_jobs
WHERE next_attempt_at <= now()
ORDER BY next_attempt_at
LIMIT sqlc.arg(batch)::integer;

-- name: DueFullJobs :many
SELECT now()::timestamptz AS read_at, created_at, next_attempt_at, id, kind, attempts, last_error, payload, scope, key, trace, sealed_with, after_id, next_id
FROM idempotency_jobs
WHERE next_attempt_at BETWEEN sqlc.arg(earliest)::timestamptz AND now() + sqlc.arg(shift)::interval
ORDER BY next_attempt_at
LIMIT sqlc.arg(batch)::integer;

-- name: DeleteJob :exec
DELETE FROM idempotency_jobs WHERE id = sqlc.arg(id);

-- name: PurgeFullJobs :execrows
DELETE FROM idempotency_jobs WHERE scope = sqlc.arg(scope);

-- name: ListJobs :many
SELECT now()::timestamptz AS read_at, created_at, next_attempt_at, id, kind, attempts, last_error, NULL::bytea AS payload
FROM idempotency_jobs
WHERE id > sqlc.arg(after_id) AND (sqlc.arg(id)::text = '' OR id = sqlc.arg(id)::text) AND (NOT sqlc.arg(dead_only)::boolean OR next_attempt_at IS NULL)
ORDER BY id
LIMIT sqlc.arg(page)::integer;

-- name: ListFullJobs :many
SELECT now()::timestamptz AS read_at, created_at, next_attempt_at, id, kind, attempts, last_error, NULL::bytea AS payload, scope, key, trace, sealed_with, after_id, next_id
FROM idempotency_jobs
WHERE id > sqlc.arg(after_id) AND (sqlc.arg(id)::text = '' OR id = sqlc.arg(id)::text)
  AND (NOT sqlc.arg(dead_only)::boolean OR next_attempt_at IS NULL OR next_attempt_at >= '8000-01-01Z' AND after_id = '')
ORDER BY id
LIMIT sqlc.arg(page)::integer;

-- name: CountJobs :one
-- A job that waits for another has had no attempt.
SELECT count(*) AS total,
       count(*) FILTER (WHERE next_attempt_at <= now() OR next_attempt_at BETWEEN '2200-01-01Z' AND now() + interval '1752000 hours') AS due,
       count(*) FILTER (WHERE next_attempt_at IS NULL OR next_attempt_at >= '8000-01-01Z' AND attempts > 0) AS dead
FROM idempotency_jobs;
