// Package prefetch starts to bring memory into the cache, so that the wait for it
// overlaps with other work.
package prefetch

import "unsafe"

// lineSize is that of a cache line. Where lines are longer, some are asked for twice.
const lineSize = 64

// Bytes asks for all of b. It neither waits nor faults.
func Bytes(b []byte) { lines(unsafe.Pointer(unsafe.SliceData(b)), uintptr(len(b))) }

// Value asks for all of *p, unless p is nil.
func Value[T any](p *T) {
	if p != nil {
		lines(unsafe.Pointer(p), unsafe.Sizeof(*p))
	}
}
