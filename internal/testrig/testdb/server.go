package testdb

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
)

// Options configures a private server.
type Options struct {
	// Durable makes commits wait for the disk, as in production.
	Durable bool
	// Settings are server settings, each "name=value". They override the defaults.
	Settings []string
	// Init, if set, fills [Server.DataDir] in place of the engine's own initialization: with a
	// base backup, for one. The server's user must own what it writes; see [Server.Command].
	Init func(*Server) error
}

// Server is a local server that one test owns. It is stopped and its files are removed when the
// test ends. A method that fails ends the test, so call them from the test's goroutine.
type Server struct {
	// Settings starts as [Options.Settings]. A change applies from the next Start.
	Settings []string

	t        TB
	engine   *engine
	durable  bool
	programs programs
	dir      *workDir
	port     int
	claim    io.Closer // on the port
	process  *process  // nil while stopped
}

// StartPostgres starts a private PostgreSQL server. It trusts every loopback connection,
// replication included.
func StartPostgres(t TB, opts Options) *Server {
	t.Helper()
	return start(t, postgres, opts)
}

// StartMySQL starts a private server of the kind that [MySQL] runs from local binaries, with the binary log on.
func StartMySQL(t TB, opts Options) *Server {
	t.Helper()
	return start(t, localMySQL(), opts)
}

// StartOracleMySQL is [StartMySQL] for a test of what only Oracle's MySQL does.
func StartOracleMySQL(t TB, opts Options) *Server {
	t.Helper()
	return start(t, oracleMySQL, opts)
}

// StartMariaDB is [StartMySQL] for a test of what only MariaDB does.
func StartMariaDB(t TB, opts Options) *Server {
	t.Helper()
	return start(t, mariadb, opts)
}

func start(t TB, e *engine, opts Options) *Server {
	t.Helper()
	s, err := launch(e, opts)
	if err != nil {
		t.Fatalf("testdb: %v", err)
	}
	s.t = t
	t.Cleanup(func() {
		if err := s.close(); err != nil {
			t.Errorf("testdb: %v", err)
		}
	})
	return s
}

func launch(e *engine, opts Options) (s *Server, err error) {
	s = &Server{Settings: slices.Clone(opts.Settings), engine: e, durable: opts.Durable}
	if s.programs, err = e.locate(); err != nil {
		return nil, err
	}
	if s.port, s.claim, err = claimPort(); err != nil {
		return nil, err
	}
	if s.dir, err = newWorkDir(opts.Durable); err != nil {
		return nil, errors.Join(err, s.claim.Close())
	}
	if opts.Init == nil {
		opts.Init = e.initialize
	}
	if err = opts.Init(s); err == nil {
		err = s.start()
	}
	if err != nil {
		return nil, errors.Join(err, s.close())
	}
	return s, nil
}

// Database creates an empty database and returns its URL (Postgres) or DSN (MySQL, MariaDB).
// It lasts as long as the server's files.
func (s *Server) Database() string {
	s.t.Helper()
	return s.engine.withDatabase(s.DSN(), s.engine.create(s.t, s.DSN()))
}

// DSN returns the administrator's URL (Postgres) or DSN (MySQL, MariaDB).
func (s *Server) DSN() string { return s.engine.adminDSN(s.Addr()) }

// Addr returns the server's host and port.
func (s *Server) Addr() string { return net.JoinHostPort("127.0.0.1", strconv.Itoa(s.port)) }

// Port returns the server's TCP port, which is the same after a restart.
func (s *Server) Port() int { return s.port }

// Dir returns the directory of the server's log, socket and data directory.
func (s *Server) Dir() string { return s.dir.path }

// DataDir returns the server's data directory.
func (s *Server) DataDir() string { return filepath.Join(s.Dir(), "data") }

// Log returns what the server has printed, over all its runs.
func (s *Server) Log() string {
	log, err := os.ReadFile(s.logPath())
	if err != nil {
		return err.Error()
	}
	return string(log)
}

// Command prepares one of the engine's programs, such as pg_basebackup, to run in [Server.Dir]
// as the server's user.
func (s *Server) Command(name string, args ...string) *exec.Cmd {
	cmd := s.programs.command(s.dir, name, args)
	cmd.Dir = s.Dir()
	// MariaDB deletes other servers' temporary tables if they share a TMPDIR.
	cmd.Env = append(os.Environ(), "TMPDIR="+s.Dir(), "HOME="+s.Dir(), "LC_ALL=C")
	return cmd
}

// WriteFile writes a file that only the server's user may read. Its name is relative to [Server.Dir].
func (s *Server) WriteFile(name, content string) {
	s.t.Helper()
	if err := s.writeFile(name, content); err != nil {
		s.t.Fatalf("testdb: %v", err)
	}
}

// Start starts a stopped or killed server on the same port and data, and waits until it answers.
// It does nothing to a running one.
func (s *Server) Start() {
	s.t.Helper()
	if err := s.start(); err != nil {
		s.t.Fatalf("testdb: %v", err)
	}
}

// Stop shuts the server down cleanly and keeps its data. It does nothing to a stopped one.
func (s *Server) Stop() { s.stop(s.engine.shutdown) }

// Kill ends all of the server's processes with SIGKILL. It does nothing to a stopped one.
func (s *Server) Kill() { s.stop(syscall.SIGKILL) }

func (s *Server) start() error {
	if s.process != nil && s.process.alive() {
		return nil
	}
	log, err := os.OpenFile(s.logPath(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }() // only the server writes to it
	cmd := s.Command(s.engine.binary, s.engine.args(s)...)
	cmd.Stdout, cmd.Stderr = log, log
	if s.process, err = spawn(cmd, s.engine.abort); err != nil {
		return err
	}
	if err := s.engine.await(s.DSN(), s.process.alive); err != nil {
		return fmt.Errorf("%s did not start: %w\n%s", s.engine.binary, err, s.Log())
	}
	return nil
}

func (s *Server) stop(sig syscall.Signal) {
	if s.process != nil {
		s.process.stop(sig)
		s.process = nil
	}
}

func (s *Server) close() error {
	s.stop(s.engine.abort)
	return errors.Join(s.dir.remove(), s.claim.Close())
}

func (s *Server) logPath() string { return filepath.Join(s.Dir(), "server.log") }

func (s *Server) writeFile(name, content string) error {
	path := filepath.Join(s.Dir(), name)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		return err
	}
	return s.dir.give(path)
}
