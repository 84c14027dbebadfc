package testdb

import (
	"fmt"
	"os/exec"
	"runtime"
	"syscall"
	"time"
)

// process is a running server.
type process struct {
	cmd    *exec.Cmd
	exited chan struct{}
}

// spawn starts cmd. On Linux it gets the signal orphaned if this process dies first.
func spawn(cmd *exec.Cmd, orphaned syscall.Signal) (*process, error) {
	setDeathSignal(cmd.SysProcAttr, orphaned)
	p := &process{cmd: cmd, exited: make(chan struct{})}
	started := make(chan error)
	go func() {
		defer close(p.exited)
		// The kernel sends the signal when the parent thread ends, so keep it from other goroutines.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := cmd.Start()
		started <- err
		if err == nil {
			_ = cmd.Wait() // its log says more than its status
		}
	}()
	if err := <-started; err != nil {
		return nil, err
	}
	return p, nil
}

func (p *process) alive() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// stop signals the server and waits for its end, killing it if that takes too long.
func (p *process) stop(sig syscall.Signal) {
	if sig != syscall.SIGKILL {
		_ = p.cmd.Process.Signal(sig) // fails only if it has exited
		select {
		case <-p.exited:
		case <-time.After(patience):
		}
	}
	// Postgres's children each lead a process group, so they have to be found. Frozen, the parent
	// can neither start more, nor reap one and free its id, nor react to their deaths.
	if p.cmd.Process.Signal(syscall.SIGSTOP) != nil {
		<-p.exited
		return
	}
	pid := p.cmd.Process.Pid
	deadline := time.Now().Add(patience)
	for pids := liveChildren(pid); len(pids) > 0 && time.Now().Before(deadline); pids = liveChildren(pid) {
		for _, child := range pids {
			_ = syscall.Kill(child, syscall.SIGKILL)
		}
		time.Sleep(time.Millisecond)
	}
	_ = p.cmd.Process.Kill()
	<-p.exited
}

func run(cmd *exec.Cmd) error {
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", cmd.Path, err, out)
	}
	return nil
}
