package compat_test

import (
	"context"
	"database/sql"
	"errors"
	"testing"
	"time"

	"entgo.io/ent/dialect"
	entsql "entgo.io/ent/dialect/sql"
	trmpgx "github.com/avito-tech/go-transaction-manager/drivers/pgxv5/v2"
	"github.com/avito-tech/go-transaction-manager/trm/v2/manager"
	"github.com/jackc/pgx/v5"
	"github.com/jmoiron/sqlx"
	"github.com/libtnb/sqlite"
	"github.com/uptrace/bun"
	"github.com/uptrace/bun/dialect/mysqldialect"
	"github.com/uptrace/bun/dialect/pgdialect"
	"github.com/uptrace/bun/dialect/sqlitedialect"
	"gorm.io/driver/mysql"
	"gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"

	"github.com/onceward/onceward/internal/compat/shopdb"
	ent "github.com/onceward/onceward/internal/compat/shopent"
	entorder "github.com/onceward/onceward/internal/compat/shopent/order"
	mysqlqueries "github.com/onceward/onceward/internal/compat/shopsql/mysql"
	pgqueries "github.com/onceward/onceward/internal/compat/shopsql/postgres"
	"github.com/onceward/onceward/pgstore"
)

// repository is an application's data layer. It knows nothing of Onceward.
type repository struct {
	add   func(ctx context.Context, item string) error
	count func(ctx context.Context, item string) (int64, error)
	// addThen adds the item in a transaction of its own, which commits unless then fails.
	addThen func(ctx context.Context, item string, then func(context.Context) error) error
}

var libraries = map[string]func(*testing.T, *database) repository{
	"sqlc":          func(t *testing.T, d *database) repository { return withSqlc(t, d, false) },
	"sqlc-prepared": func(t *testing.T, d *database) repository { return withSqlc(t, d, true) },
	"gorm":          func(t *testing.T, d *database) repository { return withGORM(openGORM(t, d.driver, d.bound, false)) },
	"gorm-prepared": func(t *testing.T, d *database) repository { return withGORM(openGORM(t, d.driver, d.bound, true)) },
	"sqlx":          withSqlx,
	"ent":           withEnt,
	"bun":           withBun,
}

var poolLibraries = map[string]func(*pgstore.Store) repository{"sqlc": withSqlcOnPgx, "trm": withTransactionManager}

// finish ends a transaction whose first statement gave err.
func finish(ctx context.Context, tx interface {
	Commit() error
	Rollback() error
}, err error, then func(context.Context) error,
) error {
	if err == nil {
		err = then(ctx)
	}
	if err != nil {
		return errors.Join(err, tx.Rollback())
	}
	return tx.Commit()
}

func withSqlc(t *testing.T, d *database, prepared bool) repository {
	ctx, db := t.Context(), d.bound
	if d.driver == "pgx" {
		if !prepared {
			return sqlcRepository(db, pgqueries.New(db))
		}
		queries, err := pgqueries.Prepare(ctx, db)
		check(t, err)
		return sqlcRepository(db, queries)
	}
	if !prepared {
		return sqlcRepository(db, mysqlqueries.New(db))
	}
	queries, err := mysqlqueries.Prepare(ctx, db)
	check(t, err)
	return sqlcRepository(db, queries)
}

func sqlcRepository[Q interface {
	CreateOrder(ctx context.Context, item string) error
	CountOrders(ctx context.Context, item string) (int64, error)
	WithTx(tx *sql.Tx) Q
}](db *sql.DB, queries Q) repository {
	return repository{add: queries.CreateOrder, count: queries.CountOrders, addThen: func(ctx context.Context, item string, then func(context.Context) error) error {
		tx, err := db.BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		return finish(ctx, tx, queries.WithTx(tx).CreateOrder(ctx, item), then)
	}}
}

func withSqlcOnPgx(store *pgstore.Store) repository {
	pool := store.BoundPool()
	queries := shopdb.New(pool)
	return repository{
		add: func(ctx context.Context, item string) error {
			_, err := queries.CreateOrder(ctx, item)
			return err
		},
		count: queries.CountOrders,
		addThen: func(ctx context.Context, item string, then func(context.Context) error) error {
			return pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
				if _, err := queries.WithTx(tx).CreateOrder(ctx, item); err != nil {
					return err
				}
				return then(ctx)
			})
		},
	}
}

func withTransactionManager(store *pgstore.Store) repository {
	pool := store.BoundPool()
	transactions := manager.Must(trmpgx.NewDefaultFactory(pool))
	add := func(ctx context.Context, item string) error {
		conn := trmpgx.DefaultCtxGetter.DefaultTrOrDB(ctx, pool)
		_, err := conn.Exec(ctx, "INSERT INTO orders (item) VALUES ($1)", item)
		return err
	}
	return repository{
		add: add,
		count: func(ctx context.Context, item string) (int64, error) {
			return shopdb.New(trmpgx.DefaultCtxGetter.DefaultTrOrDB(ctx, pool)).CountOrders(ctx, item)
		},
		addThen: func(ctx context.Context, item string, then func(context.Context) error) error {
			return transactions.Do(ctx, func(ctx context.Context) error {
				if err := transactions.Do(ctx, func(ctx context.Context) error { return add(ctx, item) }); err != nil {
					return err
				}
				return then(ctx)
			})
		},
	}
}

func openGORM(t *testing.T, driver string, db *sql.DB, prepared bool) (orm *gorm.DB) {
	var err error
	// With any other lifetime, GORM's cache of statements starts a goroutine that never ends.
	config := &gorm.Config{Logger: logger.Discard, PrepareStmt: prepared, PrepareStmtTTL: 10 * 365 * 24 * time.Hour}
	switch driver {
	case "pgx":
		orm, err = gorm.Open(postgres.New(postgres.Config{Conn: db}), config)
	case "mysql":
		orm, err = gorm.Open(mysql.New(mysql.Config{Conn: db}), config)
	default:
		orm, err = gorm.Open(&sqlite.Dialector{Conn: db}, config)
	}
	check(t, err)
	return orm
}

var errNoID = errors.New("the new order has no id")

func withGORM(orm *gorm.DB) repository {
	return repository{
		add: func(ctx context.Context, item string) error {
			order := shopdb.Order{Item: item}
			err := orm.WithContext(ctx).Create(&order).Error
			if err == nil && order.ID == 0 {
				return errNoID
			}
			return err
		},
		count: func(ctx context.Context, item string) (int64, error) {
			var orders []shopdb.Order
			err := orm.WithContext(ctx).Where("item = ?", item).Find(&orders).Error
			return int64(len(orders)), err
		},
		addThen: func(ctx context.Context, item string, then func(context.Context) error) error {
			tx := orm.WithContext(ctx).Begin()
			if tx.Error != nil {
				return tx.Error
			}
			// GORM makes a savepoint of its own for this.
			err := tx.Transaction(func(tx *gorm.DB) error { return tx.Create(&shopdb.Order{Item: item}).Error })
			if err == nil {
				err = then(ctx)
			}
			if err != nil {
				return errors.Join(err, tx.Rollback().Error)
			}
			return tx.Commit().Error
		},
	}
}

func withSqlx(_ *testing.T, d *database) repository {
	const insert = "INSERT INTO orders (item) VALUES (:item)"
	db, driverName := d.bound, d.driver
	dbx := sqlx.NewDb(db, driverName)
	return repository{
		add: func(ctx context.Context, item string) error {
			_, err := dbx.NamedExecContext(ctx, insert, shopdb.Order{Item: item})
			return err
		},
		count: func(ctx context.Context, item string) (int64, error) {
			var orders []shopdb.Order
			err := dbx.SelectContext(ctx, &orders, dbx.Rebind("SELECT * FROM orders WHERE item = ?"), item)
			return int64(len(orders)), err
		},
		addThen: func(ctx context.Context, item string, then func(context.Context) error) error {
			tx, err := dbx.BeginTxx(ctx, nil)
			if err != nil {
				return err
			}
			_, err = tx.NamedExecContext(ctx, insert, shopdb.Order{Item: item})
			return finish(ctx, tx, err, then)
		},
	}
}

func withEnt(_ *testing.T, d *database) repository {
	db := d.bound
	client := ent.NewClient(ent.Driver(entsql.OpenDB(dialect.Postgres, db)))
	if other, ok := map[string]string{"mysql": dialect.MySQL, "sqlite": dialect.SQLite}[d.driver]; ok {
		client = ent.NewClient(ent.Driver(entsql.OpenDB(other, db)))
	}
	return repository{
		add: func(ctx context.Context, item string) error {
			order, err := client.Order.Create().SetItem("draft").Save(ctx)
			if err != nil {
				return err
			}
			return order.Update().SetItem(item).Exec(ctx) // For this, ent begins a transaction.
		},
		count: func(ctx context.Context, item string) (int64, error) {
			orders, err := client.Order.Query().Where(entorder.Item(item)).All(ctx)
			return int64(len(orders)), err
		},
		addThen: func(ctx context.Context, item string, then func(context.Context) error) error {
			tx, err := client.Tx(ctx)
			if err != nil {
				return err
			}
			return finish(ctx, tx, tx.Order.Create().SetItem(item).Exec(ctx), then)
		},
	}
}

func withBun(_ *testing.T, d *database) repository {
	type Order struct {
		ID   int64 `bun:",pk,autoincrement"`
		Item string
	}
	var orm *bun.DB
	switch db := d.bound; d.driver {
	case "pgx":
		orm = bun.NewDB(db, pgdialect.New())
	case "mysql":
		orm = bun.NewDB(db, mysqldialect.New())
	default:
		orm = bun.NewDB(db, sqlitedialect.New())
	}
	insert := func(ctx context.Context, db bun.IDB, item string) error {
		order := &Order{Item: item}
		_, err := db.NewInsert().Model(order).Exec(ctx)
		if err == nil && order.ID == 0 {
			return errNoID
		}
		return err
	}
	return repository{
		add: func(ctx context.Context, item string) error { return insert(ctx, orm, item) },
		count: func(ctx context.Context, item string) (int64, error) {
			var orders []Order
			return orm.NewSelect().Model(&orders).Where("item = ?", item).Limit(10).ScanAndCount(ctx) // Two queries at once.
		},
		addThen: func(ctx context.Context, item string, then func(context.Context) error) error {
			return orm.RunInTx(ctx, nil, func(ctx context.Context, tx bun.Tx) error {
				if err := insert(ctx, tx, item); err != nil {
					return err
				}
				return then(ctx)
			})
		},
	}
}
