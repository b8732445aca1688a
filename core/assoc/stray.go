package assoc

import (
	"net/netip"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
)

// handleStray handles a packet whose tag belongs to no association here.
func (e *Engine) handleStray(d *Datagram) int {
	pkt := codec.Packet(d.Data)
	id, known := e.endpoint.find(indexKey{d.Remote.As16(), pkt.DstPort(), pkt.SrcPort()})
	owner := id.Shard()
	if !known {
		owner = e.endpoint.shardOf(pkt.Tag())
	}
	switch {
	case owner != e.shard:
		return owner
	case known:
		e.Find(id).handleForeignTag(d)
	default:
		e.handleOutOfTheBlue(d)
	}
	return Consumed
}

// handleForeignTag applies the exceptions of RFC 9260 §8.5.1 to a packet from the
// peer without our tag, and drops any other in silence (§8.5).
func (a *Association) handleForeignTag(d *Datagram) {
	pkt := codec.Packet(d.Data)
	if a.adler32 != d.Adler32 {
		a.e.counters[dropOtherChecksum]++
		return
	}
	if c := findChunk(pkt, codec.TypeAbort); c != nil {
		a.handleAbort(c, pkt.Tag())
	} else if c := findChunk(pkt, codec.TypeShutdownComplete); c != nil {
		a.handleShutdownComplete(c, d)
	} else if a.handshaking() && findChunk(pkt, codec.TypeShutdownAck) != nil { // E
		a.e.handleOutOfTheBlue(d)
	} else {
		a.e.counters[dropBadTag]++
	}
}

// acceptsTag is RFC 9260 §8.5.1 B and C.
func (a *Association) acceptsTag(c codec.Chunk, tag codec.Tag) bool {
	want := a.localTag
	if c.Flags()&codec.FlagReflected != 0 {
		want = a.peerTag
	}
	if tag != want {
		a.e.counters[dropBadTag]++
	}
	return tag == want
}

func findChunk(pkt codec.Packet, t codec.ChunkType) codec.Chunk {
	c, rest := pkt.Chunks().Next()
	for c != nil && c.Type() != t {
		c, rest = rest.Next()
	}
	return c
}

// handleOutOfTheBlue is RFC 9260 §8.4.
func (e *Engine) handleOutOfTheBlue(d *Datagram) {
	e.counters[outOfBlues]++
	pkt := codec.Packet(d.Data)
	if !unicast(d.Remote) || !unicast(d.Local) { // 1
		return
	}
	shutdownAck, silent := false, false
	for c, rest := pkt.Chunks().Next(); len(c) > 0 || len(rest) > 0; c, rest = rest.Next() {
		if c == nil {
			e.counters[dropMalformed]++
			return
		}
		switch c.Type() {
		case codec.TypeAbort, codec.TypeInit: // 2, and §8.5.1 A
			return
		case codec.TypeShutdownAck:
			shutdownAck = true
		case codec.TypeShutdownComplete, codec.TypeCookieAck: // 6, 7
			silent = true
		case codec.TypeError: // 7
			for cause, more := c.Causes().Next(); cause != nil; cause, more = more.Next() {
				silent = silent || cause.Code() == codec.CauseStaleCookie
			}
		}
	}
	if shutdownAck { // 5
		e.replyStray(d, pkt.Tag(), codec.TypeShutdownComplete, codec.FlagReflected, 0, nil)
	} else if !silent { // 8
		e.replyStray(d, pkt.Tag(), codec.TypeAbort, codec.FlagReflected, 0, nil)
	}
}

// replyStray answers a peer that has no association with one chunk, and a cause
// unless that is zero, as far as Limits.StrayReplies allows.
func (e *Engine) replyStray(d *Datagram, tag codec.Tag, t codec.ChunkType, f codec.Flags, cause codec.CauseCode, value []byte) {
	if !e.strays.allow(e.now, e.endpoint.limits.StrayReplies) {
		e.counters[dropStrayLimit]++
		return
	}
	pkt := codec.Packet(d.Data)
	b := e.compose(pkt.DstPort(), pkt.SrcPort(), tag)
	b.Chunk(t, f, nil)
	if cause != 0 {
		b.Cause(cause, value[:min(len(value), maxReport)])
	}
	e.reply(&b, d, 0)
}

func unicast(a netip.Addr) bool {
	return a.IsGlobalUnicast() || a.IsLoopback() || a.IsLinkLocalUnicast()
}

// rateLimit allows a number of events in each second.
type rateLimit struct {
	until time.Duration
	used  int
}

func (r *rateLimit) allow(now time.Duration, perSecond int) bool {
	if now >= r.until {
		*r = rateLimit{until: now + time.Second}
	}
	r.used++
	return r.used <= perSecond
}
