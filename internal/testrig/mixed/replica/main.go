// Command replica is the service of the mixed-version tests, which build it with two versions of the library.
//
// It migrates the database, prints its URL, and serves until its input ends.
package main

import (
	"context"
	"database/sql"
	"flag"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"

	_ "github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	_ "github.com/jackc/pgx/v5/stdlib"
	_ "modernc.org/sqlite"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/operator"
	"github.com/onceward/onceward/janitor"
	"github.com/onceward/onceward/mysqlstore"
	"github.com/onceward/onceward/pgstore"
	"github.com/onceward/onceward/sqlitestore"
)

var (
	name    = flag.String("name", "", "what this process signs its work with")
	kind    = flag.String("store", "", "pgx, postgres, mysql or sqlite")
	dsn     = flag.String("dsn", "", "the database, as its driver names it")
	partner = flag.String("partner", "", "the `URL` that is asked before each piece of work")
)

type store[Tx any] interface {
	idem.Store[Tx]
	janitor.Store
	operator.Store
	Migrate(ctx context.Context) error
}

func main() {
	flag.Parse()
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) error {
	const numbered, positional = "INSERT INTO effects VALUES ($1, $2)", "INSERT INTO effects VALUES (?, ?)"
	switch *kind {
	case "pgx":
		pool, err := pgxpool.New(ctx, *dsn)
		if err != nil {
			return err
		}
		return serve(ctx, pgstore.New(pool), func(ctx context.Context, tx pgx.Tx, key, effect string) error {
			_, err := tx.Exec(ctx, numbered, key, effect)
			return err
		})
	case "postgres":
		return serveSQL(ctx, "pgx", numbered, func(db *sql.DB) store[*sql.Tx] { return pgstore.NewSQL(db) })
	case "mysql":
		return serveSQL(ctx, "mysql", positional, func(db *sql.DB) store[*sql.Tx] { return mysqlstore.New(db) })
	case "sqlite":
		return serveSQL(ctx, "sqlite", positional, func(db *sql.DB) store[*sql.Tx] { return sqlitestore.New(db) })
	default:
		return fmt.Errorf("-store is %q, and must be pgx, postgres, mysql or sqlite", *kind)
	}
}

func serveSQL(ctx context.Context, driver, insert string, open func(*sql.DB) store[*sql.Tx]) error {
	db, err := sql.Open(driver, *dsn)
	if err != nil {
		return err
	}
	return serve(ctx, open(db), func(ctx context.Context, tx *sql.Tx, key, effect string) error {
		_, err := tx.ExecContext(ctx, insert, key, effect)
		return err
	})
}

func serve[Tx any](ctx context.Context, store store[Tx], insert func(ctx context.Context, tx Tx, key, effect string) error) error {
	// A released replica that restarts during a deploy migrates a schema that is ahead of it.
	if err := store.Migrate(ctx); err != nil {
		return err
	}
	s := &service[Tx]{store: store, insert: insert}
	if err := s.route(); err != nil {
		return err
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	fmt.Println("http://" + listener.Addr().String())
	go func() { log.Fatal(http.Serve(listener, s)) }()
	_, err = io.Copy(io.Discard, os.Stdin)
	return err
}
