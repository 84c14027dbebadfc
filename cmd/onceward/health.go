package main

import (
	"context"
	"errors"
	"flag"
	"strconv"

	"github.com/onceward/onceward/idem/operator"
	"github.com/onceward/onceward/internal/dburl"
)

var healthCommands = []command{
	{name: "stats", summary: "Count keys and jobs", setup: stats, detail: "It reads both tables whole."},
	{name: "doctor", summary: "Check the schema, the server, its locks, the store's statements, the grants and the janitor's backlog", setup: doctor,
		detail: "It commits nothing, and exits with 1 if a check fails. Use the application's own URL,\nso that the checks pass through the same proxy."},
}

func stats(s *session, _ *flag.FlagSet) action {
	return func(ctx context.Context, _ []string) error {
		if err := s.open(false); err != nil {
			return err
		}
		n, err := s.op.Stats(ctx)
		if err != nil {
			return err
		}
		row := func(label string, count int64) []string { return []string{label, strconv.FormatInt(count, 10)} }
		return report(s, n,
			row("keys", n.Keys), row("  running", n.Running), row("  finished", n.Finished), row("  stuck", n.Stuck), row("  halted", n.Halted),
			row("keys expired, awaiting a sweep", n.ExpiredKeys), row("keys due for the completer", n.DueKeys),
			row("jobs", n.Jobs), row("  due", n.DueJobs), row("  dead", n.DeadJobs))
	}
}

func doctor(s *session, flags *flag.FlagSet) action {
	strict := flags.Bool("strict", false, "exit with 1 on a warning too")
	return func(ctx context.Context, _ []string) error {
		if err := s.open(false); err != nil {
			return err
		}
		findings := s.op.Doctor(ctx)
		var rows [][]string
		var unhealthy error
		for i := range findings {
			f := &findings[i]
			if f.Check == operator.CheckLocks && f.Level == operator.OK && s.db.Engine == dburl.SQLite {
				f.Detail += "; on SQLite, only within one process"
			}
			rows = append(rows, []string{string(f.Level), string(f.Check), oneLine(f.Detail)})
			if unhealthy == nil && (f.Level == operator.Fail || *strict && f.Level == operator.Warn) {
				unhealthy = errors.New("the " + string(f.Check) + " check did not pass")
			}
		}
		return errors.Join(report(s, findings, rows...), unhealthy)
	}
}
