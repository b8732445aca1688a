package m3ua

import (
	"cmp"
	"maps"
	"slices"

	"github.com/linkset-gw/linkset/handler/m3ua/internal/route"
)

// Prepare checks c and changes nothing. Calling commit then puts all of c in
// force; it cannot fail and does not block. Any goroutine may call either.
//
// Associations stay up and ASPs keep their state, except for the members of an
// AS that is removed or whose network, role, routing context or traffic mode
// changes, and for peers that are no longer admitted.
func (h *Handler) Prepare(c Config) (commit func(), err error) {
	l, err := compile(&c)
	if err != nil {
		return nil, err
	}
	return func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		if h.newest = l; h.started {
			h.do(func() { h.apply(l) })
		}
	}, nil
}

func (h *Handler) apply(l *layout) {
	if l.dynamicPeers && (h.layout == nil || !h.layout.dynamicPeers) {
		h.log.Info("M3UA is open: any peer that SCTP admits (by default, those on the interfaces' own subnets) may register any point code that is not configured; " +
			"a configuration file admits only the peers that it names")
	}
	h.layout = l
	h.dynamicPeers.Store(l.dynamicPeers)
	h.resend.Store(l.resend)
	h.queueLimit.Store(int64(l.queueLimit))

	h.applyNetworks()
	h.applyServers()
	for _, context := range slices.Sorted(maps.Keys(h.dynamic)) {
		if s := h.dynamic[context]; h.mayKeep(s.net, s.spec.keys, context) {
			s.spec.recovery = l.timers.Recovery
		} else {
			s.retire()
		}
	}
	h.book.applyPeers(l.peers, len(h.lanes))
	for _, n := range h.networks {
		n.publish()
		n.reconsider(nil, []route.Range{{Mask: n.bits}})
	}
	for _, link := range h.links {
		link.configure()
	}
}

// mayKeep reports whether the layout leaves room for a registered key.
func (h *Handler) mayKeep(n *network, keys []key, context uint32) bool {
	return h.layout.dynamicKeys && slices.Contains(h.networks, n) && !h.configuredContexts[context] &&
		!slices.ContainsFunc(keys, func(k key) bool { return n.spec.reserved(k.dpc) })
}

func (h *Handler) network(id networkID) *network {
	for _, n := range h.networks {
		if n.networkID == id {
			return n
		}
	}
	return nil
}

func (h *Handler) newNetwork(id networkID) *network {
	return &network{networkID: id, bits: id.variant.wireBits(), h: h, spec: bareNetwork(id), keys: map[PointCode][]binding{}}
}

func bareNetwork(id networkID) *networkSpec {
	return &networkSpec{networkID: id, routes: &routeTable{}}
}

func (h *Handler) applyNetworks() {
	var networks []*network
	for _, spec := range h.layout.networks {
		n := h.network(spec.networkID)
		if n == nil {
			n = h.newNetwork(spec.networkID)
		}
		n.spec, networks = spec, append(networks, n)
	}
	// A network that is dropped must stop pointing into the list of ASs.
	for _, n := range h.networks {
		if !slices.Contains(networks, n) {
			n.spec = bareNetwork(n.networkID)
		}
	}
	h.networks = networks
}

func (h *Handler) applyServers() {
	kept := map[serverID]*server{}
	for _, s := range h.configured {
		if i, ok := h.layout.serverIndex[s.name]; ok && h.layout.servers[i].serverID == s.serverID {
			kept[s.serverID] = s
		} else {
			s.retire()
		}
	}
	var servers []*server
	h.configuredContexts = map[uint32]bool{}
	for _, spec := range h.layout.servers {
		s := kept[spec.serverID]
		if s == nil {
			s = h.newServer(spec, h.network(spec.network))
		} else {
			s.net.unbind(s)
			s.respecify(spec)
		}
		s.net.bind(s)
		servers = append(servers, s)
		if spec.context.Set && spec.role.answers() {
			h.configuredContexts[spec.context.Value] = true
		}
	}
	h.book.mu.Lock()
	defer h.book.mu.Unlock()
	h.configured = servers
}

// respecify changes what the members need not agree to.
func (s *server) respecify(spec *serverSpec) {
	known := s.spec.routes
	for _, m := range s.members {
		if spec.standby != s.spec.standby && !m.joined {
			m.standby = spec.standby
		}
	}
	s.spec = spec
	s.auditNew(known)
	s.touch()
}

// auditNew asks about the routes of s that are not among the known ones.
func (s *server) auditNew(known []route.Range) {
	if slices.Equal(known, s.spec.routes) {
		return
	}
	old := map[route.Range]bool{}
	for _, r := range known {
		old[r] = true
	}
	fresh := s.suspect(slices.DeleteFunc(slices.Clone(s.spec.routes), func(r route.Range) bool { return old[r] }))
	if s.republish(); len(fresh) > 0 && s.plan.Load().flow != closed {
		s.audit(fresh)
	}
}

// configure makes the link a member of the ASs that the layout gives it.
func (l *link) configure() {
	if l.ending {
		return
	}
	h, spec := l.h, l.spec()
	wanted := spec.servers
	switch {
	case l.user != nil:
		if i, ok := h.layout.serverIndex[l.home]; ok && h.layout.servers[i].local {
			wanted = h.layout.servers[i : i+1]
		}
	case l.peer == "" && !h.layout.dynamicPeers, spec.role != l.role, l.leaving,
		l.up && spec.aspID.Set && spec.aspID != l.aspID:
		l.quit()
		return
	}
	has := map[*serverSpec]bool{}
	for _, m := range slices.Clone(l.members) {
		if s := m.server; !s.dynamic && !m.dropped {
			if has[s.spec] = true; !slices.Contains(wanted, s.spec) {
				m.dismiss()
			}
		}
	}
	for _, spec := range wanted {
		if !has[spec] {
			h.configured[h.layout.serverIndex[spec.name]].join(l).greet()
		}
	}
	if l.user != nil {
		l.volunteer()
	}
	l.touch()
}

// quit leaves every AS and ends the association (RFC 4666 §4.9).
func (l *link) quit() {
	for _, m := range slices.Clone(l.members) {
		m.dismiss()
	}
	l.leaving = true
	if l.touch(); !l.role.asks() {
		l.h.quiesce(l.assoc.Shutdown)
	}
}

// sortedServers lists the configured ASs in their order, then the others.
func (h *Handler) sortedServers() []*server {
	others := slices.DeleteFunc(slices.Collect(maps.Values(h.servers)), func(s *server) bool { return !s.dynamic && !s.retired })
	slices.SortFunc(others, func(a, b *server) int { return cmp.Compare(a.id, b.id) })
	return slices.Concat(h.configured, others)
}
