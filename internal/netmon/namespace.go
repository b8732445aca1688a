package netmon

import (
	"fmt"
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

// NamespacePath names the network namespace of the calling thread.
const NamespacePath = "/proc/thread-self/ns/net"

// within runs f in a network namespace. A program that uses only one never
// switches, and so needs no privilege for this.
func within(ns *os.File, f func()) error {
	if ns == nil { // no /proc, and thus no way to have entered another
		f()
		return nil
	}
	runtime.LockOSThread()
	leave, err := enter(ns)
	if err == nil {
		f()
		if leave() != nil {
			return nil // the thread stays locked and ends with its goroutine
		}
	}
	runtime.UnlockOSThread()
	return err
}

func enter(ns *os.File) (leave func() error, err error) {
	var want, have unix.Stat_t
	if unix.Fstat(int(ns.Fd()), &want) == nil && unix.Stat(NamespacePath, &have) == nil && want.Ino == have.Ino {
		return func() error { return nil }, nil
	}
	home, err := os.Open(NamespacePath)
	if err != nil {
		return nil, err
	}
	if err := unix.Setns(int(ns.Fd()), unix.CLONE_NEWNET); err != nil {
		home.Close()
		return nil, fmt.Errorf("enter the link's network namespace: %w", err)
	}
	return func() error {
		defer home.Close()
		return unix.Setns(int(home.Fd()), unix.CLONE_NEWNET)
	}, nil
}
