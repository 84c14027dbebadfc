package torture

import (
	"cmp"
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"os/signal"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"runtime/pprof"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"go.uber.org/goleak"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/janitor"
	"github.com/onceward/onceward/mysqlstore"
	"github.com/onceward/onceward/pgstore"
)

// This file is the inside of a replica: the test binary, started again with replicaEnv set.

const (
	replicaEnv = "ONCEWARD_TORTURE_REPLICA"
	poolSize   = 8
)

type replicaConfig struct {
	Kind          storeKind
	DSN, Provider string
	Number        int
	Broken        bool
	// Calm gives the janitor limits that no slow machine reaches, so that nothing excuses a second mail.
	Calm bool
	// Poll is the janitor's interval, if not the default.
	Poll time.Duration
}

// replicaState is what a replica holds at one moment.
type replicaState struct {
	Requests    int64
	Open, InUse int // Connections.
	// Files are in its temporary directory. Spools are open, and have lost their names there.
	Files, Spools []string
}

type fullStore[Tx any] interface {
	idem.Store[Tx]
	janitor.Store
}

type sqlStore interface {
	fullStore[*sql.Tx]
	BoundDB() *sql.DB
}

// stores are a replica's ways to its one pool.
type stores[Tx any] struct {
	// binding made the handle, and guards the routes that use it.
	store, binding fullStore[Tx]
	handle         *handle[Tx]
}

// runReplica serves on the inherited listener until SIGTERM, and then looks for leaked goroutines.
func runReplica(encoded string) error {
	var c replicaConfig
	if err := json.Unmarshal([]byte(encoded), &c); err != nil {
		return err
	}
	go exitWithTest()
	run := runOnSQL
	if c.Kind == onPgx || c.Kind == onPooledPgx {
		run = runOnPgx
	}
	resume := stallFinalizers()
	err := run(c)
	resume()
	return errors.Join(err, leakedGoroutines())
}

// leakedGoroutines outwaits pgx, which gives a connection that a fault has silenced 15 seconds to close.
func leakedGoroutines() error {
	own := goleak.IgnoreAnyFunction("github.com/onceward/onceward/internal/testrig/torture.exitWithTest")
	deadline := time.Now().Add(20 * time.Second)
	for {
		err := goleak.Find(own) // It pauses between its own tries.
		if err == nil || time.Now().After(deadline) {
			return err
		}
	}
}

func exitWithTest() {
	_, _ = io.Copy(io.Discard, os.Stdin)
	os.Exit(1)
}

// stallFinalizers occupies the one goroutine that runs finalizers, which would close a leaked file before anyone saw it.
func stallFinalizers() (resume func()) {
	stalled, resumed := make(chan struct{}), make(chan struct{})
	runtime.SetFinalizer(new(*int), func(**int) { // An object with a pointer shares its allocation with no other.
		close(stalled)
		<-resumed
	})
	runtime.GC()
	<-stalled
	return func() { close(resumed) }
}

func runOnPgx(c replicaConfig) error {
	config, err := pgxpool.ParseConfig(c.DSN)
	if err != nil {
		return err
	}
	config.MaxConns = poolSize
	if c.Kind.isPooled() {
		throughPooler(config.ConnConfig)
	}
	pool, err := pgxpool.NewWithConfig(context.Background(), config)
	if err != nil {
		return err
	}
	defer pool.Close()
	exec := func(ctx context.Context, tx pgx.Tx, statement string, args ...any) error {
		_, err := tx.Exec(ctx, statement, args...)
		return err
	}
	query := func(ctx context.Context, tx pgx.Tx, query string, args ...any) (n int, err error) {
		err = tx.QueryRow(ctx, query, args...).Scan(&n)
		return n, err
	}
	store := pgstore.New(pool)
	return serveReplica(c, stores[pgx.Tx]{store, store, pgxHandle(store.BoundPool())}, &service[pgx.Tx]{exec: exec, query: query}, func() (open, inUse int) {
		stat := pool.Stat()
		return int(stat.TotalConns()), int(stat.AcquiredConns())
	})
}

func runOnSQL(c replicaConfig) error {
	db, err := connect(c.Kind, c.DSN)
	if err != nil {
		return err
	}
	defer db.Close()
	db.SetMaxOpenConns(poolSize)
	db.SetMaxIdleConns(poolSize)
	var store, binding sqlStore
	placeholders := strings.NewReplacer()
	if c.Kind.isMySQL() {
		store = mysqlstore.New(db)
		placeholders = strings.NewReplacer("$1", "?", "$2", "?", "$3", "?", "$4", "?", "$5", "?", "$6", "?")
	} else {
		store = pgstore.NewSQL(db)
	}
	// A bound handle refuses REPEATABLE READ, at which the other routes go on running.
	if binding = store; c.Kind == onMySQL || c.Kind == onJoined {
		binding = mysqlstore.New(db, mysqlstore.WithIsolation(sql.LevelReadCommitted))
	}
	bound := binding.BoundDB()
	defer bound.Close()
	exec := func(ctx context.Context, tx *sql.Tx, statement string, args ...any) error {
		_, err := tx.ExecContext(ctx, placeholders.Replace(statement), args...)
		return err
	}
	query := func(ctx context.Context, tx *sql.Tx, query string, args ...any) (n int, err error) {
		err = tx.QueryRowContext(ctx, placeholders.Replace(query), args...).Scan(&n)
		return n, err
	}
	return serveReplica(c, stores[*sql.Tx]{store, binding, sqlHandle(bound, placeholders)}, &service[*sql.Tx]{exec: exec, query: query}, func() (open, inUse int) {
		stats := db.Stats()
		return stats.OpenConnections, stats.InUse
	})
}

func serveReplica[Tx any](c replicaConfig, on stores[Tx], s *service[Tx], pool func() (open, inUse int)) error {
	if c.Broken {
		on.store, on.handle = &brokenStore[Tx]{fullStore: on.store}, breakHandle(*on.handle)
	}
	s.provider = providerClient{c.Provider, c.Number, &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 64}}}
	defer s.provider.http.CloseIdleConnections()
	if s.storeTimeout = storeTimeout; c.Kind.isPooled() {
		s.storeTimeout = pooledStoreTimeout
	}
	routes, err := s.bothWays(on)
	if err != nil {
		return err
	}
	var requests atomic.Int64
	counted := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		requests.Add(1)
		defer requests.Add(-1)
		routes.ServeHTTP(w, r)
	})
	mux := http.NewServeMux()
	mux.Handle("/", counted)
	mux.HandleFunc("GET /state", func(w http.ResponseWriter, _ *http.Request) {
		state := replicaState{Requests: requests.Load()}
		state.Files, state.Spools = temporaryFiles()
		state.Open, state.InUse = pool()
		_ = json.NewEncoder(w).Encode(state) // The reader finds out.
	})
	mux.HandleFunc("GET /goroutines", func(w http.ResponseWriter, _ *http.Request) { _ = pprof.Lookup("goroutine").WriteTo(w, 1) })

	poll := cmp.Or(c.Poll, 100*time.Millisecond)
	config := janitor.Config{
		Handler: logPanics(counted),
		Deliver: func(ctx context.Context, job janitor.Job) error {
			_, err := s.provider.post(ctx, "/"+job.Kind+"s", message{Key: job.ID, Request: string(job.Payload)})
			return err
		},
		SweepInterval: 3 * poll, PollInterval: poll, Backoff: 100 * time.Millisecond,
		DeliverTimeout: time.Second, StoreTimeout: handlerTimeout, HandlerTimeout: 2 * handlerTimeout,
	}
	if c.Calm {
		config.DeliverTimeout, config.StoreTimeout, config.HandlerTimeout = patience/2, patience/2, patience
	}
	j, err := janitor.New(on.store, config)
	if err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	pauses := make(chan func())
	// The janitor has stopped when this begins to answer, and goes on when the caller hangs up.
	mux.HandleFunc("GET /pause", func(w http.ResponseWriter, r *http.Request) {
		over := make(chan struct{})
		select {
		case pauses <- func() {
			defer close(over)
			_ = http.NewResponseController(w).Flush() // The caller finds out.
			<-r.Context().Done()
		}:
			<-over
		case <-r.Context().Done():
		}
	})
	listener, err := net.FileListener(os.NewFile(3, "listener"))
	if err != nil {
		return err
	}
	var running sync.WaitGroup
	defer running.Wait()
	server := &http.Server{Handler: mux, ConnState: func(_ net.Conn, state http.ConnState) {
		switch state { // A handler outlives a client that has left.
		case http.StateNew:
			running.Add(1)
		case http.StateClosed:
			running.Done()
		default:
		}
	}}
	running.Go(func() { runWithPauses(ctx, j.Run, pauses) })
	running.Go(func() { _ = server.Serve(listener) })
	<-ctx.Done()
	_, _ = s.provider.post(context.Background(), "/stopping", message{}) // It acts even when it fails.
	return server.Close()
}

// runWithPauses calls run until ctx ends. For each pause it stops run, and starts it again afterwards.
func runWithPauses(ctx context.Context, run func(context.Context), pauses <-chan func()) {
	for ctx.Err() == nil {
		turn, cancel := context.WithCancel(ctx)
		var running sync.WaitGroup
		running.Go(func() { run(turn) })
		pause := func() {}
		select {
		case pause = <-pauses:
		case <-ctx.Done():
		}
		cancel()
		running.Wait()
		pause()
	}
}

// logPanics does for the completer's requests what the server does for its own.
func logPanics(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer func() {
			if v := recover(); v != nil {
				if err, _ := v.(error); !errors.Is(err, http.ErrAbortHandler) {
					log.Printf("%s the completer: %v\n%s", panicLine, v, debug.Stack())
				}
				panic(v)
			}
		}()
		next.ServeHTTP(w, r)
	})
}

// temporaryFiles lists the process's own directory and, on Linux, the files from it that are open but have no name.
func temporaryFiles() (named, unlinked []string) {
	dir, _ := filepath.EvalSymlinks(os.TempDir()) // As /proc gives it.
	named, _ = filepath.Glob(filepath.Join(dir, "*"))
	descriptors, _ := filepath.Glob("/proc/self/fd/*")
	for _, fd := range descriptors {
		if target, _ := os.Readlink(fd); strings.HasPrefix(target, dir+"/") && strings.HasSuffix(target, " (deleted)") {
			unlinked = append(unlinked, target)
		}
	}
	return named, unlinked
}
