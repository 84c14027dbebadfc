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
	competitor, err := db.BeginTx(ctx, nil)
	if err != nil {
		panic(err)
	}
	defer func() { _ = competitor.Rollback() }()
	_, err = competitor.ExecContext(ctx, "UPDATE locks SET n = 1 WHERE id = 2")
	for id := 10; id < 60 && err == nil; id++ {
		_, err = competitor.ExecContext(ctx, "INSERT INTO locks VALUES (?, 0)", id)
	}
	if err := errors.Join(err, exec("UPDATE locks SET n = 1 WHERE id = 1")); err != nil {
		panic(err)
	}
	lost := make(chan error, 1)
	go func() { lost <- exec("UPDATE locks SET n = 1 WHERE id = 2") }()
	if _, err := competitor.ExecContext(ctx, "UPDATE locks SET n = 1 WHERE id = 1"); err != nil {
		panic(err)
	}
	return <-lost
}

// snapshotIsolation returns the DSN parameter that sets innodb_snapshot_isolation, if the server has that variable.
func snapshotIsolation(t *testing.T, dsn, value string) string {
	t.Helper()
	db, err := connect(dsn, plain)
	must(t, err)
	defer db.Close()
	err = db.QueryRowContext(t.Context(), "SHOW VARIABLES LIKE 'innodb_snapshot_isolation'").Scan(new(string), new(string))
	if errors.Is(err, sql.ErrNoRows) {
		return ""
	}
	must(t, err)
	return "&innodb_snapshot_isolation=" + value
}

// database makes DSNs with the parameters, and with innodb_snapshot_isolation at the given value.
func database(parameters, snapshots string, via route) storetest.Database {
	return storetest.Database{
		Create: func(t *testing.T) string {
			dsn := testdb.MySQL(t)
			return dsn + "?" + parameters + snapshotIsolation(t, dsn, snapshots)
		},
		Connect: func(dsn string) (*sql.DB, error) { return connect(dsn, via) },
		Dialect: "mysql", Files: migrations.MySQL(), Doom: deadlock, Reroute: reroute, SweepRows: 2500, LateSnapshot: true,
	}
}

func engine(db storetest.Database, options ...mysqlstore.Option) storetest.Engine[*sql.Tx] {
	return storetest.SQLEngine(db, func(db *sql.DB) storetest.Store[*sql.Tx] { return mysqlstore.New(db, options...) })
}

func TestConformance(t *testing.T) {
	t.Parallel()
	db := database("", "OFF", plain)
	db.SweepRows = 0
	storetest.Run(t, engine(db))
}

func TestConformanceWithTheConnector(t *testing.T) {
	t.Parallel()
	storetest.Run(t, engine(database("parseTime=true&loc=Asia%2FKathmandu&charset=latin1&sql_mode=%27%27", "OFF", viaConnector)))
}

func TestConformanceWithJoinedStatementsAndSnapshotIsolation(t *testing.T) {
	t.Parallel()
	storetest.Run(t, engine(database("clientFoundRows=true", "ON", joined)))
}

func TestConformanceAtReadCommittedWithAnOddDSN(t *testing.T) {
	t.Parallel()
	storetest.Run(t, engine(database("interpolateParams=true&clientFoundRows=true&time_zone=%27-09%3A30%27&charset=utf8mb3"+
		"&sql_mode=%27ANSI,TRADITIONAL,NO_BACKSLASH_ESCAPES%27", "OFF", plain), mysqlstore.WithIsolation(sql.LevelReadCommitted)))
}

func TestIsolationAtEveryLevelOnEveryPool(t *testing.T) {
	t.Parallel()
	for name, via := range routes {
		for _, level := range []sql.IsolationLevel{sql.LevelDefault, sql.LevelReadCommitted, sql.LevelSerializable} {
			for _, snapshots := range []string{"OFF", "ON"} {
				t.Run(name+" at "+level.String()+" with snapshots "+snapshots, func(t *testing.T) {
					db := database("", snapshots, via)
					// There, MariaDB takes the snapshot at a transaction's first statement of any kind.
					db.LateSnapshot = level != sql.LevelSerializable || snapshots == "OFF"
					storetest.RunIsolation(t, engine(db, mysqlstore.WithIsolation(level)))
				})
			}
		}
	}
}
