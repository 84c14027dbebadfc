// Package shopsql has, in its directories, an application's queries as sqlc generates them for database/sql.
// Those for MySQL run on SQLite too.
package shopsql

//go:generate sqlc generate
