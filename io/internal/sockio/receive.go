package sockio

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/io/link"
)

// inbound is the result of one recvmmsg. GRO can pack more packets into it than
// one Receive hands out, so it keeps a position.
type inbound struct {
	messages
	slots       []byte
	controlSize uint64
	local       netip.Addr
	count, next int
	offset      int // in message next
	// carried are packets that were read but not handed out before a pause.
	carried []link.Packet
}

func (in *inbound) init(udp bool) {
	in.messages.init()
	in.slots = make([]byte, batchSize*slotSize)
	for i := range in.iov {
		in.iov[i] = unix.Iovec{Base: &in.slots[i*slotSize], Len: slotSize}
	}
	if udp {
		in.controlSize = controlSpace
	}
	in.rearm(batchSize, in.controlSize)
}

// rearm undoes what the kernel wrote into the first n headers.
func (in *inbound) rearm(n int, controlSize uint64) {
	for i := range in.hdr[:n] {
		in.hdr[i].Namelen, in.hdr[i].Controllen = uint32(len(sockaddr{})), controlSize
	}
}

func (in *inbound) pending() bool { return in.next < in.count || len(in.carried) > 0 }

func (in *inbound) data(i int) []byte {
	return in.slots[i*slotSize:][:in.hdr[i].size:in.hdr[i].size]
}

// Receive implements link.Port.
func (p *Port) Receive(batch []link.Packet) int {
	p.refresh()
	in := &p.in
	if len(in.carried) > 0 {
		n := copy(batch, in.carried)
		in.carried = in.carried[n:]
		return n
	}
	if batch = batch[:min(len(batch), batchSize)]; len(batch) == 0 {
		return 0
	}
	if in.next < in.count {
		return p.unpack(batch)
	}
	in.rearm(in.count, in.controlSize)
	in.count, in.next = 0, 0
	if p.work++; !p.busy || p.work >= scanAfter {
		p.work = 0
		if pollNow(p.polls[1 : 1+len(p.sockets)]) {
			p.note()
		}
	}
	p.busy = false
	for range p.sockets {
		if p.turn++; p.turn >= len(p.sockets) {
			p.turn = 0
		}
		if n := p.read(&p.sockets[p.turn], batch); n > 0 {
			p.busy = true
			p.work += n
			return n
		}
	}
	return 0
}

func (p *Port) read(s *socket, batch []link.Packet) int {
	if s.errors {
		if n := p.readErrors(s, batch); n > 0 {
			return n
		}
	}
	if s.heat == 0 {
		return 0
	}
	in := &p.in
	n, errno := mmsg(unix.SYS_RECVMMSG, s.fd, in.hdr[:len(batch)], 0)
	if n == 0 {
		s.heat--
		s.errors = s.errors || errno != unix.EAGAIN
		p.busy = p.busy || s.heat > 0 || s.errors
		return 0
	}
	s.heat, p.busy = p.linger, true
	in.local, in.count, in.next = s.addr, n, 0
	if n = p.unpack(batch); n == 0 { // all were for other ports, and the next socket starts afresh
		in.rearm(in.count, in.controlSize)
	}
	return n
}

// unpack turns the messages that were read into packets.
func (p *Port) unpack(batch []link.Packet) (n int) {
	in := &p.in
	for n < len(batch) && in.next < in.count {
		i := in.next
		data := in.data(i)
		remote, port := in.name[i].get()
		if p.link.udp {
			data = in.segment(data)
		} else {
			in.next++
			if port = 0; in.local.Is4() {
				data = data[min(int(data[0]&15)*4, len(data)):] // the kernel has checked the header
			}
			if len(data) < 4 || !p.link.served.Has(binary.BigEndian.Uint16(data[2:])) {
				continue
			}
		}
		if remote.Is4In6() {
			p.Count(Malformed, 1)
			continue
		}
		batch[n] = link.Packet{Data: data, Local: in.local, Remote: remote, UDPPort: port}
		n++
	}
	p.Count(received, n)
	return n
}

// segment takes the next datagram off a message that GRO may have merged.
func (in *inbound) segment(data []byte) []byte {
	data = data[in.offset:]
	if gro := findControl(in.control[in.next][:in.hdr[in.next].Controllen], unix.SOL_UDP, unix.UDP_GRO); len(gro) >= 4 {
		if size := int(binary.NativeEndian.Uint32(gro)); 0 < size && size < len(data) {
			in.offset += size
			return data[:size:size]
		}
	}
	in.next, in.offset = in.next+1, 0
	return data
}

// readErrors takes ICMP errors from a socket's error queue.
func (p *Port) readErrors(s *socket, batch []link.Packet) (n int) {
	in, f := &p.in, familyOf(s.addr)
	in.rearm(len(batch), controlSpace)
	count, _ := mmsg(unix.SYS_RECVMMSG, s.fd, in.hdr[:len(batch)], unix.MSG_ERRQUEUE)
	if s.errors = count == len(batch); count == 0 {
		// An error that found the buffer full is pending but not queued, and would
		// keep poll from sleeping. The next read clears it.
		s.heat = max(s.heat, 1)
	}
	p.busy = true
	for i := range count {
		data := in.data(i)
		kind, mtu := p.meaning(findControl(in.control[i][:in.hdr[i].Controllen], uint32(f.level), uint32(f.recvErr)))
		remote, port := in.name[i].get()
		if kind == link.NoICMP || len(data) < 8 || remote.Is4In6() || !p.link.udp && !p.link.served.Has(binary.BigEndian.Uint16(data)) {
			continue
		}
		batch[n] = link.Packet{Data: data, Local: s.addr, Remote: remote, UDPPort: port, ICMP: kind, MTU: mtu}
		n++
	}
	in.rearm(len(batch), in.controlSize)
	p.Count(icmpErrors, n)
	return n
}

// meaning reads a sock_extended_err by RFC 9260 §10 and RFC 6951 §5.5.
func (p *Port) meaning(e []byte) (kind link.ICMP, mtu uint16) {
	if len(e) < 12 {
		return link.NoICMP, 0
	}
	const v4, v6 = unix.SO_EE_ORIGIN_ICMP, unix.SO_EE_ORIGIN_ICMP6
	origin, icmpType, code := e[4], e[5], e[6]
	switch [3]byte{origin, icmpType, code} {
	case [3]byte{v4, 3, 4}, [3]byte{v6, 2, code}:
		return link.TooBig, uint16(min(binary.NativeEndian.Uint32(e[8:]), 1<<16-1))
	case [3]byte{v4, 3, 2}, [3]byte{v6, 4, 1}:
		return link.NoProtocol, 0
	case [3]byte{v4, 3, 3}, [3]byte{v6, 1, 4}: // port unreachable
		if p.link.udp {
			return link.NoProtocol, 0
		}
	case [3]byte{v4, 3, code}, [3]byte{v6, 1, code}:
		return link.Unreachable, 0
	}
	return link.NoICMP, 0
}
