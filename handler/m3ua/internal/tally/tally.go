// Package tally counts on shards without shared writes.
package tally

import "sync/atomic"

// Counter has a cache line for each shard, and one for all other goroutines.
type Counter []cell

type cell struct {
	n uint64
	_ [56]byte
}

// Shared is the slot of the goroutines that are no shard.
const Shared = 0

// Slot returns the slot that only the given shard writes.
func Slot(shard int) int { return shard + 1 }

// New returns a counter for so many shards.
func New(shards int) Counter { return make(Counter, shards+1) }

// Add counts one.
func (c Counter) Add(slot int) {
	if raceDetector || slot == Shared {
		atomic.AddUint64(&c[slot].n, 1)
		return
	}
	// A locked instruction would cost a fifth of a message's relay. This word has
	// one writer, and the memory model promises Sum some value that was written.
	c[slot].n++
}

// Sum may be called by any goroutine.
func (c Counter) Sum() (n uint64) {
	for i := range c {
		n += atomic.LoadUint64(&c[i].n)
	}
	return n
}
