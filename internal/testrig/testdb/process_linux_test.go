package testdb

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"testing"
	"time"
)

func TestServersDieWithAKilledTestProcess(t *testing.T) {
	const victim = "ONCEWARD_TEST_VICTIM"
	if os.Getenv(victim) != "" {
		for _, e := range engines {
			s := e.private(t, Options{})
			fmt.Println(s.Addr(), s.Dir())
		}
		_, _ = io.Copy(io.Discard, os.Stdin) // until killed
		return
	}
	t.Parallel()
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), victim+"=1")
	_, err := cmd.StdinPipe()
	check(t, err)
	out := bufio.NewReader(must(cmd.StdoutPipe()))
	check(t, cmd.Start())
	dirs := map[string]string{}
	for range engines {
		var addr, dir string
		_, err := fmt.Fscanln(out, &addr, &dir)
		check(t, err)
		dirs[addr] = dir
	}
	check(t, cmd.Process.Kill())
	_ = cmd.Wait() // reports the kill

	deadline := time.Now().Add(30 * time.Second)
	for addr, dir := range dirs {
		for _, err := os.Stat(dir); err == nil; _, err = os.Stat(dir) {
			if time.Now().After(deadline) {
				t.Fatalf("%s is left", dir)
			}
			time.Sleep(20 * time.Millisecond)
		}
		if conn, err := net.Dial("tcp", addr); err == nil {
			_ = conn.Close()
			t.Errorf("the server at %s still listens", addr)
		}
	}
}
