package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/onceward/onceward/idem/operator"
)

const namingHelp = `A table quotes an unusual scope or key as $'...', which bash and zsh take as it is.
Put -- before one that starts with a hyphen.`

const deletingHelp = `A retry then runs from the start, and repeats its effects. A key in flight is refused.
A response in a blob store is left for the application's janitor to collect.

`

var keyCommands = []command{
	{name: "keys list", summary: "List keys, by state, caller or key", setup: keysList},
	{name: "keys show", args: "SCOPE KEY", summary: "Show a key, with its recovery point and last error", setup: keysShow,
		detail: namingHelp},
	{name: "keys release", args: "SCOPE KEY", summary: "Let a halted or stuck key run again", setup: keysRelease,
		detail: "Its finished steps are skipped. Whatever came after them may be repeated.\n\n" + namingHelp},
	{name: "keys cancel", args: "SCOPE KEY", summary: "Refuse a halted or stuck key for good, and stage its undos", setup: keysCancel,
		detail: cancelHelp + namingHelp},
	{name: "keys delete", args: "SCOPE KEY", summary: "Forget a key", setup: keysDelete, detail: deletingHelp + namingHelp},
	// Not a flag of delete: a client could give its key that flag's name.
	{name: "keys purge", args: "SCOPE", summary: "Forget all of one caller's keys", setup: keysPurge, detail: deletingHelp + namingHelp},
}

const errNameAKey = usageError("give a scope and a key")

func pageFlags(flags *flag.FlagSet, limit *int, after *string) {
	flags.IntVar(limit, "limit", 50, "list at most this `many`, up to 10000")
	flags.StringVar(after, "after", "", "go on from the `cursor` that the page before printed")
}

// reportPage keeps the cursor out of a table, which may be on its way to a pipe.
func reportPage[T any](s *session, page operator.Page[T], header []string, row func(T) []string) error {
	rows := [][]string{header}
	for _, item := range page.Items {
		rows = append(rows, row(item))
	}
	err := report(s, page, rows...)
	if page.Next != "" && !s.json {
		fmt.Fprintln(s.errOut, "There are more: add -after", page.Next)
	}
	return err
}

func keysList(s *session, flags *flag.FlagSet) action {
	var q operator.KeyQuery
	state := flags.String("state", "", "only keys in this `state`: running, finished, stuck or halted")
	flags.Func("scope", "only this `caller`'s keys", nonEmpty(&q.Scope))
	flags.Func("key", "only this `key`, as its client sent it, in any scope and on any route", nonEmpty(&q.Key))
	pageFlags(flags, &q.Limit, &q.After)
	return func(ctx context.Context, _ []string) error {
		if err := s.open(false); err != nil {
			return err
		}
		q.State = operator.State(*state)
		page, err := s.op.Keys(ctx, q)
		if err != nil {
			return err
		}
		header := []string{"SCOPE", "KEY", "STATE", "RECOVERY POINT", "ATTEMPTS", "CREATED", "LAST ERROR"}
		return reportPage(s, page, header, func(k operator.Key) []string {
			return []string{word(k.Scope), word(k.Key), stateOf(k), k.RecoveryPoint, strconv.Itoa(k.Attempts), stamp(k.CreatedAt), clip(k.LastError)}
		})
	}
}

func stateOf(k operator.Key) string {
	switch {
	case k.Leased:
		return string(k.State) + " (leased)"
	case k.Expired:
		return string(k.State) + " (expired)"
	default:
		return string(k.State)
	}
}

func keysShow(s *session, _ *flag.FlagSet) action {
	return func(ctx context.Context, args []string) error {
		if len(args) != 2 {
			return errNameAKey
		}
		if err := s.open(false); err != nil {
			return err
		}
		k, err := s.op.Key(ctx, args[0], args[1])
		if err != nil {
			return err
		}
		steps, calls := strings.Join(k.Steps, ", "), strings.Join(k.OpenCalls, ", ")
		if k.StepsHidden {
			steps, calls = "(encrypted or damaged)", "(encrypted or damaged: there may be some)"
		}
		next := "next attempt"
		if k.State == operator.Stuck {
			next = "halts at"
		}
		rows := [][]string{
			{"scope", word(k.Scope)},
			{"key", word(k.Key)},
			{"state", stateOf(k)},
			{"method", k.Method},
			{"path", k.Path},
			{"recovery point", k.RecoveryPoint},
			{"finished steps", steps},
			{"open calls", calls},
			{"undos", strings.Join(k.Undos, ", ")},
			{"attempts", strconv.Itoa(k.Attempts)},
			{"resumes", strconv.Itoa(k.Resumes)},
			{"last error", k.LastError},
			{"request saved", strconv.FormatBool(k.RequestSaved)},
			{"status", strings.TrimPrefix(strconv.Itoa(k.Status), "0")},
			{"blob", k.Blob},
			{"sealed with", k.SealedWith},
			{"created", stamp(k.CreatedAt)},
			{"lease until", stamp(k.LeaseUntil)},
			{next, stamp(k.NextAttemptAt)},
			{"expires", stamp(k.ExpiresAt)},
		}
		return report(s, k, slices.DeleteFunc(rows, func(row []string) bool { return row[1] == "" })...)
	}
}

func keysRelease(s *session, _ *flag.FlagSet) action {
	return func(ctx context.Context, args []string) error {
		if len(args) != 2 {
			return errNameAKey
		}
		if err := s.open(false); err != nil {
			return err
		}
		k, err := s.op.ReleaseKey(ctx, args[0], args[1])
		switch {
		case err != nil:
			return err
		case k.RequestSaved:
			return report(s, k, line("Released. The application's completer or the client's retry resumes it."))
		default:
			return report(s, k, line("Released. No request is saved, so only the client's retry resumes it."))
		}
	}
}

func keysDelete(s *session, flags *flag.FlagSet) action {
	yes := flags.Bool("yes", false, "delete an unfinished key too")
	return func(ctx context.Context, args []string) error {
		if len(args) != 2 {
			return errNameAKey
		}
		if err := s.open(false); err != nil {
			return err
		}
		// A request in flight may have no row yet, which DeleteKey tells from a missing key.
		switch k, err := s.op.Key(ctx, args[0], args[1]); {
		case err != nil && !errors.Is(err, operator.ErrNotFound):
			return err
		case err == nil && !*yes && !k.Leased && len(k.Undos) > 0:
			return fmt.Errorf("%w: the key's undos (%s) would never run; use `keys cancel`, or add -yes", operator.ErrWrongState, strings.Join(k.Undos, ", "))
		case err == nil && !*yes && !k.Leased && k.State != operator.Finished:
			return fmt.Errorf("%w: the key is %s, and is the only record of what its request has done; add -yes", operator.ErrWrongState, k.State)
		}
		if err := s.op.DeleteKey(ctx, args[0], args[1]); err != nil {
			return err
		}
		return report(s, operator.Deletion{Deleted: 1}, line("Keys deleted: 1."))
	}
}

func keysPurge(s *session, flags *flag.FlagSet) action {
	yes := flags.Bool("yes", false, "confirm that the keys go, unfinished ones too")
	jobs := flags.Bool("jobs", false, "delete the caller's undelivered jobs too, undos among them")
	return func(ctx context.Context, args []string) error {
		if len(args) != 1 {
			return usageError("give a scope")
		}
		if !*yes {
			return usageError("purging deletes unfinished keys too, and their undos never run unless `keys cancel` comes first; add -yes")
		}
		if err := s.open(false); err != nil {
			return err
		}
		d, err := s.op.PurgeScope(ctx, args[0])
		result := struct {
			operator.Deletion
			Jobs int `json:"jobs,omitempty"`
		}{Deletion: d}
		summary := fmt.Sprintf("Keys deleted: %d. Left in flight: %d.", d.Deleted, d.InFlight)
		if *jobs && err == nil { // A request in flight could still stage one.
			result.Jobs, err = s.op.PurgeJobs(ctx, args[0])
			summary += fmt.Sprintf(" Jobs deleted: %d.", result.Jobs)
		}
		if d != (operator.Deletion{}) || result.Jobs > 0 {
			_ = report(s, result, line("%s", summary)) // run reports a failed write.
		} else if err == nil {
			err = fmt.Errorf("%w: no key has that scope; HeaderScope and CookieScope store a hash, which `keys list` shows", operator.ErrNotFound)
		}
		return err
	}
}
