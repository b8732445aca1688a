package suite

import (
	"bytes"
	"cmp"
	"net/netip"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/internal/lab"
	"github.com/linkset-gw/linkset/io/internal/sockio"
	"github.com/linkset-gw/linkset/io/link"
	"github.com/linkset-gw/linkset/io/udp"
)

// peer is a plain socket on the far host.
type peer struct {
	t             testing.TB
	fd            int
	addr, gateway netip.Addr
	udpPort       uint16
	buffer        []byte
}

func sockaddr(addr netip.Addr, port uint16) unix.Sockaddr {
	if addr.Is4() {
		return &unix.SockaddrInet4{Addr: addr.As4(), Port: int(port)}
	}
	return &unix.SockaddrInet6{Addr: addr.As16(), Port: int(port)}
}

func newPeer(t testing.TB, k kind, host *lab.Host, addr, gateway netip.Addr) *peer {
	t.Helper()
	p := &peer{t: t, addr: addr, gateway: gateway, buffer: make([]byte, 1<<16)}
	domain, level, class := unix.AF_INET6, unix.SOL_IPV6, unix.IPV6_RECVTCLASS
	if addr.Is4() {
		domain, level, class = unix.AF_INET, unix.SOL_IP, unix.IP_RECVTOS
	}
	socketType, protocol := unix.SOCK_RAW, unix.IPPROTO_SCTP
	if k == overUDP {
		socketType, protocol, p.udpPort = unix.SOCK_DGRAM, 0, 7000
	}
	host.Do(func() (err error) {
		p.fd, err = unix.Socket(domain, socketType|unix.SOCK_CLOEXEC, protocol)
		return cmp.Or(err, unix.Bind(p.fd, sockaddr(addr, p.udpPort)), unix.SetsockoptInt(p.fd, level, class, 1))
	})
	t.Cleanup(func() { unix.Close(p.fd) })
	sockio.Enlarge(p.fd)
	return p
}

func (b *bed) peer(addr, gateway netip.Addr) *peer {
	return newPeer(b.t, b.kind, b.far, addr, gateway)
}

// peers returns one for each IP version.
func (b *bed) peers() []*peer { return []*peer{b.peer(theirs4, ours4), b.peer(theirs6, ours6)} }

// to addresses a packet to the peer.
func (p *peer) to(data []byte) link.Packet {
	return link.Packet{Data: data, Local: p.gateway, Remote: p.addr, UDPPort: p.udpPort}
}

// overhead is the size of all headers before SCTP's.
func (p *peer) overhead() int {
	n := 40
	if p.addr.Is4() {
		n = 20
	}
	if p.udpPort != 0 {
		n += 8
	}
	return n
}

func (p *peer) write(data []byte) error {
	var port uint16
	if p.udpPort != 0 {
		port = udp.DefaultPort
	}
	return unix.Sendto(p.fd, data, 0, sockaddr(p.gateway, port))
}

func (p *peer) send(data []byte) {
	p.t.Helper()
	must(p.t, p.write(data))
}

type datagram struct {
	data []byte
	from netip.Addr
	dscp uint8
}

func (p *peer) read() (d datagram, ok bool) {
	control := make([]byte, 64)
	n, _, _, from, err := unix.Recvmsg(p.fd, p.buffer, control, unix.MSG_DONTWAIT)
	if err != nil {
		return d, false
	}
	d.data, d.dscp = bytes.Clone(p.buffer[:n]), control[unix.CmsgLen(0)]>>2
	switch from := from.(type) {
	case *unix.SockaddrInet6:
		d.from = netip.AddrFrom16(from.Addr)
	case *unix.SockaddrInet4:
		if d.from = netip.AddrFrom4(from.Addr); p.udpPort == 0 {
			d.data = d.data[d.data[0]&15*4:]
		}
	}
	return d, true
}

// expect fails unless the next packet has the given content.
func (p *peer) expect(data []byte) (d datagram) {
	p.t.Helper()
	lab.Wait(p.t, "a packet at "+p.addr.String(), func() (ok bool) {
		d, ok = p.read()
		return ok
	})
	if !bytes.Equal(d.data, data) || d.from != p.gateway {
		p.t.Fatalf("the peer got %d bytes %.12x from %v, want %d bytes %.12x from %v", len(d.data), d.data, d.from, len(data), data, p.gateway)
	}
	return d
}

// wantNoICMP fails if a host's kernel has refused a packet.
func wantNoICMP(t testing.TB, h *lab.Host) {
	t.Helper()
	counts := kernelCounts(h)
	for _, name := range []string{"IcmpOutDestUnreachs", "IpInUnknownProtos", "UdpNoPorts", "Icmp6OutDestUnreachs", "Icmp6OutParmProblems", "Ip6InUnknownProtos", "Udp6NoPorts"} {
		if n, ok := counts[name]; n != 0 || !ok {
			t.Errorf("%s = %d (known: %v), want 0", name, n, ok)
		}
	}
}

func kernelCounts(h *lab.Host) map[string]int {
	counts := make(map[string]int)
	var names []string
	for line := range strings.Lines(h.Run("cat", "/proc/net/snmp", "/proc/net/snmp6")) {
		fields := strings.Fields(line)
		group, tabular := strings.CutSuffix(fields[0], ":")
		switch n, err := strconv.Atoi(fields[1]); {
		case !tabular:
			counts[group] = n
		case err != nil:
			names = fields
		default:
			for i := 1; i < len(fields); i++ {
				counts[group+names[i]], _ = strconv.Atoi(fields[i])
			}
		}
	}
	return counts
}
