package assoc

import (
	"net/netip"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
)

// receiver is the inbound half of an association.
type receiver struct {
	// held is what the buffered chunks take from the window; memory is their real
	// cost, and that of partial.
	held, memory int
	tsns         tsnTracker
	messages     uint64
	streamCount  uint16
	// started is set by the first DATA chunk.
	started bool
	// lingering says that the association is closed and not yet released.
	lingering bool
	// sackDue asks the next Output for a SACK. unacked counts the packets with
	// DATA since the last one; gapReports, the SACKs that must not be merged.
	sackDue             bool
	unacked, gapReports uint8
	// sackPath and sackFrom are where the last DATA came from, and went to.
	sackPath  uint8
	sackTimer time.Duration
	// offered is the window as the peer may reckon it; advertised, as last sent.
	offered, advertised int
	streams             streams
	sackFrom            netip.Addr

	// ready holds the messages that the user has yet to take.
	ready queue
	// partial is the message being put together at the cumulative TSN.
	partial *chunk
	// fragments holds those beyond a hole, by TSN; waiting, the whole messages
	// that are ahead of their turn.
	fragments map[codec.TSN]*chunk
	waiting   map[streamSeq]*chunk
}

// dataHeader is what we keep of a DATA chunk's header.
type dataHeader struct {
	ppid   uint32
	stream uint16
	ssn    codec.SSN
	flags  codec.Flags
}

func (c *chunk) header() dataHeader { return dataHeader{c.ppid, c.stream, c.ssn, c.flags} }

func (c *chunk) setHeader(h dataHeader) {
	c.ppid, c.stream, c.ssn, c.flags = h.ppid, h.stream, h.ssn, h.flags
}

func (h dataHeader) unordered() bool { return h.flags&codec.FlagUnordered != 0 }

// handleData is RFC 9260 §6.2.
func (a *Association) handleData(c codec.Chunk) {
	e, r := a.e, &a.rx
	d, ok := c.Data()
	if !ok {
		a.violation("short DATA chunk")
		return
	}
	if !a.receiving() {
		e.counters[dropBadState]++
		return
	}
	tsn, payload := d.TSN(), d.Payload()
	if len(payload) == 0 {
		a.abort(Violation, codec.CauseNoUserData, d[4:8])
		return
	}
	h := dataHeader{d.PPID(), d.Stream(), d.SSN(), d.Flags()}
	e.packet.data = true
	if h.flags&codec.FlagImmediate != 0 {
		e.packet.urgent = true
	}
	// With nothing buffered and no hole, the next whole message needs no more care.
	if tsn == r.tsns.cum+1 && r.memory == 0 && len(r.tsns.gaps) == 0 && h.flags&wholeMessage == wholeMessage &&
		h.stream < r.streamCount && len(payload) <= a.params.MaxMessage {
		r.tsns.cum = tsn
		e.countData(h)
		a.sequence(h, payload, nil)
		return
	}
	a.handleOtherData(tsn, h, payload)
}

func (e *Engine) countData(h dataHeader) {
	if h.unordered() {
		e.counters[inUnorderChunks]++
	} else {
		e.counters[inOrderChunks]++
	}
}

func (a *Association) handleOtherData(tsn codec.TSN, h dataHeader, payload []byte) {
	e, r := a.e, &a.rx
	next := tsn == r.tsns.cum+1
	switch {
	case r.tsns.seen(tsn):
		e.counters[duplicateChunks]++
		r.tsns.noteDuplicate(tsn)
	case !a.hasRoom(tsn):
	case !r.tsns.add(tsn):
		e.counters[dropGapLimit]++
	default:
		e.countData(h)
		a.takeData(tsn, h, payload, next)
		return
	}
	e.packet.urgent = true
}

// takeData buffers or delivers a chunk whose TSN is recorded. If next is set it
// moved the cumulative TSN, perhaps past fragments that came early.
func (a *Association) takeData(tsn codec.TSN, h dataHeader, payload []byte, next bool) {
	whole := h.flags&wholeMessage == wholeMessage
	switch {
	case next && a.rx.partial != nil:
		a.extendPartial(h, payload)
	case h.stream >= a.rx.streamCount: // RFC 9260 §6.5
		a.e.counters[dropBadStream]++
		a.e.packet.report(codec.CauseInvalidStream, []byte{byte(h.stream >> 8), byte(h.stream), 0, 0})
	case len(payload) > a.params.MaxMessage:
		a.overLimit(dropMessageLimit)
	case whole:
		a.sequence(h, payload, nil)
	case next:
		a.extendPartial(h, payload)
	default:
		a.holdFragment(tsn, h, payload)
	}
	if next {
		a.sweepFragments(tsn + 1)
	}
}

// hasRoom decides whether a new chunk is taken, and counts a refusal.
//
// Where RFC 9260 §6.2 would have a full buffer give up its highest TSN for a
// lower one, we overdraw it instead, so as never to renege.
func (a *Association) hasRoom(tsn codec.TSN) bool {
	e, r := a.e, &a.rx
	fillsHole := tsn.Before(r.tsns.highest())
	switch {
	case tsn == r.tsns.cum+1 && r.ready.len == 0 && (fillsHole || a.window() > 0):
		return true // nothing else can free the buffer
	case e.pool.used >= e.softMemory:
		e.counters[dropMemoryLimit]++
	case a.window() > 0, fillsHole && r.held < 2*a.params.ReceiveWindow:
		return true
	default:
		e.counters[dropWindowClosed]++
	}
	return false
}

// windowCost is what a buffered chunk takes from the window: its payload, or
// half its real cost if that is more, so that tiny chunks cannot multiply memory.
func (c *chunk) windowCost() int { return max(len(c.data), c.cost()/2) }

// hold charges a chunk to the receive buffer.
func (r *receiver) hold(c *chunk) {
	r.held += c.windowCost()
	r.memory += c.cost()
	r.offered = max(r.offered-c.windowCost(), 0)
}

func (r *receiver) unhold(c *chunk) {
	r.held -= c.windowCost()
	r.memory -= c.cost()
}

// copyChunk returns a chunk that owns a copy of payload.
func (e *Engine) copyChunk(h dataHeader, payload []byte) *chunk {
	c := e.pool.get(len(payload))
	copy(c.data, payload)
	c.setHeader(h)
	return c
}
