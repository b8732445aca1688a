package assoc

import "github.com/linkset-gw/linkset/core/codec"

type streamSeq struct {
	stream uint16
	ssn    codec.SSN
}

// sequence passes on a whole message, or keeps it until its turn (RFC 9260 §6.6).
// It takes over owner, the chunk that holds data; if nil, data is borrowed.
func (a *Association) sequence(h dataHeader, data []byte, owner *chunk) {
	r := &a.rx
	if h.unordered() {
		a.deliver(h, data, owner)
		return
	}
	next := r.streams.at(h.stream)
	if h.ssn != *next {
		a.wait(h, data, owner)
		return
	}
	*next++
	a.deliver(h, data, owner)
	for len(r.waiting) > 0 {
		key := streamSeq{h.stream, *next}
		c := r.waiting[key]
		if c == nil {
			return
		}
		delete(r.waiting, key)
		r.unhold(c)
		*next++
		a.deliver(c.header(), c.data, c)
	}
}

func (a *Association) wait(h dataHeader, data []byte, c *chunk) {
	r, key := &a.rx, streamSeq{h.stream, h.ssn}
	if c == nil {
		c = a.e.copyChunk(h, data)
	}
	switch {
	case r.waiting[key] != nil:
		a.e.pool.put(c)
		a.violation("stream sequence number used twice")
	case r.held > 3*a.params.ReceiveWindow+2*a.params.MaxMessage:
		// Only a peer that fills each hole with a message out of turn gets here.
		a.e.pool.put(c)
		a.overLimit(dropMemoryLimit)
	default:
		if r.waiting == nil {
			r.waiting = make(map[streamSeq]*chunk)
		}
		r.waiting[key] = c
		r.hold(c)
	}
}

// deliver lends a message to the user, or queues it behind those it has not taken.
func (a *Association) deliver(h dataHeader, data []byte, c *chunk) {
	r := &a.rx
	if r.ready.len == 0 && a.offer(h, data) {
		if c != nil {
			a.e.pool.put(c)
		}
		return
	}
	if c == nil {
		c = a.e.copyChunk(h, data)
	}
	a.keepReady(c)
}

// keepReady buffers a message whose turn has come.
func (a *Association) keepReady(c *chunk) {
	a.rx.hold(c)
	a.rx.ready.push(c)
}

func (a *Association) offer(h dataHeader, data []byte) bool {
	// A literal would be built on the stack and copied, which stalls the processor.
	e, m := a.e, &a.e.message
	*m = Message{}
	m.Data, m.PPID, m.Stream, m.Unordered = data, h.ppid, h.stream, h.unordered()
	if !a.user.Deliver(m) {
		return false
	}
	a.rx.messages++
	e.counters[inMessages]++
	return true
}

// Resume offers the user the messages that it has not taken.
func (a *Association) Resume() {
	r := &a.rx
	for c := r.ready.head; c != nil && a.offer(c.header(), c.data[:len(c.data):len(c.data)]); c = r.ready.head {
		r.unhold(r.ready.pop())
		a.e.pool.put(c)
	}
	a.updateWindow()
	if r.lingering && r.ready.len == 0 {
		r.lingering = false
		a.vacate()
		a.user.Release()
	}
}
