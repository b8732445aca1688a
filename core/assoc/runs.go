package assoc

import "github.com/linkset-gw/linkset/core/codec"

// Nearly all traffic is whole, ordered messages that nothing disturbs. The loops
// here take a run of those, and settle the accounts once for all of it. Each stops
// at the first chunk that needs more care, and leaves that to the general code,
// which would do the same for any chunk, only more slowly.

// receiveRun is handleData for the chunks at the front of a packet that come next
// in both TSN and SSN, while nothing is buffered. It returns the rest.
func (a *Association) receiveRun(chunks codec.Chunks) codec.Chunks {
	e, r := a.e, &a.rx
	if r.memory != 0 || len(r.tsns.gaps) != 0 || !a.receiving() {
		return chunks
	}
	const plain = uint32(codec.TypeData)<<8 | uint32(wholeMessage)
	first := r.tsns.cum
	for len(chunks) > codec.DataHeaderLen {
		// Type, flags, length and TSN; then stream, SSN and PPID (RFC 9260 §3.3.1).
		head, tail := be.Uint64(chunks), be.Uint64(chunks[8:])
		size, h := int(uint16(head>>32)), dataHeader{uint32(tail), uint16(tail >> 48), codec.SSN(tail >> 32), wholeMessage}
		ssns := r.streams.next
		if uint32(head>>48) != plain || codec.TSN(head) != r.tsns.cum+1 ||
			size <= codec.DataHeaderLen || size > len(chunks) || size-codec.DataHeaderLen > a.params.MaxMessage ||
			h.stream >= r.streamCount || int(h.stream) >= len(ssns) || ssns[h.stream] != h.ssn {
			break
		}
		payload := chunks[codec.DataHeaderLen:size:size]
		chunks = chunks[min(codec.Pad(size), len(chunks)):]
		ssns[h.stream]++
		r.tsns.cum++
		if !a.offer(h, payload) {
			a.keepReady(e.copyChunk(h, payload))
			break
		}
	}
	if n := r.tsns.cum - first; n > 0 {
		e.packet.data = true
		e.counters[inOrderChunks] += uint64(n)
	}
	return chunks
}

// bundleRun is takeChunk and writeData for the whole, ordered messages at the front
// of the queue, for as long as they fit the packet and the peer's window.
func (a *Association) bundleRun(b *codec.Builder, p *path, fragmentSize int) {
	t := &a.tx
	if t.cut != 0 || p.index != a.current || a.state != Established {
		return
	}
	var last *chunk
	n, most, window, start := 0, maxOutstanding-t.sent.len, t.peerWindow-t.outstanding, len(b.Bytes())
	for c := t.unsent.head; c != nil && n < most; c = c.next {
		ssns := t.streams.next
		if c.flags != wholeMessage || c.path != 0 || c.expires != 0 || len(c.data) > min(window, fragmentSize) || int(c.stream) >= len(ssns) {
			break
		}
		tsn, ssn := t.nextTSN+codec.TSN(n), ssns[c.stream]
		if !b.Data(wholeMessage, tsn, c.stream, ssn, c.ppid, c.data) {
			break
		}
		ssns[c.stream]++
		c.tsn, c.ssn, c.state, c.path, c.reach = tsn, ssn, chunkInFlight, p.index, uint16(len(b.Bytes()))
		window -= len(c.data)
		last = c
		n++
	}
	if last == nil {
		return
	}
	t.unsent.move(&t.sent, last, n)
	t.nextTSN += codec.TSN(n)
	t.outstanding = t.peerWindow - window
	p.flight += len(b.Bytes()) - start
	t.messages += uint64(n)
	a.e.counters[outMessages] += uint64(n)
	a.e.counters[outOrderChunks] += uint64(n)
}

// ackRun is ackChunk and freeSent for at most n of the oldest chunks, while they
// are whole messages sent once on one path. It returns how many it took.
func (a *Association) ackRun(n int) int {
	t, pool := &a.tx, &a.e.pool
	c, index := t.sent.head, t.sent.head.path
	p := &a.paths[index]
	if p.search.lost != 0 {
		return 0
	}
	first, used := c.tsn, pool.used
	taken, payload, size := 0, 0, 0
	for ; taken < n && c.state == chunkInFlight && c.marks == 0 && c.path == index && c.whole == nil; taken++ {
		payload += len(c.data)
		size += c.wireLen()
		next := c.next
		pool.recycle(c)
		c = next
	}
	if taken == 0 {
		return 0
	}
	t.sent.skip(c, taken)
	t.memory -= used - pool.used
	t.outstanding -= payload
	p.flight -= size
	ack := &a.e.acks[index]
	ack.acked += size
	ack.earliest, ack.proven = true, true
	if p.timing && uint32(p.timedTSN-first) < uint32(taken) {
		p.timing = false
		p.rto.measure(a.e.now-p.timedAt, a.params)
	}
	return taken
}
