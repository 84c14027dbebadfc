-- +goose Up
-- This rewrites no row and builds no index. While it waits for the table, requests that
-- stage a job wait for it, so it gives up soon. Migrate then tries again.
SET LOCAL lock_timeout = '1s';
ALTER TABLE idempotency_jobs
    ADD COLUMN scope       text COLLATE "C" NOT NULL DEFAULT '',
    ADD COLUMN key         text COLLATE "C" NOT NULL DEFAULT '',
    ADD COLUMN trace       text NOT NULL DEFAULT '',
    ADD COLUMN sealed_with text NOT NULL DEFAULT '',
    ADD COLUMN after_id    text COLLATE "C" NOT NULL DEFAULT '',
    ADD COLUMN next_id     text COLLATE "C" NOT NULL DEFAULT '';
SET LOCAL lock_timeout TO DEFAULT;

-- +goose Down
-- Encrypted and chained jobs cannot be delivered without these columns.
DELETE FROM idempotency_jobs WHERE next_attempt_at >= '2200-01-01Z';
ALTER TABLE idempotency_jobs
    DROP COLUMN scope, DROP COLUMN key, DROP COLUMN trace, DROP COLUMN sealed_with, DROP COLUMN after_id, DROP COLUMN next_id;
