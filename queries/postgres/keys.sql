-- name: TryLock :one
-- The lock ends with the transaction, so it is safe behind PgBouncer. Mixing in the table's OID
-- keeps schemas apart, however each store reaches its table. The two settings are local, and free
-- the key of a holder that goes silent, or dies during a query. They stand in WHERE, as each column costs.
SELECT pg_try_advisory_xact_lock(sqlc.arg(lock_id)::bigint # 'idempotency_keys'::regclass::oid::bigint) AS locked,
       current_setting('transaction_isolation')::text AS isolation,
       'idempotency_keys'::regclass::oid::bigint AS keys_table, current_setting('search_path')::text AS path, current_setting('role')::text AS role,
       (current_setting('citus.version', true) IS NOT NULL AND to_regclass('pg_catalog.pg_dist_partition') IS NOT NULL)::boolean AS citus
WHERE (set_config('idle_in_transaction_session_timeout', sqlc.arg(silence_ms)::text, true)
       || set_config('client_connection_check_interval', sqlc.arg(check_ms)::text, true)) IS NOT NULL;

-- name: TrySessionLock :one
-- TryLock's lock, for the session. It returns the id, as the handler may change the search path.
SELECT pg_try_advisory_lock(k.id) AS locked, k.id::bigint AS id,
       current_setting('default_transaction_isolation')::text AS isolation,
       'idempotency_keys'::regclass::oid::bigint AS keys_table, current_setting('search_path')::text AS path, current_setting('role')::text AS role,
       (current_setting('citus.version', true) IS NOT NULL AND to_regclass('pg_catalog.pg_dist_partition') IS NOT NULL)::boolean AS citus
FROM (SELECT sqlc.arg(lock_id)::bigint # 'idempotency_keys'::regclass::oid::bigint AS id) k;

-- name: HandOverLock :exec
-- Turns the session's lock into the transaction's, with no moment between them.
SELECT CASE WHEN pg_try_advisory_xact_lock(sqlc.arg(id)::bigint) THEN pg_advisory_unlock(sqlc.arg(id)::bigint) END;

-- name: RequireTable :exec
-- The handler may have changed the search path, and a retry would not look in another table. Fenced as UpdateKey is.
SELECT (CASE 'idempotency_keys'::regclass::oid::bigint WHEN sqlc.arg(keys_table)::bigint THEN '1' ELSE 'onceward: another table' END)::integer;

-- name: AwaitLock :exec
-- Queues for the lock, and then puts back the application's lock_timeout. Each level of the
-- query needs the row of the one below, which fixes the order.
SELECT set_config('lock_timeout', held.timeout, true)
FROM (SELECT bounded.timeout, pg_advisory_xact_lock(sqlc.arg(lock_id)::bigint # 'idempotency_keys'::regclass::oid::bigint)
      FROM (SELECT saved.timeout, set_config('lock_timeout', sqlc.arg(wait_ms)::text, true)
            FROM (SELECT current_setting('lock_timeout') AS timeout OFFSET 0) saved
            OFFSET 0) bounded
      OFFSET 0) held;

-- name: ReadKey :one
-- At READ COMMITTED this must be a later statement than the lock, to see the last holder's commit.
-- The caller has the steps and the request of the known version already.
SELECT clock_timestamp()::timestamptz AS read_at, created_at, expires_at, lease_until, next_attempt_at,
       retention_ms, version, attempts, resumes, response_status, fingerprint_version, state, fingerprint, nonce,
       recovery_point, last_error, sealed_with, response_encoding, response_blob, response_headers, response_body,
       (CASE WHEN version <> sqlc.arg(known_version) THEN steps END)::bytea AS steps,
       (CASE WHEN version <> sqlc.arg(known_version) THEN request END)::bytea AS request
FROM idempotency_keys
WHERE scope = sqlc.arg(scope) AND key = sqlc.arg(key);

-- name: ClaimKey :one
-- Inserts the placeholder if the lock is ours, and otherwise returns the row. Where the snapshot is older
-- than the lock, a row that it hides makes the insert fail with 40001. A new key is never read, so
-- SERIALIZABLE takes no predicate lock that other keys would run into.
WITH claim AS (
    INSERT INTO idempotency_keys (scope, key, state, version, fingerprint, fingerprint_version, nonce,
                                  recovery_point, attempts, last_error, retention_ms, created_at)
    SELECT sqlc.arg(scope)::text, sqlc.arg(key)::text, sqlc.arg(state)::text, sqlc.arg(version)::bigint, sqlc.arg(fingerprint)::bytea, sqlc.arg(fingerprint_version)::smallint,
           sqlc.arg(nonce)::bytea, sqlc.arg(recovery_point)::text, 1, sqlc.arg(last_error)::text, sqlc.arg(retention_ms)::bigint, clock_timestamp()
    WHERE pg_try_advisory_xact_lock(sqlc.arg(lock_id)::bigint # 'idempotency_keys'::regclass::oid::bigint)
    ON CONFLICT DO NOTHING
    RETURNING 1
)
SELECT clock_timestamp()::timestamptz AS read_at, k.created_at, k.expires_at, k.lease_until, k.next_attempt_at,
       k.retention_ms, k.version, k.attempts, k.resumes, k.response_status, k.fingerprint_version, k.state,
       k.fingerprint, k.nonce, k.recovery_point, k.last_error, k.sealed_with, k.response_encoding, k.response_blob,
       k.response_headers, k.response_body,
       (CASE WHEN k.version <> sqlc.arg(known_version)::bigint THEN k.steps END)::bytea AS steps,
       (CASE WHEN k.version <> sqlc.arg(known_version)::bigint THEN k.request END)::bytea AS request
FROM idempotency_keys k
WHERE k.scope = sqlc.arg(scope)::text AND k.key = sqlc.arg(key)::text AND NOT EXISTS (SELECT 1 FROM claim);

-- name: InsertKey :exec
-- The primary key is the fence: a second insert fails, and the COMMIT after it never runs.
INSERT INTO idempotency_keys (scope, key, state, version, fingerprint, fingerprint_version, nonce, recovery_point,
                              attempts, resumes, last_error, sealed_with, response_status, response_encoding,
                              response_blob, response_headers, response_body, steps, request, retention_ms,
                              created_at, expires_at, lease_until, next_attempt_at)
VALUES (sqlc.arg(scope), sqlc.arg(key), sqlc.arg(state), sqlc.arg(version), sqlc.arg(fingerprint), sqlc.arg(fingerprint_version), sqlc.arg(nonce), sqlc.arg(recovery_point),
        sqlc.arg(attempts), sqlc.arg(resumes), sqlc.arg(last_error), sqlc.arg(sealed_with), sqlc.arg(response_status), sqlc.arg(response_encoding),
        sqlc.arg(response_blob), sqlc.arg(response_headers), sqlc.arg(response_body), sqlc.arg(steps), sqlc.arg(request), sqlc.arg(retention_ms),
        clock_timestamp(), clock_timestamp() + sqlc.narg(lifetime)::interval,
        clock_timestamp() + sqlc.narg(lease)::interval, clock_timestamp() + sqlc.narg(next_attempt)::interval);

-- name: InsertFinished :exec
-- InsertKey for the common request, with half of the parameters. It is its own RequireTable: in
-- another table than the given one, if that is not zero, the version is NULL and it raises 23502.
INSERT INTO idempotency_keys (scope, key, state, version, fingerprint, fingerprint_version, nonce, recovery_point, attempts,
                              response_status, response_encoding, response_headers, response_body, retention_ms, created_at, expires_at)
VALUES (sqlc.arg(scope), sqlc.arg(key), 'finished',
        CASE WHEN sqlc.arg(keys_table)::bigint IN (0, 'idempotency_keys'::regclass::oid::bigint) THEN sqlc.arg(version)::bigint END,
        sqlc.arg(fingerprint), sqlc.arg(fingerprint_version), sqlc.arg(nonce), 'finished', 1,
        sqlc.arg(response_status), sqlc.arg(response_encoding), sqlc.arg(response_headers), sqlc.arg(response_body), sqlc.arg(retention_ms),
        clock_timestamp(), clock_timestamp() + sqlc.narg(lifetime)::interval);

-- name: UpdateKey :exec
-- An UPDATE that matches nothing would not stop the COMMIT batched after it, so the cast raises 22P02.
-- A request that is kept is not written again, as the new row points to the same TOAST value.
-- Citus lets no UPDATE call a volatile function, such as clock_timestamp.
WITH written AS (
    UPDATE idempotency_keys
    SET state = sqlc.arg(state), version = sqlc.arg(version), recovery_point = sqlc.arg(recovery_point), attempts = sqlc.arg(attempts),
        resumes = sqlc.arg(resumes), last_error = sqlc.arg(last_error), sealed_with = sqlc.arg(sealed_with),
        response_status = sqlc.arg(response_status), response_encoding = sqlc.arg(response_encoding), response_blob = sqlc.arg(response_blob),
        response_headers = sqlc.arg(response_headers), response_body = sqlc.arg(response_body), steps = sqlc.arg(steps),
        request = CASE WHEN sqlc.arg(keep_request)::boolean THEN request ELSE sqlc.arg(request)::bytea END,
        retention_ms = sqlc.arg(retention_ms), expires_at = statement_timestamp() + sqlc.narg(lifetime)::interval,
        lease_until = statement_timestamp() + sqlc.narg(lease)::interval,
        next_attempt_at = statement_timestamp() + sqlc.narg(next_attempt)::interval
    WHERE scope = sqlc.arg(scope) AND key = sqlc.arg(key) AND version = sqlc.arg(read_version)
    RETURNING 1
)
SELECT (CASE count(*) WHEN 1 THEN '1' ELSE 'onceward: the key changed hands' END)::integer FROM written;

-- name: ReplaceKey :exec
-- UpdateKey for SERIALIZABLE, where an UPDATE's search takes a predicate lock that other keys run into.
-- ON CONFLICT finds the row without one. If the row is gone, the insert of version zero raises the fence.
WITH written AS (
    INSERT INTO idempotency_keys AS k (scope, key, state, version, fingerprint, fingerprint_version, nonce, recovery_point, attempts, retention_ms, created_at)
    VALUES (sqlc.arg(scope), sqlc.arg(key), '', 0, '', 0, '', '', 0, 0, clock_timestamp())
    ON CONFLICT (scope, key) DO UPDATE
    SET state = sqlc.arg(state), version = sqlc.arg(version), recovery_point = sqlc.arg(recovery_point), attempts = sqlc.arg(attempts),
        resumes = sqlc.arg(resumes), last_error = sqlc.arg(last_error), sealed_with = sqlc.arg(sealed_with),
        response_status = sqlc.arg(response_status), response_encoding = sqlc.arg(response_encoding), response_blob = sqlc.arg(response_blob),
        response_headers = sqlc.arg(response_headers), response_body = sqlc.arg(response_body), steps = sqlc.arg(steps),
        request = CASE WHEN sqlc.arg(keep_request)::boolean THEN k.request ELSE sqlc.arg(request)::bytea END,
        retention_ms = sqlc.arg(retention_ms), expires_at = clock_timestamp() + sqlc.narg(lifetime)::interval,
        lease_until = clock_timestamp() + sqlc.narg(lease)::interval,
        next_attempt_at = clock_timestamp() + sqlc.narg(next_attempt)::interval
    WHERE k.version = sqlc.arg(read_version)
    RETURNING k.version
)
SELECT (CASE count(*) WHEN 1 THEN '1' ELSE 'onceward: the key changed hands' END)::integer FROM written WHERE version <> 0;

-- name: DeleteKey :exec
-- Fenced as UpdateKey is.
WITH written AS (
    DELETE FROM idempotency_keys WHERE scope = sqlc.arg(scope) AND key = sqlc.arg(key) AND version = sqlc.arg(read_version) RETURNING 1
)
SELECT (CASE count(*) WHEN 1 THEN '1' ELSE 'onceward: the key changed hands' END)::integer FROM written;

-- name: MarkKey :execrows
-- Halts the key unless a later write in the same transaction replaces this.
UPDATE idempotency_keys
SET state = 'halted', version = sqlc.arg(version), last_error = sqlc.arg(last_error), lease_until = NULL, next_attempt_at = NULL
WHERE scope = sqlc.arg(scope) AND key = sqlc.arg(key) AND version = sqlc.arg(read_version);

-- name: RenewLease :execrows
-- Needs no advisory lock: it changes no state, and a takeover has replaced the version.
UPDATE idempotency_keys SET lease_until = statement_timestamp() + sqlc.narg(lease)::interval
WHERE scope = sqlc.arg(scope) AND key = sqlc.arg(key) AND version = sqlc.arg(read_version);

-- name: Inspect :one
SELECT version()::text AS product,
       current_setting('server_version_num')::integer AS release,
       (pg_is_in_recovery() OR current_setting('default_transaction_read_only')::boolean)::boolean AS read_only,
       current_setting('default_transaction_isolation')::text AS isolation;

-- name: TablesAreLogged :one
-- An unlogged table is emptied by a crash, which would turn finished keys into new ones.
SELECT bool_and(relpersistence = 'p')::boolean FROM pg_catalog.pg_class
WHERE oid IN ('idempotency_keys'::regclass, 'idempotency_jobs'::regclass);

-- name: UnsafeSettings :many
-- Neon discards the server's own disk. A commit is durable there because it waits for Neon's storage, which appears
-- as the standby walproposer. So fsync is of no account, and a commit that waits for no standby can be lost.
SELECT (name || ' = ' || current_setting(name))::text FROM unnest(ARRAY['fsync', 'synchronous_commit']) AS name
WHERE CASE
    WHEN current_setting('neon.timeline_id', true) <> '' AND current_setting('synchronous_standby_names') = 'walproposer'
    THEN name = 'synchronous_commit' AND current_setting(name) IN ('off', 'local')
    ELSE current_setting(name) = 'off' END;

-- name: TryConnectionCheck :exec
-- Fails on platforms where the server cannot watch a socket during a query.
SELECT set_config('client_connection_check_interval', '1000', true);

-- name: TryMigrationLock :one
-- The two-integer form cannot meet a key's lock.
SELECT pg_try_advisory_xact_lock(1869505381, 1) AS locked,
       set_config('idle_in_transaction_session_timeout', '0', true) AS patient;

-- name: SchemaExists :one
SELECT EXISTS (SELECT 1 FROM pg_catalog.pg_namespace WHERE nspname::text = sqlc.arg(name)::text);
