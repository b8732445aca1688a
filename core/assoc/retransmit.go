package assoc

import "github.com/linkset-gw/linkset/core/codec"

// mark takes a chunk out of flight, to be sent again.
func (a *Association) mark(c *chunk, why chunkMarks) {
	p := &a.paths[c.path]
	p.flight -= c.wireLen()
	a.tx.outstanding -= len(c.data) // RFC 9260 §6.2.1 C
	a.tx.marked++
	c.state, c.misses = chunkMarked, 0
	c.marks = c.marks&^markTimedOut | why
	if p.timing && !p.timedTSN.Before(c.tsn) { // RFC 9260 §6.3.1 C5
		p.timing = false
	}
}

// markPath marks all that is in flight on a path, and returns the size of the
// longest packet that it went in.
func (a *Association) markPath(p *path, why chunkMarks) (longest int) {
	for c := a.tx.sent.head; c != nil && p.flight > 0; c = c.next {
		if c.state == chunkInFlight && c.path == p.index {
			longest = max(longest, int(c.reach))
			a.mark(c, why)
		}
	}
	p.t3 = 0
	a.schedule()
	return longest
}

// t3Expired is RFC 9260 §6.3.3.
func (a *Association) t3Expired(p *path) {
	t := &a.tx
	// RFC 9260 §6.1 A: a peer that keeps saying "no room" is neither failing nor
	// a sign of congestion.
	probing := t.windowClosed && t.heard
	t.heard = false
	if !probing && !a.strikeAssociation() {
		return
	}
	p.rto.backOff(a.params) // E2
	longest := a.markPath(p, markTimedOut)
	t.urgent = true // E3
	if probing {
		a.errors = 0
		a.e.counters[zeroWindowProbes]++
		return
	}
	a.e.counters[t3Timeouts]++
	a.suspectBlackHole(p, longest)
	p.collapseWindow()     // E1
	t.fastRecovery = false // or slow start could not begin
	a.strike(p)
}

// countMisses is RFC 9260 §7.2.4.
func (a *Association) countMisses(below codec.TSN) {
	t, lost := &a.tx, false
	for c := t.sent.head; c != nil && c.tsn.Before(below); c = c.next {
		if c.state != chunkInFlight || c.marks&markFastDone != 0 {
			continue
		}
		if c.misses++; c.misses >= missThreshold {
			a.mark(c, markFastDone) // 1, 5
			a.e.acks[c.path].lost, lost = true, true
		}
	}
	if !lost {
		return
	}
	a.e.counters[fastRetransmits]++
	if t.fastRecovery {
		return
	}
	for i := range a.paths {
		if a.e.acks[i].lost {
			a.paths[i].halveWindow() // 2
		}
	}
	t.urgent = true                                    // 3
	t.fastRecovery, t.recoveryExit = true, t.nextTSN-1 // 6
}

// retransmitPath is RFC 9260 §6.4: a chunk that timed out tries another path, and
// any other stays on its own.
func (a *Association) retransmitPath(c *chunk) *path {
	last, current := &a.paths[c.path], &a.paths[a.current]
	switch {
	case c.marks&markTimedOut == 0 && last.rank() == 0:
		return last
	case current != last || c.marks&markTimedOut == 0:
		return current
	}
	return a.alternate(last)
}

// retransmit sends marked chunks, the oldest first, as far as cwnd allows.
func (a *Association) retransmit(s Sink) bool {
	t := &a.tx
	var older uint64 // the paths with a chunk in flight before c
	for c := t.sent.head; t.marked > 0; {
		for ; c.state != chunkMarked; c = c.next {
			if c.state == chunkInFlight {
				older |= 1 << c.path
			}
		}
		p := a.retransmitPath(c)
		// A closed window gets one chunk at a time. If it has holes to fill, then after
		// a timeout it gets one packet at a time: the answer to a second would pass
		// for an answer to the first, and hide its loss for ever.
		probing := t.windowClosed && t.gapAcked == 0
		alone := probing || t.windowClosed && c.marks&markTimedOut != 0
		if !t.urgent && (!p.mayTransmit() || alone && t.outstanding > 0) {
			return true
		}
		var b codec.Builder
		if !a.openPacket(s, &b, p, c.wireLen()) {
			return false
		}
		if older&(1<<p.index) == 0 {
			p.t3 = 0 // RFC 9260 §6.1: the path's oldest chunk restarts its timer
		}
		a.refill(&b, c, p, probing)
		a.closeDataPacket(s, &b, p)
		t.urgent = false
	}
	return true
}

// refill bundles marked chunks from c on, or c alone if single is set.
func (a *Association) refill(b *codec.Builder, c *chunk, p *path, single bool) {
	t := &a.tx
	for ; c != nil && t.marked > 0; c = c.next {
		if c.state != chunkMarked {
			continue
		}
		if c.wireLen() > b.Room() {
			return
		}
		var extra codec.Flags
		if c.marks&markTimedOut != 0 {
			extra = codec.FlagImmediate // nothing else may follow until it is acknowledged
		}
		if c.marks |= markRetransmitted; c.path != p.index {
			c.marks |= markMoved
		}
		if p.timing && !p.timedTSN.Before(c.tsn) { // RFC 9260 §6.3.1 C5
			p.timing = false
		}
		t.marked--
		t.retransmissions++
		a.e.counters[retransmittedChunks]++
		if a.writeData(b, c, p, extra); single {
			return
		}
	}
}
