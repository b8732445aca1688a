// Package route holds the immutable maps from point codes to values that shards
// read without a lock.
package route

import (
	"iter"
	"math/bits"
)

// Bits is the width of the widest point code.
const Bits = 24

// Range is the point codes that differ from First in the low Mask bits only, as
// in RFC 4666 §3.4.1. Those bits of First are zero.
type Range struct {
	First uint32
	Mask  uint8
}

// All is every point code.
var All = Range{Mask: Bits}

// Around returns the range of the given mask that holds pc.
func Around(pc uint32, mask uint8) Range {
	mask = min(mask, Bits)
	return Range{pc & (1<<Bits - 1) >> mask << mask, mask}
}

// End is the first point code after r.
func (r Range) End() uint32 { return r.First + 1<<r.Mask }

// Contains reports whether pc is in r.
func (r Range) Contains(pc uint32) bool { return (pc^r.First)>>r.Mask == 0 }

// Overlaps reports whether r and o share a point code.
func (r Range) Overlaps(o Range) bool { return r.Contains(o.First) || o.Contains(r.First) }

// Cover yields the fewest ranges that make up the point codes from first up to,
// but not including, end.
func Cover(first, end uint32) iter.Seq[Range] {
	return func(yield func(Range) bool) {
		for pc := first; pc < end; {
			r := Range{pc, uint8(min(bits.TrailingZeros32(pc), bits.Len32(end-pc)-1))}
			if !yield(r) {
				return
			}
			pc = r.End()
		}
	}
}
