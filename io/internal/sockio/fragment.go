package sockio

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math/rand/v2"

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

func (l *Link) openFragmenter() (err error) {
	if l.fragments, err = rawSocket(unix.AF_INET, unix.IPPROTO_RAW); err != nil {
		return err
	}
	l.fragmentID.Store(rand.Uint32())
	Enlarge(l.fragments)
	// Connection tracking would otherwise put the fragments together again.
	if err := cmp.Or(unix.SetsockoptInt(l.fragments, unix.SOL_IP, unix.IP_NODEFRAG, 1), ipv4.keepWhole(l.fragments)); err != nil {
		return fmt.Errorf("raw socket for fragments: %w", err)
	}
	return nil
}

// fragment sends one packet that may be cut into IP fragments. No message is
// queued when it starts or ends.
func (p *Port) fragment(one []link.Packet, r *route) {
	pkt := &one[0]
	p.Count(fragmented, 1)
	mtu, f := min(int(pkt.MTU), r.mtu), familyOf(pkt.Local)
	if f == &ipv4 && !p.link.udp {
		p.fragmentIPv4(one, route{p.link.fragments, r.index, max(mtu, minMTU4)})
		return
	}
	// Without privileges IPv4 has no way to set the size. The kernel cuts to the
	// path MTU that it knows, and routers may cut further.
	err := unix.SetsockoptInt(r.fd, f.level, f.discover, unix.IP_PMTUDISC_DONT)
	if f == &ipv6 {
		err = cmp.Or(err, unix.SetsockoptInt(r.fd, unix.SOL_IPV6, unix.IPV6_MTU, max(mtu, minMTU6)))
	}
	if err == nil {
		p.queue(one, 0, r)
		p.flush()
	}
	if cmp.Or(f.keepWhole(r.fd), err) != nil {
		p.Count(SendFailed, 1)
	}
}

func (p *Port) fragmentIPv4(one []link.Packet, r route) {
	out, pkt := &p.out, &one[0]
	// The kernel would replace an identifier of zero, differently in each fragment.
	id := uint16(p.link.fragmentID.Add(1)%0xffff + 1)
	h := &out.header
	*h = [20]byte{0: 0x45, 1: pkt.DSCP << 2, 8: TTL, 9: unix.IPPROTO_SCTP} // the kernel adds length and checksum
	binary.BigEndian.PutUint16(h[4:], id)
	*(*[4]byte)(h[12:]), *(*[4]byte)(h[16:]) = pkt.Local.As4(), pkt.Remote.As4()

	p.queue(one, 0, &r)
	out.count, out.hdr[0].Iovlen = 0, 2
	out.iov[0] = unix.Iovec{Base: &h[0], Len: uint64(len(h))}
	for offset := 0; offset < len(pkt.Data); {
		size, field := len(pkt.Data)-offset, uint16(offset/8)
		if size > r.mtu-len(h) {
			size, field = (r.mtu-len(h))&^7, field|0x2000 // more fragments
		}
		binary.BigEndian.PutUint16(h[6:], field)
		out.iov[1] = unix.Iovec{Base: &pkt.Data[offset], Len: uint64(size)}
		if n, errno := transmit(r.fd, out.hdr[:1]); n == 0 {
			p.Count(dropReason(errno), 1)
			return
		}
		offset += size
	}
	p.Count(sent, 1)
}
