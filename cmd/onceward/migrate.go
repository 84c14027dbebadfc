package main

import (
	"context"
	"flag"
	"fmt"
	"io/fs"
	"slices"
	"strconv"
	"strings"

	"github.com/onceward/onceward/internal/dburl"
	"github.com/onceward/onceward/migrations"
)

var migrateCommands = []command{
	{name: "migrate up", summary: "Create or update the tables", setup: migrateUp,
		detail: "It is safe to repeat, and to run from several hosts at once."},
	{name: "migrate down", summary: "Undo the last migration", setup: migrateDown,
		detail: "Going to version 1 is refused while encrypted jobs or chains of undos await delivery.\nGoing to version 0 drops the tables, with every key and job."},
	{name: "migrate status", summary: "Show the schema's version", setup: migrateStatus},
	{name: "migrate sql", summary: "Print the migrations, for another tool", setup: migrateSQL, offline: true,
		detail: "It does not connect. The engine is -engine, or else that of the database's URL.\n" +
			"For goose, save the output as one file, and append that of -down."},
}

func migrateUp(s *session, _ *flag.FlagSet) action {
	return func(ctx context.Context, _ []string) error {
		if err := s.open(true); err != nil {
			return err
		}
		if err := s.db.Store.Migrate(ctx); err != nil {
			return err
		}
		return s.reportVersion(ctx)
	}
}

func migrateDown(s *session, flags *flag.FlagSet) action {
	yes := flags.Bool("yes", false, "confirm that data may be lost")
	target := int64(-1)
	flags.Func("to", "go down to this `version` (default one step)", func(text string) (err error) {
		if target, err = strconv.ParseInt(text, 10, 64); err != nil || target < 0 {
			return usageError("it must be a number from 0")
		}
		return nil
	})
	return func(ctx context.Context, _ []string) error {
		if !*yes {
			return usageError("migrating down loses data, and at version 0 every key and job; add -yes")
		}
		if err := s.open(false); err != nil {
			return err
		}
		current, latest, err := s.db.Store.SchemaVersion(ctx)
		switch {
		case err != nil:
			return err
		case current > latest:
			return fmt.Errorf("the schema is at version %d, which only a newer onceward can undo", current)
		case target > current:
			return usageError(fmt.Sprintf("the schema is at version %d, below -to", current))
		case target < 0:
			target = max(current-1, 0)
		}
		if err := s.db.Store.MigrateTo(ctx, target); err != nil {
			return err
		}
		return s.reportVersion(ctx)
	}
}

func migrateStatus(s *session, _ *flag.FlagSet) action {
	return func(ctx context.Context, _ []string) error {
		if err := s.open(false); err != nil {
			return err
		}
		return s.reportVersion(ctx)
	}
}

func (s *session) reportVersion(ctx context.Context) (err error) {
	var v struct {
		Current int64 `json:"current"`
		Latest  int64 `json:"latest"`
	}
	if v.Current, v.Latest, err = s.db.Store.SchemaVersion(ctx); err != nil {
		return err
	}
	verdict := "up to date"
	if v.Current < v.Latest {
		verdict = "`onceward migrate up` applies the rest"
	} else if v.Current > v.Latest {
		verdict = "newer than this command"
	}
	return report(s, v, line("The schema is at version %d of %d: %s.", v.Current, v.Latest, verdict))
}

// The lines that begin the two halves of a goose file. Other tools take them for comments.
const (
	gooseUp   = "-- +goose Up"
	gooseDown = "-- +goose Down"
)

// migrateSQL prints only one half, because a database's own client would run both.
// It prints no BEGIN or COMMIT, which would end the transaction of the tool that applies it.
func migrateSQL(s *session, flags *flag.FlagSet) action {
	name := flags.String("engine", "", "the engine's `name`: postgres, mysql or sqlite")
	down := flags.Bool("down", false, "print the statements that undo the migrations")
	after := flags.Int("after", 0, "leave out the migrations up to this `version`")
	return func(context.Context, []string) error {
		engine := dburl.Engine(*name)
		if engine == "" {
			engine, _ = dburl.EngineOf(s.databaseURL()) // Without one, the lookup below fails.
		}
		files, ok := map[dburl.Engine]fs.FS{
			dburl.Postgres: migrations.Postgres(), dburl.MySQL: migrations.MySQL(), dburl.SQLite: migrations.SQLite(),
		}[engine]
		if !ok {
			return usageError("-engine must be postgres, mysql or sqlite")
		}
		names, err := fs.Glob(files, "*.sql")
		if err != nil {
			return err
		}
		// Versions count from 1, with no gap.
		if *after < 0 || *after > len(names) {
			return usageError(fmt.Sprintf("-after must be from 0 to %d", len(names)))
		}
		names = names[*after:]
		if len(names) == 0 {
			return nil
		}
		heading := gooseUp
		if *down {
			heading = gooseDown
			slices.Reverse(names)
		}
		fmt.Fprintln(s.out, heading)
		for _, name := range names {
			text, err := fs.ReadFile(files, name)
			if err != nil {
				return err
			}
			statements, undo, _ := strings.Cut(strings.TrimPrefix(string(text), gooseUp), gooseDown)
			if *down {
				statements = undo
			}
			fmt.Fprintf(s.out, "-- %s\n%s\n", name, strings.TrimSpace(statements))
		}
		return nil
	}
}
