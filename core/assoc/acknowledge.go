package assoc

import "github.com/linkset-gw/linkset/core/codec"

// repeatSackAt is the number of packets that RFC 9260 §6.2 would answer twice.
const repeatSackAt = 4

// acknowledge decides when to answer a packet with DATA (RFC 9260 §6.2), given
// the number of gaps before it. All that one batch of packets makes due shares
// one SACK, with the exception below.
func (a *Association) acknowledge(from *path, d *Datagram, hadGaps int) {
	r := &a.rx
	r.sackPath = from.index
	if r.sackFrom != d.Local {
		r.sackFrom = d.Local
	}
	r.unacked = min(r.unacked+1, repeatSackAt)
	gaps := len(r.tsns.gaps)
	if gaps > hadGaps {
		r.gapReports = missThreshold
	}
	switch {
	case gaps > 0 && r.gapReports > 0 && a.state != ShutdownSent:
		// Fast retransmit counts SACKs, so a new hole gets one for each packet
		// until the peer has enough of them (RFC 9260 §7.2.4).
		r.gapReports--
		b := a.compose()
		a.writeSack(&b, a.replyPath(from).pmdcs())
		a.answer(&b, from, d)
	case a.e.packet.urgent || r.unacked >= 2 || gaps > 0 || hadGaps > 0, // §6.7
		!r.started,              // §5.1
		a.state == ShutdownSent, // §9.2
		a.params.SACKDelay < 2*tick:
		a.sackNow()
	case r.sackTimer == 0:
		a.start(&r.sackTimer, a.params.SACKDelay-tick) // the wheel rounds up
	}
	r.started = true
	if a.state == ShutdownSent {
		a.errors = 0 // §9.2
	}
}

func (a *Association) sackNow() {
	a.rx.sackDue = true
	a.schedule()
}

// sackOwed reports whether a SACK would tell the peer anything.
func (r *receiver) sackOwed() bool { return r.sackDue || r.unacked > 0 }

func (r *receiver) sackLen() int {
	return codec.SackHeaderLen + 4*(len(r.tsns.gaps)+len(r.tsns.duplicates))
}

// writeSack adds a SACK of at most size bytes, the lowest gaps first (RFC 9260 §6.7).
func (a *Association) writeSack(b *codec.Builder, size int) {
	r := &a.rx
	room := (size - codec.SackHeaderLen) / 4
	gaps := r.tsns.gaps[:min(len(r.tsns.gaps), room)]
	r.advertised = a.window()
	b.Sack(r.tsns.cum, uint32(r.advertised), gaps, r.tsns.duplicates[:min(len(r.tsns.duplicates), room-len(gaps))])
	r.tsns.duplicates = r.tsns.duplicates[:0]
	r.sackDue, r.unacked, r.sackTimer = false, 0, 0
}

// writeSharedSack adds the SACK for a batch. It may answer the peer's whole flight,
// and then only T3 would make up for its loss. So once the association has lost a
// packet, it stays due for a second time.
func (a *Association) writeSharedSack(b *codec.Builder) {
	again := a.rx.unacked == repeatSackAt && a.tx.retransmissions > 0
	a.writeSack(b, b.Room())
	a.rx.sackDue = again
	a.e.counters[outCtrlChunks]++
}

// freeWindow is the room in the receive buffer. The message being put together
// is not counted: MaxMessage bounds it, and it must be able to finish.
func (a *Association) freeWindow() int {
	if a.rx.held > 0 && a.e.pool.used >= a.e.softMemory {
		return 0
	}
	return max(a.params.ReceiveWindow-a.rx.held, 0)
}

// window is a_rwnd. It opens in steps worth a packet or more, which avoids the
// silly window syndrome (RFC 9260 §6.2).
func (a *Association) window() int {
	r, free := &a.rx, a.freeWindow()
	if r.held == 0 || free < r.offered || free-r.offered >= min(a.params.ReceiveWindow/2, a.paths[r.sackPath].pmdcs()) {
		r.offered = free
	}
	return r.offered
}

// updateWindow tells the peer once the window has opened by a quarter.
func (a *Association) updateWindow() {
	if a.receiving() && a.freeWindow()-a.rx.advertised >= a.params.ReceiveWindow/4 {
		a.sackNow()
	}
}
