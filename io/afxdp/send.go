package afxdp

import (
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/internal/netmon"
	"github.com/linkset-gw/linkset/io/internal/sockio"
	"github.com/linkset-gw/linkset/io/link"
)

// outbound is a port's state for sending.
type outbound struct {
	// lender is the socket whose frames Buffer lends: the one that sent last. A
	// packet for any other device is copied.
	lender *socket
	loans  [link.Batch]loan
	lent   int
	// reserved is how many of the lender's frames the lent large buffers will need.
	reserved int
	// aside holds the packets for the slow path, which must hear of every Send
	// when borrowed says that it has lent buffers.
	aside    [link.Batch]link.Packet
	borrowed bool
	// unsent is set while a transmit ring has descriptors that the kernel has not
	// taken, and starved when Buffer has refused for want of frames.
	unsent, starved bool
}

// loan is a lent frame. Its socket is nil for a buffer of the slow path's.
type loan struct {
	socket *socket
	frame  uint64
}

// path is how packets go from one address to another.
type path struct {
	socket    *socket // nil where only the slow path leads, or nothing
	neighbour *netmon.Neighbour
	maxSize   int // of the SCTP packet
	template
}

func (p *port) path(local, remote netip.Addr) *path {
	to, hit := p.paths.Get(local, remote)
	if !hit {
		p.findPath(to, local, remote)
	}
	return to
}

func (p *port) findPath(to *path, local, remote netip.Addr) {
	*to = path{}
	host := p.view.host
	hop, ok := host.Lookup(local, remote)
	if !ok || hop.Self || local.Is4() != remote.Is4() || !slices.Contains(host.Addrs, local) {
		return
	}
	if to.neighbour = host.Neighbour(hop); to.neighbour == nil {
		return
	}
	for _, d := range p.view.devices {
		if d.Index == hop.Interface.Device.Index {
			to.socket = d.sender(p.shard)
			to.init(hop.Interface, to.neighbour.MAC, local, remote)
			if to.maxSize = min(hop.Interface.MTU, d.maxPacket()) - ipv6Header; to.ipv4 {
				to.maxSize += ipv6Header - ipv4Header
			}
		}
	}
}

func framesFor(size int) int { return (headroom + size + frameSize - 1) / frameSize }

func (p *port) Buffer(size int) []byte {
	if s := p.lender; s != nil && uint(size) <= frameSize-headroom && p.lent < link.Batch && len(s.stock) > p.reserved {
		return p.lend(s, size)
	}
	return p.otherBuffer(size)
}

func (p *port) lend(s *socket, size int) []byte {
	frame := s.take()
	p.loans[p.lent] = loan{s, frame}
	p.lent++
	return s.queue.memory[frame+headroom:][:size:size]
}

// otherBuffer is Buffer when the stock is low or the packet large.
func (p *port) otherBuffer(size int) []byte {
	if p.view == nil {
		p.refresh()
	}
	if p.lent == link.Batch || uint(size) > 1<<16-1 {
		return nil
	}
	s, frames := p.lender, min(framesFor(size), maxFrames)
	switch {
	case s == nil:
	case s.has(p.reserved + frames):
		if frames == 1 {
			return p.lend(s, size)
		}
		p.reserved += frames
	case len(p.senders) == 1 && !s.stalled && !s.settling:
		// The device is behind, so hold the shard back. With several, this packet
		// may be for one that is not.
		p.starved = true
		return nil
	}
	p.loans[p.lent] = loan{}
	p.lent++
	p.borrowed = true
	return p.slow.Buffer(size)
}

func (p *port) Send(batch []link.Packet) {
	aside := p.aside[:0]
	for i := range batch[:min(len(batch), p.lent)] {
		pkt, loan := &batch[i], &p.loans[i]
		to, size := p.path(pkt.Local, pkt.Remote), len(pkt.Data)
		s := to.socket
		if s == nil || pkt.MTU != 0 || size > to.maxSize || size == 0 {
			aside = append(aside, *pkt) // which also counts what cannot leave
			continue
		}
		to.neighbour.Use()
		if s == loan.socket {
			to.write((*[headroom]byte)(s.queue.memory[loan.frame:]), size, pkt.DSCP)
			s.stage(loan.frame+uint64(to.start), headroom-int(to.start)+size, 0)
			loan.socket = nil
		} else if s.has(framesFor(size)) {
			p.copyOut(pkt, to)
		} else if s.settling { // a device may sit on a predecessor's last frames
			aside = append(aside, *pkt)
		} else {
			p.slow.Count(sockio.SendFull, 1)
		}
	}
	if len(batch) > p.lent {
		p.slow.Count(sockio.SendFailed, len(batch)-p.lent)
	}
	p.flush()
	if len(aside) > 0 || p.borrowed {
		p.slow.Send(aside)
	}
	for _, loan := range p.loans[:p.lent] {
		if loan.socket != nil {
			loan.socket.stock = append(loan.socket.stock, loan.frame)
		}
	}
	p.lent, p.reserved, p.borrowed = 0, 0, false
	for _, s := range p.senders {
		if n := len(s.stock); n < link.Batch || n > stockSize {
			s.restock(stockSize, false)
		}
		s.stocked.Store(int32(len(s.stock)))
	}
}

// copyOut stages a packet that lies elsewhere. Its socket has enough frames.
func (p *port) copyOut(pkt *link.Packet, to *path) {
	s, data := to.socket, pkt.Data
	p.lender = s
	frame := s.take()
	to.write((*[headroom]byte)(s.queue.memory[frame:]), len(data), pkt.DSCP)
	for start, at := int(to.start), headroom; ; start, at = 0, 0 {
		n := copy(s.queue.memory[frame:][at:frameSize], data)
		if data = data[n:]; len(data) == 0 {
			s.stage(frame+uint64(start), at-start+n, 0)
			return
		}
		s.stage(frame+uint64(start), frameSize-start, unix.XDP_PKT_CONTD)
		frame = s.take()
	}
}

func (p *port) flush() {
	p.unsent = false
	for _, s := range p.senders {
		dropped, again := s.flush()
		if dropped > 0 {
			p.slow.Count(sockio.SendFull, dropped)
		}
		p.unsent = p.unsent || again
	}
}
