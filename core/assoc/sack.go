package assoc

import "github.com/linkset-gw/linkset/core/codec"

// missThreshold is the number of reports that make a chunk lost (RFC 9260 §7.2.4).
const missThreshold = 3

// pathAck is what one SACK means for one path.
type pathAck struct {
	// flight is from before the SACK; acked is newly acknowledged by it.
	flight, acked int
	// earliest says that it covers the path's oldest outstanding chunk; hole, that
	// the walk has passed one that it does not cover.
	earliest, hole bool
	// proven says that a chunk sent on this path alone has arrived.
	proven bool
	lost   bool
}

func (a *Association) handleSack(c codec.Chunk, from *path) {
	sack, ok := c.Sack()
	switch pk := &a.e.packet; {
	case !ok:
		a.e.counters[dropMalformed]++
	case !a.sending(): // RFC 9260 §6
	case pk.sack && (sack.Gaps() > 0 || a.tx.gapAcked > 0):
		a.e.counters[dropGapLimit]++ // one walk of the queue is all that a packet gets
	default:
		pk.sack = true
		if a.processAck(sack.CumTSNAck(), sack); a.tx.windowClosed && from.flight > 0 {
			a.revive(from) // it answers our probes, though it acknowledges none
		}
	}
}

// processAck is RFC 9260 §6.2.1 D. For a SHUTDOWN, sack is nil.
func (a *Association) processAck(cum codec.TSN, sack codec.Sack) {
	t := &a.tx
	advance := int(int32(cum - t.cumTSNAck))
	if advance < 0 { // i
		return
	}
	if advance > t.sent.len || sack != nil && advance+lastGapEnd(sack) > t.sent.len { // RFC 9260 §12.4
		a.violation("acknowledgement of a TSN never sent")
		return
	}
	acks := a.e.acks[:len(a.paths)]
	for i := range acks {
		acks[i] = pathAck{flight: a.paths[i].flight}
	}
	hadGaps := t.gapAcked > 0
	for left := advance; left > 0; left-- {
		if left -= a.ackRun(left); left == 0 {
			break
		}
		c := t.sent.pop()
		if c.state == chunkGapAcked {
			t.gapAcked--
		} else {
			a.ackChunk(c, &acks[c.path])
		}
		a.freeSent(c)
	}
	t.cumTSNAck = cum
	if t.fastRecovery && !cum.Before(t.recoveryExit) { // iv
		t.fastRecovery = false
	}
	// RFC 9260 §3.3.8: that a SHUTDOWN has no gap blocks is no reneging.
	var missingBelow codec.TSN
	gaps := sack != nil && (sack.Gaps() > 0 || t.gapAcked > 0)
	if gaps {
		missingBelow = a.ackGaps(sack, advance > 0)
	} else if c := t.sent.head; c != nil && c.state == chunkGapAcked {
		a.renege(c) // but the peer would have counted this one in, had it kept it
	}
	a.creditPaths(acks)
	if gaps {
		a.countMisses(missingBelow)
	}
	if sack != nil {
		a.takeWindow(sack.Window(), hadGaps || gaps)
	}
	a.mindT3(acks)
	if t.unsent.len > 0 || t.marked > 0 || t.congested || t.refused || a.state != Established {
		t.occasions++
		a.schedule()
	}
}

// lastGapEnd returns the highest offset that a gap block covers, or zero.
func lastGapEnd(sack codec.Sack) (last int) {
	for i := range sack.Gaps() {
		_, end := sack.Gap(i)
		last = max(last, int(end))
	}
	return last
}

// ackChunk accounts for a chunk's first acknowledgement.
func (a *Association) ackChunk(c *chunk, ack *pathAck) {
	p := &a.paths[c.path]
	size := c.wireLen()
	if c.state == chunkInFlight {
		p.flight -= size
		a.tx.outstanding -= len(c.data)
	} else {
		a.tx.marked--
	}
	ack.acked += size
	ack.earliest = ack.earliest || !ack.hole
	ack.proven = ack.proven || c.marks&markMoved == 0
	if p.search.lost != 0 && int(c.reach) >= p.search.lost && c.marks&markMoved == 0 {
		p.search.lost = 0
	}
	if p.timing && c.tsn == p.timedTSN {
		p.timing = false
		p.rto.measure(a.e.now-p.timedAt, a.params)
	}
}

// ackGaps walks the gap blocks and the queue side by side. It returns the TSN
// below which unacknowledged chunks count as missing (RFC 9260 §7.2.4).
func (a *Association) ackGaps(sack codec.Sack, advanced bool) (missingBelow codec.TSN) {
	t := &a.tx
	missingBelow = t.cumTSNAck
	unseen := t.gapAcked // from earlier SACKs, and still ahead in the walk
	block, start, end := 0, 0, 0
	for c, offset := t.sent.head, 1; c != nil; c, offset = c.next, offset+1 {
		for ; offset > end && block < sack.Gaps(); block++ {
			s, e := sack.Gap(block)
			// The chunk right after the cumulative TSN cannot be in a block, and must
			// stay under T3 whatever the peer says.
			start, end = max(int(s), 2), int(e)
		}
		if offset > end && unseen == 0 {
			break
		}
		was := c.state == chunkGapAcked
		if was {
			unseen--
		}
		switch covered := start <= offset && offset <= end; {
		case covered && !was:
			a.ackChunk(c, &a.e.acks[c.path])
			c.state = chunkGapAcked
			t.gapAcked++
			missingBelow = c.tsn
		case covered:
			if t.fastRecovery && advanced {
				missingBelow = c.tsn
			}
		case was:
			a.renege(c)
			fallthrough
		default:
			a.e.acks[c.path].hole = true
		}
	}
	return missingBelow
}

// renege puts back in flight a chunk that the peer has dropped after all
// (RFC 9260 §6.2.1 D iii).
func (a *Association) renege(c *chunk) {
	a.tx.gapAcked--
	a.tx.outstanding += len(c.data)
	a.paths[c.path].flight += c.wireLen()
	c.state, c.misses = chunkInFlight, 1
}

// creditPaths grows the windows and clears the errors that a SACK earns.
func (a *Association) creditPaths(acks []pathAck) {
	for i := range acks {
		ack, p := &acks[i], &a.paths[i]
		if ack.acked > 0 {
			a.errors = 0 // RFC 9260 §8.1
			p.growWindow(ack.acked, ack.flight, a.tx.fastRecovery)
		}
		if a.tx.sent.len == 0 {
			p.partialBytesAcked = 0 // RFC 9260 §7.2.2
		}
		if ack.proven && p.errors > 0 { // RFC 7829 §3.2 9 and 10
			a.revive(p)
		}
	}
}

// takeWindow notes a_rwnd. What was sent into a closed window was dropped, so
// when that opens it goes again at once, not after a backed-off T3.
func (a *Association) takeWindow(window uint32, gaps bool) {
	t := &a.tx
	t.setPeerWindow(window)
	t.heard = true
	was := t.windowClosed
	t.windowClosed = t.sent.head != nil && t.peerWindow < len(t.sent.head.data)
	if was && !t.windowClosed && !gaps {
		for i := range a.paths {
			a.markPath(&a.paths[i], 0)
		}
	}
}

// mindT3 is RFC 9260 §6.3.2 R2, R3 and R4.
func (a *Association) mindT3(acks []pathAck) {
	for i := range acks {
		if p := &a.paths[i]; p.flight == 0 {
			p.t3 = 0
		} else if acks[i].earliest || p.t3 == 0 {
			a.start(&p.t3, p.rto.value)
		}
	}
}
