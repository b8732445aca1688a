package assoc

import "github.com/linkset-gw/linkset/core/codec"

const shutdownLen = 8

// Shutdown ends the association gracefully (RFC 9260 §9.2). One that has not
// come up is aborted.
func (a *Association) Shutdown() {
	if a.handshaking() {
		a.Abort(nil)
	} else if a.state == Established {
		a.beginShutdown(ShutdownPending)
	}
}

func (a *Association) beginShutdown(state State) {
	a.state = state
	a.schedule()
	a.notify(ShuttingDown)
	a.Resume()
}

// advanceShutdown takes the next step once all our DATA is acknowledged.
func (a *Association) advanceShutdown() {
	if a.tx.memory > 0 {
		return
	}
	switch a.state {
	case ShutdownPending:
		a.state = ShutdownSent
		guard := a.params.ShutdownGuard
		if guard == 0 {
			guard = 5 * a.params.RTOMax
		}
		a.start(&a.t5, guard)
		a.sendShutdown(&a.paths[a.current])
	case ShutdownReceived:
		a.state = ShutdownAckSent
		a.sendShutdown(a.replyPath(&a.paths[a.controlPath]))
	}
}

// sendShutdown sends the SHUTDOWN or SHUTDOWN ACK that T2 guards.
func (a *Association) sendShutdown(p *path) {
	b := a.compose()
	if a.state == ShutdownAckSent {
		b.Chunk(codec.TypeShutdownAck, 0, nil)
	} else {
		// SHUTDOWN tells of neither gaps nor duplicates nor the window.
		if a.rx.sackOwed() {
			a.writeSack(&b, p.pmdcs()-shutdownLen)
		}
		b.Shutdown(a.rx.tsns.cum)
	}
	a.post(&b, p, p.local)
	a.controlPath = p.index
	a.start(&a.t2, p.rto.value)
}

func (a *Association) t2Expired() {
	if !a.strikeAssociation() {
		return
	}
	p := &a.paths[a.controlPath]
	p.rto.backOff(a.params)
	a.strike(p)
	a.sendShutdown(a.alternate(p))
}

func (a *Association) handleShutdown(c codec.Chunk, from *path) {
	cum, ok := c.Shutdown()
	switch {
	case !ok:
		a.e.counters[dropMalformed]++
	case a.handshaking():
		a.e.counters[dropBadState]++
	case a.state == ShutdownSent || a.state == ShutdownAckSent:
		a.state = ShutdownAckSent
		a.sendShutdown(a.replyAgainPath(from))
	default:
		a.controlPath = from.index
		if a.processAck(cum, nil); a.state == Established {
			a.beginShutdown(ShutdownReceived)
		} else if a.state == ShutdownPending {
			a.state = ShutdownReceived
			a.schedule()
		}
	}
}

func (a *Association) handleShutdownAck(from *path, d *Datagram) {
	switch a.state {
	case CookieWait, CookieEchoed: // RFC 9260 §8.5.1 E
		if a.e.packet.response == 0 {
			a.e.handleOutOfTheBlue(d)
		}
	case ShutdownSent, ShutdownAckSent:
		b := a.compose()
		b.Chunk(codec.TypeShutdownComplete, 0, nil)
		a.answer(&b, from, d)
		a.close(Event{Reason: Shutdown})
	default:
		a.e.counters[dropBadState]++
	}
}

// handleShutdownComplete is RFC 9260 §8.5.1 C.
func (a *Association) handleShutdownComplete(c codec.Chunk, d *Datagram) {
	switch {
	case len(d.Data) > codec.HeaderLen+codec.Pad(len(c)): // RFC 9260 §6.10
		a.e.counters[dropMalformed]++
	case !a.acceptsTag(c, codec.Packet(d.Data).Tag()):
	case a.state != ShutdownAckSent:
		a.e.counters[dropBadState]++
	default:
		a.close(Event{Reason: Shutdown})
	}
}
