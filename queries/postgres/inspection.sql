-- name: LockIsHeld :one
-- Trying the lock would refuse a request that came at that moment. pg_locks shows its id in halves.
SELECT EXISTS (
    SELECT 1 FROM pg_catalog.pg_locks l
    WHERE l.locktype = 'advisory' AND l.objsubid = 1 AND l.granted
      AND l.database = (SELECT d.oid FROM pg_catalog.pg_database d WHERE d.datname = current_database())
      AND ((l.classid::bigint << 32) | l.objid::bigint) = (sqlc.arg(lock_id)::bigint # 'idempotency_keys'::regclass::oid::bigint));

-- name: ScopesWithKeys :many
-- Two steps down the primary key for each scope: to find it, and to look into it. The recursion yields them in order.
WITH RECURSIVE scopes (name) AS (
    SELECT min(f.scope) FROM idempotency_keys f WHERE f.scope > sqlc.arg(after_scope)::text
    UNION ALL
    SELECT (SELECT min(n.scope) FROM idempotency_keys n WHERE n.scope > scopes.name) FROM scopes WHERE scopes.name IS NOT NULL
)
SELECT scopes.name::text AS scope FROM scopes
WHERE (SELECT min(k.key) FROM idempotency_keys k WHERE k.scope = scopes.name AND k.key >= sqlc.arg(from_key)::text) < sqlc.arg(to_key)::text
LIMIT sqlc.arg(page)::integer;

-- name: KeysInScope :many
SELECT scope, key FROM idempotency_keys
WHERE scope = sqlc.arg(scope) AND key >= sqlc.arg(from_key)::text AND key < sqlc.arg(to_key)::text AND key > sqlc.arg(after_key)::text
ORDER BY key
LIMIT sqlc.arg(page)::integer;

-- name: CountOverdue :one
SELECT count(*) FROM idempotency_keys
WHERE state = 'finished' AND retention_ms > 0
  AND GREATEST(expires_at, created_at + retention_ms * interval '1 millisecond') <= now() - sqlc.arg(overdue)::interval;

-- name: GrantsToOthers :many
-- Lists the grantees through which an outsider can reach a table's rows. Names are quoted for use in SQL.
WITH our_tables AS (
    -- A superuser has the rights of every role, so it counts as an owner throughout.
    SELECT c.oid, c.relowner, c.relnamespace, c.relacl, c.relrowsecurity,
           quote_ident(n.nspname) || '.' || quote_ident(c.relname) AS table_name,
           pg_has_role(c.relowner, 'USAGE') AS caller_owns
    FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
    WHERE c.oid IN ('idempotency_keys'::regclass, 'idempotency_jobs'::regclass)
), acls AS (
    SELECT t.oid AS table_id, t.relacl AS acl FROM our_tables t
    UNION ALL
    SELECT a.attrelid, a.attacl FROM our_tables t JOIN pg_catalog.pg_attribute a ON a.attrelid = t.oid WHERE NOT a.attisdropped
), grants AS (
    SELECT acls.table_id, e.grantee, count(DISTINCT e.privilege_type) = 4 AS suits_application
    FROM acls, aclexplode(acls.acl) AS e (grantor, grantee, privilege_type, is_grantable)
    WHERE e.privilege_type IN ('SELECT', 'INSERT', 'UPDATE', 'DELETE')
    GROUP BY acls.table_id, e.grantee
), roles AS (
    -- Only predefined roles can have the prefix pg_. Grants and policies give PUBLIC the id 0.
    SELECT r.oid AS id, quote_ident(r.rolname) AS role_name, r.rolcanlogin AS logs_in, r.rolbypassrls AS bypasses_policies
    FROM pg_catalog.pg_roles r WHERE NOT starts_with(r.rolname, 'pg_')
    UNION ALL
    SELECT 0::oid, 'PUBLIC', false, false
), outsiders AS (
    SELECT t.oid AS table_id, r.id, r.role_name, r.bypasses_policies
    FROM our_tables t CROSS JOIN roles r
    LEFT JOIN grants g ON g.table_id = t.oid AND g.grantee = r.id
    WHERE r.id = 0 OR NOT (pg_has_role(r.id, t.relowner, 'USAGE') OR CASE
        -- An owner may only be migrating, so a login with all the rights that an application needs is taken for one.
        -- The owner's own groups are not excused: on Supabase they are the roles of the web API.
        WHEN t.caller_owns THEN r.logs_in AND COALESCE(g.suits_application, false)
        -- Any other caller is the application, and its rights may come from a group.
        ELSE pg_has_role(r.id, 'USAGE') END)
)
SELECT t.table_name::text AS table_name, grantee.role_name::text AS grantee,
       quote_ident(current_user)::text AS caller, t.caller_owns::boolean AS caller_owns
FROM our_tables t
JOIN grants g ON g.table_id = t.oid
JOIN outsiders grantee ON grantee.table_id = t.oid AND grantee.id = g.grantee
WHERE EXISTS (
    -- The grantee, or a role that inherits from it, must also get past the schema and row level security.
    SELECT 1 FROM outsiders heir
    WHERE heir.table_id = t.oid
      AND (g.grantee = 0 OR pg_has_role(heir.id, g.grantee, 'USAGE'))
      AND has_schema_privilege(heir.id, t.relnamespace, 'USAGE')
      AND (NOT t.relrowsecurity OR heir.bypasses_policies OR EXISTS (
          SELECT 1 FROM pg_catalog.pg_policy p, unnest(p.polroles) AS admitted
          WHERE p.polrelid = t.oid AND p.polpermissive AND (admitted = 0 OR pg_has_role(heir.id, admitted, 'USAGE')))));
