package main

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/riverqueue/river"
	"github.com/riverqueue/river/riverdriver/riverpgxv5"
	"github.com/riverqueue/river/rivermigrate"
)

type emptyArgs struct{}

func (emptyArgs) Kind() string { return "empty" }

func (d *database) newRiverBacklog(ctx context.Context, size int) *backlog {
	driver := riverpgxv5.New(d.open(ctx, routePgx, 2, direct).pgx)
	must(must(rivermigrate.New(driver, &rivermigrate.Config{Logger: slog.New(slog.DiscardHandler)})).Migrate(ctx, rivermigrate.DirectionUp, nil))
	d.Cleanup(func() { d.exec(ctx, "TRUNCATE TABLE river_job") })
	return &backlog{database: d, table: "river_job", size: size, stale: "DELETE FROM river_job WHERE state <> 'available'", insert: func(first, last int) string {
		return fmt.Sprintf("INSERT INTO river_job (kind, args, max_attempts) SELECT 'empty', '{}', 25 FROM generate_series(%d, %d)", first, last)
	}}
}

// riverOn has River's shortest pause between fetches, and counts a job as soon as it is worked.
func riverOn(p *pool, concurrency int) worker {
	return func(ctx context.Context, done func()) {
		workers := river.NewWorkers()
		river.AddWorker(workers, river.WorkFunc(func(context.Context, *river.Job[emptyArgs]) error {
			done()
			return nil
		}))
		client := must(river.NewClient(riverpgxv5.New(p.pgx), &river.Config{
			Logger: slog.New(slog.DiscardHandler), Workers: workers, FetchCooldown: river.FetchCooldownMin, FetchPollInterval: river.FetchPollIntervalMin,
			Queues: map[string]river.QueueConfig{river.QueueDefault: {MaxWorkers: concurrency}},
		}))
		lasting := context.WithoutCancel(ctx)
		check(client.Start(lasting))
		<-ctx.Done()
		check(client.Stop(lasting))
	}
}
