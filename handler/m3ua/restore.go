package m3ua

import (
	"slices"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/route"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

// restorer finds what the saved state refers to by number.
type restorer struct {
	h        *Handler
	networks []*network
	servers  map[uint32]*server
	links    map[handler.ID]*link
}

// Restore implements [handler.Portable]. Counters start again from zero, and the
// messages that were queued count as received. After an error the handler is fit
// only for Stop.
func (h *Handler) Restore(saved []byte, open []handler.Association) ([]handler.Session, error) {
	state, err := parseState(saved)
	if err == nil {
		err = h.vet(state)
	}
	if err != nil {
		return nil, err
	}
	h.restoring = true
	defer func() { h.restoring = false }()
	r := &restorer{h: h, servers: map[uint32]*server{}, links: make(map[handler.ID]*link, len(open))}
	sessions := make([]handler.Session, len(open))
	for i, a := range open {
		l := h.newLink(a)
		sessions[i], r.links[a.ID()] = l, l
	}
	for _, step := range []func(*savedState) error{r.restoreNetworks, r.findServers, r.restoreLinks, r.restoreServers} {
		if err := step(state); err != nil {
			return nil, err
		}
	}
	for _, name := range state.Blocked {
		h.blocked[name] = true
	}
	for _, n := range h.networks {
		n.publish()
		n.reconsider(nil, []route.Range{{Mask: n.bits}})
	}
	for _, l := range h.links {
		l.carryOn()
	}
	h.settle()
	h.unpause()
	return sessions, nil
}

func (r *restorer) restoreNetworks(state *savedState) (err error) {
	for _, saved := range state.Networks {
		n := r.h.network(saved.id())
		if n == nil {
			n = r.h.newNetwork(saved.id())
			n.publish()
		}
		for i, told := range saved.Told {
			if n.told[i], err = route.ParseStates(told, func(v uint8) bool { return reach(v)^prohibited <= prohibited }); err != nil {
				return damaged("network %v: %v", n, err)
			}
		}
		r.networks = append(r.networks, n)
	}
	return nil
}

// findServers gives each AS the ID that it had, and makes those that are not
// configured.
func (r *restorer) findServers(state *savedState) error {
	h := r.h
	h.lastContext = state.LastContext
	for i := range state.Servers {
		saved := &state.Servers[i]
		n := r.networks[saved.Network]
		id := saved.id(n.networkID)
		switch j, ok := h.layout.serverIndex[saved.Name]; {
		case !saved.Retired && saved.Dynamic:
			keys, _ := saved.keys(n)
			if h.dynamic[id.context.Value] != nil {
				return damaged("AS %q", saved.Name)
			}
			r.servers[saved.ID] = h.newDynamicServer(n, keys, id.context.Value, id.mode)
		case !saved.Retired && ok && h.configured[j].serverID == id:
			r.servers[saved.ID] = h.configured[j]
		default:
			s := h.newServer(&serverSpec{serverID: id, minActive: 1}, n)
			s.dynamic, s.retired, r.servers[saved.ID] = saved.Dynamic, true, s
		}
	}
	h.servers, h.lastServerID = make(map[uint32]*server, len(r.servers)), state.LastServer
	for id, s := range r.servers {
		s.id, h.servers[id] = id, s
	}
	for _, s := range h.configured {
		if h.servers[s.id] != s {
			s.id = h.freeServerID()
			h.servers[s.id] = s
		}
		s.republish()
	}
	return nil
}

func (r *restorer) restoreLinks(state *savedState) error {
	restored := 0
	for i := range state.Links {
		saved := &state.Links[i]
		l := r.links[saved.ID]
		if l == nil && saved.Gone {
			continue
		}
		if l == nil {
			return damaged("association %v has not been handed over", saved.ID)
		}
		if l.peer != saved.Peer {
			return refused("association %v changes its peer from %q to %q", saved.ID, saved.Peer, l.peer)
		}
		if err := r.restoreLink(l, saved); err != nil {
			return err
		}
		restored++
	}
	if restored != len(r.links) {
		return damaged("it has %d of the %d associations", restored, len(r.links))
	}
	return nil
}

func (r *restorer) restoreLink(l *link, saved *savedLink) (err error) {
	l.role, l.aspID, l.up, l.ending, l.gone = Role(saved.Role), wire.From(saved.ASPID), saved.Up, saved.Ending, saved.Gone
	l.ownUp, l.asked, l.dormant, l.leaving = saved.OwnUp, saved.Asked, saved.Dormant, saved.Leaving
	l.halfFull, l.beats, l.outbox = saved.HalfFull, saved.Beats, saved.Outbox
	for _, next := range l.outbox {
		l.outboxBytes += len(next.Data)
	}
	l.gauge()
	var contexts []ingress
	for _, in := range saved.View {
		if r.servers[in.Server] == nil {
			return damaged("association %v", saved.ID)
		}
		contexts = append(contexts, newIngress(in.Context, in.Active, r.servers[in.Server]))
	}
	l.show(contexts)
	r.h.enlist(l)
	l.returned, err = r.entries(saved.Returned, nil)
	return err
}

func (r *restorer) restoreServers(state *savedState) (err error) {
	for i := range state.Servers {
		saved := &state.Servers[i]
		s := r.servers[saved.ID]
		if s.local {
			s.awaitUser(saved)
		} else if err = r.restorePeers(s, saved); err != nil {
			return err
		}
		if saved.Recovery != nil && s.state == asPending {
			s.recovery.start(r.h, *saved.Recovery, s.touch)
		}
		for i := range min(len(saved.Untagged), len(s.untagged)) {
			s.untagged[i].Or(saved.Untagged[i])
		}
		s.correlation.Store(saved.Correlation)
		queue, err := r.entries(saved.Queue, s)
		if err != nil {
			return err
		}
		if saved.Open || len(queue) > 0 {
			s.publish(draining)
		}
		if s.adopt(queue); len(queue) > 0 {
			// A local user must not get what the old process may yet keep.
			s.awaitShards()
		}
		if s.gateway() && !s.local && saved.Open {
			s.resumeAudit()
			s.auditNew(unpackRanges(saved.Routes))
		}
	}
	return nil
}

// awaitUser gives the user of a local AS that was active the time of T(r) to
// attach in this process, before anyone hears that the AS is gone.
func (s *server) awaitUser(saved *savedServer) {
	if s.state != asActive && saved.State >= asActive {
		s.setState(asPending)
		s.recovery.start(s.h, s.spec.recovery, s.touch)
	}
}

// restorePeers restores the members of s, and all that they have been given and
// have said.
func (r *restorer) restorePeers(s *server, saved *savedServer) (err error) {
	s.setState(saved.State)
	s.adopted = TrafficMode(saved.Adopted)
	if saved.Open {
		if s.learned, err = route.ParseStates(saved.Learned, func(v uint8) bool { return v <= reachBits|levelBits }); err != nil {
			return damaged("AS %q: %v", s.name, err)
		}
		if r.h.noteLearned(s); !s.learned.Empty() {
			s.abating.start(r.h, congestionLife, s.abate)
		}
	}
	for _, c := range saved.Carriers {
		l := &link{h: r.h, ending: true, gone: true}
		if c.Link != nil && r.links[*c.Link] != nil {
			l = r.links[*c.Link]
		}
		to := s.newTarget(l, wire.From(c.Context))
		to.used.Store(c.Used % (1 << maxStreams))
		for serial, stream := range c.Fences {
			s.expect(to, serial, stream)
		}
		s.carriers = append(s.carriers, to)
	}
	if len(s.carriers) > 0 {
		s.owners = soleOwner(s.carriers[0])
	}
	for sls, i := range saved.Owners[:min(len(saved.Owners), len(owners{}))] {
		s.owners[sls] = s.carriers[i]
	}
	// A changeover that was under way starts again, with the BEATs already sent.
	s.targets, s.heirs = s.carriers, s.owners
	for _, saved := range saved.Members {
		m := s.join(r.links[saved.Link])
		m.context, m.ownContext, m.active = wire.From(saved.Context), wire.From(saved.OwnContext), saved.Active
		m.request = request{saved.Asked, saved.Registered, saved.Joined, saved.Standby, saved.Dropped}
		if i := slices.IndexFunc(s.carriers, func(to *target) bool { return to.link == m.link }); i >= 0 {
			m.target = s.carriers[i]
		}
		if m.active {
			m.aim()
		}
	}
	s.shownActive.Store(int32(s.countActive()))
	return nil
}

// entries reads messages that wait for s, or for no AS in particular.
func (r *restorer) entries(list []savedEntry, s *server) (entries []entry, err error) {
	for _, saved := range list {
		if len(saved.Data) > wire.MaxPayload || (saved.OPC|saved.DPC)>>route.Bits != 0 {
			return nil, damaged("a queued message of %d bytes from %d to %d", len(saved.Data), saved.OPC, saved.DPC)
		}
		e := entry{stamp: saved.Stamp, served: saved.Served, correlation: saved.Correlation, Transfer: Transfer{
			saved.OPC, saved.DPC, Service(saved.Label >> 24), uint8(saved.Label >> 16), uint8(saved.Label >> 8), uint8(saved.Label), saved.Data,
		}}
		for i := 0; s != nil && i < len(s.members); i++ {
			if m := s.members[i]; m.active && m.link.user == nil && slices.Contains(saved.Owed, m.link.assoc.ID()) {
				e.owed = append(e.owed, m.target)
			}
		}
		entries = append(entries, r.h.book.keep(e))
	}
	r.h.book.inherit(len(entries))
	return entries, nil
}

// carryOn restarts what the link was doing, and applies what the configuration
// has added.
func (l *link) carryOn() {
	if l.user != nil {
		if l.configure(); aspState(l.shown.Load()) == aspActive {
			m := l.members[0]
			l.h.do(func() { m.server.net.brief(m) })
		}
		return
	}
	if l.asked != 0 || slices.ContainsFunc(l.members, func(m *member) bool { return m.asked != 0 }) {
		l.awaitAnswer()
	}
	l.flush()
	l.configure()
}
