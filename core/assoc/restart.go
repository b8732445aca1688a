package assoc

import "github.com/linkset-gw/linkset/core/codec"

// handleUnexpectedInit answers an INIT from a peer that has this association,
// and leaves the association as it is (RFC 9260 §5.2.1 and §5.2.2).
func (a *Association) handleUnexpectedInit(d *Datagram, in *peerInit) {
	e := a.e
	if a.state == CookieWait {
		a.answerCollision(d, in)
		return
	}
	if a.refuseNewAddrs(d, in) {
		return
	}
	from := &a.paths[a.pathTo(d.Remote)]
	switch {
	case from.barred:
		e.counters[dropNotAdmitted]++
	case a.state == ShutdownAckSent: // RFC 9260 §9.2
		b := a.compose()
		b.Chunk(codec.TypeShutdownAck, 0, nil)
		a.answer(&b, from, d)
	case a.state == CookieEchoed:
		e.sendInitAck(d, in, a.params, a.locals, a.opening.offer, a.tie())
	default:
		// The new tag steers to this shard, which alone knows the tie-tags.
		ours := offer(a.params, e.drawTag(e.shard), e.drawTSN())
		e.sendInitAck(d, in, a.params, e.listable(), ours, a.tie())
	}
}

// answerCollision sends the INIT ACK to an address that we dialed and the INIT
// names, for choice its source (RFC 9260 §5.2.1).
func (a *Association) answerCollision(d *Datagram, in *peerInit) {
	back := *d
	for _, addr := range in.addrs.slice() {
		if i := a.pathTo(addr); i >= 0 {
			if addr != d.Remote {
				back.Remote, back.Local = addr, a.paths[i].local
			}
			break
		}
	}
	a.e.sendInitAck(&back, in, a.params, a.locals, a.opening.offer, 0)
}

// tie returns the tie-tags, neither of which is zero.
func (a *Association) tie() uint64 {
	if a.tieTags == 0 {
		a.tieTags = a.e.rand.Uint64() | 1<<32 | 1
	}
	return a.tieTags
}

// refuseNewAddrs aborts a restart that would add addresses, and lists them.
func (a *Association) refuseNewAddrs(d *Datagram, in *peerInit) bool {
	var list codec.Builder
	list.Reset(a.e.packet.causes[:codec.HeaderLen+codec.ChunkHeaderLen+maxReport], 0, 0, 0)
	list.Chunk(codec.TypeInit, 0, nil)
	for _, addr := range in.addrs.slice() {
		if a.pathTo(addr) < 0 {
			list.Addr(addr)
		}
	}
	added := list.Bytes()[codec.HeaderLen+codec.ChunkHeaderLen:]
	if len(added) == 0 {
		return false
	}
	a.e.counters[dropBadAddress]++
	a.e.refuse(d, in.Tag, codec.CauseRestartWithNewAddresses, added)
	return true
}

// handleUnexpectedCookie is RFC 9260 §5.2.4. It returns the association that is
// to acknowledge the cookie, or nil.
func (a *Association) handleUnexpectedCookie(d *Datagram, ck *cookie) *Association {
	e := a.e
	local, peer := ck.localTag == a.localTag, ck.peer.Tag == a.peerTag
	switch {
	case local && peer: // D, however old the cookie
		if a.state == CookieEchoed {
			a.establishCollided(d, ck)
		}
		return a
	case e.staleCookie(d, ck):
	case local: // B
		return a.changePeerTag(d, ck)
	case !peer && ck.tieTags != 0 && ck.tieTags == a.tieTags: // A
		return a.restart(d, ck)
	default: // C, and all that table 12 does not show
		e.counters[dropBadState]++
	}
	return nil
}

func (a *Association) changePeerTag(d *Datagram, ck *cookie) *Association {
	if !a.handshaking() {
		if a.rx.started || a.tx.nextTSN != ck.localTSN {
			// DATA has passed, and this life of the peer knows nothing of it.
			return a.restart(d, ck)
		}
		a.peerTag, a.rx.tsns.cum = ck.peer.Tag, ck.peer.TSN-1
		return a
	}
	// What an INIT ACK told us came from a handshake that the peer has dropped.
	a.forgetAddrs()
	if !a.learnAddrs(ck.addrs.slice(), d) {
		a.close(Event{Reason: OverLimit})
		a.e.refuse(d, ck.peer.Tag, codec.CauseOutOfResource, nil)
		return nil
	}
	a.adoptPeer(ck.peer)
	a.adler32 = d.Adler32
	a.establishCollided(d, ck)
	return a
}

// establishCollided ends our handshake with the peer's.
func (a *Association) establishCollided(d *Datagram, ck *cookie) {
	a.opening.resent = true // this is no answer to anything that we timed
	if i := a.pathTo(ck.addrs.addrs[0]); i >= 0 && !a.paths[i].barred {
		p := &a.paths[i]
		if !p.local.IsValid() && p.remote == d.Remote {
			p.local = d.Local
		}
		p.confirmed, a.controlPath = true, p.index // RFC 9260 §5.4 2
	}
	a.establishOpened()
}

// restart replaces the association. The old one returns its unacknowledged
// messages; the new one has an ID of its own, so nothing meant for the peer's
// last life can reach this one.
func (a *Association) restart(d *Datagram, ck *cookie) *Association {
	e := a.e
	if a.state == ShutdownAckSent {
		if i := a.pathTo(d.Remote); i >= 0 {
			b := a.compose()
			b.Chunk(codec.TypeShutdownAck, 0, nil)
			b.Chunk(codec.TypeError, 0, nil)
			b.Cause(codec.CauseCookieWhileShuttingDown, nil)
			a.answer(&b, &a.paths[i], d)
		}
		return nil
	}
	params, user := a.params, a.user
	e.counters[restarts]++
	a.close(Event{Reason: Restart})
	return e.accept(d, ck, params, user)
}
