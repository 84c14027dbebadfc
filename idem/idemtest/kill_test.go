package idemtest_test

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/dburl"
	"github.com/onceward/onceward/internal/lifecycle"
	"github.com/onceward/onceward/internal/record"
)

const (
	victimDatabase = "IDEMTEST_VICTIM_DATABASE"
	victimBoundary = "IDEMTEST_VICTIM_BOUNDARY"
)

// stubborn is a handler that does all it can to outlive a cut.
func (s *shop) stubborn(ctx context.Context) error {
	returned := false
	defer func() {
		if _ = recover(); returned {
			return
		}
		ctx := context.WithoutCancel(ctx)
		_, _ = s.step(ctx, "deferred")
		_ = cmp.Or(s.order(ctx), s.stageMail(ctx))
		idem.AfterCommit(idem.Outside(ctx), func(ctx context.Context) { _ = s.insert(ctx, s.db, "at once") })
		_, _ = idem.Do(ctx, s.guard, s.name, "deferred", 0, func(ctx context.Context, _ int) (int, error) { return 0, s.order(ctx) })
	}()
	_, err := idem.Step(ctx, s.guard, "reserved", func(ctx context.Context, tx *sql.Tx) (bool, error) {
		idem.AfterCommit(ctx, func(ctx context.Context) { _ = s.insert(ctx, s.db, "after the Step") })
		return true, cmp.Or(s.insert(ctx, tx, "reserved"), s.stageMail(ctx))
	})
	err = cmp.Or(err, s.pay(ctx, ""), s.order(ctx), s.stageMail(ctx))
	idem.AfterCommit(ctx, func(ctx context.Context) { _ = s.insert(ctx, s.db, "after the answer") })
	returned = true
	return err
}

// sendUntil serves one request, named for its shop and key, and calls die at its nth boundary.
func sendUntil(db *dburl.DB, name string, n int, die func()) (boundary string) {
	s := newShop(db, idem.Config{Detached: true})
	s.name = name
	process := &lifecycle.Process{Began: func(*lifecycle.Engine, *lifecycle.Task) {}, Reached: func(b lifecycle.Boundary) bool {
		if n--; n == -1 {
			boundary = b.Name
			die()
		}
		return n == -1
	}}
	ctx, cancel := process.Context(context.Background())
	defer cancel()
	r := httptest.NewRequestWithContext(ctx, http.MethodPost, "/orders", strings.NewReader("tea"))
	r.Header.Set("Idempotency-Key", name)
	var request sync.WaitGroup
	request.Go(func() { s.serve(s.stubborn).ServeHTTP(httptest.NewRecorder(), r) })
	request.Wait()
	return boundary
}

// serveUntilKilled is the main function of a process that gets a real SIGKILL.
func serveUntilKilled(url string) {
	n := os.Getenv(victimBoundary)
	sendUntil(must(dburl.Open(url, dburl.Options{})), "kill"+n, must(strconv.Atoi(n)), func() {
		_ = must(os.FindProcess(os.Getpid())).Kill()
		select {}
	})
	os.Exit(0)
}

// remains describes all that a request left in the database, apart from random values and exact times.
func remains(t *testing.T, db *dburl.DB, name string, jobsBefore int64) string {
	t.Helper()
	ctx := t.Context()
	// The lock is free once the server has rolled back for its dead client.
	hold, err := db.Store.Lock(ctx, backend.Claim{ID: backend.ID{Scope: "default", Key: name}, Wait: 30 * time.Second, Silence: time.Minute,
		Mark: &backend.Row{ID: backend.ID{Scope: "default", Key: name}, State: backend.Halted, Version: 1, Fingerprint: []byte{1}, Nonce: []byte{1}}})
	check(t, err)
	locked, row := hold.Locked(), hold.Row()
	check(t, hold.Rollback(ctx))
	text := fmt.Sprint("lock free: ", locked, ", jobs: ", must(db.Store.Count(ctx)).Jobs-jobsBefore, ", inner Do: ", must(db.Store.Read(ctx, backend.ID{Scope: name, Key: "deferred"})))
	if row != nil {
		done := map[string]bool{}
		for name, step := range must(record.DecodeSteps(row.Steps)) {
			done[name] = step.Result != nil
		}
		text += fmt.Sprintf(", key: %s at %s, steps %v, attempts %d, status %d, error %q, saved request %t, lease %v, next attempt %v, lifetime %v",
			row.State, row.RecoveryPoint, done, row.Attempts, row.Status, row.LastError, row.Request != nil,
			row.Lease.Round(time.Hour), row.NextAttempt.Round(time.Hour), row.Lifetime.Round(time.Hour))
	}
	rows, err := db.QueryContext(ctx, db.Bind("SELECT item FROM orders WHERE shop = ? ORDER BY item"), name)
	check(t, err)
	defer rows.Close()
	for rows.Next() {
		var item string
		check(t, rows.Scan(&item))
		text += ", row: " + item
	}
	check(t, rows.Err())
	return text
}

func TestACutLeavesWhatKillNineLeaves(t *testing.T) {
	onEachEngine(t, func(t *testing.T, url string) {
		db := open(t, url)
		jobs := func() int64 { return must(db.Store.Count(t.Context())).Jobs }
		const boundaries = 12
		for n := range boundaries {
			before, number := jobs(), strconv.Itoa(n)
			boundary := sendUntil(db, "cut"+number, n, func() {})
			cut := remains(t, db, "cut"+number, before)

			before = jobs()
			victim := exec.CommandContext(t.Context(), os.Args[0])
			victim.Env = append(os.Environ(), victimDatabase+"="+url, victimBoundary+"="+number)
			out, err := victim.CombinedOutput()
			if exit, ok := errors.AsType[*exec.ExitError](err); !ok || exit.ExitCode() != -1 {
				t.Fatalf("at boundary %d the process was not killed: %v\n%s", n, err, out)
			}
			if killed := remains(t, db, "kill"+number, before); cut != killed {
				t.Errorf("%s:\n a cut left %s\na kill left %s", boundary, cut, killed)
			}
		}
		if extra := sendUntil(db, "whole", boundaries, func() {}); extra != "" {
			t.Errorf("the boundary %s was not compared", extra)
		}
	})
}
