package mysqlstore_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"strings"
	"testing"

	"github.com/go-sql-driver/mysql"

	"github.com/onceward/onceward/idem/storetest"
	"github.com/onceward/onceward/internal/testrig/quick"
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

// route is a way to open a pool.
type route struct {
	open            func(*mysql.Config) (driver.Connector, error)
	multiStatements bool
	// These are the round trips that a first request adds.
	addedOnMariaDB, addedOnMySQL int
}

var (
	plain        = route{mysql.NewConnector, false, 2, 4}
	blockless    = route{withoutBlocks, false, 4, 4}
	viaConnector = route{mysqlstore.NewConnector, false, 2, 2}
	joined       = route{mysqlstore.NewConnector, true, 0, 0}

	routes = map[string]route{
		"on a plain pool": plain, "with the connector": viaConnector, "with joined statements": joined,
		"without blocks": blockless, "without blocks but with multiStatements": {withoutBlocks, true, 2, 2},
	}
)

func connect(dsn string, via route) (*sql.DB, error) {
	config, err := mysql.ParseDSN(dsn)
	if err != nil {
		return nil, err
	}
	config.Logger = &mysql.NopLogger{} // It reports every connection that a test cuts.
	config.MultiStatements = via.multiStatements
	connector, err := via.open(config)
	return sql.OpenDB(connector), err
}

// withoutBlocks opens a plain pool on which the store's probe for blocks is a syntax error, as it is on MySQL.
func withoutBlocks(config *mysql.Config) (driver.Connector, error) {
	inner, err := mysql.NewConnector(config)
	return blocklessConnector{inner}, err
}

type blocklessConnector struct{ driver.Connector }

type blocklessConn struct{ mysqlstore.DriverConn }

func (c blocklessConnector) Connect(ctx context.Context) (driver.Conn, error) {
	conn, err := c.Connector.Connect(ctx)
	full, _ := conn.(mysqlstore.DriverConn)
	return blocklessConn{full}, err
}

func (c blocklessConn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	return c.DriverConn.QueryContext(ctx, strings.Replace(query, "EXECUTE IMMEDIATE", "NO SUCH STATEMENT", 1), args)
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

// settings lists the ways to run the store. Each runs every topic of the conformance suite, but under -short only
// those in its column, as the rest are policy over statements that the first sends too.
var settings = []struct {
	name  string
	short []string

	via route
	// parameters go into the DSN, and snapshots is the value of innodb_snapshot_isolation.
	parameters, snapshots string
	level                 sql.IsolationLevel
	// largeSweep makes the sweep's backlog the suite's default, but under -short.
	largeSweep bool
}{
	{name: "plain pool", short: quick.MostTopics, via: plain, snapshots: "OFF", largeSweep: true},
	{
		name: "connector", short: quick.DriverTopics, via: viaConnector, snapshots: "OFF",
		parameters: "parseTime=true&loc=Asia%2FKathmandu&charset=latin1&sql_mode=%27%27",
	},
	{name: "joined statements with snapshot isolation", short: quick.DriverTopics, via: joined, snapshots: "ON", parameters: "clientFoundRows=true"},
	{
		name: "no blocks at read committed with an odd DSN", via: blockless, snapshots: "OFF", level: sql.LevelReadCommitted,
		parameters: "interpolateParams=true&clientFoundRows=true&time_zone=%27-09%3A30%27&charset=utf8mb3" +
			"&sql_mode=%27ANSI,TRADITIONAL,NO_BACKSLASH_ESCAPES%27",
	},
}

func TestConformance(t *testing.T) {
	t.Parallel()
	for _, setting := range settings {
		t.Run(setting.name, func(t *testing.T) {
			t.Parallel()
			db := database(setting.parameters, setting.snapshots, setting.via)
			db.Topics = quick.Topics(t, setting.short)
			if setting.largeSweep {
				db.SweepRows = quick.Or(db.SweepRows, 0)
			}
			storetest.Run(t, engine(db, mysqlstore.WithIsolation(setting.level)))
		})
	}
}

func TestIsolationAtEveryLevelOnEveryPool(t *testing.T) {
	quick.LeaveOut(t)
	t.Parallel()
	for name, via := range routes {
		if via.multiStatements && via.addedOnMySQL > 0 {
			continue // It sends the statements of the joined route, in the driver's own transaction.
		}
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
