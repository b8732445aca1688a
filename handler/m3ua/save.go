package m3ua

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"runtime"
	"slices"

	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

// Terms implements [handler.Negotiator].
func (h *Handler) Terms() ([]byte, error) { return json.Marshal(h.snapshot(false)) }

// Drain implements [handler.Drainer]. Until the take-over fails, an
// [Endpoint.Send] that has no Context returns [handler.ErrFull].
func (h *Handler) Drain(ctx context.Context) (undo func(), err error) {
	h.paused.Store(true)
	for i := range h.outside {
		for h.outside[i].Load() != 0 {
			if ctx.Err() != nil {
				return h.unpause, fmt.Errorf("m3ua: a local user's Send does not return: %w", ctx.Err())
			}
			runtime.Gosched()
		}
	}
	return h.unpause, nil
}

func (h *Handler) unpause() {
	h.do(func() {
		h.paused.Store(false)
		h.pause.open()
	})
}

// Save implements [handler.Portable].
func (h *Handler) Save() ([]byte, error) { return json.Marshal(h.snapshot(true)) }

// snapshot leaves out, unless whole is set, the messages and the states of
// destinations.
func (h *Handler) snapshot(whole bool) *savedState {
	state := &savedState{
		Version: stateVersion, LastServer: h.lastServerID, LastContext: h.lastContext,
		Blocked: slices.Sorted(maps.Keys(h.blocked)),
	}
	// An AS that has been removed lives on in the links that have yet to leave it.
	servers := maps.Clone(h.servers)
	for _, l := range h.links {
		if l.user != nil {
			continue
		}
		state.Links = append(state.Links, l.save(whole))
		for _, m := range l.members {
			servers[m.server.id] = m.server
		}
		for _, in := range l.view.Load().contexts {
			servers[in.id] = in.from
		}
	}
	networks := slices.Clone(h.networks)
	for _, s := range slices.SortedFunc(maps.Values(servers), func(a, b *server) int { return cmp.Compare(a.id, b.id) }) {
		if !slices.Contains(networks, s.net) {
			networks = append(networks, s.net)
		}
		saved := s.save(whole)
		saved.Network = slices.Index(networks, s.net)
		state.Servers = append(state.Servers, saved)
	}
	for _, n := range networks {
		saved := savedNetwork{Name: n.name, Variant: uint8(n.variant), Appearance: pointer(n.appearance)}
		for i := 0; whole && i < len(n.told); i++ {
			saved.Told[i] = n.told[i].Bytes()
		}
		state.Networks = append(state.Networks, saved)
	}
	return state
}

func (l *link) save(whole bool) savedLink {
	saved := savedLink{
		ID: l.assoc.ID(), Peer: l.peer, Role: uint8(l.role), ASPID: pointer(l.aspID), Up: l.up, OwnUp: l.ownUp, Asked: l.asked,
		Dormant: l.dormant, Leaving: l.leaving, Ending: l.ending, Gone: l.gone, HalfFull: l.halfFull, Beats: l.beats,
	}
	if l.ending {
		for _, in := range l.view.Load().contexts {
			saved.View = append(saved.View, savedIngress{in.context, in.active, in.id})
		}
	}
	if whole {
		saved.Outbox, saved.Returned = l.outbox, saveEntries(l.returned)
	}
	return saved
}

func (s *server) save(whole bool) savedServer {
	saved := savedServer{
		ID: s.id, Name: s.name, Role: uint8(s.role), Local: s.local, Mate: s.mate, Context: pointer(s.context),
		OwnContext: pointer(s.ownContext), Mode: uint8(s.mode), Register: s.register, Dynamic: s.dynamic, Retired: s.retired,
		State: s.state, Adopted: uint8(s.adopted), Open: s.plan.Load().flow != closed,
	}
	for i := 0; s.dynamic && i < len(s.spec.keys); i++ {
		saved.Keys = append(saved.Keys, savedKey(s.spec.keys[i].group()))
	}
	for _, m := range s.members {
		if m.link.user == nil {
			saved.Members = append(saved.Members, savedMember{
				m.link.assoc.ID(), pointer(m.context), pointer(m.ownContext), m.active, m.asked, m.registered, m.joined, m.standby, m.dropped,
			})
		}
	}
	if whole {
		s.saveTraffic(&saved)
	}
	return saved
}

func (s *server) saveTraffic(saved *savedServer) {
	if s.recovery.running() {
		saved.Recovery = new(max(s.recovery.due.Sub(s.h.host.Now()), 0))
	}
	if saved.Learned = s.learned.Bytes(); s.gateway() {
		saved.Routes = packRanges(s.spec.routes)
	}
	for i := 0; !s.local && i < len(s.carriers); i++ {
		to, c := s.carriers[i], savedCarrier{}
		if !to.link.gone {
			c = savedCarrier{new(to.assoc.ID()), pointer(to.context), to.used.Load(), to.saveFences()}
		}
		saved.Carriers = append(saved.Carriers, c)
	}
	for sls := 0; len(saved.Carriers) > 1 && sls < len(s.owners); sls++ {
		saved.Owners = append(saved.Owners, slices.Index(s.carriers, s.owners[sls]))
	}
	for i := 0; s.spread() == Broadcast && i < len(s.untagged); i++ {
		saved.Untagged, saved.Correlation = append(saved.Untagged, s.untagged[i].Load()), s.correlation.Load()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	saved.Queue = saveEntries(slices.Concat(s.backlog, s.inbox))
}

func (to *target) saveFences() map[uint64]uint32 {
	fences := map[uint64]uint32{}
	for serial, f := range to.link.fences {
		if f.target == to {
			fences[serial] = f.stream
		}
	}
	return fences
}

func saveEntries(entries []entry) (list []savedEntry) {
	for _, e := range entries {
		saved := savedEntry{
			OPC: e.OPC, DPC: e.DPC, Label: wire.Label(uint8(e.SI), e.NI, e.Priority, e.SLS), Data: e.Data, Stamp: e.stamp,
			Served: e.served, Correlation: e.correlation,
		}
		for _, to := range e.owed {
			if to.user == nil {
				saved.Owed = append(saved.Owed, to.assoc.ID())
			}
		}
		list = append(list, saved)
	}
	return list
}
