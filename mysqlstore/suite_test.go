package mysqlstore_test

import (
	"context"
	"database/sql"
	"errors"
	"testing"

	"github.com/go-sql-driver/mysql"

	"github.com/onceward/onceward/idem/storetest"
	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/migrations"
	"github.com/onceward/onceward/mysqlstore"
)

func TestMain(m *testing.M) { testdb.Main(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func reroute(dsn string, via func(string) string) string {
	config, _ := mysql.ParseDSN(dsn)
	config.Addr = via(config.Addr)
	return config.FormatDSN()
}

// route is a way to open a pool. Its value is the round trips that a first request adds.
type route int

const (
	plain        route = 4
	viaConnector route = 2
	joined       route = 0
)

var routes = map[string]route{"on a plain pool": plain, "with the connector": viaConnector, "with joined statements": joined}

func connect(dsn string, via route) (*sql.DB, error) {
	config, err := mysql.ParseDSN(dsn)
	if err != nil {
		return nil, err
	}
	config.Logger = &mysql.NopLogger{} // It reports every connection that a test cuts.
	config.MultiStatements = via == joined
	open := mysqlstore.NewConnector
	if via == plain {
		open = mysql.NewConnector
	}
	connector, err := open(config)
	return sql.OpenDB(connector), err
}

// deadlock loses a real one. InnoDB gives up the transaction that has written less.
func deadlock(ctx context.Context, db *sql.DB, exec func(string) error) error {
	rival, err := db.BeginTx(ctx, nil)
	if err != nil {
		panic(err)
	}
	defer func() { _ = rival.Rollback() }()
	_, err = rival.ExecContext(ctx, "UPDATE locks SET n = 1 WHERE id = 2")
	for id := 10; id < 60 && err == nil; id++ {
		_, err = rival.ExecContext(ctx, "INSERT INTO locks VALUES (?, 0)", id)
	}
	if err := errors.Join(err, exec("UPDATE locks SET n = 1 WHERE id = 1")); err != nil {
		panic(err)
	}
	lost := make(chan error, 1)
	go func() { lost <- exec("UPDATE locks SET n = 1 WHERE id = 2") }()
	if _, err := rival.ExecContext(ctx, "UPDATE locks SET n = 1 WHERE id = 1"); err != nil {
		panic(err)
	}
	return <-lost
}

func conform(t *testing.T, parameters string, via route, sweepRows int, options ...mysqlstore.Option) {
	t.Helper()
	storetest.Run(t, storetest.SQLEngine(storetest.Database{
		Create:  func(t *testing.T) string { return testdb.MySQL(t) + parameters },
		Connect: func(dsn string) (*sql.DB, error) { return connect(dsn, via) },
		Dialect: "mysql", Files: migrations.MySQL(), Doom: deadlock, Reroute: reroute, SweepRows: sweepRows,
	}, func(db *sql.DB) storetest.Store[*sql.Tx] { return mysqlstore.New(db, options...) }))
}

func TestConformance(t *testing.T) {
	t.Parallel()
	conform(t, "", plain, 0)
}

func TestConformanceWithTheConnector(t *testing.T) {
	t.Parallel()
	conform(t, "?parseTime=true&loc=Asia%2FKathmandu&charset=latin1&sql_mode=%27%27", viaConnector, 2500)
}

func TestConformanceWithJoinedStatements(t *testing.T) {
	t.Parallel()
	conform(t, "?clientFoundRows=true", joined, 2500)
}

func TestConformanceAtReadCommittedWithAnOddDSN(t *testing.T) {
	t.Parallel()
	conform(t, "?interpolateParams=true&clientFoundRows=true&time_zone=%27-09%3A30%27&charset=utf8mb3"+
		"&sql_mode=%27ANSI,TRADITIONAL,NO_BACKSLASH_ESCAPES%27", plain, 2500, mysqlstore.WithIsolation(sql.LevelReadCommitted))
}
