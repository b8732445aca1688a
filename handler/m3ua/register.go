package m3ua

import (
	"cmp"
	"slices"

	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/handler/m3ua/internal/route"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

// The bounds of a registered key, and so of the work of matching a message.
const (
	maxKeyDPCs    = 16
	maxKeyOPCs    = 64
	maxKeysPerDPC = 64
)

// onRegister follows RFC 4666 §4.4.1.
func (l *link) onRegister(m *wire.Message) {
	before := len(l.members)
	for keys := range slices.Chunk(m.Keys, maxList) {
		rsp := wire.New(wire.RegRsp)
		for _, k := range keys {
			context, status := l.register(&k)
			rsp = rsp.Result(wire.Result{ID: k.ID, Status: uint32(status), Context: context})
			l.h.book.countRegistration(status)
			if status != wire.Registered && status != wire.RegAlready {
				l.h.log.Warn("M3UA registration refused", zap.String("peer", l.name),
					zap.Uint32("dpc", k.Groups[0].DPC), zap.Stringer("why", status))
			}
		}
		l.send(rsp)
	}
	for _, joined := range l.members[before:] {
		joined.greet()
	}
}

func (l *link) register(k *wire.Key) (context uint32, status wire.RegStatus) {
	h := l.h
	net := l.networkFor(k.Appearance)
	switch {
	case k.Fault != wire.Registered:
		return 0, k.Fault
	case net == nil:
		return 0, wire.RegInvalidAppearance
	case k.Mode.Set && (k.Mode.Value < uint32(Override) || k.Mode.Value > uint32(Broadcast)):
		return 0, wire.RegUnsupportedMode
	}
	keys, status := net.keysOf(k.Groups)
	if status != wire.Registered {
		return 0, status
	}
	s := net.serverOf(keys)
	isMember := s != nil && slices.ContainsFunc(s.members, func(m *member) bool { return m.link == l })
	switch {
	case k.Context.Set && (s == nil || k.Context.Value != s.context.Value):
		return 0, wire.RegChangeRefused
	case s != nil && !s.dynamic && !isMember, l.blocked():
		return 0, wire.RegDenied
	case s != nil && !s.accepts(k.Mode):
		return 0, wire.RegUnsupportedMode
	case isMember:
		return s.context.Value, wire.RegAlready
	case s == nil:
		if status := net.vacancy(keys); status != wire.Registered {
			return 0, status
		}
		s = h.newDynamicServer(net, keys, h.freeContext(), TrafficMode(k.Mode.Value))
	}
	s.join(l)
	h.log.Info("M3UA routing key registered", zap.String("peer", l.name), zap.String("as", s.name), zap.String("key", s.describeKeys()))
	return s.context.Value, wire.Registered
}

// networkFor returns the network that a peer means. One that is in configured
// ASs is confined to their networks.
func (l *link) networkFor(appearance wire.Optional) *network {
	allowed := l.h.networks
	if servers := l.spec().servers; len(servers) > 0 {
		allowed = nil
		for _, s := range servers {
			allowed = append(allowed, l.h.network(s.network))
		}
	}
	for _, n := range allowed {
		if !appearance.Set || n.appearance == appearance {
			return n
		}
	}
	return nil
}

// keysOf checks the groups of a Routing Key parameter and sorts them.
func (n *network) keysOf(groups []wire.Group) (keys []key, status wire.RegStatus) {
	if len(groups) == 0 || len(groups) > maxKeyDPCs {
		return nil, wire.RegNoResources
	}
	for _, g := range groups {
		if g.DPC>>n.bits != 0 {
			return nil, wire.RegInvalidDPC
		}
		if len(g.OPCs) > maxKeyOPCs {
			return nil, wire.RegNoResources
		}
		k := key{dpc: PointCode(g.DPC)}
		for _, si := range g.Services {
			if Service(si) > maxService {
				return nil, wire.RegInvalidKey
			}
			k.si |= 1 << si
		}
		// Some peers count the padding, which then reads as MTP management.
		k.si = cmp.Or(k.si&userServices, userServices)
		for _, opc := range g.OPCs {
			r, ok := n.rangeOf(opc)
			if !ok {
				return nil, wire.RegInvalidKey
			}
			k.opc = append(k.opc, r)
		}
		if k.opc = k.opc.canonical(); slices.ContainsFunc(keys, k.overlaps) {
			return nil, wire.RegInvalidKey
		}
		keys = append(keys, k)
	}
	slices.SortStableFunc(keys, func(a, b key) int { return cmp.Or(cmp.Compare(a.dpc, b.dpc), cmp.Compare(a.si, b.si)) })
	return keys, wire.Registered
}

// serverOf returns the AS that has exactly these keys.
func (n *network) serverOf(keys []key) *server {
	for _, b := range n.keys[keys[0].dpc] {
		if slices.EqualFunc(b.server.spec.keys, keys, key.equal) {
			return b.server
		}
	}
	return nil
}

// reserved reports whether the configuration gives dpc to an AS, by its key or
// by a route for that very point code. A mate's route only backs others up.
func (n *networkSpec) reserved(dpc PointCode) bool {
	set, mask, ok := n.routes.all.Find(uint32(dpc))
	return len(n.keys[dpc]) > 0 || ok && mask == 0 && slices.ContainsFunc(n.routes.sets[set], func(h hop) bool { return !h.mate })
}

// vacancy tells whether a new AS may have these keys.
func (n *network) vacancy(keys []key) wire.RegStatus {
	for _, k := range keys {
		switch others := n.keys[k.dpc]; {
		case n.spec.reserved(k.dpc):
			return wire.RegDenied
		case !n.h.layout.dynamicKeys:
			return wire.RegNotProvisioned
		case slices.ContainsFunc(others, func(b binding) bool { return b.overlaps(k) }):
			return wire.RegNotUnique
		case len(others) >= maxKeysPerDPC, len(n.h.dynamic) >= n.h.layout.maxDynamicKeys:
			return wire.RegNoResources
		}
	}
	return wire.Registered
}

// freeContext counts upward, so that a stale routing context is not soon reused.
func (h *Handler) freeContext() uint32 {
	for {
		if h.lastContext++; h.lastContext != 0 && h.dynamic[h.lastContext] == nil && !h.configuredContexts[h.lastContext] {
			return h.lastContext
		}
	}
}

func (h *Handler) newDynamicServer(net *network, keys []key, context uint32, mode TrafficMode) *server {
	s := h.newServer(&serverSpec{
		serverID: serverID{name: dynamicName(context), network: net.networkID, context: wire.Some(context), mode: mode},
		keys:     keys, minActive: 1, recovery: h.layout.timers.Recovery,
	}, net)
	s.dynamic, h.dynamic[context] = true, s
	h.book.dynamicKeys.Add(1)
	net.bind(s)
	return s
}

// onDeregister follows RFC 4666 §4.4.2.
func (l *link) onDeregister(m *wire.Message) {
	for contexts := range slices.Chunk(m.Contexts, maxList) {
		rsp := wire.New(wire.DeregRsp)
		for _, context := range contexts {
			rsp = rsp.Result(wire.Result{Context: context, Status: l.deregister(context)})
		}
		l.send(rsp)
	}
}

func (l *link) deregister(context uint32) (status uint32) {
	i := slices.IndexFunc(l.members, func(m *member) bool { return m.context.Value == context })
	switch {
	case i < 0 && l.h.dynamic[context] == nil && !l.h.configuredContexts[context]:
		return wire.DeregInvalidContext
	case i < 0:
		return wire.DeregNotRegistered
	case l.members[i].active:
		return wire.DeregActive
	case !l.members[i].server.dynamic:
		return wire.DeregDenied
	}
	l.members[i].leave()
	return wire.Deregistered
}

// rangeOf reads a point code with its mask. A mask as wide as the point code, or
// wider, means the whole network (RFC 4666 §3.4.1).
func (n *network) rangeOf(word uint32) (route.Range, bool) {
	r := route.Around(word, min(uint8(word>>24), n.bits))
	if r.First == 0 && r.Mask >= n.variant.bits() {
		r.Mask = n.bits
	}
	return r, r.First>>n.bits == 0
}
