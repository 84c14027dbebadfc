//go:build !linux

package testdb

import (
	"os/exec"
	"strconv"
	"strings"
	"syscall"
)

// setDeathSignal has no equivalent here: Ctrl-C stops the servers, but a kill of the tests alone does not.
func setDeathSignal(*syscall.SysProcAttr, syscall.Signal) {}

func memoryDir() string { return "" }

// liveChildren returns the children of parent that are not yet zombies.
func liveChildren(parent int) []int {
	var pids []int
	out, _ := exec.Command("ps", "-A", "-o", "pid=", "-o", "ppid=", "-o", "state=").Output()
	for line := range strings.Lines(string(out)) {
		if f := strings.Fields(line); len(f) == 3 && f[1] == strconv.Itoa(parent) && f[2][0] != 'Z' {
			pids = append(pids, must(strconv.Atoi(f[0])))
		}
	}
	return pids
}
