package bound_test

import (
	"context"
	"database/sql"
	"testing"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/internal/bound"
	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/mysqlstore"
)

// readThenPay sends a statement, and then adds 1 to the balance in a Step.
func readThenPay(t *testing.T, a *app, statement string) error {
	t.Helper()
	return a.run(t, func(ctx context.Context) error {
		if _, err := drain(a.bound.query(ctx, statement)); err != nil {
			return err
		}
		return a.step(ctx, "pay", func(ctx context.Context) error { return add(ctx, a.bound, 1) })
	})
}

func setUp(t *testing.T, a *app, statement string) {
	t.Helper()
	_, err := a.plain.exec(t.Context(), statement)
	must(t, err)
}

func TestAReadBeforeAStepIsNotTakenForAWrite(t *testing.T) {
	onEach(t, func(t *testing.T, a *app) {
		reads := []string{"SELECT DISTINCT TRIM(name) FROM accounts", "SELECT ROW_NUMBER() OVER (ORDER BY name) FROM accounts"}
		switch a.dialect {
		case bound.Postgres:
			setUp(t, a, `CREATE TABLE perms ("delete" int, "update" int)`)
			reads = append(reads, "SELECT p.delete, p.update FROM perms p")
			// Postgres logs a sequence once in 32 values, and that gives the transaction an id as a write would.
			setUp(t, a, "CREATE SEQUENCE tickets")
			reads = append(reads, "SELECT nextval('tickets')", "SELECT nextval('tickets')", "SELECT nextval('tickets') FROM generate_series(1, 40)")
		case bound.MySQL:
			setUp(t, a, "CREATE TABLE perms (`delete` int, `update` int)")
			reads = append(reads, "SELECT p.delete, p.update FROM perms p", "SELECT DATE(ts), COUNT(*) FROM kinds GROUP BY DATE(ts)")
			if mariaDB, _ := number(t.Context(), a.plain, "SELECT VERSION() LIKE '%MariaDB%'"); mariaDB == 1 {
				reads = append(reads, "SET STATEMENT max_statement_time = 60 FOR SELECT name FROM accounts")
			}
		case bound.SQLite:
			reads = append(reads, "PRAGMA table_info(accounts)")
		}
		for _, read := range reads {
			if err := readThenPay(t, a, read); err != nil {
				t.Errorf("%s: %v", read, err)
			}
		}
		wantBalance(t, a, 100+int64(len(reads)))
	})
}

func TestAWriteThatLooksLikeALockingReadIsNeverLostBeforeACall(t *testing.T) {
	t.Parallel()
	a := targets["sqlite"](t)
	setUp(t, a, "CREATE TABLE rates (key text)")
	charges := 0
	err := a.run(t, func(ctx context.Context) error {
		_, err := a.bound.exec(ctx, "WITH c AS (SELECT key FROM rates GROUP BY key) UPDATE accounts SET balance = 1")
		must(t, err)
		_, err = idem.Call(ctx, "charge", func(context.Context, string) (int, error) {
			charges++
			return charges, nil
		})
		return err
	})
	wantIs(t, err, idem.ErrMisuse)
	if charges != 0 {
		t.Error("the card was charged")
	}
	wantBalance(t, a, 100)
}

func TestAPragmaThatSetsInParenthesesIsRefused(t *testing.T) {
	t.Parallel()
	a := targets["sqlite"](t)
	wantMisuse(t, readThenPay(t, a, "PRAGMA user_version(5)"), "a setting")
}

func TestAStringEndsWhereTheSessionsModeSaysThatItDoes(t *testing.T) {
	t.Parallel()
	db := open(t, "mysql", testdb.MySQL(t)+"?sql_mode=%27NO_BACKSLASH_ESCAPES%27")
	a := onMySQL(t, db, mysqlstore.WithIsolation(sql.LevelReadCommitted))
	must(t, readThenPay(t, a, `SELECT 'C:\', 'update' FROM accounts`))
	wantIs(t, readThenPay(t, a, `SELECT 'C:\', pay(1)`), idem.ErrMisuse)
	wantBalance(t, a, 101)
}

func TestAReadBesideATransactionWaitsOnlyForTheTablesThatItNames(t *testing.T) {
	onEach(t, func(t *testing.T, a *app) {
		setUp(t, a, "CREATE TABLE plans (accounts_id int)")
		must(t, a.run(t, func(ctx context.Context) error {
			return inTx(ctx, a.bound, func(tx handle) error {
				must(t, add(ctx, tx, 1))
				_, err := number(ctx, a.bound, "SELECT count(*) FROM plans WHERE accounts_id = 1")
				return err
			})
		}))
		wantBalance(t, a, 101)
	})
}
