package route

import (
	"math/bits"
	"slices"
)

// Index finds the narrowest range that holds a point code. It is a hash table
// that is probed once for each mask in use, so a look-up does not depend on the
// number of ranges. The zero value is empty.
type Index struct {
	masks []uint8 // ascending
	slots []slot
	shift uint8
}

type slot struct{ key, value uint32 }

// Entry gives a range its value.
type Entry struct {
	Range
	Value uint32
}

// keyOf is never 0, which marks a free slot.
func keyOf(pc uint32, mask uint8) uint32 { return pc>>(mask&31) | uint32(mask+1)<<Bits }

// home spreads keys by Fibonacci hashing, under which runs of point codes do not
// collide.
func (x *Index) home(key uint32) int { return int(key * 0x9e3779b1 >> (x.shift & 31)) }

// NewIndex returns an index of entries, whose ranges all differ.
func NewIndex(entries []Entry) Index {
	size := bits.Len(uint(2*len(entries)) | 1)
	x := Index{slots: make([]slot, 1<<size), shift: uint8(32 - size)}
	for _, e := range entries {
		if !slices.Contains(x.masks, e.Mask) {
			x.masks = append(x.masks, e.Mask)
		}
		key := keyOf(e.First, e.Mask)
		i := x.home(key)
		for x.slots[i].key != 0 {
			i = (i + 1) & (len(x.slots) - 1)
		}
		x.slots[i] = slot{key, e.Value}
	}
	slices.Sort(x.masks)
	return x
}

// Empty reports whether x has no entry.
func (x *Index) Empty() bool { return len(x.masks) == 0 }

// Find returns the value and the mask of the narrowest range that holds pc,
// which has at most Bits bits.
func (x *Index) Find(pc uint32) (value uint32, mask uint8, ok bool) {
	for _, mask := range x.masks {
		key := keyOf(pc, mask)
		for i := x.home(key); x.slots[i].key != 0; i = (i + 1) & (len(x.slots) - 1) {
			if x.slots[i].key == key {
				return x.slots[i].value, mask, true
			}
		}
	}
	return 0, 0, false
}
