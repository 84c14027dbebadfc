package testdb

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"os/user"
	"strconv"
	"syscall"
)

// FreePort returns a loopback TCP port that is kept from other callers, in any process, until the
// test ends. It is for a server's further listeners, such as Galera's.
func FreePort(t TB) int {
	t.Helper()
	port, claim, err := claimPort()
	if err != nil {
		t.Fatalf("testdb: %v", err)
	}
	t.Cleanup(func() { _ = claim.Close() })
	return port
}

// claimPort picks a port below the ephemeral range, where no outgoing connection can take it while
// its server is down. Holding the UDP port of the same number keeps other test processes off it.
func claimPort() (int, io.Closer, error) {
	var err error
	for range 100 {
		port := 12000 + rand.IntN(20000)
		addr := net.JoinHostPort("127.0.0.1", strconv.Itoa(port))
		var claim, probe io.Closer
		if claim, err = net.ListenPacket("udp", addr); err != nil {
			continue
		}
		if probe, err = net.Listen("tcp", addr); err == nil {
			return port, claim, probe.Close()
		}
		_ = claim.Close()
	}
	return 0, nil, fmt.Errorf("no free port: %w", err)
}

// atDeath runs a shell script, with arg as $0, if this process ends before cancel is called.
func atDeath(script, arg string) (cancel func(), err error) {
	// The shell's input ends when this process does.
	cmd := exec.Command("sh", "-c", "read -r _; "+script, arg)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // out of reach of Ctrl-C
	if _, err := cmd.StdinPipe(); err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	return func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait() // reports the kill
	}, nil
}

// workDir is a server's temporary directory. It is removed even if this process is killed.
type workDir struct {
	path        string
	owner       *syscall.Credential // nil for the current user
	cancelSweep func()
}

func newWorkDir(durable bool) (*workDir, error) {
	owner, err := serverUser()
	if err != nil {
		return nil, err
	}
	parent := ""
	if !durable && os.Getenv("TMPDIR") == "" {
		parent = memoryDir()
	}
	path, err := os.MkdirTemp(parent, "onceward-")
	if err != nil {
		return nil, err
	}
	d := &workDir{path: path, owner: owner}
	if err = d.give(path); err == nil {
		d.cancelSweep, err = atDeath(`sleep 2; rm -rf "$0"`, path) // the pause lets the server die first
	}
	if err != nil {
		return nil, errors.Join(err, os.Remove(path))
	}
	return d, nil
}

// give hands a file to the server's user.
func (d *workDir) give(path string) error {
	if d.owner == nil {
		return nil
	}
	return os.Chown(path, int(d.owner.Uid), int(d.owner.Gid))
}

func (d *workDir) remove() error {
	defer d.cancelSweep()
	return os.RemoveAll(d.path)
}

// serverUser returns nobody for root, as whom the servers refuse to run.
func serverUser() (*syscall.Credential, error) {
	if os.Geteuid() != 0 {
		return nil, nil //nolint:nilnil // No credential means the current user.
	}
	u, err := user.Lookup("nobody")
	if err != nil {
		return nil, err
	}
	uid, uidErr := strconv.ParseUint(u.Uid, 10, 32)
	gid, gidErr := strconv.ParseUint(u.Gid, 10, 32)
	return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}, errors.Join(uidErr, gidErr)
}
