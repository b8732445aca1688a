package shard

import (
	"os"
	"runtime"
	"slices"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// allowedCores is the process's affinity, read before any thread is pinned. The
// highest comes first, since interrupts and daemons gather on the lowest.
var allowedCores = func() (cores []int) {
	var set unix.CPUSet
	if unix.SchedGetaffinity(0, &set) == nil {
		for i := 0; len(cores) < set.Count(); i++ {
			if set.IsSet(i) {
				cores = append(cores, i)
			}
		}
	}
	slices.Reverse(cores)
	return cores
}()

// coreLocks is where in /dev/null the advisory lock for core 0 lies. Every
// gateway on a host can open that file, whatever its user or network namespace,
// so the locks keep two of them from choosing the same core. They end with the
// process.
const coreLocks = 0x5c7f0000

// shared counts the shards that found no core free.
var shared atomic.Uint32

type core struct {
	number int
	lock   *os.File
	// thread is the one that is bound to the core, or zero.
	thread int
}

// claimCore prefers a core that no other shard on this host has.
func claimCore() core {
	if len(allowedCores) == 0 {
		return core{number: -1}
	}
	if f, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0); err == nil {
		for _, n := range allowedCores {
			if c := (core{number: n, lock: f}); c.mark(unix.F_WRLCK) {
				return c
			}
		}
		f.Close()
	}
	return core{number: allowedCores[int(shared.Add(1)-1)%len(allowedCores)]}
}

// mark takes the core's lock, or with F_UNLCK offers the core to a successor.
func (c *core) mark(how int16) bool {
	lock := unix.Flock_t{Type: how, Start: coreLocks + int64(c.number), Len: 1}
	return c.lock != nil && unix.FcntlFlock(c.lock.Fd(), unix.F_OFD_SETLK, &lock) == nil
}

// pin binds the calling goroutine to the core for good: its thread ends with it.
func (c *core) pin() error {
	runtime.LockOSThread()
	return c.bind()
}

func (c *core) bind() error {
	c.thread = 0
	err := unix.SchedSetaffinity(0, setOf(c.number))
	if err == nil {
		c.thread = unix.Gettid()
	}
	return err
}

func setOf(cores ...int) *unix.CPUSet {
	var set unix.CPUSet
	for _, n := range cores {
		if n >= 0 {
			set.Set(n)
		}
	}
	return &set
}

func (c *core) release() {
	if c.lock != nil {
		c.lock.Close()
	}
}
