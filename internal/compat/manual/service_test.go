package manual_test

import (
	"context"
	"database/sql"
	"net/http"
	"sync"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/minio/minio-go/v7"
	"go.opentelemetry.io/otel"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/blob/s3blob"
	"github.com/onceward/onceward/idem/keyring"
	"github.com/onceward/onceward/idem/observe/otelobserve"
	"github.com/onceward/onceward/janitor"
	"github.com/onceward/onceward/mysqlstore"
	"github.com/onceward/onceward/pgstore"
)

// These are the blocks of docs/adopting.md.

func _(pool *pgxpool.Pool, newRepository func(pgstore.Pool) any) any {
	store := pgstore.New(pool)
	repository := newRepository(store.BoundPool()) // It used to get pool.
	return repository
}

func _(db *sql.DB) *sql.DB {
	store := pgstore.NewSQL(db) // Or sqlitestore.New(db).
	db = store.BoundDB()
	return db
}

func _(store *pgstore.Store, mux *http.ServeMux, transfers http.Handler) error {
	guard, err := idem.New(store, idem.Config{Scope: idem.ContextScope(userIDKey)})
	if err != nil {
		return err
	}
	mux.Handle("POST /transfers", authenticate(guard.Wrap(transfers)))
	return nil
}

func _(ctx context.Context, tx pgx.Tx, order Order, notify func(context.Context, Order)) error {
	if err := tx.Commit(ctx); err != nil {
		return err
	}
	idem.AfterCommit(ctx, func(ctx context.Context) { notify(ctx, order) })
	return nil
}

func _(ctx context.Context, db *sql.DB, id int) error {
	_, err := db.ExecContext(idem.Outside(ctx), "UPDATE users SET failed_logins = failed_logins + 1 WHERE id = $1", id)
	return err
}

// This is the block of docs/running.md.

func _(ctx context.Context, store *pgstore.Store, server *http.Server, shop *shop) error {
	j, err := janitor.New(store, janitor.Config{
		Handler: server.Handler, // This finishes abandoned requests. It must include authentication.
		Deliver: shop.deliver,   // This gets staged jobs and undos.
	})
	if err != nil {
		return err
	}
	var background sync.WaitGroup
	background.Go(func() { j.Run(ctx) })
	defer background.Wait() // End ctx first, and close the pool afterwards.
	return nil
}

// This is the consumer of docs/messages.md.

func _(ctx context.Context, guard *idem.Guard[*sql.Tx], shop *shop, message struct{ ID, Item string }) (Order, error) {
	order, err := idem.Do(ctx, guard, "orders-queue", message.ID, message.Item, shop.buy)
	return order, err
}

// These are the blocks of docs/large-and-secret.md, docs/telemetry.md and docs/stores.md.

func _(client *minio.Client, guardConfig *idem.Config, janitorConfig *janitor.Config) error {
	blobs, err := s3blob.New(client, "responses", "onceward/orders") // A *minio.Client, a bucket and a prefix.
	if err != nil {
		return err
	}
	guardConfig.Blobs, janitorConfig.Blobs = blobs, blobs
	return nil
}

func _(current, previous []byte, guardConfig *idem.Config, janitorConfig *janitor.Config) error {
	ring, err := keyring.New(keyring.Key{ID: "2", Secret: current}, keyring.Key{ID: "1", Secret: previous})
	if err != nil {
		return err
	}
	guardConfig.Keyring, janitorConfig.Keyring = ring, ring
	return nil
}

func _(guardConfig *idem.Config, janitorConfig *janitor.Config) error {
	observer, err := otelobserve.New(otel.GetMeterProvider(), otel.GetTracerProvider())
	if err != nil {
		return err
	}
	guardConfig.Observer, janitorConfig.Observer = observer, observer
	guardConfig.Trace = otelobserve.Trace // This links a job's delivery to the request that staged it.
	return nil
}

func _(config *mysql.Config) (*mysqlstore.Store, error) {
	connector, err := mysqlstore.NewConnector(config) // config is from mysql.ParseDSN.
	if err != nil {
		return nil, err
	}
	store := mysqlstore.New(sql.OpenDB(connector))
	return store, nil
}

func _() (*sql.DB, error) {
	db, err := sql.Open("sqlite", "shop.db?_pragma=journal_mode(wal)&_pragma=busy_timeout(5000)")
	return db, err
}
