package main

import (
	"context"
	"flag"
	"io/fs"
	"runtime"
	"runtime/debug"

	"github.com/onceward/onceward/migrations"
)

var versionCommands = []command{
	{name: "version", summary: "Print this command's version, and the last schema that it knows", setup: version, offline: true},
}

func version(s *session, flags *flag.FlagSet) action {
	flags.BoolVar(&s.json, "json", s.json, "print JSON")
	return func(context.Context, []string) error {
		names, err := fs.Glob(migrations.Postgres(), "*.sql")
		if err != nil {
			return err
		}
		v := struct {
			Version string `json:"version"`
			Schema  int    `json:"schema"`
			Go      string `json:"go"`
		}{"(devel)", len(names), runtime.Version()}
		// The go command stamps the module's version, or in a clone one made from the commit.
		if build, ok := debug.ReadBuildInfo(); ok && build.Main.Version != "" {
			v.Version = build.Main.Version
		}
		return report(s, v, line("onceward %s, schema %d, built with %s", v.Version, v.Schema, v.Go))
	}
}
