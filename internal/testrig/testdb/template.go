package testdb

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

// setup is how an engine makes a new data directory.
type setup struct {
	program string
	// args returns the program's arguments for a server whose [Server.Dir] is dir.
	args func(dir string) []string
	// sql is put in init.sql in that directory, for the arguments to name.
	sql string
	// identity is the file, if there is one, that no two servers may share. A server that lacks it makes its own.
	identity string
}

// fill gives the server a new data directory. Making one takes seconds and copying
// one does not, so the first that is made is kept in the user's cache as a template.
func (u setup) fill(s *Server) error {
	template, err := u.templateFor(s)
	if err != nil {
		return u.make(s) // There is no cache, which costs only time.
	}
	if _, err := os.Stat(template); err == nil {
		return copyTree(template, s.DataDir())
	}
	if err := u.make(s); err != nil {
		return err
	}
	return keep(s.DataDir(), template)
}

func (u setup) make(s *Server) error {
	if err := s.writeFile("init.sql", u.sql); err != nil {
		return err
	}
	if err := run(s.Command(u.program, u.args(s.Dir())...)); err != nil {
		return err
	}
	if u.identity == "" {
		return nil
	}
	return os.Remove(filepath.Join(s.DataDir(), u.identity))
}

// templateFor returns a path that changes with the server's binary, its user and the setup.
func (u setup) templateFor(s *Server) (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	cache = filepath.Join(cache, "onceward-test")
	if err := os.MkdirAll(cache, 0o700); err != nil {
		return "", err
	}
	binary, err := os.Stat(filepath.Join(s.programs.root, s.programs.dir, s.engine.binary))
	if err != nil {
		return "", err
	}
	sum := sha256.Sum256(fmt.Appendln(nil, s.programs, binary.Size(), binary.ModTime().Unix(), os.Geteuid(), u.args(""), u.sql))
	return filepath.Join(cache, fmt.Sprintf("%s-%x", s.engine.binary, sum[:8])), nil
}

// keep copies a data directory to template, whole or not at all. Another process may be doing the same.
func keep(data, template string) error {
	staging, err := os.MkdirTemp(filepath.Dir(template), "partial-")
	if err != nil {
		return err
	}
	staged := filepath.Join(staging, "data")
	err = copyTree(data, staged)
	if err == nil {
		err = os.Rename(staged, template)
	}
	if errors.Is(err, os.ErrExist) {
		err = nil
	}
	return errors.Join(err, os.RemoveAll(staging))
}

// copyTree keeps the files' owner and modes, which the servers check.
func copyTree(from, to string) error { return run(exec.Command("cp", "-Rp", from, to)) }
