-- name: LockIsHeld :one
-- Trying the lock would refuse a request that came at that moment.
SELECT CAST(IS_USED_LOCK(sqlc.arg(lock_name)) IS NOT NULL AS SIGNED) AS held;

-- name: ScopesWithKeys :many
-- In this shape, with its MIN, the server can skip from scope to scope in the primary key: a loose index scan.
SELECT scope, CAST(MIN(`key`) AS BINARY) AS first_key FROM idempotency_keys FORCE INDEX (PRIMARY)
WHERE scope > sqlc.arg(after_scope) AND `key` >= sqlc.arg(from_key) AND `key` < sqlc.arg(to_key)
GROUP BY scope
ORDER BY scope
LIMIT ?;

-- name: KeysInScope :many
SELECT scope, `key` FROM idempotency_keys
WHERE scope = sqlc.arg(scope) AND `key` >= sqlc.arg(from_key) AND `key` < sqlc.arg(to_key) AND `key` > sqlc.arg(after_key)
ORDER BY `key`
LIMIT ?;

-- name: CountOverdue :one
SELECT COUNT(*) FROM idempotency_keys
WHERE state = 'finished' AND retention_ms > 0
  AND GREATEST(expires_at, created_at + INTERVAL retention_ms * 1000 MICROSECOND) <= UTC_TIMESTAMP(6) - INTERVAL sqlc.arg(overdue) MICROSECOND;
