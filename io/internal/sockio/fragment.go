package sockio

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/io/link"
)

// The smallest MTUs that IPv4 and IPv6 allow.
const (
	minMTU4 = 68
	minMTU6 = 1280
)

// TTL is the hop limit in the IP headers that we write.
const TTL = 64

// fragmenter is a pair of raw sockets on which we write the IP header. The kernel
// would cut a packet only to a size that it has learned from ICMP.
type fragmenter struct {
	fd4, fd6 int
	id       atomic.Uint32
}

func (f *fragmenter) open() (err error) {
	if f.fd4, err = rawSocket(unix.AF_INET, unix.IPPROTO_RAW); err != nil {
		return err
	}
	f.id.Store(rand.Uint32())
	Enlarge(f.fd4)
	// Connection tracking would otherwise put the fragments together again.
	err = cmp.Or(unix.SetsockoptInt(f.fd4, unix.SOL_IP, unix.IP_NODEFRAG, 1), ipv4.keepWhole(f.fd4))
	if err != nil {
		return fmt.Errorf("raw socket for fragments: %w", err)
	}
	if f.fd6, err = rawSocket(unix.AF_INET6, unix.IPPROTO_RAW); errors.Is(err, unix.EAFNOSUPPORT) {
		return nil // a kernel without IPv6
	}
	Enlarge(f.fd6)
	return cmp.Or(err, ipv6.keepWhole(f.fd6))
}

// fragment sends one packet that may be cut into IP fragments. No message is
// queued when it starts or ends.
func (p *Port) fragment(one []link.Packet, r route) {
	p.Count(fragmented, 1)
	if p.link.udp {
		p.letKernelCut(one, &r)
		return
	}
	out, pkt, f := &p.out, &one[0], &p.link.fragments
	r.mtu = min(int(pkt.MTU), r.mtu)
	var h []byte
	if pkt.Local.Is4() {
		r.fd, r.mtu, h = f.fd4, max(r.mtu, minMTU4), out.header[:ipv4.header]
	} else {
		r.fd, r.mtu, h = f.fd6, max(r.mtu, minMTU6), out.header[:]
	}
	p.queue(one, &r)
	out.count, out.hdr[0].Iovlen = 0, 2
	out.iov[0] = vector(h)
	for id, offset := f.id.Add(1), 0; offset < len(pkt.Data); {
		size := len(pkt.Data) - offset
		if size > r.mtu-len(h) {
			size = (r.mtu - len(h)) &^ 7
		}
		writeFragmentHeader(h, pkt, id, offset, size)
		out.iov[1] = vector(pkt.Data[offset:][:size])
		if n, errno := transmit(r.fd, out.hdr[:1]); n == 0 {
			p.Count(dropReason(errno), 1)
			return
		}
		offset += size
	}
	p.Count(sent, 1)
}

// fragmentHeader is the size of an IPv6 header with its Fragment header.
const fragmentHeader = 48

func writeFragmentHeader(h []byte, pkt *link.Packet, id uint32, offset, size int) {
	be, more := binary.BigEndian, uint16(min(len(pkt.Data)-offset-size, 1))
	clear(h)
	if pkt.Local.Is4() { // the kernel adds length and checksum
		h[0], h[1], h[8], h[9] = 0x45, pkt.DSCP<<2, TTL, unix.IPPROTO_SCTP
		// The kernel would replace an identifier of zero, differently in each fragment.
		be.PutUint16(h[4:], uint16(id%0xffff+1))
		be.PutUint16(h[6:], more<<13|uint16(offset/8))
		*(*[4]byte)(h[12:]), *(*[4]byte)(h[16:]) = pkt.Local.As4(), pkt.Remote.As4()
		return
	}
	be.PutUint32(h, 6<<28|uint32(pkt.DSCP<<2)<<20)
	be.PutUint16(h[4:], uint16(fragmentHeader-ipv6.header+size))
	h[6], h[7], h[40] = unix.IPPROTO_FRAGMENT, TTL, unix.IPPROTO_SCTP
	*(*[16]byte)(h[8:]), *(*[16]byte)(h[24:]) = pkt.Local.As16(), pkt.Remote.As16()
	be.PutUint16(h[42:], uint16(offset)|more)
	be.PutUint32(h[44:], id)
}

// letKernelCut is all that can be done without privileges. The kernel cuts to the
// path MTU that it knows, and IPv4 routers may cut further.
func (p *Port) letKernelCut(one []link.Packet, r *route) {
	f := familyOf(one[0].Local)
	err := unix.SetsockoptInt(r.fd, f.level, f.discover, unix.IP_PMTUDISC_DONT)
	if err == nil {
		p.queue(one, r)
		p.flush()
	}
	if cmp.Or(f.keepWhole(r.fd), err) != nil {
		p.Count(SendFailed, 1)
	}
}
