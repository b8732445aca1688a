package assoc

import (
	"net/netip"

	"github.com/linkset-gw/linkset/core/codec"
)

// outbox holds finished control packets until the next Output.
type outbox struct {
	packets []Datagram
	sent    int
	arena   []byte
	// limit is the most packets that may wait.
	limit int
}

// init makes room for the answers to a few batches. Only a sink that is full or a
// crowd of timers makes it grow, and it never shrinks.
func (o *outbox) init(limit int) {
	const usual = 128
	o.packets, o.arena, o.limit = make([]Datagram, 0, usual), make([]byte, 0, usual*outboxBytes), limit
}

func (o *outbox) fits(packets, bytes int) bool {
	return len(o.packets)+packets <= o.limit && len(o.arena)+bytes <= o.limit*outboxBytes
}

// add copies a packet that fits.
func (o *outbox) add(d *Datagram, data []byte) {
	o.arena = append(o.arena, data...)
	o.packets = append(o.packets, *d)
	o.packets[len(o.packets)-1].Data = o.arena[len(o.arena)-len(data):]
}

func (o *outbox) crowded() bool {
	return !o.fits(o.limit/2, o.limit/2*outboxBytes)
}

// compose starts a control packet. Post it before composing another.
func (e *Engine) compose(localPort, remotePort uint16, tag codec.Tag) (b codec.Builder) {
	b.Reset(e.draft, localPort, remotePort, tag)
	return b
}

func (a *Association) compose() codec.Builder {
	return a.e.compose(a.localPort, a.remotePort, a.peerTag) // RFC 9260 §8.5
}

// post queues a packet in the given envelope.
func (e *Engine) post(o *outbox, b *codec.Builder, d *Datagram) {
	data := b.Bytes()
	switch {
	case !d.Local.IsValid():
		e.counters[dropBadAddress]++
	case !o.fits(1, len(data)):
		e.counters[dropOutboxFull]++
	default:
		o.add(d, data)
		for c, rest := codec.Packet(data).Chunks().Next(); c != nil; c, rest = rest.Next() {
			e.counters[outCtrlChunks]++
		}
	}
}

func (a *Association) envelope(p *path, from netip.Addr) Datagram {
	return Datagram{Local: from, Remote: p.remote, UDPPort: p.udpPort, DSCP: uint8(a.params.DSCP), Adler32: a.adler32}
}

// post queues a packet for a path, in IP fragments if it has to be.
func (a *Association) post(b *codec.Builder, p *path, from netip.Addr) {
	d := a.envelope(p, from)
	if len(b.Bytes()) > p.packetSize {
		d.FragmentAt = uint16(p.mtu)
	}
	if a.e.packet.reading {
		a.e.respond(b, &d, p.packetSize)
	} else {
		a.e.post(&a.e.outbox, b, &d)
	}
}

// respond queues control chunks that the packet being read calls for. They share
// one packet of at most size bytes, a SACK aside (RFC 9260 §12.4).
func (e *Engine) respond(b *codec.Builder, d *Datagram, size int) {
	o, pk := &e.outbox, &e.packet
	n, chunks := len(o.packets), b.Bytes()[codec.HeaderLen:]
	t := codec.ChunkType(chunks[0])
	if pk.response != 0 && (t == codec.TypeAbort || t == codec.TypeShutdownComplete || t == codec.TypeInit) {
		// What was to be said before no longer matters.
		n, pk.response = pk.response-1, 0
		o.packets = o.packets[:n]
	}
	if pk.response == 0 || t == codec.TypeSack {
		if e.post(o, b, d); len(o.packets) > n && t != codec.TypeSack {
			pk.response = n + 1
		}
		return
	}
	r := &o.packets[pk.response-1]
	if pk.response != n || r.Remote != d.Remote || len(r.Data)+len(chunks) > size || !o.fits(0, len(chunks)) {
		e.counters[dropResponseLimit]++
		return
	}
	o.arena = append(o.arena, chunks...)
	r.Data = o.arena[len(o.arena)-len(r.Data)-len(chunks):]
	e.counters[outCtrlChunks]++
}

// answer queues a reply to d, which came in on a path: back the same way and
// from the address that was contacted, if that path may be used (RFC 9260 §6.4).
func (a *Association) answer(b *codec.Builder, in *path, d *Datagram) {
	if p := a.replyPath(in); p != in {
		a.post(b, p, p.local)
	} else {
		a.post(b, p, d.Local)
	}
}

// reply queues an answer to d that belongs to no association.
func (e *Engine) reply(b *codec.Builder, d *Datagram, dscp int) {
	out := Datagram{Local: d.Local, Remote: d.Remote, UDPPort: d.UDPPort, DSCP: uint8(dscp), Adler32: d.Adler32}
	if size := len(b.Bytes()) + e.headerLen(d.Remote.Is6()); size > minMTU {
		if r, ok := e.routes.Route(d.Remote); ok && size > min(r.MTU, e.maxMTU) {
			out.FragmentAt = uint16(min(r.MTU, e.maxMTU))
		}
	}
	e.post(&e.replies, b, &out)
}

// flush sends up to limit packets, and returns false if the sink ran out.
func (e *Engine) flush(o *outbox, s Sink, limit int) bool {
	for ; o.sent < len(o.packets); o.sent, limit = o.sent+1, limit-1 {
		if limit == 0 {
			return true
		}
		d := &o.packets[o.sent]
		buf := s.Buffer(len(d.Data))
		if buf == nil {
			return false
		}
		d.Data = buf[:copy(buf, d.Data)]
		e.counters[outPackets]++
		s.Send(d)
	}
	o.packets, o.arena, o.sent = o.packets[:0], o.arena[:0], 0
	return true
}
