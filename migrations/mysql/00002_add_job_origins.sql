-- +goose Up
-- This rewrites no row and builds no index. While it waits for the table, requests that
-- stage a job wait for it, so on MariaDB it gives up soon. Migrate then tries again.
ALTER TABLE idempotency_jobs /*M! WAIT 1 */
    ADD COLUMN scope       VARBINARY(255) NOT NULL DEFAULT '',
    ADD COLUMN `key`       VARBINARY(288) NOT NULL DEFAULT '',
    ADD COLUMN trace       VARBINARY(255) NOT NULL DEFAULT '',
    ADD COLUMN sealed_with VARCHAR(64)    NOT NULL DEFAULT '',
    ADD COLUMN after_id    VARBINARY(36)  NOT NULL DEFAULT '',
    ADD COLUMN next_id     VARBINARY(36)  NOT NULL DEFAULT '';

-- +goose Down
-- Encrypted and chained jobs cannot be delivered without these columns.
DELETE FROM idempotency_jobs WHERE next_attempt_at >= '2200-01-01' LIMIT 9223372036854775807;
ALTER TABLE idempotency_jobs
    DROP COLUMN scope, DROP COLUMN `key`, DROP COLUMN trace, DROP COLUMN sealed_with, DROP COLUMN after_id, DROP COLUMN next_id;
