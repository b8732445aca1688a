package netmon

import (
	"cmp"
	"math"
	"net/netip"
	"slices"
)

// Hop is the first step toward a peer.
type Hop struct {
	Interface *Interface
	// Source is the address that the route prefers to send from.
	Source netip.Addr
	// Next is the router, or the peer itself when it is on the link.
	Next netip.Addr
	// MTU is the route's own, or else the interface's.
	MTU int
	// Self is set when the peer is this host, so that no frame leaves.
	Self bool
}

// route is a Hop whose Next is unset on a direct route and whose Interface is
// nil on one that refuses, such as a black hole.
type route struct {
	Hop
	metric int
}

// table is one routing table, cut down to the served interfaces that are up.
type table struct {
	routes  map[netip.Prefix][]route // by rising metric
	lengths [2][]int                 // the prefix lengths in use, falling, for IPv4 and IPv6
}

// policy is a rule "from PREFIX lookup TABLE", with which multi-homed hosts
// give each address a default route of its own.
type policy struct {
	from  netip.Prefix
	table *table
}

type routing struct {
	own      table // this host's addresses
	policies []policy
	main     table
}

func family(a netip.Addr) int {
	if a.Is4() {
		return 0
	}
	return 1
}

func (t *table) add(to netip.Prefix, r route) {
	if t.routes == nil {
		t.routes = make(map[netip.Prefix][]route)
	}
	to = to.Masked()
	r.MTU = min(r.MTU, math.MaxUint16)
	t.routes[to] = append(t.routes[to], r)
	slices.SortStableFunc(t.routes[to], func(a, b route) int { return cmp.Compare(a.metric, b.metric) })
	if lengths := &t.lengths[family(to.Addr())]; !slices.Contains(*lengths, to.Bits()) {
		*lengths = append(*lengths, to.Bits())
		slices.SortFunc(*lengths, func(a, b int) int { return b - a })
	}
}

// match finds the longest prefix. Among its routes it prefers one over the
// interface that owns local, so that a reply leaves where the request came in.
func (t *table) match(local, remote netip.Addr) *route {
	for _, bits := range t.lengths[family(remote)] {
		prefix, _ := remote.Prefix(bits) // bits came from a prefix of this family
		routes := t.routes[prefix]
		if len(routes) == 0 {
			continue
		}
		for i := range routes {
			if r := &routes[i]; r.Interface == nil {
				break
			} else if r.Interface.owns(local) {
				return r
			}
		}
		return &routes[0]
	}
	return nil
}

func (rt *routing) match(local, remote netip.Addr) *route {
	if r := rt.own.match(local, remote); r != nil {
		return r
	}
	for _, p := range rt.policies {
		if p.from.Contains(local) {
			if r := p.table.match(local, remote); r != nil {
				return r
			}
		}
	}
	return rt.main.match(local, remote)
}

// Lookup finds the way from local to remote over a served interface that is up.
// With the zero Addr for local, any of our addresses will do.
func (s *Snapshot) Lookup(local, remote netip.Addr) (Hop, bool) {
	if !usable(remote) {
		return Hop{}, false
	}
	r := s.routing.match(local, remote)
	if r == nil && !local.IsValid() && len(s.routing.policies) > 0 {
		for _, from := range s.Addrs {
			if hop, ok := s.Lookup(from, remote); ok && from.Is4() == remote.Is4() {
				hop.Source = from
				return hop, true
			}
		}
	}
	// A default route does not lead to the loopback network.
	if r == nil || r.Interface == nil || remote.IsLoopback() && !r.Self {
		return Hop{}, false
	}
	hop := r.Hop
	if !hop.Next.IsValid() {
		hop.Next = remote
	}
	return hop, true
}

// usable reports whether an address can be one end of a path.
func usable(a netip.Addr) bool {
	return (a.IsGlobalUnicast() || a.IsLoopback()) && !a.Is4In6()
}

// source picks the address to send from: the route's preference if we serve it,
// one in the next hop's subnet, one on the interface, or any of the family.
func (s *Snapshot) source(iface *Interface, to, via, preferred netip.Addr) (netip.Addr, bool) {
	if slices.Contains(s.Addrs, preferred) {
		return preferred, true
	}
	var first netip.Addr
	for _, p := range iface.Prefixes {
		if p.Addr().Is4() != to.Is4() {
			continue
		}
		if p.Contains(cmp.Or(via, to)) {
			return p.Addr(), true
		}
		first = cmp.Or(first, p.Addr())
	}
	for _, a := range s.Addrs {
		if a.Is4() == to.Is4() && !a.IsLoopback() {
			first = cmp.Or(first, a)
		}
	}
	return first, first.IsValid()
}
