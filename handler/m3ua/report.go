package m3ua

import (
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/route"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

// Report implements [handler.Reporter], with the tables asps, ases and routes.
func (h *Handler) Report() []handler.Table {
	return []handler.Table{h.reportLinks(), h.reportServers(), h.reportRoutes()}
}

const (
	none      = "-"
	localRole = "local"
)

func number[T ~uint8 | ~int | ~int64 | ~uint64](n T) string { return strconv.FormatUint(uint64(n), 10) }

func optional(o wire.Optional) string {
	if !o.Set {
		return none
	}
	return number(uint64(o.Value))
}

func joined(words []string) string {
	if len(words) == 0 {
		return none
	}
	return strings.Join(words, ", ")
}

func stateAndBlock(state aspState, blocked bool) string {
	if blocked {
		return state.String() + ", blocked"
	}
	return state.String()
}

func (h *Handler) reportLinks() handler.Table {
	t := handler.Table{Name: "asps", Columns: []string{"name", "state", "role", "address", "association", "identifier", "as", "received", "sent", "congestion"}}
	connected := map[string]bool{"": true}
	for _, l := range h.links {
		if l.ending {
			continue
		}
		connected[l.peer] = true
		role, address, id := localRole, none, none
		if l.user == nil {
			role, address, id = l.role.String(), l.address().String(), l.assoc.ID().String()
		}
		state := aspState(l.shown.Load())
		var servers []string
		for _, m := range l.members {
			if servers = append(servers, m.server.name); state == aspActive && !m.active {
				servers[len(servers)-1] += " (inactive)"
			}
		}
		t.Rows = append(t.Rows, []string{l.name, stateAndBlock(state, l.blocked()), role, address, id, optional(l.aspID),
			joined(servers), number(l.received.Sum()), number(l.sent.Sum()), number(l.level)})
	}
	for _, name := range slices.Sorted(maps.Keys(h.layout.peers)) {
		if p := h.layout.peers[name]; !connected[name] {
			var servers []string
			for _, s := range p.servers {
				servers = append(servers, s.name)
			}
			t.Rows = append(t.Rows, []string{name, stateAndBlock(aspDown, h.blocked[name]), p.role.String(), none, none, none, joined(servers), "0", "0", "0"})
		}
	}
	return t
}

func (s *server) describeKeys() string {
	var words []string
	for _, k := range s.spec.keys {
		words = append(words, k.format(s.net.variant))
	}
	return joined(words)
}

func (h *Handler) reportServers() handler.Table {
	t := handler.Table{Name: "ases", Columns: []string{"name", "state", "network", "context", "mode", "key", "active", "queued"}}
	for _, s := range h.sortedServers() {
		var active []string
		context := s.context
		for _, m := range s.members {
			if m.active {
				active, context = append(active, m.link.name), m.context
			}
		}
		t.Rows = append(t.Rows, []string{s.name, s.state.String(), s.network.String(), optional(context),
			s.spread().String(), s.describeKeys(), joined(active), number(s.depth.Load())})
	}
	return t
}

func (h *Handler) reportRoutes() handler.Table {
	t := handler.Table{Name: "routes", Columns: []string{"destination", "state", "network", "via", "priority"}}
	for _, n := range h.networks {
		tb := n.table.Load()
		for _, list := range tb.bindings {
			for _, b := range list {
				t.Rows = append(t.Rows, []string{b.format(n.variant), b.server.describeWay(route.Range{First: uint32(b.dpc)}, true), n.String(), b.server.name, "key"})
			}
		}
		for i, r := range tb.routes.spans {
			for _, hop := range tb.routes.sets[tb.routes.setOf[i]] {
				s := tb.servers[hop.server]
				t.Rows = append(t.Rows, []string{n.variant.formatRange(r), s.describeWay(r, false), n.String(), s.name, number(hop.priority)})
			}
		}
	}
	return t
}

// describeWay gives the state of the way to r over s.
func (s *server) describeWay(r route.Range, keyed bool) string {
	q := query{dpc: PointCode(r.First), from: anyASP}
	p, state := q.judge(s, keyed)
	if p.flow == closed || r.Mask == 0 {
		return state.String()
	}
	for run := range p.learned.Runs(r) {
		if reach(run.Value&reachBits) != state {
			return "partly available"
		}
	}
	return state.String()
}
