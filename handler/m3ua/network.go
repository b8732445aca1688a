package m3ua

import (
	"cmp"
	"iter"
	"maps"
	"slices"
	"sync/atomic"

	"github.com/linkset-gw/linkset/handler/m3ua/internal/route"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

// anyASP and anyMate stand for the two audiences of SSNM as senders of a query.
// A mate is told of a destination as if there were no routes over mates.
var (
	anyASP    = &server{}
	anyMate   = &server{serverID: serverID{mate: true}}
	audiences = [audienceCount]*server{anyASP, anyMate}
)

const audienceCount = 2

// network is an SS7 network.
type network struct {
	// Any goroutine may use these.
	table atomic.Pointer[table]
	bits  uint8 // of a point code on the wire
	networkID

	// The rest belongs to the control goroutine.
	h       *Handler
	spec    *networkSpec
	keys    map[PointCode][]binding
	rebuild bool
	doubts  []doubt
	// told is what each audience has heard, as a reach XOR prohibited, so that
	// every destination starts unavailable.
	told [audienceCount]route.States
}

// doubt lists destinations whose state may have changed because of an AS.
type doubt struct {
	cause *server
	spans []route.Range
}

func (n *network) fits(t *Transfer) bool {
	return (t.OPC|t.DPC)>>(n.bits&31) == 0 && t.SI <= maxService
}

func (n *network) bind(s *server) {
	for _, k := range s.spec.keys {
		list := append(slices.Clone(n.keys[k.dpc]), binding{k, s})
		slices.SortStableFunc(list, func(a, b binding) int { return cmp.Compare(b.precision(), a.precision()) })
		n.keys[k.dpc] = list
	}
	n.rekey(s)
}

func (n *network) unbind(s *server) {
	for _, k := range s.spec.keys {
		n.keys[k.dpc] = slices.DeleteFunc(slices.Clone(n.keys[k.dpc]), func(b binding) bool { return b.server == s })
		if len(n.keys[k.dpc]) == 0 {
			delete(n.keys, k.dpc)
		}
	}
	n.rekey(s)
}

func (n *network) rekey(s *server) {
	n.rebuild = true
	n.reconsider(s, s.reaches())
}

// reconsider has the state of some destinations worked out again and announced.
// Doubts gather until the control queue gets to them.
func (n *network) reconsider(cause *server, spans []route.Range) {
	if n.doubts == nil {
		n.h.do(n.announce)
	}
	n.doubts = append(n.doubts, doubt{cause, spans})
}

// publish gives the shards a table with the present keys and routes.
func (n *network) publish() {
	t := &table{routes: n.spec.routes, servers: n.h.configured}
	entries := make([]route.Entry, len(n.keys))
	for i, dpc := range slices.Sorted(maps.Keys(n.keys)) {
		entries[i] = route.Entry{Range: route.Range{First: uint32(dpc)}, Value: uint32(i)}
		t.keyed, t.bindings = append(t.keyed, uint32(dpc)), append(t.bindings, n.keys[dpc])
	}
	t.keys, n.rebuild = route.NewIndex(entries), false
	n.table.Store(t)
}

// within returns the part of a sorted list that lies in r.
func within(sorted []uint32, r route.Range) []uint32 {
	first, _ := slices.BinarySearch(sorted, r.First)
	end, _ := slices.BinarySearch(sorted, r.End())
	return sorted[first:end]
}

// pieces splits r into ranges in each of which all point codes are routed alike
// and have the same value in also.
func (n *network) pieces(r route.Range, also route.States) iter.Seq[route.Range] {
	return func(yield func(route.Range) bool) {
		if r.Mask == 0 {
			yield(r)
			return
		}
		t := n.table.Load()
		edges := append([]uint32{r.End()}, within(t.routes.edges, r)...)
		for _, dpc := range within(t.keyed, r) {
			edges = append(edges, dpc, dpc+1)
		}
		for run := range also.Runs(r) {
			edges = append(edges, run.First)
		}
		for s := range n.h.informed {
			for run := range s.learned.Runs(r) {
				edges = append(edges, run.First)
			}
		}
		slices.Sort(edges)
		for i := 1; i < len(edges); i++ {
			for piece := range route.Cover(edges[i-1], edges[i]) {
				if !yield(piece) {
					return
				}
			}
		}
	}
}

// news is destinations by their state.
type news [prohibited + 1][]route.Range

var reachKinds = [...]wire.Kind{available: wire.DAVA, restricted: wire.DRST, prohibited: wire.DUNA}

// announce tells each audience what has changed for it (RFC 4666 §4.5.1).
func (n *network) announce() {
	doubts := n.doubts
	n.doubts = nil
	if n.rebuild {
		n.publish()
	}
	for i, audience := range audiences {
		spread := func(cause *server, changes *news) {
			for l, contexts := range n.listeners(cause, func(s *server) bool { return s.mate == audience.mate }) {
				n.tell(l, contexts, changes)
			}
		}
		// Each message names all of a listener's contexts, so ASs that change together
		// share theirs. They then hear of their own point codes, but never of a route.
		var (
			shared news
			causes []*server
		)
		for _, d := range doubts {
			if d.cause == nil || len(d.cause.spec.routes) == 0 {
				if n.review(d.spans, i, &shared) {
					causes = append(causes, d.cause)
				}
			} else if changes := new(news); n.review(d.spans, i, changes) {
				spread(d.cause, changes)
			}
		}
		if causes = slices.Compact(causes); len(causes) == 1 {
			spread(causes[0], &shared)
		} else if len(causes) > 1 {
			spread(nil, &shared)
		}
	}
}

// review adds to changes what an audience has yet to hear about spans, and reports
// whether there was anything.
func (n *network) review(spans []route.Range, audience int, changes *news) (changed bool) {
	told := &n.told[audience]
	for _, span := range spans {
		for r := range n.pieces(span, *told) {
			state, _ := n.table.Load().status(PointCode(r.First), audiences[audience])
			if next := told.With(r, reachBits, uint8(state^prohibited)); next != *told {
				*told, changes[state], changed = next, append(changes[state], r), true
			}
		}
	}
	return changed
}

// listeners yields the links that are active in a concerned AS that takes SSNM,
// with their routing contexts. An AS is not told what it has caused itself.
func (n *network) listeners(cause *server, concerned func(*server) bool) iter.Seq2[*link, []uint32] {
	return func(yield func(*link, []uint32) bool) {
		for _, l := range n.h.links {
			var members []*member
			for _, m := range l.members {
				s := m.server
				if m.active && s.net == n && (s.mate || l.role == RoleSGP && s != cause) && concerned(s) {
					members = append(members, m)
				}
			}
			if members != nil && !yield(l, contextsOf(members)) {
				return
			}
		}
	}
}

func (n *network) tell(l *link, contexts []uint32, changes *news) {
	for state, spans := range changes {
		if l.user == nil {
			for _, b := range n.ssnm(reachKinds[state], contexts, spans) {
				l.send(b)
			}
			continue
		}
		e := Event{Kind: Resume, Restricted: reach(state) == restricted}
		if reach(state) == prohibited {
			e.Kind = Pause
		}
		for _, r := range spans {
			e.DPC, e.Mask = PointCode(r.First), r.Mask
			l.user.Event(e)
		}
	}
}

// brief tells a local user that has become active what it can reach.
func (n *network) brief(m *member) {
	var known news
	for run := range n.told[slices.IndexFunc(audiences[:], func(a *server) bool { return a.mate == m.server.mate })].Runs(route.All) {
		if state := reach(run.Value) ^ prohibited; state != prohibited {
			known[state] = slices.AppendSeq(known[state], route.Cover(run.First, run.End))
		}
	}
	n.tell(m.link, nil, &known)
}

// ssnm returns the messages that name all the spans for all the contexts.
func (n *network) ssnm(k wire.Kind, contexts []uint32, spans []route.Range) (messages []wire.Builder) {
	var words []uint32
	for _, r := range spans {
		// With no variant the peers are most likely ITU, and would misread a range
		// of wider point codes.
		if narrow := n.variant.bits(); r.Mask == 0 || r.First>>narrow == 0 {
			words = append(words, affected(route.Range{First: r.First, Mask: min(r.Mask, narrow)}))
		}
	}
	for {
		some := clip(contexts)
		for part := range slices.Chunk(words, maxList) {
			b := wire.New(k).Optional(wire.TagAppearance, n.appearance).Words(wire.TagContext, some...)
			messages = append(messages, b.Words(wire.TagAffected, part...))
		}
		if contexts = contexts[len(some):]; len(contexts) == 0 {
			return messages
		}
	}
}

// advise sends l a Congestion or UserUnavailable event, as SCON or DUPU.
func (n *network) advise(l *link, contexts []uint32, e Event) {
	if l.user != nil {
		l.user.Event(e)
		return
	}
	kind, tag, value := wire.SCON, wire.TagCongestion, wire.Some(uint32(e.Level))
	if e.Kind == UserUnavailable {
		kind, tag, value = wire.DUPU, wire.TagUserCause, wire.Some(uint32(e.Cause)<<16|uint32(e.User))
	} else if n.variant == ITU {
		// RFC 4666 §3.4.4: the international method has no levels, and so no abatement.
		if value.Set = false; e.Level == 0 {
			return
		}
	}
	for _, b := range n.ssnm(kind, contexts, []route.Range{{First: uint32(e.DPC), Mask: e.Mask}}) {
		l.advise(b.Optional(tag, value))
	}
}
