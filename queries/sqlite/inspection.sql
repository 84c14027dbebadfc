-- name: ScopesWithKeys :many
-- Two steps down the primary key for each scope: to find it, and to look into it. The recursion yields them in order.
WITH RECURSIVE scopes AS (
    SELECT MIN(f.scope) AS name FROM idempotency_keys f WHERE f.scope > @after_scope
    UNION ALL
    SELECT (SELECT MIN(n.scope) FROM idempotency_keys n WHERE n.scope > scopes.name) FROM scopes WHERE scopes.name IS NOT NULL
)
SELECT CAST(scopes.name AS TEXT) AS scope FROM scopes
WHERE (SELECT MIN(k."key") FROM idempotency_keys k WHERE k.scope = scopes.name AND k."key" >= @from_key) < CAST(@to_key AS TEXT)
LIMIT @page;

-- name: KeysInScope :many
SELECT scope, "key" FROM idempotency_keys
WHERE scope = @scope AND "key" >= @from_key AND "key" < @to_key AND "key" > @after_key
ORDER BY "key"
LIMIT @page;

-- name: CountOverdue :one
SELECT COUNT(*) FROM idempotency_keys
WHERE state = 'finished' AND retention_ms > 0
  AND MAX(expires_at, created_at + retention_ms * 1000) <= unixepoch('subsec') * 1e6 - CAST(@overdue AS INTEGER);
