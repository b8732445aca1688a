package assoc

import "github.com/linkset-gw/linkset/core/codec"

// Abort ends the association at once, and passes reason to the peer's upper layer
// (RFC 9260 §9.1).
func (a *Association) Abort(reason []byte) { a.abort(LocalAbort, codec.CauseUserAbort, reason) }

// violation aborts because of something that the peer did.
func (a *Association) violation(what string) {
	a.abort(Violation, codec.CauseProtocolViolation, []byte(what))
}

// overLimit aborts because the peer asked too much.
func (a *Association) overLimit(limit Counter) {
	a.e.counters[limit]++
	a.abort(OverLimit, codec.CauseOutOfResource, nil)
}

// abort sends an ABORT, with a cause unless that is zero, and closes.
func (a *Association) abort(reason Reason, cause codec.CauseCode, value []byte) {
	if a.state == Closed {
		return
	}
	if a.state != CookieWait { // else the peer has neither a tag nor any state
		p := &a.paths[a.current]
		value = value[:min(len(value), p.pmdcs()-2*codec.ChunkHeaderLen)]
		b := a.compose()
		b.Chunk(codec.TypeAbort, 0, nil)
		if cause != 0 {
			b.Cause(cause, value)
		}
		a.post(&b, p, p.local)
	}
	a.close(Event{Reason: reason, Cause: uint16(cause), Detail: value})
}

func (a *Association) handleAbort(c codec.Chunk, tag codec.Tag) {
	if !a.acceptsTag(c, tag) {
		return
	}
	ev := Event{Reason: PeerAbort}
	for rest := c.Causes(); len(rest) > 0; {
		var cause codec.Cause
		if cause, rest = rest.Next(); cause == nil { // RFC 9260 §3.3.7
			a.e.counters[dropMalformed]++
			return
		}
		if ev.Cause == 0 || cause.Code() == codec.CauseUserAbort {
			ev.Cause, ev.Detail = uint16(cause.Code()), cause.Value()
		}
	}
	if c.Flags()&codec.FlagReflected != 0 {
		a.peerGone(ev)
	} else {
		a.close(ev)
	}
}

// peerGone closes an association that the peer no longer has. After our SHUTDOWN
// ACK that means only that its SHUTDOWN COMPLETE is lost or late.
func (a *Association) peerGone(down Event) {
	if a.state == ShutdownAckSent {
		down = Event{Reason: Shutdown}
	}
	a.close(down)
}

// close ends the association with the Down event given. It keeps its slot until
// the user has taken the messages that are ready, for we have acknowledged them.
func (a *Association) close(down Event) {
	if down.Reason == Shutdown {
		a.e.counters[shutdowns]++
	} else {
		a.e.counters[aborteds]++
	}
	a.unregister()
	a.e.table.retire(retiredTag{a.localTag, a.e.now})
	a.returnMessages(down.Reason)
	a.dropIncomplete()
	down.Kind = Down
	a.emit(down)
	a.rx.lingering = true
	a.Resume()
}

// unregister hides the association from packets and timers.
func (a *Association) unregister() {
	a.state, a.opening = Closed, nil
	a.e.table.unlink(a)
	a.e.endpoint.disclaim(a, a.paths)
	a.e.wheel.remove(a)
}
