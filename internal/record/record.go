// Package record reads and writes the compact binary form of take-over state.
// One function lists a type's fields for both directions, so the two cannot
// drift apart.
//
// An integer is a zigzag varint, a bool is the integer 0 or 1, and bytes, strings
// and addresses are a length and then their content. A list is a count and then
// its elements.
package record

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
)

// Coder writes fields or reads them. After the first fault it reads only zeros.
type Coder struct {
	buf     []byte
	reading bool
	err     error
}

// Writer returns a coder that appends to b.
func Writer(b []byte) *Coder { return &Coder{buf: b} }

// Reader returns a coder that reads b.
func Reader(b []byte) *Coder { return &Coder{buf: b, reading: true} }

// Reading tells the direction.
func (c *Coder) Reading() bool { return c.reading }

// Written returns all that a writer holds.
func (c *Coder) Written() []byte { return c.buf }

// Err returns the first fault.
func (c *Coder) Err() error { return c.err }

// End is Err for a reader that should have nothing left.
func (c *Coder) End() error {
	c.Require(len(c.buf) == 0, "bytes follow the end")
	return c.err
}

// Fail records a fault, unless err is nil or there is one already.
func (c *Coder) Fail(err error) {
	if c.err == nil && err != nil {
		if c.err = err; c.reading {
			c.buf = nil
		}
	}
}

// Require records a fault unless ok, and reports whether all is still well.
func (c *Coder) Require(ok bool, fault string) bool {
	if !ok {
		c.Fail(errors.New(fault))
	}
	return c.err == nil
}

// Version codes a format's version and returns it. A reader refuses any but 1 to
// newest.
func (c *Coder) Version(newest int) int {
	v := newest
	if Int(c, &v); v < 1 || v > newest {
		c.Fail(fmt.Errorf("it has version %d, and this release reads up to %d", v, newest))
	}
	return v
}

type integer interface {
	~int | ~int32 | ~int64 | ~uint8 | ~uint16 | ~uint32 | ~uint64
}

// Int codes integers of one type.
func Int[T integer](c *Coder, fields ...*T) {
	for _, v := range fields {
		if !c.reading {
			c.buf = binary.AppendVarint(c.buf, int64(*v))
			continue
		}
		n, size := binary.Varint(c.buf)
		if *v = T(n); c.Require(size > 0 && int64(*v) == n, "a number is cut short or out of range") {
			c.buf = c.buf[size:]
		} else {
			*v = 0
		}
	}
}

// Bool codes flags.
func (c *Coder) Bool(fields ...*bool) {
	for _, v := range fields {
		var n uint8
		if *v {
			n = 1
		}
		if Int(c, &n); c.reading {
			*v = c.Require(n <= 1, "a flag is neither 0 nor 1") && n == 1
		}
	}
}

// Flag writes v, or reads a flag, and returns it.
func (c *Coder) Flag(v bool) bool {
	c.Bool(&v)
	return v
}

// Count writes n, or reads a count of things that take a byte or more each, and
// returns it.
func (c *Coder) Count(n int) int {
	if Int(c, &n); c.reading && !c.Require(n >= 0 && n <= len(c.buf), "a length runs past the end") {
		return 0
	}
	return n
}

// Bytes writes b and returns it, or returns a slice of the reader's input.
func (c *Coder) Bytes(b []byte) []byte {
	n := c.Count(len(b))
	if c.reading {
		b, c.buf = c.buf[:n:n], c.buf[n:]
	} else {
		c.buf = append(c.buf, b...)
	}
	return b
}

// String codes text.
func (c *Coder) String(s *string) {
	if b := c.Bytes([]byte(*s)); c.reading {
		*s = string(b)
	}
}

// Addr codes an address as 0, 4 or 16 bytes.
func (c *Coder) Addr(a *netip.Addr) {
	if !c.reading {
		whole, n := a.As16(), c.Count(a.BitLen()/8)
		c.buf = append(c.buf, whole[16-n:]...)
		return
	}
	b := c.Bytes(nil)
	*a, _ = netip.AddrFromSlice(b)
	c.Require(a.IsValid() || len(b) == 0, "an address has a wrong length")
}

// List codes a slice. A reader appends to it.
func List[T any](c *Coder, list *[]T, each func(*T)) {
	for i, n := 0, c.Count(len(*list)); i < n && c.err == nil; i++ {
		if c.reading {
			var blank T
			*list = append(*list, blank)
		}
		each(&(*list)[i])
	}
}

// Shared codes values to which many records refer, each only once: an index, and
// after an index that is new, the value.
type Shared[K comparable, V any] struct {
	index  map[K]int
	values []V
}

// Code codes one reference. Only a writer uses the key.
func (s *Shared[K, V]) Code(c *Coder, key K, v *V, define func(*V)) {
	i, known := s.index[key]
	if !known {
		i = len(s.values)
	}
	if Int(c, &i); !c.Require(i >= 0 && i <= len(s.values), "a reference is out of range") {
		return
	}
	if i < len(s.values) {
		if c.reading {
			*v = s.values[i]
		}
		return
	}
	define(v)
	if s.values = append(s.values, *v); !c.reading {
		if s.index == nil {
			s.index = map[K]int{}
		}
		s.index[key] = i
	}
}
