package shard

import (
	"sync"
	"sync/atomic"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/io/link"
)

const (
	mailSlots = 1 << 12
	// A slot starts with slotBytes of buffer, and keeps what it grows to, up to
	// slotKeep.
	slotBytes = 288
	slotKeep  = 4 << 10
)

type letterKind uint8

const (
	letterCall letterKind = iota
	letterSend
	letterResume
	letterPacket
)

// letter is a request to a shard. Its kind tells which fields apply.
type letter struct {
	// turn is twice the lap of the ring for which the slot is free, plus one once
	// it is written.
	turn    atomic.Uint64
	kind    letterKind
	adler32 bool
	hops    uint8
	// spilled marks a letter that is not in the ring.
	spilled bool
	conn    *conn
	buffer  []byte
	message handler.Message
	call    func()
	packet  link.Packet
}

// keep copies data into the letter.
func (l *letter) keep(data []byte) []byte {
	if len(data) > slotKeep {
		return append([]byte(nil), data...)
	}
	l.buffer = append(l.buffer[:0], data...)
	return l.buffer
}

// mailbox is a queue that any goroutine writes and one reads. It is a ring, with
// no lock or allocation, until that fills; then letters spill into a list, so
// that a writer never waits. The budget of each association bounds the list.
type mailbox struct {
	ring []letter
	head uint64
	_    [64]byte
	tail atomic.Uint64
	_    [64]byte

	spilling atomic.Bool
	mu       sync.Mutex
	spill    []*letter
}

func (m *mailbox) init() {
	m.ring = make([]letter, mailSlots)
	arena := make([]byte, mailSlots*slotBytes)
	for i := range m.ring {
		m.ring[i].buffer = arena[i*slotBytes:][:0:slotBytes]
	}
}

// tryClaim returns a slot of the ring to fill and publish, or nil if it is full.
func (m *mailbox) tryClaim() *letter {
	for !m.spilling.Load() {
		at := m.tail.Load()
		l := &m.ring[at%mailSlots]
		if turn, free := l.turn.Load(), at/mailSlots*2; turn < free {
			break
		} else if turn == free && m.tail.CompareAndSwap(at, at+1) {
			return l
		}
	}
	return nil
}

func (m *mailbox) claim() *letter {
	if l := m.tryClaim(); l != nil {
		return l
	}
	return &letter{spilled: true}
}

func (m *mailbox) publish(l *letter) {
	if !l.spilled {
		l.turn.Add(1)
		return
	}
	m.mu.Lock()
	m.spill = append(m.spill, l)
	m.spilling.Store(true)
	m.mu.Unlock()
}

// pending reports whether read would find something. A writer that has yet to
// publish wakes the reader afterwards.
func (m *mailbox) pending() bool {
	return m.ring[m.head%mailSlots].turn.Load()&1 == 1 || m.spilling.Load() && m.head == m.tail.Load()
}

// read opens the letters that were there when it began, and reports whether
// there was one.
func (m *mailbox) read(open func(*letter)) bool {
	if !m.pending() {
		return false
	}
	for end := m.tail.Load(); m.head != end; m.head++ {
		l := &m.ring[m.head%mailSlots]
		if l.turn.Load()&1 == 0 {
			return true
		}
		open(l)
		l.conn, l.call, l.message.Data = nil, nil, nil
		l.turn.Add(1)
	}
	if m.spilling.Load() {
		for _, l := range m.takeSpill() {
			open(l)
		}
	}
	return true
}

// takeSpill waits for the ring to empty, because its letters may be earlier ones
// from the same writers.
func (m *mailbox) takeSpill() (letters []*letter) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.head == m.tail.Load() {
		letters, m.spill = m.spill, nil
		m.spilling.Store(false)
	}
	return letters
}
