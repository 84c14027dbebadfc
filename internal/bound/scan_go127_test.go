//go:build go1.27

package bound_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"net/netip"
	"reflect"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/onceward/onceward/internal/testrig/testdb"
)

type scanCase struct {
	expression string
	into       reflect.Type
}

func scanOf[T any](expression string) scanCase { return scanCase{expression, reflect.TypeFor[T]()} }

// scanCases are destinations that pgx's driver fills by itself from Go 1.27, and some beside them that it must not.
var scanCases = []scanCase{
	scanOf[[]string](`'{a,"b c"}'::text[]`),
	scanOf[[]string]("NULL::text[]"),
	scanOf[*[]string]("NULL::text[]"),
	scanOf[[]*int]("'{1,NULL}'::int[]"),
	scanOf[[][]int32]("'{{1,2},{3,4}}'::int[]"),
	scanOf[[]time.Time]("'{2020-01-02}'::date[]"),
	scanOf[[][]byte](`ARRAY['\x00ff'::bytea]`),
	scanOf[pgtype.FlatArray[byte]]("'{1,2}'::int2[]"),
	scanOf[pgtype.Range[int32]]("'[1,5)'::int4range"),
	scanOf[map[string]int](`'{"a": 1}'::jsonb`),
	scanOf[struct{ A int }](`'{"A": 1}'::json`),
	scanOf[[16]byte]("'5bd1d1a6-0c1e-4a0e-9d0b-3c1f6a1b2c3d'::uuid"),
	scanOf[netip.Prefix]("'10.0.0.0/8'::cidr"),
	scanOf[pgtype.PreallocBytes](`'\x00ff'::bytea`),
	scanOf[wholeNumber]("7"),

	scanOf[string]("'{a,b}'::text[]"),
	scanOf[[]byte]("'{a,b}'::text[]"),
	scanOf[sql.NullString]("'{a,b}'::text[]"),
	scanOf[any]("'{a,b}'::text[]"),
	scanOf[int]("2.00::numeric"),
	scanOf[time.Time]("'03:04'::time"),
	scanOf[[]int]("'{a}'::text[]"),
	scanOf[[]string]("7"),
}

// wholeNumber is known to pgx, and not to database/sql.
type wholeNumber struct{ N int64 }

func (w *wholeNumber) ScanInt64(n pgtype.Int8) error {
	w.N = n.Int64
	return nil
}

// scan returns what a destination holds after the scan of a query's one value, or nil if that failed.
func (c scanCase) scan(row *sql.Row) any {
	dest := reflect.New(c.into)
	if row.Scan(dest.Interface()) != nil {
		return nil
	}
	return dest.Elem().Interface()
}

func (c scanCase) String() string { return fmt.Sprint(c.expression, " into ", c.into) }

func TestABoundHandleScansWhatThePlainPoolScans(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"pgx-db", "postgres", "postgres-wrapped"} {
		t.Run(name, func(t *testing.T) {
			a := targets[name](t)
			for _, c := range scanCases {
				query := "SELECT " + c.expression
				want := c.scan(dbOf(a.plain).QueryRowContext(t.Context(), query))
				check := func(where string, row *sql.Row) {
					if got := c.scan(row); !reflect.DeepEqual(got, want) {
						t.Errorf("%v, %s: got %#v, want %#v", c, where, got, want)
					}
				}
				check("outside a request", dbOf(a.bound).QueryRowContext(t.Context(), query))
				must(t, a.run(t, func(ctx context.Context) error {
					check("in a request", dbOf(a.bound).QueryRowContext(ctx, query))
					check("in a request again, which may be in a batch", dbOf(a.bound).QueryRowContext(ctx, query))
					return nil
				}))
			}
		})
	}
}

// otherDriver hides pgx's driver, as a wrapper that is registered under a name of its own does.
type otherDriver struct{ wrapped }

func (otherDriver) Driver() driver.Driver { return struct{ driver.Driver }{stdlib.GetDefaultDriver()} }

func TestAPreparedStatementScansAnArrayOutsideARequest(t *testing.T) {
	t.Parallel()
	config, err := pgx.ParseConfig(testdb.Postgres(t))
	must(t, err)
	a := onPostgres(t, closing(t, sql.OpenDB(otherDriver{wrapped{stdlib.GetConnector(*config)}})))
	statement, err := dbOf(a.bound).PrepareContext(t.Context(), "SELECT 'tea', '{a,b}'::text[], 7")
	must(t, err)
	defer func() { must(t, statement.Close()) }()
	rows, err := statement.QueryContext(t.Context())
	must(t, err)
	defer rows.Close()
	var (
		name sql.RawBytes
		tags []string
		n    int
	)
	rows.Next()
	must(t, rows.Scan(&name, &tags, &n))
	if got := fmt.Sprintf("%s %v %d", name, tags, n); got != "tea [a b] 7" {
		t.Errorf("got %s", got)
	}
	must(t, rows.Err())
}

// The codec of an enum keeps a map with no lock, so the race detector sees it if two goroutines share one.
func TestGoroutinesOfARequestScanATypeThatTheConnectionsRegistered(t *testing.T) {
	t.Parallel()
	dsn := testdb.Postgres(t)
	_, err := open(t, "pgx", dsn).ExecContext(t.Context(), "CREATE TYPE size AS ENUM ('s', 'm'); CREATE TYPE item AS (name text, sizes size[])")
	must(t, err)
	config, err := pgx.ParseConfig(dsn)
	must(t, err)
	a := onPostgres(t, closing(t, stdlib.OpenDB(*config, stdlib.OptionAfterConnect(func(ctx context.Context, conn *pgx.Conn) error {
		types, err := conn.LoadTypes(ctx, []string{"size", "_size", "item"})
		conn.TypeMap().RegisterTypes(types)
		return err
	}))))

	type item struct {
		Name  string
		Sizes []string
	}
	scan := func(ctx context.Context) {
		var got item
		err := dbOf(a.bound).QueryRowContext(ctx, "SELECT ROW('cap', '{s,m}')::item").Scan(&got)
		if want := (item{"cap", []string{"s", "m"}}); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %v and the error %v", got, err)
		}
	}
	must(t, a.run(t, func(ctx context.Context) error {
		var all sync.WaitGroup
		for range 40 {
			all.Go(func() { scan(ctx) })
		}
		all.Wait()
		return nil
	}))
}
