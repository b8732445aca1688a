package assoc

import (
	"cmp"
	"errors"
	"maps"
	"slices"

	"github.com/linkset-gw/linkset/core/codec"
	"github.com/linkset-gw/linkset/internal/record"
)

// buffers codes every chunk. What they cost is reckoned anew, because another
// release may size its buffers differently.
func (s *saver) buffers(a *Association) {
	t, r := &a.tx, &a.rx
	s.queue(&t.unsent, func(c *chunk) *chunk { return s.charge(t, s.chunk(c)) })
	var whole *chunk
	s.queue(&t.sent, func(c *chunk) *chunk {
		if s.Flag(c != nil && c.whole != nil) {
			return s.charge(t, s.fragment(t, c, &whole))
		}
		return s.charge(t, s.chunk(c))
	})

	s.queue(&r.ready, func(c *chunk) *chunk { return s.hold(r, s.chunk(c)) })
	if s.Flag(r.partial != nil) {
		if c := s.chunk(r.partial); s.Reading() {
			r.partial, r.memory = c, r.memory+c.cost()
		}
	}
	savedMap(s, r, &r.fragments, func(c *chunk) codec.TSN { return c.tsn })
	savedMap(s, r, &r.waiting, func(c *chunk) streamSeq { return streamSeq{c.stream, c.ssn} })
}

// queue calls each with nil when it reads.
func (s *saver) queue(q *queue, each func(*chunk) *chunk) {
	n := s.Count(q.len)
	for c := q.head; c != nil; c = c.next {
		each(c)
	}
	for ; s.Reading() && n > 0 && s.Err() == nil; n-- {
		q.push(each(nil))
	}
}

func savedMap[K comparable](s *saver, r *receiver, m *map[K]*chunk, key func(*chunk) K) {
	n := s.Count(len(*m))
	if n == 0 {
		return
	}
	if !s.Reading() {
		for _, c := range slices.SortedFunc(maps.Values(*m), compareHeld) {
			s.chunk(c)
		}
		return
	}
	*m = map[K]*chunk{}
	for ; n > 0 && s.Err() == nil; n-- {
		c := s.hold(r, s.chunk(nil))
		(*m)[key(c)] = c
	}
}

// compareHeld makes the same state give the same bytes.
func compareHeld(a, b *chunk) int {
	return cmp.Or(cmp.Compare(a.stream, b.stream), cmp.Compare(a.ssn, b.ssn), cmp.Compare(a.tsn, b.tsn))
}

func (s *saver) charge(t *sender, c *chunk) *chunk {
	if s.Reading() {
		t.memory += c.cost()
	}
	return c
}

func (s *saver) hold(r *receiver, c *chunk) *chunk {
	if s.Reading() {
		r.held += c.windowCost()
		r.memory += c.cost()
	}
	return c
}

// chunk codes one that owns its data, and returns it.
func (s *saver) chunk(c *chunk) *chunk {
	if !s.Reading() {
		s.Bytes(c.data)
	} else if data := s.Bytes(nil); s.Require(len(data) > 0 && len(data) <= maxMessage, "a message has a wrong length") {
		c = s.e.pool.get(len(data))
		copy(c.data, data)
	} else {
		c = s.e.pool.get(0)
	}
	s.header(c)
	return c
}

// fragment codes an outbound slice of a message. The message is that of the
// fragment before, or the first unsent one, or else follows here.
func (s *saver) fragment(t *sender, c *chunk, whole **chunk) *chunk {
	var offset, size int
	if s.Reading() {
		c = s.e.pool.get(0)
	} else {
		offset, size = cap(c.whole.data)-cap(c.data), len(c.data)
	}
	switch {
	case s.Flag(c.whole == *whole):
	case s.Flag(c.whole == t.unsent.head):
		*whole = t.unsent.head
	default:
		*whole = s.charge(t, s.chunk(c.whole))
	}
	s.sizes(&offset, &size)
	s.header(c)
	if m := *whole; s.Reading() && s.Require(m != nil && size > 0 && offset+size <= len(m.data), "a fragment lies outside its message") {
		c.whole, c.data = m, m.data[offset:offset+size]
	}
	return c
}

func (s *saver) header(c *chunk) {
	r := s.Coder
	record.Int(r, &c.tsn, &c.edge)
	record.Int(r, &c.ppid)
	record.Int(r, &c.stream, &c.reach)
	record.Int(r, &c.ssn)
	record.Int(r, &c.flags)
	record.Int(r, &c.state)
	record.Int(r, &c.marks)
	record.Int(r, &c.misses, &c.path)
	record.Int(r, &c.context)
	s.times(&c.expires)
}

func (a *Association) checkRestoredChunks() error {
	t, bad := &a.tx, errors.New("its buffers do not fit together")
	for i := range a.paths {
		if int(a.paths[i].index) != i {
			return bad
		}
	}
	for c := t.unsent.head; c != nil; c = c.next {
		if c.state != chunkQueued || int(c.path) > len(a.paths) || c.flags&wholeMessage != wholeMessage {
			return bad
		}
	}
	if t.cut > 0 && (t.unsent.len == 0 || t.cut >= len(t.unsent.head.data) || t.unsent.head.expires != 0) {
		return bad
	}
	for c := t.sent.head; c != nil; c = c.next {
		if c.state <= chunkQueued || c.state > chunkGapAcked || int(c.path) >= len(a.paths) ||
			codec.HeaderLen+c.wireLen() > maxMTU || c.whole != nil && !t.ownedOnce(c) {
			return bad
		}
	}
	for _, c := range a.rx.fragments {
		if a.rx.badRun(c) {
			return bad
		}
	}
	return nil
}

// ownedOnce reports whether a fragment's message will be freed exactly once: by
// its last fragment, or as the first unsent one.
func (t *sender) ownedOnce(c *chunk) bool {
	followed, last := c.next != nil && c.next.whole == c.whole, c.flags&codec.FlagEnd != 0
	if c.whole == t.unsent.head {
		return !last && t.cut > 0 && (followed || c.next == nil)
	}
	return followed != last && c.whole.state == chunkQueued
}

// badRun reports whether c begins a run of fragments whose ends do not name each
// other.
func (r *receiver) badRun(c *chunk) bool {
	joined := func(left, right *chunk) bool {
		return left != nil && right != nil && left.flags&codec.FlagEnd == 0 && right.header().continues(left.header())
	}
	if joined(r.fragments[c.tsn-1], c) {
		return false
	}
	last := c
	for joined(last, r.fragments[last.tsn+1]) {
		last = r.fragments[last.tsn+1]
	}
	return c.edge != last.tsn || last.edge != c.tsn
}
