package assoc

import "github.com/linkset-gw/linkset/core/codec"

// Consumed is what Input returns for a packet that needs no other shard.
const Consumed = -1

// packetState is what the chunks of one packet add up to.
type packetState struct {
	// data is set by any DATA chunk, and urgent by one that cannot wait for its
	// acknowledgement.
	data, urgent bool
	sack         bool
	// reading is set throughout Input. response, unless zero, counts the packets in
	// the outbox up to the one that answers this one.
	reading  bool
	response int
	// causes holds the first causesLen bytes of an ERROR chunk's value.
	causesLen int
	causes    [2 * maxReport]byte
}

// report notes an error cause for the peer. One ERROR chunk follows the packet,
// however many of its chunks were at fault.
func (pk *packetState) report(code codec.CauseCode, value []byte) {
	value = value[:min(len(value), maxReport)]
	if room := pk.causes[codec.Pad(pk.causesLen):]; len(room) >= 4+len(value) {
		clear(pk.causes[pk.causesLen:codec.Pad(pk.causesLen)])
		be.PutUint16(room, uint16(code))
		be.PutUint16(room[2:], uint16(4+len(value)))
		pk.causesLen = codec.Pad(pk.causesLen) + 4 + copy(room[4:], value)
	}
}

// Input processes a packet whose checksum is good, and borrows it for the call.
// It returns Consumed, or else the shard whose Input must have the packet.
func (e *Engine) Input(d *Datagram) (owner int) {
	pkt, ok := codec.ParsePacket(d.Data)
	if !ok {
		return e.drop(dropMalformed)
	}
	first, rest := pkt.Chunks().Next()
	e.packet.reading = true
	switch {
	case first == nil || pkt.SrcPort() == 0 || pkt.DstPort() == 0: // RFC 9260 §3.1
		owner = e.drop(dropMalformed)
	case pkt.Tag() == 0:
		if first.Type() != codec.TypeInit || len(rest) != 0 { // RFC 9260 §8.5.1 A
			owner = e.drop(dropBadTag)
		} else {
			owner = e.handleInit(d, first)
		}
	case first.Type() == codec.TypeCookieEcho && findChunk(pkt, codec.TypeAbort) == nil: // RFC 9260 §8.5.1 D
		owner = e.handleCookieEcho(d, first, rest)
	default:
		owner = e.dispatch(d, first, rest)
	}
	if e.packet.reading = false; e.packet.response != 0 {
		if findChunk(pkt, codec.TypeAbort) != nil { // RFC 9260 §9.1
			e.outbox.packets = e.outbox.packets[:e.packet.response-1]
		}
		e.packet.response = 0
	}
	if owner == Consumed {
		e.counters[inPackets]++
	}
	return owner
}

func (e *Engine) drop(reason Counter) int {
	e.counters[reason]++
	return Consumed
}

// dispatch handles a packet that should carry our tag.
func (e *Engine) dispatch(d *Datagram, first codec.Chunk, rest codec.Chunks) int {
	pkt := codec.Packet(d.Data)
	a, i := e.table.find(pkt.Tag(), pkt.DstPort(), pkt.SrcPort(), d.Remote)
	switch {
	case a == nil:
		return e.handleStray(d)
	case a.adler32 != d.Adler32 && (a.state != CookieWait || !a.opening.eitherChecksum):
		return e.drop(dropOtherChecksum)
	case first.Type() == codec.TypeInitAck && len(rest) == 0:
		a.handleInitAck(d, first)
	case i < 0:
		// The tag is right, so this is the peer. An ABORT for a packet out of the
		// blue would end the association.
		return e.drop(dropBadAddress)
	default:
		a.process(d, &a.paths[i], pkt.Chunks())
	}
	return Consumed
}

// process runs a packet's chunks in order (RFC 9260 §6.10).
func (a *Association) process(d *Datagram, from *path, chunks codec.Chunks) {
	e := a.e
	pk := &e.packet
	pk.data, pk.urgent, pk.sack, pk.causesLen = false, false, false, 0
	from.udpPort = d.UDPPort // RFC 6951 §5.4
	hadGaps := len(a.rx.tsns.gaps)
	for len(chunks) > 0 {
		if codec.ChunkType(chunks[0]) == codec.TypeData {
			if chunks = a.receiveRun(chunks); len(chunks) == 0 {
				break
			}
		}
		var c codec.Chunk
		if c, chunks = chunks.Next(); c == nil {
			e.counters[dropMalformed]++
			break
		}
		if c.Type() == codec.TypeData {
			a.handleData(c)
		} else if !a.handleControl(c, from, d) {
			break
		}
		if a.state == Closed {
			return
		}
	}
	if a.state == Closed {
		return
	}
	if pk.causesLen > 0 && !a.handshaking() { // RFC 9260 §5.1 C
		b := a.compose()
		b.Chunk(codec.TypeError, 0, pk.causes[:pk.causesLen])
		a.answer(&b, from, d)
	}
	if pk.data {
		a.acknowledge(from, d, hadGaps)
	}
}

// handleControl reports whether the rest of the packet is still to be read.
func (a *Association) handleControl(c codec.Chunk, from *path, d *Datagram) bool {
	e := a.e
	e.counters[inCtrlChunks]++
	switch t := c.Type(); t {
	case codec.TypeSack:
		a.handleSack(c, from)
	case codec.TypeHeartbeat:
		a.handleHeartbeat(c, from, d)
	case codec.TypeHeartbeatAck:
		a.handleHeartbeatAck(c)
	case codec.TypeAbort:
		e.packet.data, e.packet.causesLen = false, 0 // RFC 9260 §9.1
		a.handleAbort(c, a.localTag)
		return false
	case codec.TypeShutdown:
		a.handleShutdown(c, from)
	case codec.TypeShutdownAck:
		a.handleShutdownAck(from, d)
		return false
	case codec.TypeShutdownComplete:
		a.handleShutdownComplete(c, d)
		return false
	case codec.TypeError:
		return a.handleError(c)
	case codec.TypeCookieAck:
		if a.state == CookieEchoed { // RFC 9260 §5.2.5
			a.establishOpened()
		}
	case codec.TypeInit, codec.TypeInitAck, codec.TypeCookieEcho:
		e.counters[dropMalformed]++ // RFC 9260 §6.10, §5.1 C: these come first
		return false
	default: // RFC 9260 §3.2
		if t.Action().Report() {
			e.packet.report(codec.CauseUnrecognizedChunk, c)
		}
		return t.Action().Skip()
	}
	return true
}

// handleError reports whether the rest of the packet is still to be read.
func (a *Association) handleError(c codec.Chunk) bool {
	for cause, rest := c.Causes().Next(); cause != nil; cause, rest = rest.Next() {
		switch {
		case cause.Code() == codec.CauseStaleCookie:
			if a.state == CookieEchoed { // RFC 9260 §5.2.6
				a.handleStaleCookie(cause)
				return false
			}
		case !a.handshaking():
			a.emit(Event{Kind: PeerError, Cause: uint16(cause.Code()), Detail: cause.Value()})
		}
	}
	return true
}
