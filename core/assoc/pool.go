package assoc

import (
	"math/bits"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
)

// chunk is a buffered message, or a fragment of one, in either direction.
type chunk struct {
	next *chunk
	data []byte
	// whole is the message that an outbound fragment is a slice of. The last
	// fragment owns it.
	whole   *chunk
	expires time.Duration
	context uint64
	tsn     codec.TSN
	// edge, on each end of a run of inbound fragments, is the TSN of the other.
	edge   codec.TSN
	ppid   uint32
	stream uint16
	ssn    codec.SSN
	// reach is how far into its packet it ended, when last sent.
	reach  uint16
	flags  codec.Flags
	state  chunkState
	marks  chunkMarks
	misses uint8
	// path is where it was last sent. Until then it is one more than the path
	// that the user asked for, or zero.
	path  uint8
	class uint8
}

type chunkState uint8

const (
	chunkFree chunkState = iota
	chunkQueued
	chunkInFlight
	chunkMarked // for retransmission
	chunkGapAcked
)

type chunkMarks uint8

const (
	markRetransmitted chunkMarks = 1 << iota
	markMoved                    // sent on more than one path
	markFastDone                 // RFC 9260 §7.2.4 5
	markTimedOut
)

const (
	wholeMessage = codec.FlagBegin | codec.FlagEnd
	// chunkOverhead is the size of the chunk struct.
	chunkOverhead = 80
	classCount    = 37 // up to maxMessage
)

// wireLen is the size that congestion control counts (RFC 9260 §7.2).
func (c *chunk) wireLen() int { return codec.Pad(codec.DataHeaderLen + len(c.data)) }

// ownsWhole reports whether c is the last fragment of an outbound message.
func (c *chunk) ownsWhole() bool { return c.whole != nil && c.flags&codec.FlagEnd != 0 }

// cost is the memory that the chunk really takes.
func (c *chunk) cost() int { return chunkOverhead + int(classSizes[c.class]) }

// classSizes are 0, 64, 128, 192, 256, 384, 512 and so on.
var classSizes = func() (sizes [256]int32) {
	sizes[1] = 64
	for c := 2; c < classCount; c++ {
		sizes[c] = int32(2+c%2) << (5 + c/2)
	}
	return sizes
}()

func classOf(n int) int {
	if n <= 128 {
		return (n + 63) >> 6
	}
	k := bits.Len(uint(n - 1))
	if n <= 3<<(k-2) {
		return 2*k - 13
	}
	return 2*k - 12
}

// pool recycles one shard's chunks by size class, the most recently used first.
type pool struct {
	used, kept int
	// doubleFrees counts chunks that were put twice; it stays zero.
	doubleFrees int
	free        [classCount]*chunk
}

// get returns a blank chunk with n bytes of data.
func (p *pool) get(n int) *chunk {
	class := classOf(n)
	c, cost := p.free[class], chunkOverhead+int(classSizes[class])
	if p.used += cost; c == nil {
		return &chunk{data: make([]byte, n, classSizes[class]), state: chunkQueued, class: uint8(class)}
	}
	p.free[class], c.next = c.next, nil
	p.kept -= cost
	c.data = c.data[:n]
	c.expires, c.context = 0, 0
	c.flags, c.state, c.marks, c.misses, c.path = 0, chunkQueued, 0, 0, 0
	return c
}

func (p *pool) put(c *chunk) {
	if c.state == chunkFree {
		p.doubleFrees++
		return
	}
	if c.class == 0 {
		c.data, c.whole = nil, nil
	}
	p.recycle(c)
}

// recycle is put for a chunk that is in use and has bytes of its own.
func (p *pool) recycle(c *chunk) {
	c.state = chunkFree
	cost := c.cost()
	p.used -= cost
	if p.kept+cost <= poolKeep {
		p.kept += cost
		c.next, p.free[c.class] = p.free[c.class], c
	}
}

// queue is a first-in first-out list of chunks.
type queue struct {
	head, tail *chunk
	len        int
}

func (q *queue) push(c *chunk) {
	c.next = nil
	if q.head == nil {
		q.head = c
	} else {
		q.tail.next = c
	}
	q.tail = c
	q.len++
}

// pop removes the head, which must exist.
func (q *queue) pop() *chunk {
	c := q.head
	if q.head = c.next; q.head == nil {
		q.tail = nil
	}
	q.len--
	return c
}

// skip removes the n chunks ahead of next.
func (q *queue) skip(next *chunk, n int) {
	if q.head = next; next == nil {
		q.tail = nil
	}
	q.len -= n
}

// move appends the n chunks up to last to another queue.
func (q *queue) move(to *queue, last *chunk, n int) {
	if to.head == nil {
		to.head = q.head
	} else {
		to.tail.next = q.head
	}
	to.tail = last
	to.len += n
	q.skip(last.next, n)
	last.next = nil
}

// streams holds the next sequence number of each stream, up to the highest one
// in use.
type streams struct {
	next []codec.SSN
	few  [16]codec.SSN
}

func (s *streams) at(stream uint16) *codec.SSN {
	if int(stream) >= len(s.next) {
		s.grow(int(stream) + 1)
	}
	return &s.next[stream]
}

func (s *streams) grow(n int) {
	if s.next == nil {
		s.next = s.few[:]
	}
	if n > len(s.next) {
		s.next = append(s.next, make([]codec.SSN, n-len(s.next))...)
	}
}
