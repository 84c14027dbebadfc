package testdb

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/go-sql-driver/mysql"
)

// localMySQL returns the engine of the tests that run on MySQL and MariaDB alike.
func localMySQL() *engine {
	_, noMariaDB := mariadb.locate()
	_, noOracle := oracleMySQL.locate()
	if os.Getenv(oracleMySQL.rootEnv) != "" || noMariaDB != nil && noOracle == nil {
		return oracleMySQL
	}
	return mariadb
}

var mariadb = func() *engine {
	e := mysqlFamily
	e.rootEnv = "ONCEWARD_TEST_MARIADB_ROOT"
	e.pkg = "mariadb-server"
	e.binary = "mariadbd"
	e.initialize = setup{
		program: "mariadb-install-db",
		sql:     "FLUSH PRIVILEGES;\nALTER USER root@'127.0.0.1' IDENTIFIED BY '" + password + "';\n",
		args: func(dir string) []string {
			return []string{
				"--no-defaults", "--datadir=" + filepath.Join(dir, "data"), mariadbLogSize, "--extra-file=" + filepath.Join(dir, "init.sql"),
				"--auth-root-authentication-method=normal", "--skip-test-db", "--skip-name-resolve",
			}
		},
	}.fill
	e.args = func(s *Server) []string { return mysqlArgs(s, "--no-defaults", mariadbLogSize) }
	return &e
}()

var oracleMySQL = func() *engine {
	e := mysqlFamily
	e.rootEnv = "ONCEWARD_TEST_MYSQL_ROOT"
	e.pkg = "mysql-server"
	e.binary = "mysqld"
	e.initialize = setup{
		program: "mysqld",
		sql:     "CREATE USER root@'127.0.0.1' IDENTIFIED BY '" + password + "';\nGRANT ALL ON *.* TO root@'127.0.0.1' WITH GRANT OPTION;\n",
		args: func(dir string) []string {
			return []string{
				"--no-defaults", "--datadir=" + filepath.Join(dir, "data"), oracleLogSize, "--init-file=" + filepath.Join(dir, "init.sql"),
				"--initialize-insecure",
			}
		},
		identity: "auto.cnf",
	}.fill
	e.args = func(s *Server) []string {
		return mysqlArgs(s,
			"--defaults-file="+os.DevNull, // With --no-defaults it would also pass over what SET PERSIST has saved.
			"--mysqlx=OFF",                // That protocol would listen on a fixed port of every interface.
			"--secure-file-priv=NULL",     // The default is a directory that only the package's own user may read.
			oracleLogSize)
	}
	return &e
}()

const (
	mariadbLogSize = "--innodb-log-file-size=64M"
	oracleLogSize  = "--innodb-redo-log-capacity=64M"
)

// mysqlArgs returns a local server's arguments, beginning with those that only its kind takes.
func mysqlArgs(s *Server, own ...string) []string {
	return slices.Concat(own, []string{
		"--datadir=" + s.DataDir(), "--socket=" + filepath.Join(s.Dir(), "socket"),
		"--bind-address=127.0.0.1", "--port=" + strconv.Itoa(s.Port()), "--skip-name-resolve",
	}, mysqlSettings(s.durable), prefixed("--", s.Settings))
}

// mysqlFamily is what MySQL and MariaDB have in common. A server at a URL or in a container may be either.
var mysqlFamily = engine{
	env:  "ONCEWARD_TEST_MYSQL",
	dirs: systemDirs,

	shutdown: syscall.SIGTERM,
	abort:    syscall.SIGKILL,

	image:     "mysql:8.4",
	imagePort: "3306/tcp",
	imageEnv:  map[string]string{"MYSQL_ROOT_PASSWORD": password, "MYSQL_INITDB_SKIP_TZINFO": "1"},
	imageArgs: mysqlSettings(false),

	adminDSN: func(addr string) string { return "root:" + password + "@tcp(" + addr + ")/" },
	fromURL: func(raw string) (string, error) {
		u, err := url.Parse(raw)
		if err != nil || u.Scheme != "mysql" || u.Hostname() == "" || u.RawQuery != "" {
			return "", errors.New("want mysql://user:password@host:port/ with no parameters")
		}
		cfg := mysql.NewConfig()
		cfg.Net, cfg.Addr = "tcp", net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "3306"))
		cfg.User, cfg.DBName = u.User.Username(), strings.TrimPrefix(u.Path, "/")
		cfg.Passwd, _ = u.User.Password()
		return cfg.FormatDSN(), nil
	},
	withDatabase: func(dsn, name string) string {
		cfg := must(mysql.ParseDSN(dsn))
		cfg.DBName = name
		return cfg.FormatDSN()
	},
	open: func(dsn string) (*sql.DB, error) {
		cfg, err := mysql.ParseDSN(dsn)
		if err != nil {
			return nil, err
		}
		cfg.Logger = &mysql.NopLogger{} // a starting server drops connections, and each would be logged
		connector, err := mysql.NewConnector(cfg)
		if err != nil {
			return nil, err
		}
		return sql.OpenDB(connector), nil
	},
	createDatabase: func(ctx context.Context, db *sql.DB, name string) error {
		_, err := db.ExecContext(ctx, "CREATE DATABASE "+name)
		return err
	},
	dropDatabase: func(ctx context.Context, db *sql.DB, name string) error {
		// A transaction left open would hold DROP DATABASE up.
		if err := killSessions(ctx, db, name); err != nil {
			return err
		}
		_, err := db.ExecContext(ctx, "DROP DATABASE IF EXISTS "+name)
		return err
	},
}

// killSessions does not ask information_schema, which on MySQL fails while any session's statement has bytes that are not UTF-8.
func killSessions(ctx context.Context, db *sql.DB, database string) error {
	rows, err := db.QueryContext(ctx, "SHOW PROCESSLIST")
	if err != nil {
		return err
	}
	defer rows.Close()
	columns, err := rows.Columns()
	if err != nil {
		return err
	}
	var id, current sql.NullString
	row := make([]any, len(columns))
	for i, name := range columns {
		switch name {
		case "Id":
			row[i] = &id
		case "db":
			row[i] = &current
		default:
			row[i] = new(sql.RawBytes)
		}
	}
	for rows.Next() {
		if err := rows.Scan(row...); err != nil {
			return err
		}
		if current.String == database {
			_, _ = db.ExecContext(ctx, "KILL "+id.String) // It may have ended by itself.
		}
	}
	return rows.Err()
}

// mysqlSettings holds only what MySQL and MariaDB both accept.
func mysqlSettings(durable bool) []string {
	settings := []string{
		"--max-connections=1000", "--max-connect-errors=1000000", "--character-set-server=utf8mb4",
		"--log-bin=binlog", "--server-id=1",
	}
	if durable {
		return append(settings, "--innodb-flush-log-at-trx-commit=1", "--sync-binlog=1")
	}
	return append(settings, "--innodb-flush-log-at-trx-commit=2", "--sync-binlog=0",
		"--innodb-file-per-table=0", "--loose-debug-no-sync")
}

// MySQLURL turns a DSN into the form mysql://user:password@host:port/database, without its
// parameters. It panics if dsn is not a DSN.
func MySQLURL(dsn string) string {
	cfg := must(mysql.ParseDSN(dsn))
	u := url.URL{Scheme: "mysql", User: url.UserPassword(cfg.User, cfg.Passwd), Host: cfg.Addr, Path: "/" + cfg.DBName}
	return u.String()
}
