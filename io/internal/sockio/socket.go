package sockio

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"
)

// bufferSize is asked for in each direction. It rides out a take-over's pause.
const bufferSize = 4 << 20

// binding is the sockets of one local address.
type binding struct {
	addr netip.Addr
	fds  []int // one for each shard
	// guard is a raw socket that takes nothing and so never fills. While one with
	// room exists, the kernel does not answer SCTP with "protocol unreachable".
	guard int
	// retired is the first view without this binding, or zero while it is in use.
	retired uint64
}

func (b *binding) close() {
	for _, fd := range b.fds {
		unix.Close(fd)
	}
	CloseFD(b.guard)
}

// CloseFD closes a descriptor unless it is negative.
func CloseFD(fd int) {
	if fd >= 0 {
		unix.Close(fd)
	}
}

// family holds the names that differ between IPv4 and IPv6.
type family struct {
	domain, level, header      int
	recvErr, discover, traffic int
}

var (
	ipv4 = family{unix.AF_INET, unix.SOL_IP, 20, unix.IP_RECVERR, unix.IP_MTU_DISCOVER, unix.IP_TOS}
	ipv6 = family{unix.AF_INET6, unix.SOL_IPV6, 40, unix.IPV6_RECVERR, unix.IPV6_MTU_DISCOVER, unix.IPV6_TCLASS}
)

func familyOf(addr netip.Addr) *family {
	if addr.Is4() {
		return &ipv4
	}
	return &ipv6
}

// keepWhole has a socket set "don't fragment" and ignore the kernel's idea of the
// path MTU, which the engine finds out for itself.
func (f *family) keepWhole(fd int) error {
	return unix.SetsockoptInt(fd, f.level, f.discover, unix.IP_PMTUDISC_PROBE)
}

// Enlarge raises a socket's buffers, past the system's limit if we may.
func Enlarge(fd int) {
	for _, option := range [][2]int{{unix.SO_RCVBUFFORCE, unix.SO_RCVBUF}, {unix.SO_SNDBUFFORCE, unix.SO_SNDBUF}} {
		if unix.SetsockoptInt(fd, unix.SOL_SOCKET, option[0], bufferSize) != nil {
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, option[1], bufferSize) // the default size works too
		}
	}
}

func bind(fd int, addr netip.Addr, port uint16) error {
	if addr.Is4() {
		return unix.Bind(fd, &unix.SockaddrInet4{Addr: addr.As4(), Port: int(port)})
	}
	return unix.Bind(fd, &unix.SockaddrInet6{Addr: addr.As16(), Port: int(port)})
}

func (l *Link) bind(addr netip.Addr) (*binding, error) {
	b := &binding{addr: addr, guard: -1}
	open := l.bindRaw
	if l.udp {
		open = l.bindUDP
	}
	if err := open(b); err != nil {
		b.close()
		return nil, err
	}
	return b, nil
}

func (l *Link) bindUDP(b *binding) error {
	for range l.cfg.Shards {
		err := l.addUDP(b)
		switch where := netip.AddrPortFrom(b.addr, l.udpPort); {
		case errors.Is(err, unix.EADDRINUSE):
			return fmt.Errorf("UDP %v: %w (stop the program that serves it, or choose another UDP port)", where, err)
		case errors.Is(err, unix.EACCES):
			return fmt.Errorf("UDP %v: %w (choose a port above 1023, or grant CAP_NET_BIND_SERVICE)", where, err)
		case err != nil:
			return fmt.Errorf("UDP %v: %w", where, err)
		}
	}
	return nil
}

func (l *Link) addUDP(b *binding) error {
	f := familyOf(b.addr)
	fd, err := unix.Socket(f.domain, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	b.fds = append(b.fds, fd)
	Enlarge(fd)
	if err := cmp.Or(f.keepWhole(fd), unix.SetsockoptInt(fd, f.level, f.recvErr, 1)); err != nil {
		return err
	}
	if l.cfg.Shards == 1 {
		// With more shards, packets merged by GRO would all follow the first's tag.
		_ = unix.SetsockoptInt(fd, unix.SOL_UDP, unix.UDP_GRO, 1) // only an optimisation
	}
	if len(b.fds) > 1 {
		// The first socket bound alone, which failed if the port was taken even by
		// a group of this user's. Only now may others join it.
		err := cmp.Or(unix.SetsockoptInt(b.fds[0], unix.SOL_SOCKET, unix.SO_REUSEPORT, 1),
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEPORT, 1))
		if err != nil {
			return err
		}
	}
	if err := bind(fd, b.addr, l.udpPort); err != nil {
		return err
	}
	if len(b.fds) == 2 {
		return attach(fd, unix.SO_ATTACH_REUSEPORT_CBPF, groupFilter(&l.cfg.Steering))
	}
	if l.udpPort == 0 {
		name, err := unix.Getsockname(fd)
		switch name := name.(type) {
		case *unix.SockaddrInet4:
			l.udpPort = uint16(name.Port)
		case *unix.SockaddrInet6:
			l.udpPort = uint16(name.Port)
		}
		return err
	}
	return nil
}

func rawSocket(domain, protocol int) (int, error) {
	fd, err := unix.Socket(domain, unix.SOCK_RAW|unix.SOCK_CLOEXEC, protocol)
	if errors.Is(err, unix.EPERM) {
		return -1, fmt.Errorf("raw socket: %w (run as root or with CAP_NET_RAW, or use the udp back end)", err)
	} else if err != nil {
		return -1, fmt.Errorf("raw socket: %w", err)
	}
	return fd, nil
}

// sctpSocket returns a raw socket that is bound, empty and takes nothing yet.
func sctpSocket(addr netip.Addr) (int, error) {
	fd, err := rawSocket(familyOf(addr).domain, unix.IPPROTO_SCTP)
	if err != nil {
		return -1, err
	}
	if err := cmp.Or(attach(fd, unix.SO_ATTACH_FILTER, dropAll), bind(fd, addr, 0)); err != nil {
		unix.Close(fd)
		return -1, fmt.Errorf("raw socket on %v: %w", addr, err)
	}
	for err == nil { // what came before the filter may be for any address
		_, _, err = unix.Recvfrom(fd, nil, unix.MSG_DONTWAIT)
	}
	return fd, nil
}

func (l *Link) bindRaw(b *binding) (err error) {
	if b.guard, err = sctpSocket(b.addr); err != nil {
		return err
	}
	f := familyOf(b.addr)
	for range l.cfg.Shards {
		fd, err := sctpSocket(b.addr)
		if err != nil {
			return err
		}
		b.fds = append(b.fds, fd)
		Enlarge(fd)
		if err := f.keepWhole(fd); err != nil {
			return fmt.Errorf("raw socket on %v: %w", b.addr, err)
		}
	}
	// Every raw socket that asks gets a copy of each ICMP error, so only one asks.
	return cmp.Or(unix.SetsockoptInt(b.fds[0], f.level, f.recvErr, 1), l.attachFilters(b))
}

func (l *Link) attachFilters(b *binding) error {
	for shard, fd := range b.fds {
		if err := attach(fd, unix.SO_ATTACH_FILTER, rawFilter(&l.cfg.Steering, shard, b.addr.Is4(), l.admitted)); err != nil {
			return fmt.Errorf("socket filter on %v: %w (raise net.core.optmem_max)", b.addr, err)
		}
	}
	return nil
}
