package assoc

import (
	"net/netip"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
)

// readyList is a first-in first-out list of associations.
type readyList struct {
	head, tail *Association
	len        int
}

// schedule asks the next Output to look at the association.
func (a *Association) schedule() {
	if a.scheduled {
		return
	}
	l := &a.e.ready
	if a.scheduled = true; l.head == nil {
		l.head = a
	} else {
		l.tail.nextReady = a
	}
	l.tail = a
	l.len++
}

func (l *readyList) pop() *Association {
	a := l.head
	if l.head = a.nextReady; l.head == nil {
		l.tail = nil
	}
	a.nextReady, a.scheduled = nil, false
	l.len--
	return a
}

// Output bundles all that is due into packets, and waits for nothing. It reports
// whether more is due already: the sink ran out, or a burst was cut short.
func (e *Engine) Output(s Sink) (more bool) {
	if !e.flush(&e.outbox, s, outboxPackets) || !e.flush(&e.replies, s, repliesFirst) {
		return true
	}
	for n := e.ready.len; n > 0; n-- {
		a := e.ready.pop()
		if !a.transmit(s) {
			a.schedule()
			return true
		}
		if len(e.outbox.packets) > 0 && !e.flush(&e.outbox, s, outboxPackets) {
			return true
		}
	}
	return !e.flush(&e.replies, s, replyPackets) || e.ready.len > 0
}

// transmit is RFC 9260 §6.1. It returns false if the sink ran out.
func (a *Association) transmit(s Sink) bool {
	if a.state == Closed || a.handshaking() {
		return true
	}
	t, r := &a.tx, &a.rx
	a.reportPressure()
	if t.marked > 0 && !a.retransmit(s) {
		return false
	}
	if t.marked == 0 && t.unsent.len > 0 && !a.transmitNew(s) { // C
		return false
	}
	t.occasions, t.urgent = 0, false
	for r.sackDue {
		p, from := a.sackRoute()
		if a.state == ShutdownSent {
			a.sendShutdown(p) // RFC 9260 §9.2
			return true
		}
		size := min(codec.HeaderLen+r.sackLen(), p.packetSize)
		var b codec.Builder
		if !b.Reset(s.Buffer(size), a.localPort, a.remotePort, a.peerTag) {
			return false
		}
		a.writeSharedSack(&b)
		a.emitPacket(s, &b, p, from)
	}
	if a.state != Established {
		a.advanceShutdown()
	}
	return true
}

// sackRoute leads back the way that the last DATA came (RFC 9260 §6.4).
func (a *Association) sackRoute() (*path, netip.Addr) {
	p := &a.paths[a.rx.sackPath]
	if len(a.rx.tsns.duplicates) > 0 {
		p = a.replyAgainPath(p)
	} else {
		p = a.replyPath(p)
	}
	if p.index != a.rx.sackPath || !a.rx.started {
		return p, p.local
	}
	return p, a.rx.sackFrom
}

// openPacket starts a packet whose first DATA chunk takes first bytes, with the
// SACK that we owe if there is room. A chunk cut for a larger MTU than the
// path's gets a packet of its own (RFC 9260 §6.9).
func (a *Association) openPacket(s Sink, b *codec.Builder, p *path, first int) bool {
	if !b.Reset(s.Buffer(max(p.packetSize, codec.HeaderLen+first)), a.localPort, a.remotePort, a.peerTag) {
		return false
	}
	if r := &a.rx; r.sackOwed() && r.sackPath == p.index && r.sackLen()+first <= b.Room() {
		a.writeSharedSack(b)
	}
	return true
}

func (a *Association) emitPacket(s Sink, b *codec.Builder, p *path, from netip.Addr) {
	d := &a.e.datagram
	d.Data, d.Local, d.Remote = b.Bytes(), from, p.remote
	d.UDPPort, d.FragmentAt, d.DSCP, d.Adler32 = p.udpPort, 0, uint8(a.params.DSCP), a.adler32
	if len(d.Data) > p.packetSize {
		d.FragmentAt = uint16(p.mtu)
	}
	a.e.counters[outPackets]++
	s.Send(d)
}

// closeDataPacket sends a packet with DATA, and minds T3 (RFC 9260 §6.3.2 R1).
func (a *Association) closeDataPacket(s Sink, b *codec.Builder, p *path) {
	a.emitPacket(s, b, p, p.local)
	p.filled = p.flight >= p.cwnd
	if p.t3 == 0 {
		a.start(&p.t3, p.rto.value)
	}
}

// writeData adds a chunk, which fits, to a packet for p.
func (a *Association) writeData(b *codec.Builder, c *chunk, p *path, extra codec.Flags) {
	b.Data(c.flags|extra, c.tsn, c.stream, c.ssn, c.ppid, c.data)
	c.state, c.path, c.reach = chunkInFlight, p.index, uint16(len(b.Bytes()))
	p.flight += c.wireLen()
	a.tx.outstanding += len(c.data)
}

// pathFor honours the address that the user chose while it is active (RFC 7829
// §3.2 3 iii).
func (a *Association) pathFor(m *chunk) *path {
	if m.path != 0 && a.paths[m.path-1].rank() == 0 {
		return &a.paths[m.path-1]
	}
	return &a.paths[a.current]
}

// nextLen returns the payload of the next new chunk, or zero if there is none or
// it may not go yet.
func (a *Association) nextLen(fragmentSize int) int {
	t := &a.tx
	m := t.unsent.head
	if m == nil || t.sent.len >= maxOutstanding || m.expired(a.e.now) {
		return 0
	}
	// A: a chunk is never cut to fit a small window, which avoids the silly
	// window syndrome.
	n := min(len(m.data)-t.cut, fragmentSize)
	if n > t.peerWindow-t.outstanding && !t.probe {
		return 0
	}
	return n
}

func (a *Association) transmitNew(s Sink) bool {
	e, t := a.e, &a.tx
	fragmentSize := a.fragmentSize()
	for burst := max(t.occasions, 1) * a.params.MaxBurst; ; burst-- {
		for t.unsent.len > 0 && t.unsent.head.expired(e.now) {
			a.dropExpired(t.unsent.pop())
		}
		if t.unsent.len == 0 {
			return true
		}
		p := a.pathFor(t.unsent.head)
		p.decayWindow(e.now)
		n := a.nextLen(fragmentSize)
		switch {
		case n == 0:
			if t.sent.len == 0 && t.probeTimer == 0 { // A
				a.start(&t.probeTimer, p.rto.value)
			}
			return true
		case !p.mayTransmit(): // B
			return true
		case burst == 0: // D
			a.pace(p)
			return true
		}
		var b codec.Builder
		if !a.openPacket(s, &b, p, codec.Pad(codec.DataHeaderLen+n)) {
			return false
		}
		if !p.timing { // RFC 9260 §6.3.1 C4
			p.timing, p.timedTSN, p.timedAt = true, t.nextTSN, e.now
		}
		p.lastData, t.probeTimer = e.now, 0
		a.fillPacket(&b, p, n, fragmentSize)
		a.closeDataPacket(s, &b, p)
	}
}

// fillPacket bundles new chunks, the first of n bytes, for as long as they fit.
func (a *Association) fillPacket(b *codec.Builder, p *path, n, fragmentSize int) {
	t := &a.tx
	var extra codec.Flags
	if t.probe && n > t.rwnd() {
		extra, t.windowClosed = codec.FlagImmediate, true
		a.e.counters[zeroWindowProbes]++
	}
	t.probe = false
	for {
		c := a.takeChunk(n)
		if a.state != Established && t.unsent.len == 0 {
			extra = codec.FlagImmediate // the shutdown waits for this one
		}
		if a.writeData(b, c, p, extra); extra == 0 {
			a.bundleRun(b, p, fragmentSize)
		}
		n = a.nextLen(fragmentSize)
		if n == 0 || codec.DataHeaderLen+n > b.Room() || a.pathFor(t.unsent.head) != p {
			return
		}
	}
}

// takeChunk moves the next n bytes from unsent to sent (RFC 9260 §6.9).
func (a *Association) takeChunk(n int) *chunk {
	e, t := a.e, &a.tx
	c := t.unsent.head
	counter := outUnorderChunks
	if c.flags&codec.FlagUnordered == 0 {
		counter = outOrderChunks
	}
	if t.cut == 0 {
		if c.ssn = 0; counter == outOrderChunks { // RFC 9260 §6.5
			next := t.streams.at(c.stream)
			c.ssn = *next
			*next++
		}
		t.messages++
		e.counters[outMessages]++
	}
	if n == len(c.data) {
		t.unsent.pop()
	} else {
		c = a.cutFragment(c, n)
	}
	e.counters[counter]++
	c.tsn = t.nextTSN
	t.nextTSN++
	t.sent.push(c)
	return c
}

func (a *Association) cutFragment(m *chunk, n int) *chunk {
	t := &a.tx
	c := a.e.pool.get(0)
	t.memory += c.cost()
	c.setHeader(m.header())
	c.whole, c.data = m, m.data[t.cut:t.cut+n]
	if t.cut > 0 {
		c.flags &^= codec.FlagBegin
	} else {
		m.expires = 0 // RFC 9260 §11.1.5: once begun, it is sent whole
		a.e.counters[fragUserMsgs]++
	}
	if t.cut += n; t.cut < len(m.data) {
		c.flags &^= codec.FlagEnd | codec.FlagImmediate
	} else {
		t.cut = 0
		t.unsent.pop()
	}
	return c
}

// pace makes the next occasion to send after Max.Burst has cut one short, so as
// to spread cwnd over a round trip. Waiting for a SACK instead would let a peer
// that acknowledges many packets at once hold us to one burst per round trip.
func (a *Association) pace(p *path) {
	wait := p.rto.srtt * time.Duration(a.params.MaxBurst*p.packetSize) / time.Duration(p.cwnd)
	if p.rto.srtt != 0 && wait < tick/2 {
		a.schedule()
	} else if a.tx.retryTimer == 0 {
		a.start(&a.tx.retryTimer, max(wait, tick))
	}
}
