package wire

import (
	"os"
	"syscall"
	"time"
	"unsafe"
)

// alarm sleeps on a timerfd, which wakes Go's poller on time; the poller's own timeout is in whole
// milliseconds. Unlike spinning or nanosleep, it takes no processor from the code being measured.
type alarm struct {
	fd   uintptr
	file *os.File
}

func (a *alarm) sleep(d time.Duration) {
	if !a.set(d) {
		time.Sleep(d)
		return
	}
	var expirations [8]byte
	_, _ = a.file.Read(expirations[:])
}

func (a *alarm) set(d time.Duration) bool {
	if a.file == nil {
		const clockMonotonic = 1
		fd, _, errno := syscall.RawSyscall(syscall.SYS_TIMERFD_CREATE, clockMonotonic, syscall.O_NONBLOCK|syscall.O_CLOEXEC, 0)
		if errno != 0 {
			return false
		}
		a.fd, a.file = fd, os.NewFile(fd, "timerfd")
	}
	spec := struct{ interval, value syscall.Timespec }{value: syscall.NsecToTimespec(d.Nanoseconds())}
	_, _, errno := syscall.RawSyscall6(syscall.SYS_TIMERFD_SETTIME, a.fd, 0, uintptr(unsafe.Pointer(&spec)), 0, 0, 0)
	return errno == 0
}

func (a *alarm) close() {
	if a.file != nil {
		_ = a.file.Close()
	}
}
