// Package quick chooses what runs under go test -short, which is make test and must stay within three minutes.
// Without that flag, as in make test-all, everything runs.
package quick

import "testing"

// LeaveOut ends a test that is too slow for -short.
func LeaveOut(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("it is too slow for -short; make test-all runs it")
	}
}

// Or returns short under -short, and otherwise full.
func Or[T any](short, full T) T {
	if testing.Short() {
		return short
	}
	return full
}

// Topics returns the conformance suite's topics for a setting that runs only the given ones under -short.
// If there are none, it leaves the test out there.
func Topics(t testing.TB, short []string) []string {
	t.Helper()
	if len(short) == 0 {
		LeaveOut(t)
	}
	return Or(short, nil)
}
