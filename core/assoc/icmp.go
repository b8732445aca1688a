package assoc

import (
	"net/netip"

	"github.com/linkset-gw/linkset/core/codec"
)

// ICMP is an error message that quotes a packet of ours (RFC 9260 §10).
type ICMP struct {
	// Quote is the start of the SCTP packet, and Remote its destination.
	Quote  []byte
	Remote netip.Addr
	// MTU is the size reported, if TooBig.
	MTU int
	// With neither set, the error is any other "destination unreachable".
	TooBig, NoProtocol bool
}

// InputICMP acts on an ICMP error, and returns what Input would.
func (e *Engine) InputICMP(m ICMP) (owner int) {
	q := m.Quote
	if len(q) < 8 {
		return e.drop(dropBadICMP)
	}
	id, ok := e.endpoint.find(indexKey{m.Remote.As16(), be.Uint16(q), be.Uint16(q[2:])}) // ICMP5
	if !ok {
		return e.drop(dropBadICMP)
	}
	if id.Shard() != e.shard {
		return id.Shard()
	}
	a := e.Find(id)
	i := a.pathTo(m.Remote)
	if i < 0 || !a.sentQuote(q) {
		return e.drop(dropBadICMP)
	}
	switch p := &a.paths[i]; {
	case m.TooBig: // ICMP7
		a.packetTooBig(p, m.MTU)
	case m.NoProtocol && p.confirmed: // ICMP8; an unconfirmed address may be anyone's
		a.peerGone(Event{Reason: PeerAbort})
	case a.sending() && p.state == PathActive: // ICMP9
		a.strike(p)
		if p.index != a.current {
			a.markPath(p, markTimedOut)
		}
	}
	return Consumed
}

// sentQuote is ICMP6: the quote must show a tag that an outsider cannot know.
func (a *Association) sentQuote(q []byte) bool {
	if tag := codec.Tag(be.Uint32(q[4:])); tag != 0 {
		return tag == a.peerTag
	}
	const initiateTag = codec.HeaderLen + codec.ChunkHeaderLen
	return a.state == CookieWait && len(q) >= initiateTag+4 &&
		codec.ChunkType(q[codec.HeaderLen]) == codec.TypeInit && codec.Tag(be.Uint32(q[initiateTag:])) == a.localTag
}
