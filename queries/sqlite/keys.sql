-- name: TakeWriteLock :exec
-- Deletes nothing, but makes a deferred transaction the one writer before it has read anything.
DELETE FROM idempotency_jobs WHERE 0;

-- name: ReadKey :one
SELECT CAST(unixepoch('subsec') * 1e6 AS INTEGER) AS read_at, created_at,
       CAST(COALESCE(expires_at, 0) AS INTEGER) AS expires_at, CAST(COALESCE(lease_until, 0) AS INTEGER) AS lease_until,
       CAST(COALESCE(next_attempt_at, 0) AS INTEGER) AS next_attempt_at,
       retention_ms, version, attempts, resumes, response_status, fingerprint_version, state, fingerprint, nonce,
       recovery_point, last_error, sealed_with, response_encoding, response_blob, response_headers, response_body,
       steps, request
FROM idempotency_keys
WHERE scope = @scope AND "key" = @id;

-- name: ReadVersion :one
SELECT version FROM idempotency_keys WHERE scope = @scope AND "key" = @id;

-- name: InsertKey :execrows
-- Inserts nothing if another process has written the key since it was read.
INSERT INTO idempotency_keys (scope, "key", state, version, fingerprint, fingerprint_version, nonce, recovery_point,
                              attempts, resumes, last_error, sealed_with, response_status, response_encoding,
                              response_blob, response_headers, response_body, steps, request, retention_ms,
                              created_at, expires_at, lease_until, next_attempt_at)
VALUES (@scope, @id, @state, @version, @fingerprint, @fingerprint_version, @nonce, @recovery_point,
        @attempts, @resumes, @last_error, @sealed_with, @response_status, @response_encoding,
        @response_blob, @response_headers, @response_body, @steps, @request, @retention_ms,
        CAST(unixepoch('subsec') * 1e6 AS INTEGER),
        CAST(unixepoch('subsec') * 1e6 AS INTEGER) + CAST(sqlc.narg(lifetime) AS INTEGER),
        CAST(unixepoch('subsec') * 1e6 AS INTEGER) + CAST(sqlc.narg(lease) AS INTEGER),
        CAST(unixepoch('subsec') * 1e6 AS INTEGER) + CAST(sqlc.narg(next_attempt) AS INTEGER))
ON CONFLICT DO NOTHING;

-- name: UpdateKey :execrows
-- Comparing the version under the write lock is the second read of the row.
UPDATE idempotency_keys
SET state = @state, version = @version, recovery_point = @recovery_point, attempts = @attempts,
    resumes = @resumes, last_error = @last_error, sealed_with = @sealed_with,
    response_status = @response_status, response_encoding = @response_encoding, response_blob = @response_blob,
    response_headers = @response_headers, response_body = @response_body, steps = @steps,
    request = CASE WHEN CAST(@keep_request AS INTEGER) = 1 THEN request ELSE @request END,
    retention_ms = @retention_ms,
    expires_at = CAST(unixepoch('subsec') * 1e6 AS INTEGER) + CAST(sqlc.narg(lifetime) AS INTEGER),
    lease_until = CAST(unixepoch('subsec') * 1e6 AS INTEGER) + CAST(sqlc.narg(lease) AS INTEGER),
    next_attempt_at = CAST(unixepoch('subsec') * 1e6 AS INTEGER) + CAST(sqlc.narg(next_attempt) AS INTEGER)
WHERE scope = @scope AND "key" = @id AND version = @read_version;

-- name: DeleteKey :execrows
DELETE FROM idempotency_keys WHERE scope = @scope AND "key" = @id AND version = @read_version;

-- name: MarkKey :execrows
-- Halts the key unless a later write in the same transaction replaces this.
UPDATE idempotency_keys
SET state = 'halted', version = @version, last_error = @last_error, lease_until = NULL, next_attempt_at = NULL
WHERE scope = @scope AND "key" = @id AND version = @read_version;

-- name: RenewLease :execrows
UPDATE idempotency_keys SET lease_until = CAST(unixepoch('subsec') * 1e6 AS INTEGER) + CAST(sqlc.narg(lease) AS INTEGER)
WHERE scope = @scope AND "key" = @id AND version = @read_version;
