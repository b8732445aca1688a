package afxdp

import (
	"fmt"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ring is a queue with one producer and one consumer, one of them the kernel. The
// indices run freely. Each ring is large enough for every frame that may enter
// it, so we never check for room.
type ring[T uint64 | unix.XDPDesc] struct {
	producer, consumer, flags *atomic.Uint32
	entries                   []T
	mapping                   []byte
}

func (r *ring[T]) at(index uint32) *T { return &r.entries[int(index)&(len(r.entries)-1)] }

func (r *ring[T]) waiting() int {
	if r.entries == nil {
		return 0
	}
	consumer := r.consumer.Load()
	return int(r.producer.Load() - consumer)
}

func (r *ring[T]) needsWakeup() bool { return r.flags.Load()&unix.XDP_RING_NEED_WAKEUP != 0 }

func (r *ring[T]) mmap(fd int, page int64, at unix.XDPRingOffset, size int) error {
	m, err := unix.Mmap(fd, page, int(at.Desc)+size*int(unsafe.Sizeof(*new(T))), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE)
	if err != nil {
		return fmt.Errorf("map a ring: %w", err)
	}
	word := func(offset uint64) *atomic.Uint32 { return (*atomic.Uint32)(unsafe.Pointer(&m[offset])) }
	*r = ring[T]{word(at.Producer), word(at.Consumer), word(at.Flags), unsafe.Slice((*T)(unsafe.Pointer(&m[at.Desc])), size), m}
	return nil
}

func unmap(mapping []byte) {
	if mapping != nil {
		_ = unix.Munmap(mapping) // fails only for what was never mapped
	}
}
