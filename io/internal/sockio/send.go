package sockio

import (
	"cmp"
	"encoding/binary"
	"math"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/io/link"
)

const (
	// maxSegmented is the most bytes in one GSO message, headers allowed for.
	maxSegmented = math.MaxUint16 - 48
	// sendTries bounds the attempts at one message. A socket reports a pending
	// ICMP error by failing the next send, whoever that is for.
	sendTries = 4
)

type outbound struct {
	messages
	arena      []byte
	used, lent int
	// fd is the socket for the first count messages.
	fd, count int
	// packets holds those of each message, and joined the bytes of the messages
	// that have several.
	packets [batchSize][]link.Packet
	joined  []byte
	// plain is set once the kernel has refused GSO.
	plain bool
	// header is that of an IP fragment.
	header [fragmentHeader]byte
}

func (out *outbound) init() {
	out.messages.init()
	out.arena, out.joined = make([]byte, batchSize*slotSize), make([]byte, 0, maxSegmented)
}

// route is how packets go from one address to another.
type route struct {
	fd int // negative without a route
	// index pins the interface. Left to itself the kernel would use one that we do
	// not serve, or that has lost its carrier.
	index uint32
	mtu   int // the interface's
}

func (p *Port) route(local, remote netip.Addr) *route {
	r, hit := p.routes.Get(local, remote)
	if hit {
		return r
	}
	*r = route{fd: -1}
	if hop, ok := p.view.host.Lookup(local, remote); ok && local.Is4() == remote.Is4() {
		for _, s := range p.sockets {
			if s.addr == local {
				*r = route{s.fd, uint32(hop.Interface.Index), min(hop.Interface.MTU, math.MaxUint16)}
			}
		}
		if hop.Self {
			r.index = 0
		}
	}
	return r
}

// Buffer implements link.Port.
func (p *Port) Buffer(size int) []byte {
	out := &p.out
	if out.lent == batchSize || uint(size) > math.MaxUint16 {
		return nil
	}
	b := out.arena[out.used:][:size:size]
	out.used += (size + 63) &^ 63
	out.lent++
	return b
}

// Send implements link.Port. The packets' data may lie anywhere.
func (p *Port) Send(batch []link.Packet) {
	p.refresh()
	out := &p.out
	for i := 0; i < len(batch); {
		pkt := &batch[i]
		r := p.route(pkt.Local, pkt.Remote)
		size := familyOf(pkt.Local).header + len(pkt.Data)
		if p.link.udp {
			size += udpHeader
		}
		run := 1
		switch {
		case r.fd < 0:
			p.Count(NoRoute, 1)
		case len(pkt.Data) == 0:
			p.Count(SendFailed, 1)
		case size > math.MaxUint16 || pkt.MTU == 0 && size > r.mtu:
			p.Count(TooBig, 1)
		case pkt.MTU != 0:
			p.flush()
			p.fragment(batch[i:i+1], *r)
		default:
			if p.link.udp && !out.plain {
				run = segments(batch[i:])
			}
			p.queue(batch[i:i+run], r)
		}
		i += run
	}
	p.flush()
	out.used, out.lent = 0, 0
}

// segments counts the packets at the start of a batch that GSO can send as one:
// of one size but for a shorter last, and on one path. They also share a tag,
// since a receiver on this host steers them together.
func segments(batch []link.Packet) int {
	first := &batch[0]
	size := len(first.Data)
	n := 1
	for n < len(batch) && (n+1)*size <= maxSegmented && len(batch[n-1].Data) == size {
		next := &batch[n]
		if len(next.Data) > size || len(next.Data) < 8 || [4]byte(next.Data[4:]) != [4]byte(first.Data[4:]) ||
			next.Remote != first.Remote || next.Local != first.Local || next.UDPPort != first.UDPPort ||
			next.DSCP != first.DSCP || next.MTU != 0 {
			break
		}
		n++
	}
	return n
}

// join lays packets end to end. The kernel copies one long vector so much faster than
// many short ones that this extra copy pays.
func (out *outbound) join(packets []link.Packet) []byte {
	if len(packets) == 1 {
		return packets[0].Data
	}
	start := len(out.joined)
	for i := range packets {
		out.joined = append(out.joined, packets[i].Data...)
	}
	return out.joined[start:]
}

func vector(b []byte) unix.Iovec { return unix.Iovec{Base: &b[0], Len: uint64(len(b))} }

// queue adds one message: a packet, or a run that segments has found.
func (p *Port) queue(packets []link.Packet, r *route) {
	out, pkt := &p.out, &packets[0]
	if out.fd != r.fd || len(packets) > 1 && len(out.joined)+len(packets)*len(pkt.Data) > cap(out.joined) {
		p.flush()
		out.fd = r.fd
	}
	out.packets[out.count], out.iov[out.count] = packets, vector(out.join(packets))
	h := &out.hdr[out.count]
	var port uint16
	if p.link.udp {
		port = cmp.Or(pkt.UDPPort, DefaultUDPPort)
	}
	h.Namelen, h.Iovlen = out.name[out.count].set(pkt.Remote, port), 1

	f := familyOf(pkt.Local)
	control, data := out.control[out.count][:0], []byte(nil)
	if f == &ipv4 {
		control, data = appendControl(control, unix.SOL_IP, unix.IP_PKTINFO, unix.SizeofInet4Pktinfo)
		binary.NativeEndian.PutUint32(data, r.index)
		*(*[4]byte)(data[4:]) = pkt.Local.As4()
	} else {
		control, data = appendControl(control, unix.SOL_IPV6, unix.IPV6_PKTINFO, unix.SizeofInet6Pktinfo)
		*(*[16]byte)(data) = pkt.Local.As16()
		binary.NativeEndian.PutUint32(data[16:], r.index)
	}
	if pkt.DSCP != 0 {
		control, data = appendControl(control, uint32(f.level), uint32(f.traffic), 4)
		binary.NativeEndian.PutUint32(data, uint32(pkt.DSCP<<2))
	}
	if len(packets) > 1 { // last, so that sendSingly can cut it off
		control, data = appendControl(control, unix.SOL_UDP, unix.UDP_SEGMENT, 2)
		binary.NativeEndian.PutUint16(data, uint16(len(pkt.Data)))
	}
	h.Controllen = uint64(len(control))
	out.count++
}

// flush sends the queued messages.
func (p *Port) flush() {
	out, packets := &p.out, 0
	for i := 0; i < out.count; {
		n, errno := transmit(out.fd, out.hdr[i:out.count])
		for _, run := range out.packets[i : i+n] {
			packets += len(run)
		}
		if n == 0 {
			if len(out.packets[i]) > 1 && (errno == unix.EIO || errno == unix.EINVAL || errno == unix.EMSGSIZE) {
				out.plain = errno == unix.EIO // the route can never segment, as under IPsec
				packets += p.sendSingly(i)
			} else {
				p.Count(dropReason(errno), len(out.packets[i]))
			}
			n = 1
		}
		i += n
	}
	out.count, out.joined = 0, out.joined[:0]
	if packets > 0 {
		p.Count(sent, packets)
	}
}

func transmit(fd int, msgs []mmsghdr) (n int, errno unix.Errno) {
	for range sendTries {
		if n, errno = mmsg(unix.SYS_SENDMMSG, fd, msgs, 0); n > 0 || dropReason(errno) == SendFull {
			break
		}
	}
	return n, errno
}

// sendSingly sends the packets of message i, which GSO refused.
func (p *Port) sendSingly(i int) (sent int) {
	out := &p.out
	out.hdr[i].Controllen -= cmsgHeader + 8
	for _, pkt := range out.packets[i] {
		out.iov[i] = vector(pkt.Data)
		n, errno := transmit(out.fd, out.hdr[i:i+1])
		if sent += n; n == 0 {
			p.Count(dropReason(errno), 1)
		}
	}
	return sent
}

func dropReason(errno unix.Errno) Counter {
	switch errno {
	case unix.EAGAIN, unix.ENOBUFS:
		return SendFull
	case unix.EMSGSIZE:
		return TooBig
	case unix.ENETUNREACH, unix.EHOSTUNREACH, unix.ENETDOWN, unix.ENODEV:
		return NoRoute
	}
	return SendFailed
}
