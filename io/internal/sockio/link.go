// Package sockio is a link over the kernel's datagram sockets, raw or UDP. It is
// the body of those two back ends and the slow path of AF_XDP.
//
// Each shard has one socket for each served address, so the kernel hands us no
// other address's traffic. Socket filters steer by verification tag.
package sockio

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/internal/backend"
	"github.com/linkset-gw/linkset/internal/netmon"
	"github.com/linkset-gw/linkset/internal/seal"
	"github.com/linkset-gw/linkset/io/link"
)

// DefaultUDPPort is the port that RFC 6951 registers.
const DefaultUDPPort = 9899

const udpHeader = 8

// Link implements backend.Portable.
type Link struct {
	seal.Seal
	cfg     link.Config
	monitor *netmon.Monitor
	udp     bool
	udpPort uint16
	ports   []*Port
	view    atomic.Pointer[view]
	served  PortSet

	// Raw sockets only.
	claims    claims
	fragments fragmenter

	mu          sync.Mutex
	bindings    []*binding
	admitted    admitted
	closedDrops uint64
	tenure      Tenure
}

// view is what the ports work with between two changes of the host.
type view struct {
	number   uint64
	host     *netmon.Snapshot
	bindings []*binding
}

// OpenUDP opens a link for SCTP over UDP. Port zero picks a free one.
func OpenUDP(cfg link.Config, port uint16) (*Link, error) {
	for try := 0; ; try++ {
		l, err := open(&Link{cfg: cfg, udp: true, udpPort: port})
		// The port that was free on the first address may be taken on another.
		if port != 0 || try == 16 || !errors.Is(err, unix.EADDRINUSE) {
			return l, err
		}
	}
}

// OpenRaw opens a link for SCTP over IP.
func OpenRaw(cfg link.Config) (*Link, error) { return open(&Link{cfg: cfg}) }

func open(l *Link) (*Link, error) {
	err := l.init(netmon.Open)
	if err == nil && !l.udp {
		l.claims, err = openClaims(l.cfg.Interfaces)
	}
	if err == nil {
		err = l.follow(l.monitor.Snapshot())
	}
	return l.start(err)
}

func (l *Link) init(watch func([]string) (*netmon.Monitor, error)) (err error) {
	l.claims.fd, l.fragments.fd4, l.fragments.fd6 = -1, -1, -1
	l.cfg.Interfaces = slices.Clone(l.cfg.Interfaces)
	if err := backend.Check(l.cfg); err != nil {
		return err
	}
	if l.monitor, err = watch(l.cfg.Interfaces); err != nil {
		return err
	}
	l.view.Store(new(view))
	for shard := range l.cfg.Shards {
		p, err := newPort(l, shard)
		if err != nil {
			return err
		}
		l.ports = append(l.ports, p)
	}
	if l.udp {
		return nil
	}
	return l.fragments.open()
}

// start ends the making of a link, well or badly.
func (l *Link) start(err error) (*Link, error) {
	if err != nil {
		l.Close()
		return nil, err
	}
	l.monitor.Follow(func(host *netmon.Snapshot) {
		l.mu.Lock()
		defer l.mu.Unlock()
		_ = l.follow(host) // an address that cannot be bound is tried again in a second
	})
	return l, nil
}

// follow opens sockets for new addresses, shows the ports the result, and closes
// the sockets that no port can see any more.
func (l *Link) follow(host *netmon.Snapshot) (err error) {
	old := l.view.Load()
	next := &view{number: old.number + 1, host: host}
	for _, addr := range host.Addrs {
		if l.tenure == Owned && !slices.ContainsFunc(l.bindings, func(b *binding) bool { return b.addr == addr }) {
			b, failure := l.bind(addr)
			if err = cmp.Or(err, failure); failure == nil {
				l.bindings = append(l.bindings, b)
			}
		}
	}
	for _, b := range l.bindings {
		if slices.Contains(host.Addrs, b.addr) {
			b.retired = 0
			next.bindings = append(next.bindings, b)
		} else if b.retired == 0 {
			b.retired = next.number
		}
	}
	if host != old.host || !slices.Equal(next.bindings, old.bindings) {
		l.view.Store(next)
		for _, p := range l.ports {
			p.Wake()
		}
	}
	l.bindings = slices.DeleteFunc(l.bindings, func(b *binding) bool {
		if l.tenure != Owned || b.retired == 0 || slices.ContainsFunc(l.ports, func(p *Port) bool { return p.seen.Load() < b.retired }) {
			return false
		}
		l.closedDrops += b.drops()
		b.close()
		return true
	})
	return err
}

// Monitor returns the link's view of the host.
func (l *Link) Monitor() *netmon.Monitor { return l.monitor }

// Served returns the ports being served.
func (l *Link) Served() *PortSet { return &l.served }

// Port returns a shard's port.
func (l *Link) Port(shard int) *Port { return l.ports[shard] }

// Ports implements link.Link.
func (l *Link) Ports() []link.Port { return backend.Ports(l.ports) }

// Info implements link.Link.
func (l *Link) Info() link.Info {
	if l.udp {
		mode := fmt.Sprintf("UDP port %d", l.udpPort)
		return link.Info{Backend: "udp", Mode: mode, Overhead: udpHeader, MaxMTU: math.MaxUint16, UDPPort: l.udpPort}
	}
	return link.Info{Backend: "raw", Mode: "raw sockets", MaxMTU: math.MaxUint16}
}

// Serve implements link.Link. Over UDP it has nothing to do: whatever reaches
// our UDP port is ours to answer.
func (l *Link) Serve(port uint16) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case l.tenure == Closed:
		return net.ErrClosed
	case port == 0:
		return errors.New("SCTP port 0 is reserved: choose one from 1 to 65535")
	case l.udp || l.served.Has(port):
		return nil
	}
	var err error
	if l.tenure == Paused {
		err = l.claims.rival(port)
	} else {
		err = l.take(port)
	}
	l.served.put(port, err == nil)
	return err
}

func (l *Link) take(port uint16) error {
	// Claiming before looking lets two rivals both fail, but never both succeed.
	err := cmp.Or(l.claims.set(port, 1, true), l.claims.rival(port))
	if before := l.admitted; err == nil && l.admitted.add(port) {
		if err = l.refilter(); err != nil {
			l.admitted = before
		}
	}
	if err != nil {
		return errors.Join(err, l.claims.set(port, 1, false))
	}
	return nil
}

func (l *Link) refilter() (err error) {
	for _, b := range l.bindings {
		err = cmp.Or(err, l.attachFilters(b))
	}
	return err
}

// Release implements link.Link.
func (l *Link) Release(port uint16) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.served.put(port, false)
	if l.udp || l.tenure >= Paused {
		return nil
	}
	return l.claims.set(port, 1, false)
}

// Close implements link.Link. It only drops this process's references, so a
// successor that holds its own is not disturbed.
func (l *Link) Close() error {
	if l.monitor != nil {
		l.monitor.Close()
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.tenure == Closed {
		return nil
	}
	l.tenure = Closed
	for _, b := range l.bindings {
		l.closedDrops += b.drops()
		b.close()
	}
	l.bindings = nil
	for _, p := range l.ports {
		p.waker.event.Close()
	}
	CloseFD(l.claims.fd)
	CloseFD(l.fragments.fd4)
	CloseFD(l.fragments.fd6)
	return nil
}
