package main

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/onceward/onceward/internal/testrig/testdb"
)

func describeMachine() string {
	model := runtime.GOARCH
	info, _ := os.ReadFile("/proc/cpuinfo") // Only Linux has it.
	if m := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(info); m != nil {
		model = string(m[1])
	}
	return fmt.Sprintf("%d cores (%s), shared by the callers and the server; %s on %s. A write and its fsync take %.1f ms.",
		runtime.NumCPU(), model, runtime.Version(), runtime.GOOS, fsyncTime())
}

// fsyncTime is measured where the servers keep their files.
func fsyncTime() float64 {
	f := must(os.CreateTemp("", "onceward-fsync-"))
	defer func() { _, _ = f.Close(), os.Remove(f.Name()) }()
	times, page := make([]float64, 51), make([]byte, 4096)
	for i := range times {
		began := time.Now()
		must(f.WriteAt(page, 0))
		check(f.Sync())
		times[i] = millis(time.Since(began))
	}
	return median(times)
}

func ownCPU() time.Duration {
	var usage syscall.Rusage
	check(syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// watchServerCPU returns a function that tells the server's CPU time since now. Without /proc that is zero.
func watchServerCPU(server *testdb.Server) func() time.Duration {
	before := threadTimes(server)
	return func() (used time.Duration) {
		for thread, t := range threadTimes(server) {
			used += t - before[thread]
		}
		return used
	}
}

// threadTimes covers the server's process and its children. One that has just ended reads as empty.
func threadTimes(server *testdb.Server) map[string]time.Duration {
	fields := func(name string) []string {
		text, _ := os.ReadFile(filepath.Clean(name))
		return strings.Fields(string(text))
	}
	times := map[string]time.Duration{}
	for _, pidFile := range must(filepath.Glob(filepath.Join(server.DataDir(), "*.pid"))) {
		parent := fields(pidFile)[0]
		for _, pid := range append(fields("/proc/"+parent+"/task/"+parent+"/children"), parent) {
			for _, thread := range must(filepath.Glob("/proc/" + pid + "/task/*/schedstat")) {
				if stat := fields(thread); len(stat) > 0 {
					times[thread] = time.Duration(must(strconv.ParseInt(stat[0], 10, 64)))
				}
			}
		}
	}
	return times
}
