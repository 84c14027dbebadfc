//go:build unix

package idemhttp_test

import (
	"context"
	"database/sql"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/idemhttp"
	"github.com/onceward/onceward/sqlitestore"
)

func TestMain(m *testing.M) {
	if path := os.Getenv("CHAIN_DATABASE"); path != "" {
		panic(runService(path, os.Getenv("CHAIN_NEXT"), os.Getenv("CHAIN_KILL")))
	}
	m.Run()
}

func clientOf(host string) *http.Client {
	return &http.Client{Transport: must(idemhttp.New(idemhttp.Config{Hosts: []string{host}, MaxAttempts: 60, MaxBackoff: time.Second}))}
}

// runService is a process that calls the next service, if there is one, and then records an effect.
func runService(path, next, killAt string) error {
	go func() { // It ends with the test.
		_, _ = io.Copy(io.Discard, os.Stdin)
		os.Exit(0)
	}()
	reach := func(point string) {
		if point == killAt {
			_ = must(os.FindProcess(os.Getpid())).Kill()
			select {}
		}
	}
	guard := must(idem.New(sqlitestore.New(must(sql.Open("sqlite", path))), idem.Config{Scope: idem.SingleCaller, Lease: 2 * time.Second}))
	work := func(ctx context.Context) error {
		if next != "" {
			if _, err := idem.Call(ctx, "passed on", func(ctx context.Context, _ string) (int, error) {
				status, err := post(ctx, clientOf(next), "http://"+next, tea())
				if reach("in the Call"); err == nil && status != http.StatusOK {
					err = fmt.Errorf("the next service answered %d", status)
				}
				return status, err
			}); err != nil {
				return err
			}
		}
		tx, err := guard.Tx(ctx)
		if err == nil {
			_, err = tx.ExecContext(ctx, "INSERT INTO effects DEFAULT VALUES")
		}
		reach("before the commit")
		idem.AfterCommit(ctx, func(context.Context) { reach("after the commit") })
		return err
	}
	return http.Serve(must(net.FileListener(os.NewFile(3, "listener"))), guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := work(r.Context()); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		}
	})))
}

type service struct {
	addr  string
	db    *sql.DB
	kills atomic.Int32
}

// startService runs a process that is killed at each of the points in turn, and restarted.
func startService(t *testing.T, next string, points ...string) *service {
	listener, path := must(net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})), filepath.Join(t.TempDir(), "service.db")
	s := &service{addr: listener.Addr().String(), db: must(sql.Open("sqlite", path))}
	must(s.db.Exec("PRAGMA journal_mode = wal; CREATE TABLE effects (id INTEGER PRIMARY KEY)"))
	if err := sqlitestore.New(s.db).Migrate(t.Context()); err != nil {
		t.Fatal(err)
	}
	socket, ended := must(listener.File()), make(chan struct{})
	go func() {
		defer close(ended)
		for _, point := range append(points, "never") {
			cmd := exec.CommandContext(t.Context(), must(os.Executable()))
			cmd.Env = append(os.Environ(), "CHAIN_DATABASE="+path, "CHAIN_NEXT="+next, "CHAIN_KILL="+point)
			cmd.ExtraFiles, cmd.Stderr = []*os.File{socket}, t.Output()
			must(cmd.StdinPipe())
			if _ = cmd.Run(); t.Context().Err() == nil {
				s.kills.Add(1)
			}
		}
	}()
	t.Cleanup(func() {
		<-ended
		_, _, _ = socket.Close(), listener.Close(), s.db.Close()
	})
	return s
}

func TestTwoServicesInAChainEachKilledInTurnHaveOneEffectEach(t *testing.T) {
	back := startService(t, "", "before the commit", "after the commit")
	front := startService(t, back.addr, "in the Call", "before the commit", "after the commit")
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	defer cancel()
	if status, err := post(ctx, clientOf(front.addr), "http://"+front.addr, tea()); status != http.StatusOK || err != nil {
		t.Fatalf("got %d, %v", status, err)
	}
	for s, kills := range map[*service]int32{back: 2, front: 3} {
		var effects int
		if err := s.db.QueryRow("SELECT count(*) FROM effects").Scan(&effects); err != nil || effects != 1 || s.kills.Load() != kills {
			t.Errorf("a service has %d effects after %d kills, %v; want 1 after %d", effects, s.kills.Load(), err, kills)
		}
	}
}
