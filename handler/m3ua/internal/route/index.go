package route

import (
	"math/bits"
	"slices"
)

// Index finds the narrowest range that holds a point code. It is a cuckoo hash
// table: for each mask in use, a look-up reads two slots and takes no branch on
// what they hold, however many ranges there are. The zero value is empty.
type Index struct {
	masks []uint8 // ascending
	// slots have a key in the high half and its value in the low.
	slots []uint64
	seed  uint64
	shift uint8
	// dense spares the hash, and most of its cache misses, where single point codes
	// lie close together. It has one more than the value of each from first on, or 0.
	first uint32
	dense []uint32
}

// Entry gives a range its value.
type Entry struct {
	Range
	Value uint32
}

// keyOf is never 0, which marks a free slot.
func keyOf(pc uint32, mask uint8) uint32 { return pc>>(mask&31) | uint32(mask+1)<<Bits }

// homes returns the two slots where a key may be.
func (x *Index) homes(key uint32) (a, b uint32) {
	h := (uint64(key) + x.seed) * 0x9e3779b97f4a7c15
	h = (h ^ h>>32) * 0xd6e8feb86659fd93
	return uint32(h>>32) >> (x.shift & 31), uint32(h) >> (x.shift & 31)
}

// NewIndex returns an index of entries, whose ranges all differ.
func NewIndex(entries []Entry) Index {
	var x Index
	for _, e := range entries {
		if !slices.Contains(x.masks, e.Mask) {
			x.masks = append(x.masks, e.Mask)
		}
	}
	slices.Sort(x.masks)
	x.fillDense(entries)
	// Below half full, nearly every seed will do. Each fourth failure doubles the room.
	for ; ; x.seed += 1 << 32 {
		size := bits.Len(uint(len(entries))*9/4|1) + int(x.seed>>34)
		x.slots, x.shift = make([]uint64, 1<<size), uint8(32-size)
		if !slices.ContainsFunc(entries, func(e Entry) bool { return !x.insert(e) }) {
			return x
		}
	}
}

func (x *Index) fillDense(entries []Entry) {
	const sparsest = 4 // at which it is about as large as slots
	first, last, n := All.End(), uint32(0), uint32(0)
	for _, e := range entries {
		if e.Mask == 0 {
			first, last, n = min(first, e.First), max(last, e.First), n+1
		}
	}
	if n == 0 || last-first >= sparsest*n {
		return
	}
	x.first, x.dense = first, make([]uint32, last-first+1)
	for _, e := range entries {
		if e.Mask == 0 {
			x.dense[e.First-first] = e.Value + 1
		}
	}
}

// insert pushes each entry in its way to that entry's other home.
func (x *Index) insert(e Entry) bool {
	const maxMoves = 200
	slot := uint64(keyOf(e.First, e.Mask))<<32 | uint64(e.Value)
	at, _ := x.homes(uint32(slot >> 32))
	for range maxMoves {
		if slot, x.slots[at] = x.slots[at], slot; slot == 0 {
			return true
		}
		a, b := x.homes(uint32(slot >> 32))
		at ^= a ^ b
	}
	return false
}

// Empty reports whether x has no entry.
func (x *Index) Empty() bool { return len(x.masks) == 0 }

// Find returns the value and the mask of the narrowest range that holds pc,
// which has at most Bits bits.
func (x *Index) Find(pc uint32) (value uint32, mask uint8, ok bool) {
	if i := uint(pc - x.first); i < uint(len(x.dense)) && x.dense[i] != 0 {
		return x.dense[i] - 1, 0, true
	}
	for _, mask := range x.masks {
		key := keyOf(pc, mask)
		a, b := x.homes(key)
		if rest := min(x.slots[a]^uint64(key)<<32, x.slots[b]^uint64(key)<<32); rest>>32 == 0 {
			return uint32(rest), mask, true
		}
	}
	return 0, 0, false
}
