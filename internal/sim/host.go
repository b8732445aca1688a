package sim

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/core/codec"
)

// host is one machine: an endpoint, its shards and its routes.
type host struct {
	w     *world
	index int
	side  *side
	addrs []netip.Addr
	// unplugged counts, for each subnet, the faults that hold its link down.
	unplugged [3]int
	config    assoc.EndpointConfig
	// shards is nil while the host is down.
	shards []*shard
	// redials is how many more times it tries again in this life.
	redials int
}

func newHost(w *world, index int) *host {
	h := &host{w: w, index: index, side: &w.scenario.sides[index]}
	for n := range w.scenario.subnets {
		h.addrs = append(h.addrs, w.address(n, index))
	}
	return h
}

// port is a host's port for one of the scenario's associations.
func port(host, pair int) uint16 {
	if host == 0 {
		return 2905
	}
	return 5000 + uint16(pair)
}

func pairOf(a *assoc.Association) int {
	local, remote := a.Ports()
	return int(max(local, remote) - port(1, 0))
}

func (h *host) shardOf(tag codec.Tag) int { return int(tag>>16) % h.side.shards }

func (h *host) boot() {
	w := h.w
	w.logf("host %d boots", h.index)
	h.redials = 4
	h.config = assoc.EndpointConfig{
		Shards: h.side.shards, ShardOf: h.shardOf, Secret: w.key(),
		Limits: assoc.Limits{Associations: 64, Memory: h.side.memory * h.side.shards},
	}
	endpoint := assoc.NewEndpoint(h.config)
	for i := range h.side.shards {
		s := &shard{h: h, index: i, wake: assoc.Never}
		s.engine = s.newEngine(endpoint)
		h.shards = append(h.shards, s)
	}
	for pair, dialers := range w.scenario.dialers {
		if dialers[h.index] {
			h.dialAfter(w.upTo(3*w.scenario.subnets[0].delay), pair)
		}
	}
}

// crash forgets everything and tells nobody.
func (h *host) crash() {
	h.w.logf("host %d crashes", h.index)
	h.tally()
	for _, s := range h.shards {
		s.dead = true
	}
	h.shards = nil
}

func (h *host) dialAfter(d time.Duration, pair int) {
	w, s := h.w, pick(h.w, h.shards...)
	s.after(d, func() {
		// Without subnet 0, which may go dark, the first address is enough.
		// But one address alone would not show that it is an open association's peer.
		peer := w.hosts[1-h.index].addrs
		open := slices.ContainsFunc(w.users, func(u *user) bool { return u.s.h == h && u.pair == pair && u.open() })
		first := w.rng.IntN(len(peer))
		remote := append(peer[first:len(peer):len(peer)], peer[:first]...)
		if first != 0 && !open && w.chance(0.5) {
			remote = remote[:1]
		}
		u := newUser(s, pair)
		a, err := s.engine.Connect(assoc.Dial{
			Remote: remote, LocalPort: port(h.index, pair), RemotePort: port(1-h.index, pair), Params: &h.side.params,
		}, u)
		if err == nil {
			u.dialed = true
			u.attach(a)
		} else if !errors.Is(err, assoc.ErrExists) {
			w.failf("Connect: %v", err)
		}
	})
}

// redial tries again after a failure, a few times.
func (h *host) redial(pair int) {
	if sc := &h.w.scenario; sc.dialers[pair][h.index] && h.redials > 0 {
		h.redials--
		h.dialAfter(sc.lifetime()+h.w.upTo(200*ms), pair)
	}
}

// receive steers a packet as the XDP program would.
func (h *host) receive(p packet) {
	if h.shards == nil {
		return
	}
	if p.icmp == nil && codec.Packet(p.Data).Tag() != 0 {
		h.shards[h.shardOf(codec.Packet(p.Data).Tag())].receive(p)
	} else {
		pick(h.w, h.shards...).receive(p)
	}
}

func (h *host) setLink(subnet, faults int) {
	h.unplugged[subnet] += faults
	h.w.logf("host %d has %d faults on link %d", h.index, h.unplugged[subnet], subnet)
	for _, s := range h.shards {
		s.engine.RoutesChanged()
		s.rouse()
	}
}

// Route implements assoc.Routes.
func (h *host) Route(remote netip.Addr) (assoc.Route, bool) {
	n := subnetOf(remote)
	if h.unplugged[n] > 0 {
		return assoc.Route{}, false
	}
	return assoc.Route{Local: h.addrs[n], MTU: h.w.scenario.subnets[n].mtu}, true
}

// Addrs implements assoc.Routes.
func (h *host) Addrs() []netip.Addr { return h.addrs }

func (h *host) tally() {
	for _, s := range h.shards {
		for c, n := range s.engine.Counters() {
			if n != 0 {
				h.w.result.Seen[assoc.Counter(c).String()] += n
			}
		}
	}
}

// checkEmpty is called when nothing is left to happen.
func (h *host) checkEmpty() {
	for _, s := range h.shards {
		if s.audit(); s.engine.Len() != 0 || s.engine.Memory() != 0 {
			h.w.failf("stuck with no timer and %d bytes:%s", s.engine.Memory(), h.w.describeUsers())
		}
	}
}
