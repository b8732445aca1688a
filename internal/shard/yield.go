package shard

import (
	"runtime"
	"time"
	_ "unsafe" // for go:linkname

	"golang.org/x/sys/unix"
)

// yieldEvery is well under the 10 ms after which the runtime preempts a goroutine.
const yieldEvery = 4 * time.Millisecond

// goyield is runtime.Gosched without waking another thread. The runtime keeps its
// name and type for the packages that link to it (go.dev/issue/67401).
//
//go:linkname goyield runtime.goyield
func goyield()

// yield starts a new time slice, so that the runtime never preempts the shard.
// Preempting a locked goroutine puts its thread to sleep until another thread has
// been woken and has handed the goroutine back. That takes tens of microseconds
// where a core is free, and milliseconds where none is.
func (c *core) yield() {
	runtime.UnlockOSThread()
	goyield()
	runtime.LockOSThread()
	if c.thread == 0 || c.thread == unix.Gettid() {
		return
	}
	// A thread that was looking for work took the goroutine, so the two swap roles.
	// Either call fails only if the core was taken from the process.
	_ = unix.SchedSetaffinity(c.thread, setOf(allowedCores...))
	_ = c.bind()
}
