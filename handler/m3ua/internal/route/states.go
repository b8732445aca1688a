package route

import "iter"

// States gives every point code a byte, 0 at first. It is a trie of at most six
// levels whose versions share what they have in common.
type States struct{ root *node }

const (
	fanBits = 4
	fan     = 1 << fanBits
)

// node has, for each sixteenth of its span, either a child or one value.
type node struct {
	children [fan]*node
	values   [fan]uint8
	size     int
}

// Run is the point codes from First up to, but not including, End, which have
// one value.
type Run struct {
	First, End uint32
	Value      uint8
}

// Empty reports whether all values are 0.
func (s States) Empty() bool { return s.root == nil }

// Size is the number of nodes, of about 160 bytes each.
func (s States) Size() int {
	if s.root == nil {
		return 0
	}
	return s.root.size
}

// Get returns the value of pc.
func (s States) Get(pc uint32) (v uint8) {
	for n, shift := s.root, Bits-fanBits; n != nil; shift -= fanBits {
		i := pc >> (shift & 31) % fan
		n, v = n.children[i], n.values[i]
	}
	return v
}

// With returns s with the given bits of each value in r taken from v. It equals
// s if nothing changes.
func (s States) With(r Range, bits, v uint8) States {
	root, all := update(s.root, 0, All, r, bits, v&bits)
	if root == nil && all != 0 {
		root = uniform(all)
	}
	return States{root}
}

func uniform(v uint8) *node {
	n := &node{size: 1}
	for i := range n.values {
		n.values[i] = v
	}
	return n
}

// update rewrites the span at, which is n or else has the one value old.
func update(n *node, old uint8, at, r Range, bits, v uint8) (*node, uint8) {
	if n == nil {
		if old&bits == v {
			return nil, old
		}
		if r.Mask >= at.Mask {
			return nil, old&^bits | v
		}
		n = uniform(old)
	}
	next, shift := *n, at.Mask-fanBits
	next.size = 1
	same := true
	for i := range uint32(fan) {
		if part := (Range{at.First + i<<shift, shift}); part.Overlaps(r) {
			next.children[i], next.values[i] = update(n.children[i], n.values[i], part, r, bits, v)
		}
		if child := next.children[i]; child != nil {
			next.size += child.size
		}
		same = same && next.children[i] == nil && next.values[i] == next.values[0]
	}
	switch {
	case same && (at != All || next.values[0] == 0):
		return nil, next.values[0]
	case next == *n:
		return n, 0
	}
	changed := next
	return &changed, 0
}

// Runs yields the longest runs that make up r, in order.
func (s States) Runs(r Range) iter.Seq[Run] {
	return func(yield func(Run) bool) {
		run := Run{First: r.First, End: r.First, Value: s.Get(r.First)}
		more := walk(s.root, 0, All, r, func(end uint32, v uint8) bool {
			if v != run.Value {
				if !yield(run) {
					return false
				}
				run.First, run.Value = run.End, v
			}
			run.End = min(end, r.End())
			return true
		})
		if more {
			yield(run)
		}
	}
}

func walk(n *node, v uint8, at, r Range, visit func(end uint32, v uint8) bool) bool {
	if n == nil {
		return visit(at.End(), v)
	}
	shift := at.Mask - fanBits
	for i := range uint32(fan) {
		part := Range{at.First + i<<shift, shift}
		if part.Overlaps(r) && !walk(n.children[i], n.values[i], part, r, visit) {
			return false
		}
	}
	return true
}
