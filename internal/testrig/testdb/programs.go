package testdb

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

// programs is where a server and its tools are installed.
type programs struct {
	// root is the directory that they must have as their "/", or empty for the machine's own.
	root string
	// dir holds the server's binary, as seen from root.
	dir string
}

// locate finds the engine's programs, in the root directory that its variable names or else on the machine.
func (e *engine) locate() (programs, error) {
	root := os.Getenv(e.rootEnv)
	if root == "" {
		dir, found := findProgram(e.binary, append([]string{""}, matches("", e.dirs)...))
		if !found {
			return programs{}, fmt.Errorf("%s not found: install %s, or set %s", e.binary, e.pkg, e.rootEnv)
		}
		return programs{dir: dir}, nil
	}

	if os.Geteuid() != 0 {
		return programs{}, errors.New(e.rootEnv + " is set, but only root can run a server in another root directory")
	}
	resolved, err := filepath.EvalSymlinks(root)
	if err != nil || !filepath.IsAbs(root) {
		return programs{}, fmt.Errorf("%s must be the absolute path of a directory that .ci/unstable has made, and is %q", e.rootEnv, root)
	}
	dir, found := findProgram(e.binary, matches(resolved, e.dirs))
	if !found {
		return programs{}, fmt.Errorf("%s not found in %s, which %s names", e.binary, root, e.rootEnv)
	}
	return programs{root: resolved, dir: strings.TrimPrefix(dir, resolved)}, nil
}

// matches returns the directories under root that match the patterns, those of newer versions first.
func matches(root string, patterns []string) []string {
	var dirs []string
	for _, pattern := range patterns {
		found, _ := filepath.Glob(root + pattern) // It fails only on a malformed pattern.
		slices.Reverse(found)
		dirs = append(dirs, found...)
	}
	return dirs
}

// findProgram returns the directory of the first program of that name. An empty directory stands for PATH.
func findProgram(name string, dirs []string) (dir string, found bool) {
	for _, dir := range dirs {
		path, err := exec.LookPath(filepath.Join(dir, name))
		if err != nil {
			continue
		}
		// The server's tools are beside the real file, not beside a link to it.
		if path, err = filepath.EvalSymlinks(path); err == nil {
			return filepath.Dir(path), true
		}
	}
	return "", false
}

// enterRoot is a shell script that runs its arguments with $0 as their root directory. The working directory
// keeps its path there, so that a server and its test agree on every file name. The mounts end with the process.
const enterRoot = `
for shared in /dev /proc "${PWD%/*}"; do
	mkdir -p "$0$shared"
	mount --rbind "$shared" "$0$shared"
done
exec unshare --root "$0" --wd "$PWD" "$@"`

// command prepares one of the programs to run as the owner of dir.
func (p programs) command(dir *workDir, name string, args []string) *exec.Cmd {
	if _, err := exec.LookPath(filepath.Join(p.root, p.dir, name)); err == nil {
		name = filepath.Join(p.dir, name)
	}
	if p.root == "" {
		cmd := exec.Command(name, args...)
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: dir.owner}
		return cmd
	}
	// Each of these replaces itself with the next, so the process that starts is the one that becomes the server.
	// A change of user would clear the signal that ends a server with its test, unless setpriv is told to keep it.
	cmd := exec.Command("unshare", slices.Concat(
		[]string{"--mount", "sh", "-ec", enterRoot, p.root},
		[]string{"setpriv", fmt.Sprint("--reuid=", dir.owner.Uid), fmt.Sprint("--regid=", dir.owner.Gid), "--clear-groups", "--pdeathsig=keep"},
		[]string{name}, args)...)
	cmd.SysProcAttr = &syscall.SysProcAttr{}
	return cmd
}
