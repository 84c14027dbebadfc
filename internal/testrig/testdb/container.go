package testdb

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
)

// startContainer has the command in ../container run the server. That command removes the
// container when its input ends, which it also does if this process is killed.
func (e *engine) startContainer() (dsn string, stop func() error, err error) {
	// The tests of other modules in the checkout come here too.
	root, err := exec.Command("go", "list", "-m", "-f", "{{.Dir}}", "github.com/onceward/onceward").Output()
	if err != nil {
		return "", nil, fmt.Errorf("find the checkout: %w", err)
	}
	image := cmp.Or(os.Getenv(e.env+"_IMAGE"), e.image)
	cmd := exec.Command("go", "run", ".", "-port", e.imagePort)
	for name, value := range e.imageEnv {
		cmd.Args = append(cmd.Args, "-env", name+"="+value)
	}
	cmd.Args = append(append(cmd.Args, "--", image), e.imageArgs...)
	cmd.Dir = filepath.Join(strings.TrimSpace(string(root)), "internal", "testrig", "container")
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // out of reach of Ctrl-C
	var log bytes.Buffer
	cmd.Stderr = &log
	input, inputErr := cmd.StdinPipe()
	output, outputErr := cmd.StdoutPipe()
	if err := errors.Join(inputErr, outputErr); err != nil {
		return "", nil, err
	}
	if err := cmd.Start(); err != nil {
		return "", nil, err
	}
	stop = func() error {
		if err := errors.Join(input.Close(), cmd.Wait()); err != nil {
			return fmt.Errorf("%w\n%s", err, &log)
		}
		return nil
	}

	addr, err := bufio.NewReader(output).ReadString('\n')
	if err != nil { // The command has ended, and its log says why.
		return "", nil, fmt.Errorf("start %s: %w", image, cmp.Or(stop(), err))
	}
	dsn = e.adminDSN(strings.TrimSpace(addr))
	if err := e.await(dsn, func() bool { return true }); err != nil {
		return "", nil, errors.Join(fmt.Errorf("start %s: %w", image, err), stop())
	}
	return dsn, stop, nil
}
