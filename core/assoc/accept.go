package assoc

import (
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
)

// handleInit answers an INIT and keeps no state (RFC 9260 §5.1 B).
func (e *Engine) handleInit(d *Datagram, c codec.Chunk) int {
	pkt := codec.Packet(d.Data)
	if !unicast(d.Remote) || !unicast(d.Local) { // RFC 9260 §8.4 1
		return e.drop(dropBadAddress)
	}
	in := e.parseInit(c, d.Remote)
	if in == nil || in.Tag == 0 { // RFC 9260 §3.3.2
		return Consumed
	}
	if in.refusal != 0 {
		return e.refuse(d, in.Tag, in.refusal, in.detail)
	}
	id, known := e.endpoint.findAny(pkt.DstPort(), pkt.SrcPort(), in.addrs.slice()) // RFC 9260 §5.1.2 D
	if known && id.Shard() != e.shard {
		return id.Shard()
	}
	e.counters[inCtrlChunks]++
	if known {
		e.Find(id).handleUnexpectedInit(d, in)
		return Consumed
	}
	params := e.admit(d, d.Remote, in.Tag)
	if params == nil {
		return Consumed
	}
	if e.endpoint.full() {
		e.counters[dropAssociationLimit]++
		return e.refuse(d, in.Tag, codec.CauseOutOfResource, nil)
	}
	e.sendInitAck(d, in, params, e.listable(), offer(params, e.drawTag(e.place()), e.drawTSN()), 0)
	return Consumed
}

// admit returns the parameters for a new peer, or refuses it and returns nil.
func (e *Engine) admit(d *Datagram, peer netip.Addr, peerTag codec.Tag) *Params {
	pkt := codec.Packet(d.Data)
	params := e.upper.Admit(pkt.DstPort(), netip.AddrPortFrom(peer, pkt.SrcPort()))
	if params == nil {
		e.counters[dropNotAdmitted]++
		e.refuse(d, peerTag, 0, nil)
	}
	return params
}

// refuse aborts a handshake under the peer's own Initiate Tag (RFC 9260 §8.4 3).
func (e *Engine) refuse(d *Datagram, peerTag codec.Tag, cause codec.CauseCode, value []byte) int {
	e.replyStray(d, peerTag, codec.TypeAbort, 0, cause, value)
	return Consumed
}

// offer is the fixed part of our INIT or INIT ACK.
func offer(p *Params, tag codec.Tag, tsn codec.TSN) codec.InitFields {
	return codec.InitFields{
		Tag: tag, TSN: tsn, Window: uint32(p.ReceiveWindow),
		OutStreams: uint16(p.OutStreams), InStreams: uint16(p.InStreams),
	}
}

// agreeStreams trims the peer's counts to ours (RFC 9260 §5.1.1).
func agreeStreams(peer, ours codec.InitFields) codec.InitFields {
	peer.OutStreams = min(peer.OutStreams, ours.InStreams)
	peer.InStreams = min(peer.InStreams, ours.OutStreams)
	return peer
}

func (e *Engine) sendInitAck(d *Datagram, in *peerInit, params *Params, locals []netip.Addr, ours codec.InitFields, tieTags uint64) {
	pkt := codec.Packet(d.Data)
	ck := &e.cookie
	ck.created, ck.tieTags = e.now, tieTags
	// A longer life eases replay, so a peer gets a minute more at most.
	ck.life = min(params.CookieLife+min(time.Duration(in.preservative)*time.Millisecond, time.Minute), maxCookieLife)
	ck.localPort, ck.remotePort = pkt.DstPort(), pkt.SrcPort()
	ck.localTag, ck.localTSN = ours.Tag, ours.TSN
	ck.peer = agreeStreams(in.InitFields, ours)
	ck.addrs.n = 0
	ck.addrs.add(d.Remote)
	for _, a := range in.addrs.slice() {
		ck.addrs.add(a)
	}
	ours.OutStreams = ck.peer.InStreams // RFC 9260 §3.3.3

	b := e.compose(ck.localPort, ck.remotePort, in.Tag)
	b.Init(codec.TypeInitAck, ours)
	listAddrs(&b, locals, d.Local, d.Remote, in.ipv4, in.ipv6)
	for _, p := range in.unknown[:in.unknownCount] { // RFC 9260 §3.2.2
		b.Param(codec.ParamUnrecognized, p)
	}
	b.Param(codec.ParamStateCookie, e.cookies.seal(ck))
	e.reply(&b, d, params.DSCP)
}

// handleCookieEcho is RFC 9260 §5.1.5, and hands over to §5.2.4 when the peer
// has an association already.
func (e *Engine) handleCookieEcho(d *Datagram, c codec.Chunk, rest codec.Chunks) int {
	pkt, ck := codec.Packet(d.Data), &e.cookie
	if !e.cookies.open(c.Value(), e.now, ck) ||
		ck.localTag != pkt.Tag() || ck.localPort != pkt.DstPort() || ck.remotePort != pkt.SrcPort() ||
		!slices.Contains(ck.addrs.slice(), d.Remote) {
		return e.drop(dropBadCookie)
	}
	id, known := e.endpoint.findAny(ck.localPort, ck.remotePort, ck.addrs.slice())
	owner := id.Shard()
	if !known {
		owner = e.endpoint.shardOf(ck.localTag)
	}
	if owner != e.shard {
		return owner
	}
	e.counters[inCtrlChunks]++
	var a *Association
	switch {
	case known:
		a = e.Find(id).handleUnexpectedCookie(d, ck)
	case e.staleCookie(d, ck):
	case e.table.isRetired(ck):
		// RFC 9260 §5.3.1. A second life under the same tags and TSNs would take old
		// DATA for new, and the peer would take our new DATA for old.
		e.counters[dropBadCookie]++
		e.replyStray(d, ck.localTag, codec.TypeAbort, codec.FlagReflected, 0, nil)
	default:
		if params := e.admit(d, ck.addrs.addrs[0], ck.peer.Tag); params != nil {
			a = e.accept(d, ck, params, nil)
		}
	}
	if a == nil || a.state == Closed {
		return Consumed
	}
	i := a.pathTo(d.Remote)
	if i < 0 {
		return e.drop(dropBadAddress)
	}
	// The outbox leaves first, so this precedes any DATA or SACK (RFC 9260 §3.3.12).
	a.paths[i].udpPort = d.UDPPort
	b := a.compose()
	b.Chunk(codec.TypeCookieAck, 0, nil)
	a.answer(&b, &a.paths[i], d)
	a.process(d, &a.paths[i], rest)
	return Consumed
}

// staleCookie tells the peer if its cookie has expired (RFC 9260 §5.1.5 4).
func (e *Engine) staleCookie(d *Datagram, ck *cookie) bool {
	late := e.now - ck.created - ck.life
	if late <= 0 {
		return false
	}
	e.counters[dropStaleCookie]++
	var v [4]byte
	be.PutUint32(v[:], uint32(min((late+time.Microsecond-1)/time.Microsecond, math.MaxUint32)))
	e.replyStray(d, ck.peer.Tag, codec.TypeError, 0, codec.CauseStaleCookie, v[:])
	return true
}

// accept builds an association from a valid cookie, or returns nil.
func (e *Engine) accept(d *Datagram, ck *cookie, params *Params, before User) *Association {
	a := e.newAssociation(params, ck.localPort, ck.remotePort, ck.localTag, ck.localTSN)
	if a == nil {
		e.refuse(d, ck.peer.Tag, codec.CauseOutOfResource, nil)
		return nil
	}
	a.adler32 = d.Adler32
	for i, addr := range ck.addrs.slice() {
		var contacted netip.Addr
		if addr == d.Remote {
			contacted = d.Local
		}
		a.addPath(addr, contacted, d.UDPPort, i == 0) // RFC 9260 §5.4 2
	}
	// Losing a race with another shard is harmless: the peer sends the cookie
	// again, and it then finds that shard's association.
	if !a.register() {
		e.counters[dropBadState]++
		return nil
	}
	a.adoptPeer(ck.peer)
	a.state = Established
	if a.user = e.upper.Accept(a, before); a.user == nil {
		e.counters[dropNotAdmitted]++
		for a.tx.unsent.len > 0 { // sent from within Accept
			a.freeSent(a.tx.unsent.pop())
		}
		a.unregister()
		a.vacate()
		e.refuse(d, ck.peer.Tag, 0, nil)
		return nil
	}
	e.counters[passiveEstabs]++
	a.establish()
	return a
}

// adoptPeer takes over the fixed part of the peer's INIT or INIT ACK, with the
// stream counts as agreed.
func (a *Association) adoptPeer(peer codec.InitFields) {
	a.peerTag = peer.Tag
	a.tx.setPeerWindow(peer.Window) // RFC 9260 §6.2.1 A
	a.tx.streamCount, a.rx.streamCount = peer.InStreams, peer.OutStreams
	a.rx.tsns.cum = peer.TSN - 1
	a.rx.offered, a.rx.advertised = a.params.ReceiveWindow, a.params.ReceiveWindow
}

func (a *Association) establish() {
	a.state, a.errors, a.t1, a.opening = Established, 0, 0, nil
	for i := range a.paths {
		a.planHeartbeat(&a.paths[i])
	}
	a.user.Up()
}
