// Package migrations holds the schema as goose SQL files. A store's Migrate
// applies them; this package is for applications that use their own tool.
//
// The files count from 1, as an application's own do, so they need a goose provider of their own.
// Give it [Table] as its version table, or it takes them for applied. Also give it
// goose.WithDisableGlobalRegistry(true), or it runs the application's Go migrations again.
// docs/running.md has the code.
package migrations

import (
	"embed"
	"io/fs"
)

// Table is goose's version table for these files, apart from the application's own.
const Table = "onceward_migrations"

//go:embed postgres mysql sqlite
var files embed.FS

// Postgres returns the migrations for PostgreSQL.
func Postgres() fs.FS { return dir("postgres") }

// MySQL returns the migrations for MySQL and MariaDB.
func MySQL() fs.FS { return dir("mysql") }

// SQLite returns the migrations for SQLite.
func SQLite() fs.FS { return dir("sqlite") }

func dir(name string) fs.FS {
	sub, _ := fs.Sub(files, name) // It fails only for a malformed name.
	return sub
}
