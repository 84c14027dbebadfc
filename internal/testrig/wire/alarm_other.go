//go:build !linux

package wire

import "time"

// alarm uses Go's timers, which kqueue keeps to well within a millisecond.
type alarm struct{}

func (*alarm) sleep(d time.Duration) { time.Sleep(d) }

func (*alarm) close() {}
