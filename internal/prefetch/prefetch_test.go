package prefetch

import (
	"os"
	"runtime/debug"
	"testing"

	"golang.org/x/sys/unix"
)

func TestNothingFaults(t *testing.T) {
	forbidden, err := unix.Mmap(-1, 0, os.Getpagesize(), unix.PROT_NONE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		t.Fatal(err)
	}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if fault, err := recover(), unix.Munmap(forbidden); fault != nil || err != nil {
			t.Error(fault, err)
		}
	}()
	for _, b := range [][]byte{nil, forbidden[:0], forbidden[1:2], forbidden[lineSize-1:], forbidden} {
		Bytes(b)
	}
	Value((*[3 * lineSize]byte)(forbidden))
	Value((*int)(nil))
}
