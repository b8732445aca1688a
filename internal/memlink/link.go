package memlink

import (
	"cmp"
	"encoding/binary"
	"math/bits"
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/core/codec"
	"github.com/linkset-gw/linkset/internal/seal"
	"github.com/linkset-gw/linkset/io/link"
)

// Config describes one endpoint's link.
type Config struct {
	// Addrs are taken from any link that had them.
	Addrs []netip.Addr
	// Shards is the number of ports, by default 1. Steering must agree with it.
	Shards   int
	Steering link.Steering
	// MTU is that of every route, by default 1,500.
	MTU int
}

// Link implements [link.Link], and [assoc.Routes] for its addresses.
type Link struct {
	seal.Seal
	net    *Network
	cfg    Config
	ports  []*port
	served [1 << 10]atomic.Uint64 // a bit for each SCTP port
	closed atomic.Bool
}

// Attach adds a link to the network.
func (n *Network) Attach(c Config) *Link {
	c.Addrs, c.MTU = slices.Clone(c.Addrs), cmp.Or(c.MTU, 1500)
	l := &Link{net: n, cfg: c}
	for range max(c.Shards, 1) {
		l.ports = append(l.ports, newPort(l))
	}
	n.update(func(v *view) {
		for _, addr := range c.Addrs {
			v.links[addr] = l
		}
	})
	return l
}

// steer returns the port for a packet, or nil if its SCTP port is not served.
func (l *Link) steer(data []byte) *port {
	p, ok := codec.ParsePacket(data)
	if !ok || l.served[p.DstPort()/64].Load()&(1<<(p.DstPort()%64)) == 0 {
		return nil
	}
	return l.ports[l.cfg.Steering.Shard(uint32(p.Tag()))]
}

// Ports implements [link.Link].
func (l *Link) Ports() []link.Port {
	ports := make([]link.Port, len(l.ports))
	for i, p := range l.ports {
		ports[i] = p
	}
	return ports
}

// Info implements [link.Link].
func (l *Link) Info() link.Info {
	return link.Info{Backend: "memory", Mode: "in process", MaxMTU: l.cfg.MTU}
}

// Serve implements [link.Link].
func (l *Link) Serve(port uint16) error {
	l.served[port/64].Or(1 << (port % 64))
	return nil
}

// Release implements [link.Link].
func (l *Link) Release(port uint16) error {
	l.served[port/64].And(^(1 << (port % 64)))
	return nil
}

// Counters implements [link.Link].
func (l *Link) Counters() []link.Counter {
	var lost, overflow uint64
	for _, p := range l.ports {
		lost += p.lost.Load()
		overflow += p.overflow.Load()
	}
	return []link.Counter{
		{Name: "undeliverable", Drop: true, Value: lost},
		{Name: "queue_full", Drop: true, Value: overflow},
	}
}

// Close takes the link off the network. Whatever its ports still send is lost,
// as after a crash.
func (l *Link) Close() error {
	l.closed.Store(true)
	l.net.update(func(v *view) {
		for _, addr := range l.cfg.Addrs {
			if v.links[addr] == l {
				delete(v.links, addr)
			}
		}
	})
	return nil
}

// Addrs implements [assoc.Routes].
func (l *Link) Addrs() []netip.Addr { return l.cfg.Addrs }

// Route implements [assoc.Routes]. The source is the first of the addresses
// that share the longest prefix with remote.
func (l *Link) Route(remote netip.Addr) (assoc.Route, bool) {
	route, best := assoc.Route{MTU: l.cfg.MTU}, -1
	for _, local := range l.cfg.Addrs {
		if n := commonBits(local, remote); n > best && local.Is4() == remote.Is4() {
			route.Local, best = local, n
		}
	}
	return route, best >= 0
}

func commonBits(a, b netip.Addr) int {
	x, y, be := a.As16(), b.As16(), binary.BigEndian
	if high := be.Uint64(x[:]) ^ be.Uint64(y[:]); high != 0 {
		return bits.LeadingZeros64(high)
	}
	return 64 + bits.LeadingZeros64(be.Uint64(x[8:])^be.Uint64(y[8:]))
}
