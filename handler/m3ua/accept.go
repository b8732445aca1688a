package m3ua

import (
	"fmt"
	"slices"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

// Accept implements [handler.Negotiator]. It refuses, by name, a change of
// configuration that would change the state of an ASP. From then until the
// take-over is complete, an [Endpoint.Send] returns [handler.ErrFull].
func (h *Handler) Accept(terms []byte) error {
	state, err := parseState(terms)
	if err == nil {
		err = h.vet(state)
	}
	h.paused.Store(err == nil)
	return err
}

func refused(format string, args ...any) error {
	return fmt.Errorf("m3ua: "+format+"; a take-over cannot carry this over, so reload the running gateway with the change first, or restart", args...)
}

// vet checks that the state holds together, and that the layout can carry it on.
func (h *Handler) vet(state *savedState) error {
	links := make(map[handler.ID]*savedLink, len(state.Links))
	for i := range state.Links {
		l := &state.Links[i]
		if links[l.ID] != nil || int(l.Role) >= len(roleNames) {
			return damaged("association %v", l.ID)
		}
		if err := h.vetLink(l); err != nil {
			return err
		}
		links[l.ID] = l
	}
	ids, names := make(map[uint32]bool, len(state.Servers)), make(map[serverID]bool, len(state.Servers))
	for i := range state.Servers {
		s := &state.Servers[i]
		if !s.sound(len(state.Networks), links) || ids[s.ID] {
			return damaged("AS %q", s.Name)
		}
		id := s.id(state.Networks[s.Network].id())
		if ids[s.ID] = true; s.Retired {
			continue
		}
		if names[id] {
			return damaged("AS %q is there twice", s.Name)
		}
		names[id] = true
		if err := h.vetServer(s, id, links); err != nil {
			return err
		}
	}
	return nil
}

// sound reports whether every number and reference is in range.
func (s *savedServer) sound(networks int, links map[handler.ID]*savedLink) bool {
	return s.ID != 0 && s.ID <= maxServerID && s.Network >= 0 && s.Network < networks &&
		int(s.Role) < len(roleNames) && int(max(s.Mode, s.Adopted)) < len(modeNames) && s.State <= asPending &&
		(!s.Dynamic || s.Context != nil && !s.Local) && (!s.Local || len(s.Members)+len(s.Carriers) == 0) &&
		(len(s.Carriers) < 2 || len(s.Owners) == len(owners{})) &&
		!slices.ContainsFunc(s.Owners, func(i int) bool { return i < 0 || i >= len(s.Carriers) }) &&
		!slices.ContainsFunc(s.Members, func(m savedMember) bool { return links[m.Link] == nil || links[m.Link].Ending })
}

func (h *Handler) vetLink(l *savedLink) error {
	spec := h.layout.peers[l.Peer]
	if spec == nil {
		spec = &peerSpec{}
	}
	switch {
	case l.Ending || l.Leaving:
	case l.Peer == "" && !h.layout.dynamicPeers:
		return refused("dynamic-peers is off, and association %v is with a peer that has no name", l.ID)
	case spec.role != Role(l.Role):
		return refused("our role toward peer %q changes from %v to %v", l.Peer, Role(l.Role), spec.role)
	case l.Up && spec.aspID.Set && spec.aspID != wire.From(l.ASPID):
		return refused("the asp-id of peer %q is not the one that it has come up with", l.Peer)
	}
	return nil
}

func (h *Handler) vetServer(s *savedServer, id serverID, links map[handler.ID]*savedLink) error {
	if s.Dynamic {
		n := h.network(id.network)
		if n == nil {
			return refused("network %v, in which AS %q is registered, is removed or changes its variant or network-appearance", id.network, s.Name)
		}
		keys, ok := s.keys(n)
		if !ok {
			return damaged("the key of AS %q", s.Name)
		}
		if !h.mayKeep(n, keys, id.context.Value) {
			return refused("the registered key %s of AS %q loses its place: dynamic-keys is off, or its point code or routing context is now configured",
				keys[0].format(n.variant), s.Name)
		}
		return nil
	}
	if !s.inUse() {
		return nil
	}
	i, ok := h.layout.serverIndex[s.Name]
	if !ok {
		return refused("AS %q is in use and is removed", s.Name)
	}
	spec := h.layout.servers[i]
	if key := id.difference(spec.serverID); key != "" {
		return refused("AS %q is in use and its %s changes", s.Name, key)
	}
	for _, m := range s.Members {
		if peer := links[m.Link].Peer; !m.Dropped && !slices.Contains(spec.peers, peer) {
			return refused("peer %q is connected and is removed from AS %q", peer, s.Name)
		}
	}
	return nil
}

func (s *savedServer) inUse() bool { return s.Open || len(s.Members)+len(s.Queue) > 0 }

func (s *savedServer) keys(n *network) ([]key, bool) {
	groups := make([]wire.Group, len(s.Keys))
	for i, k := range s.Keys {
		groups[i] = wire.Group(k)
	}
	keys, status := n.keysOf(groups)
	return keys, status == wire.Registered
}

// difference names a key of the configuration in which two ASs differ.
func (id *serverID) difference(o serverID) string {
	for _, c := range []struct {
		same bool
		key  string
	}{
		{id.network == o.network, "network, variant or network-appearance"},
		{id.role == o.role, "role"},
		{id.local == o.local, "key local"},
		{id.mate == o.mate, "key mate"},
		{id.context == o.context, "routing-context"},
		{id.ownContext == o.ownContext, "own-routing-context"},
		{id.mode == o.mode, "traffic-mode"},
		{id.register == o.register, "key register"},
	} {
		if !c.same {
			return c.key
		}
	}
	return ""
}
