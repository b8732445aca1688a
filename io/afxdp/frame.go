package afxdp

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/internal/netmon"
	"github.com/linkset-gw/linkset/io/internal/sockio"
	"github.com/linkset-gw/linkset/io/link"
)

const (
	ethernetHeader = 14
	vlanHeader     = 4
	ipv4Header     = 20
	ipv6Header     = 40
	// headroom is where SCTP starts in a transmit frame, after any envelope.
	headroom = 64
	// singleBuffer is the largest IP packet that one receive frame holds.
	singleBuffer = frameSize - unix.XDP_PACKET_HEADROOM - ethernetHeader - vlanHeader
	// maxFrames is the most transmit frames that one packet takes.
	maxFrames = 8
	maxMTU    = maxFrames*frameSize - headroom
)

var be = binary.BigEndian

// parse takes the envelope off a frame. The XDP program has checked that it holds
// SCTP for us, but not the lengths and the checksum.
func parse(frame []byte, p *link.Packet) bool {
	if len(frame) < ethernetHeader+vlanHeader+ipv4Header {
		return false
	}
	ip := frame[ethernetHeader:]
	if be.Uint16(frame[12:]) == unix.ETH_P_8021Q {
		ip = ip[vlanHeader:]
	}
	var start, end int
	if ip[0]>>4 == 4 {
		start, end = int(ip[0]&15)*4, int(be.Uint16(ip[2:]))
		if start < ipv4Header || end < start || end > len(ip) || headerSum(ip[:start]) != 0xffff {
			return false
		}
		p.Remote, p.Local = netip.AddrFrom4([4]byte(ip[12:])), netip.AddrFrom4([4]byte(ip[16:]))
	} else {
		start, end = ipv6Header, ipv6Header+int(be.Uint16(ip[4:]))
		if end > len(ip) {
			return false
		}
		p.Remote, p.Local = netip.AddrFrom16([16]byte(ip[8:])), netip.AddrFrom16([16]byte(ip[24:]))
		if p.Remote.Is4In6() || p.Local.Is4In6() {
			return false
		}
	}
	p.Data = ip[start:end:end] // short frames are padded
	p.UDPPort, p.MTU, p.DSCP, p.ICMP = 0, 0, 0, link.NoICMP
	return true
}

// headerSum is the ones' complement sum of an IPv4 header.
func headerSum(h []byte) uint16 {
	sum := uint64(be.Uint32(h)) + uint64(be.Uint32(h[4:])) + uint64(be.Uint32(h[8:])) + uint64(be.Uint32(h[12:])) + uint64(be.Uint32(h[16:]))
	for h = h[ipv4Header:]; len(h) >= 4; h = h[4:] {
		sum += uint64(be.Uint32(h))
	}
	return fold(uint32(sum&0xffff + sum>>16))
}

func fold(sum uint32) uint16 {
	sum = sum&0xffff + sum>>16
	return uint16(sum + sum>>16)
}

// template is the Ethernet and IP headers for one pair of addresses, placed to
// end where the headroom does.
type template struct {
	bytes [headroom]byte
	start uint8
	ipv4  bool
	sum   uint16 // of the IPv4 header, with no length and no DSCP
}

func (t *template) init(iface *netmon.Interface, to netmon.MAC, local, remote netip.Addr) {
	*t = template{ipv4: local.Is4()}
	at, etherType := headroom-ipv6Header, uint16(unix.ETH_P_IPV6)
	if t.ipv4 {
		at, etherType = headroom-ipv4Header, unix.ETH_P_IP
		// RFC 6864 §4.1: a packet that may not be fragmented needs no identifier.
		ip := t.bytes[at:]
		ip[0], ip[6], ip[8], ip[9] = 0x45, 0x40, sockio.TTL, unix.IPPROTO_SCTP
		*(*[4]byte)(ip[12:]), *(*[4]byte)(ip[16:]) = local.As4(), remote.As4()
		t.sum = headerSum(ip)
	} else {
		ip := t.bytes[at:]
		ip[6], ip[7] = unix.IPPROTO_SCTP, sockio.TTL
		*(*[16]byte)(ip[8:]), *(*[16]byte)(ip[24:]) = local.As16(), remote.As16()
	}
	be.PutUint16(t.bytes[at-2:], etherType)
	if iface.VLAN != 0 {
		at -= vlanHeader
		be.PutUint32(t.bytes[at-2:], unix.ETH_P_8021Q<<16|uint32(iface.VLAN))
	}
	at -= ethernetHeader
	copy(t.bytes[at:], to[:])
	copy(t.bytes[at+len(to):], iface.MAC[:])
	t.start = uint8(at)
}

// write fills the headroom for an SCTP packet of some size.
func (t *template) write(room *[headroom]byte, size int, dscp uint8) {
	*room = t.bytes
	class := dscp << 2
	if t.ipv4 {
		ip, length := room[headroom-ipv4Header:], uint32(size+ipv4Header)
		be.PutUint32(ip, 0x45<<24|uint32(class)<<16|length)
		be.PutUint16(ip[10:], ^fold(uint32(t.sum)+uint32(class)+length))
	} else {
		ip := room[headroom-ipv6Header:]
		be.PutUint32(ip, 6<<28|uint32(class)<<20)
		be.PutUint16(ip[4:], uint16(size))
	}
}
