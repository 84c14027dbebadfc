-- +goose Up
ALTER TABLE idempotency_jobs ADD COLUMN scope TEXT NOT NULL DEFAULT '';
ALTER TABLE idempotency_jobs ADD COLUMN key TEXT NOT NULL DEFAULT '';
ALTER TABLE idempotency_jobs ADD COLUMN trace TEXT NOT NULL DEFAULT '';
ALTER TABLE idempotency_jobs ADD COLUMN sealed_with TEXT NOT NULL DEFAULT '';
ALTER TABLE idempotency_jobs ADD COLUMN after_id TEXT NOT NULL DEFAULT '';
ALTER TABLE idempotency_jobs ADD COLUMN next_id TEXT NOT NULL DEFAULT '';

-- +goose Down
-- Encrypted and chained jobs, whose times are from the year 2200 on, cannot be delivered without these columns.
DELETE FROM idempotency_jobs WHERE next_attempt_at >= 7258118400000000;
ALTER TABLE idempotency_jobs DROP COLUMN scope;
ALTER TABLE idempotency_jobs DROP COLUMN key;
ALTER TABLE idempotency_jobs DROP COLUMN trace;
ALTER TABLE idempotency_jobs DROP COLUMN sealed_with;
ALTER TABLE idempotency_jobs DROP COLUMN after_id;
ALTER TABLE idempotency_jobs DROP COLUMN next_id;
