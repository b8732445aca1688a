package netmon

import (
	"encoding/binary"
	"net/netip"
)

const cacheBits = 9

// Cache remembers what one goroutine has worked out for pairs of addresses,
// such as a header template. It has a fixed size: a new pair may evict an old.
type Cache[T any] struct {
	epoch   uint64
	last    *cached[T]
	entries [1 << cacheBits]cached[T]
}

type cached[T any] struct {
	local, remote netip.Addr
	epoch         uint64 // one more than the cache's, so that zero is never valid
	value         T
}

// Get returns the pair's slot. Unless hit is set, the caller must fill it.
func (c *Cache[T]) Get(local, remote netip.Addr) (value *T, hit bool) {
	if e := c.last; e != nil && e.remote == remote && e.local == local {
		return &e.value, true
	}
	l, r := local.As16(), remote.As16()
	key := binary.BigEndian.Uint64(r[8:]) ^ binary.BigEndian.Uint64(r[:]) ^ binary.BigEndian.Uint64(l[8:])<<20
	e := &c.entries[key*0x9e3779b97f4a7c15>>(64-cacheBits)]
	c.last = e
	if e.epoch == c.epoch+1 && e.remote == remote && e.local == local {
		return &e.value, true
	}
	e.local, e.remote, e.epoch = local, remote, c.epoch+1
	return &e.value, false
}

// Clear forgets every pair.
func (c *Cache[T]) Clear() {
	c.epoch++
	c.last = nil
}
