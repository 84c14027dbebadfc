package main

import (
	"context"
	"flag"
	"strconv"

	"github.com/onceward/onceward/idem/operator"
)

var jobCommands = []command{
	{name: "jobs list", summary: "List the staged jobs that are not yet delivered", setup: jobsList},
	{name: "jobs retry", args: "ID | -all", summary: "Give a dead job, or all of them, a fresh set of tries", setup: jobsRetry,
		detail: "The application's janitor then delivers it."},
}

func jobsList(s *session, flags *flag.FlagSet) action {
	var q operator.JobQuery
	flags.BoolVar(&q.DeadOnly, "dead", false, "only dead jobs")
	pageFlags(flags, &q.Limit, &q.After)
	return func(ctx context.Context, _ []string) error {
		if err := s.open(false); err != nil {
			return err
		}
		page, err := s.op.Jobs(ctx, q)
		if err != nil {
			return err
		}
		return reportPage(s, page, []string{"ID", "KIND", "STATE", "ATTEMPTS", "CREATED", "SCOPE", "KEY", "LAST ERROR"}, func(j operator.Job) []string {
			return []string{word(j.ID), j.Kind, string(j.State), strconv.Itoa(j.Attempts), stamp(j.CreatedAt), word(j.Scope), word(j.Key), j.LastError}
		})
	}
}

func jobsRetry(s *session, flags *flag.FlagSet) action {
	all := flags.Bool("all", false, "retry every dead job")
	return func(ctx context.Context, args []string) (err error) {
		if *all && len(args) != 0 || !*all && len(args) != 1 {
			return usageError("give a job's id, or -all")
		}
		if err := s.open(false); err != nil {
			return err
		}
		var result struct {
			Retried int `json:"retried"`
		}
		if *all {
			result.Retried, err = s.op.RetryDeadJobs(ctx)
		} else if err = s.op.RetryJob(ctx, args[0]); err == nil {
			result.Retried = 1
		}
		if err == nil || result.Retried > 0 {
			_ = report(s, result, line("Jobs retried: %d.", result.Retried)) // run reports a failed write.
		}
		return err
	}
}
