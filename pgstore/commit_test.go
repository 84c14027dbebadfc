package pgstore_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"net/http"
	"net/http/httptest"
	"strconv"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/internal/testrig/testhttp"
	"github.com/onceward/onceward/pgstore"
)

func TestACommitThatAConstraintRefusesSaysSo(t *testing.T) {
	t.Parallel()
	dsn := testdb.Postgres(t)
	admin := shop(t, dsn)
	must(t, exec(t.Context(), admin, `CREATE TABLE parents (id int PRIMARY KEY);
		CREATE TABLE things (parent int CONSTRAINT has_parent REFERENCES parents INITIALLY DEFERRED,
			seat int CONSTRAINT one_seat UNIQUE INITIALLY DEFERRED,
			stay int4range, CONSTRAINT no_overlap EXCLUDE USING gist (stay WITH &&) INITIALLY DEFERRED, raises text);
		CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'no' USING ERRCODE = NEW.raises, CONSTRAINT = 'balanced'; END $$;
		CREATE CONSTRAINT TRIGGER balanced AFTER INSERT ON things INITIALLY DEFERRED FOR EACH ROW WHEN (NEW.raises IS NOT NULL) EXECUTE FUNCTION refuse()`))
	for _, kind := range []string{onPgx, onSQL, onWrapped} {
		store := openStore(t, kind, dsn)
		for values, constraint := range map[string]string{
			"(parent) VALUES (1)": "has_parent", "(seat) VALUES (1), (1)": "one_seat", "(stay) VALUES ('[1,3)'), ('[2,4)')": "no_overlap",
			"(raises) VALUES ('P0001')": "balanced", "(raises) VALUES ('22P02')": "balanced", "(raises) VALUES ('42P01')": "balanced",
			"(raises) VALUES ('40001')": "",
		} {
			for _, row := range []*backend.Row{runningRow("k"), nil} {
				var claim backend.Claim
				if row != nil {
					claim.ID = row.ID
				}
				hold, tx := store.lock(t, claim)
				must(t, tx(t.Context(), "INSERT INTO things "+values))
				err := hold.Commit(t.Context(), row)
				_, fromServer := errors.AsType[*pgconn.PgError](err)
				if errors.Is(err, backend.ErrConstraint) != (constraint != "") || !fromServer ||
					errors.Is(err, backend.ErrConflict) || errors.Is(err, backend.ErrNotMigrated) {
					t.Errorf("%s, %s: got %v", kind, values, err)
				}
				testhttp.WantError(t, err, constraint)
			}
		}
		w := testhttp.Post(testhttp.InTx(testhttp.Guard(t, store, idem.Config{}), func(ctx context.Context, tx anyTx) error {
			return tx(ctx, "INSERT INTO things (parent) VALUES (1)")
		}), "k")
		if testhttp.Want(t, w, http.StatusInternalServerError, false); !bytes.Contains(w.Body.Bytes(), []byte("constraint_violated")) {
			t.Errorf("%s: the client got %s", kind, w.Body)
		}
	}
}

func TestALargeRequestIsWrittenOnceForAllItsSteps(t *testing.T) {
	t.Parallel()
	server := testdb.StartPostgres(t, testdb.Options{Settings: []string{"autovacuum=off"}})
	m := newMeter(t, server)
	body := make([]byte, 1<<20)
	rand.Read(body)
	const walBytes = "SELECT (pg_current_wal_insert_lsn() - '0/0')::bigint"
	for name, store := range map[string]*erased{
		onPgx: openStore(t, onPgx, m.dsn), onSQL: openStore(t, onSQL, m.dsn), onWrapped: openStore(t, onWrapped, m.dsn),
		"serializable": openStore(t, onPgx, m.dsn, pgstore.WithIsolation(sql.LevelSerializable)),
	} {
		guard := testhttp.Guard(t, store, idem.Config{StoreTimeout: time.Minute, Timeout: time.Hour})
		h := guard.Wrap(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			for i := range 100 {
				_, err := idem.Step(r.Context(), guard, strconv.Itoa(i), func(context.Context, anyTx) (int, error) { return i, nil })
				must(t, err)
			}
			if n := number(t, m.admin, "SELECT max(length(request)) FROM idempotency_keys"); n < len(body) {
				t.Errorf("%s: the saved request has %d bytes", name, n)
			}
		}))
		r, w := httptest.NewRequestWithContext(t.Context(), http.MethodPost, "/", bytes.NewReader(body)), httptest.NewRecorder()
		r.Header.Set("Idempotency-Key", name)
		before := number(t, m.admin, walBytes)
		m.proxy.Reset()
		h.ServeHTTP(w, r)
		testhttp.Want(t, w, http.StatusOK, false)
		sent, logged := len(bytes.Join(m.proxy.Flights(), nil)), number(t, m.admin, walBytes)-before
		if t.Logf("%s: %d bytes sent, %d logged", name, sent, logged); max(sent, logged) > 2*len(body) {
			t.Errorf("%s: the request was repeated", name)
		}
	}
}

func TestAKnownRequestIsNotReadBack(t *testing.T) {
	t.Parallel()
	dsn := testdb.Postgres(t)
	shop(t, dsn)
	for _, kind := range []string{onPgx, onSQL, onWrapped} {
		store, row := openStore(t, kind, dsn), runningRow(kind)
		row.Request = []byte("stored")
		must(t, store.Save(t.Context(), backend.Claim{ID: row.ID}, 0, row))
		for want, version := range map[string]int64{"known": row.Version, "stored": row.Version ^ 1} {
			hold, _ := store.lock(t, backend.Claim{ID: row.ID, Known: &backend.Row{Version: version, Request: []byte("known")}})
			if got := string(hold.Row().Request); got != want {
				t.Errorf("%s: got the %s request, want the %s one", kind, got, want)
			}
			must(t, hold.Rollback(t.Context()))
		}
	}
}

func TestAnyAllowedSchemaNameWorks(t *testing.T) {
	t.Parallel()
	dsn := testdb.Postgres(t)
	pool := shop(t, with(dsn, mode, "simple_protocol"))
	for _, name := range []string{"a --b", "-- +goose Down", "a /* b", "$$ $1 ${x} $a$", "a.b %s ? é\t--", "idempotency_keys"} {
		store := pgstore.New(pool, pgstore.WithSchema(name))
		must(t, store.Migrate(t.Context()))
		h := testhttp.InTx(testhttp.Guard(t, store, idem.Config{}), order)
		testhttp.Want(t, testhttp.Post(h, "a"), http.StatusCreated, false)
		testhttp.Want(t, testhttp.Post(h, "a"), http.StatusCreated, true)
		must(t, store.MigrateTo(t.Context(), 0))
	}
}
