package pgstore_test

import (
	"context"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/pgstore"
)

func TestAKeyIsNeverWrittenToATenantsTable(t *testing.T) {
	t.Parallel()
	ctx, dsn := t.Context(), testdb.Postgres(t)
	admin := newPool(t, dsn, 4)
	must(t, pgstore.New(admin, pgstore.WithSchema("tenant")).Migrate(ctx))
	must(t, pgstore.New(admin).Migrate(ctx))
	for _, via := range []struct{ kind, level string }{
		{onPgx, "read committed"}, {onPgx, "serializable"}, {onSQL, "read committed"}, {onWrapped, "read committed"},
	} {
		store := openStore(t, via.kind, dsn+"&default_transaction_isolation="+strings.ReplaceAll(via.level, " ", "%20"))
		for _, c := range []struct {
			set     string
			written int
		}{{"SET LOCAL search_path = tenant, public", 0}, {"SET search_path = tenant", 0}, {"SET LOCAL search_path = absent, public", 1}} {
			must(t, exec(ctx, admin, "TRUNCATE public.idempotency_keys, tenant.idempotency_keys"))
			row := runningRow("a")
			hold, tx := store.lock(t, backend.Claim{ID: row.ID})
			must(t, tx(ctx, c.set))
			err := hold.Commit(ctx, row)
			own, tenants := number(t, admin, "SELECT count(*) FROM public.idempotency_keys"), number(t, admin, "SELECT count(*) FROM tenant.idempotency_keys")
			named := err != nil && (via.kind == onWrapped || strings.Contains(err.Error(), "WithSchema"))
			if own != c.written || tenants != 0 || named != (c.written == 0) {
				t.Errorf("%v after %s: %d rows, and %d of the tenant's, with the error %v", via, c.set, own, tenants, err)
			}
		}
	}
}

func TestAPoolMayChooseTheTenantBeforeTheTransaction(t *testing.T) {
	t.Parallel()
	type tenantKey struct{}
	dsn := testdb.Postgres(t)
	admin := newPool(t, dsn, 4)
	config, err := pgxpool.ParseConfig(dsn)
	must(t, err)
	config.PrepareConn = func(ctx context.Context, conn *pgx.Conn) (bool, error) {
		_, err := conn.Exec(ctx, "SELECT set_config('search_path', $1, false)", ctx.Value(tenantKey{}))
		return true, err
	}
	pool, err := pgxpool.NewWithConfig(t.Context(), config)
	must(t, err)
	defer pool.Close()
	store := pgstore.New(pool)
	for _, tenant := range []string{"one", "two"} {
		ctx, row := context.WithValue(t.Context(), tenantKey{}, tenant), runningRow("a")
		must(t, pgstore.New(admin, pgstore.WithSchema(tenant)).Migrate(ctx))
		for job, row := range map[string]*backend.Row{"keyed": row, "keyless": nil} {
			var claim backend.Claim
			if row != nil {
				claim.ID = row.ID
			}
			hold, err := store.Lock(ctx, claim)
			must(t, err)
			staged := hold.Stage(ctx, backend.Job{ID: job, Kind: "mail"})
			must(t, hold.Commit(ctx, row))
			must(t, staged)
		}
		if keys, jobs := number(t, admin, "SELECT count(*) FROM "+tenant+".idempotency_keys"), number(t, admin, "SELECT count(*) FROM "+tenant+".idempotency_jobs"); keys != 1 || jobs != 2 {
			t.Errorf("tenant %s has %d keys and %d jobs", tenant, keys, jobs)
		}
	}
}
