package sockio

import (
	"fmt"
	"os"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	awake uint32 = iota
	asleep
	woken
)

// waker lets any goroutine end a port's sleep. Waking a port that is not asleep
// costs no system call.
type waker struct {
	state atomic.Uint32
	// event is a File so that a late wake cannot write to a descriptor that has
	// been closed and reused. It is blocking, to stay out of the Go poller.
	event *os.File
	fd    int32
	count [8]byte
}

var one = []byte{1, 0, 0, 0, 0, 0, 0, 0}

func (w *waker) open() error {
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		return fmt.Errorf("eventfd: %w (raise the limit on open files)", err)
	}
	w.event, w.fd = os.NewFile(uintptr(fd), "eventfd"), int32(fd)
	return nil
}

func (w *waker) wake() {
	if w.state.Load() != woken && w.state.Swap(woken) == asleep {
		_, _ = w.event.Write(one) // fails only after Close
	}
}

// sleep polls fds, whose first is the waker's, and reports whether it did.
func (w *waker) sleep(fds []unix.PollFd, timeout time.Duration) bool {
	if !w.state.CompareAndSwap(awake, asleep) {
		w.state.Store(awake)
		return false
	}
	ts := unix.NsecToTimespec(int64(max(timeout, 0)))
	_, _, errno := unix.Syscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&fds[0])), uintptr(len(fds)), uintptr(unsafe.Pointer(&ts)), 0, 0, 0)
	w.state.Store(awake)
	if errno == 0 && fds[0].Revents != 0 {
		_, _ = w.event.Read(w.count[:])
	}
	return errno == 0
}
