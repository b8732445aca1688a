package m3ua

import (
	"cmp"
	"encoding/binary"
	"slices"

	"github.com/linkset-gw/linkset/handler/m3ua/internal/route"
)

// reach is the state of a destination, as one way to it or all ways have it.
type reach uint8

const (
	available reach = iota
	restricted
	prohibited
	// unaudited is a route over a gateway that has yet to say whether it reaches
	// the destination.
	unaudited
)

func (r reach) String() string {
	return enumName(r, []string{"available", "restricted", "unavailable", "unaudited"})
}

// What we have learned from an AS about a destination is a reach and a
// congestion level in one byte.
const (
	reachBits  = 0x03
	levelShift = 2
	levelBits  = 0x03 << levelShift
)

// hop is one route to a range.
type hop struct {
	server   int // an index of layout.servers
	priority int
	mate     bool
}

// routeTable is the configured routes of a network.
type routeTable struct {
	// all and mates lead to sets. Mates has only the routes via a mate, which
	// back up whatever lies inside them.
	all, mates route.Index
	// sets holds each distinct list of hops once, sorted by priority, so that
	// many routes over few ASs stay in the cache.
	sets [][]hop
	// spans lists the ranges, setOf their sets, and edges the point codes where
	// one starts or ends.
	spans []route.Range
	setOf []uint32
	edges []uint32
}

func newRouteTable(spans []route.Range, hopsOf func(route.Range) []hop) *routeTable {
	t := &routeTable{spans: spans}
	known := map[string]uint32{}
	intern := func(hops []hop) uint32 {
		var id []byte
		for _, h := range hops {
			id = binary.AppendUvarint(binary.AppendUvarint(id, uint64(h.server)), uint64(h.priority))
		}
		if _, ok := known[string(id)]; !ok {
			known[string(id)] = uint32(len(t.sets))
			t.sets = append(t.sets, hops)
		}
		return known[string(id)]
	}
	var all, mates []route.Entry
	for _, r := range spans {
		hops := hopsOf(r)
		slices.SortStableFunc(hops, func(a, b hop) int { return cmp.Compare(a.priority, b.priority) })
		set := intern(hops)
		all, t.setOf = append(all, route.Entry{Range: r, Value: set}), append(t.setOf, set)
		if backups := slices.DeleteFunc(slices.Clone(hops), func(h hop) bool { return !h.mate }); len(backups) > 0 {
			mates = append(mates, route.Entry{Range: r, Value: intern(backups)})
		}
		t.edges = append(t.edges, r.First, r.End())
	}
	slices.Sort(t.edges)
	t.all, t.mates, t.edges = route.NewIndex(all), route.NewIndex(mates), slices.Compact(t.edges)
	return t
}

// binding is a routing key and its AS.
type binding struct {
	key
	server *server
}

// table is all that leads from a routing label to an AS in one network. It never
// changes: the control goroutine publishes a new one.
type table struct {
	keys     route.Index
	bindings [][]binding // by DPC, in the order of keyed
	keyed    []uint32    // the DPCs that have keys, sorted
	routes   *routeTable
	servers  []*server // as layout.servers
}

// query asks a table for the way of one message.
type query struct {
	// Were the point codes side by side, ask would read both of a Transfer's at once,
	// just after they were written one by one, which stalls the processor.
	opc PointCode
	si  Service
	dpc PointCode
	sls uint8
	// anyKey asks about the DPC, whatever the OPC and the SI.
	anyKey bool
	// detour is set in the answer if a better way is unavailable, and keyed if a
	// routing key decided.
	detour, keyed bool
	// from is the AS that sent the message. Skip, if set, counts as unavailable.
	from, skip *server
}

// ask makes q the query for t.
func (q *query) ask(t *Transfer, from *server) {
	q.opc, q.dpc, q.si, q.sls, q.from = t.OPC, t.DPC, t.SI, t.SLS, from
}

// barred reports whether the way over s would turn the message back. This is
// what keeps a mated pair free of loops.
func (q *query) barred(s *server, keyed bool) bool {
	return s == q.from && (!keyed || s.gateway()) || s.mate && q.from.mate
}

// judge tells how good a way to the destination s is.
func (q *query) judge(s *server, keyed bool) (*plan, reach) {
	p := s.plan.Load()
	if p.flow == closed || s == q.skip || q.barred(s, keyed) {
		return p, prohibited
	}
	r := reach(p.learned.Get(uint32(q.dpc)) & reachBits)
	if r == unaudited && keyed {
		return p, available
	}
	return p, r
}

// find returns the plan of the AS that takes the message, or nil. Routing keys
// come first, then the narrowest range, then a mate.
func (t *table) find(q *query) *plan {
	dpc := uint32(q.dpc)
	if !t.keys.Empty() {
		if p := t.findKey(q); p != nil {
			return p
		}
	}
	// A key whose AS is down hides the wider ranges: a default route leads to a
	// gateway that would send the message straight back.
	if set, mask, ok := t.routes.all.Find(dpc); ok && (mask == 0 || !q.detour) {
		hops := t.routes.sets[set]
		if len(hops) == 1 {
			if p, r := q.judge(t.servers[hops[0].server], false); r < prohibited {
				return p
			}
		} else if p := t.share(q, hops); p != nil {
			return p
		}
		q.detour = true
	}
	if set, _, ok := t.routes.mates.Find(dpc); ok {
		return t.share(q, t.routes.sets[set])
	}
	return nil
}

func (t *table) bindingsOf(dpc PointCode) []binding {
	if i, _, ok := t.keys.Find(uint32(dpc)); ok {
		return t.bindings[i]
	}
	return nil
}

func (t *table) findKey(q *query) *plan {
	list := t.bindingsOf(q.dpc)
	for i := range list {
		b := &list[i]
		if !q.anyKey && !b.matches(q.opc, q.si) {
			continue
		}
		if p, r := q.judge(b.server, true); r < prohibited {
			q.detour, q.keyed = false, true
			return p
		}
		if q.detour = true; !q.anyKey {
			break
		}
	}
	return nil
}

// share picks among the hops of the best priority that has an open one.
func (t *table) share(q *query, hops []hop) *plan {
	for len(hops) > 0 {
		n := 1
		for n < len(hops) && hops[n].priority == hops[0].priority {
			n++
		}
		if p := t.shareEquals(q, hops[:n]); p != nil {
			return p
		}
		hops, q.detour = hops[n:], true
	}
	return nil
}

// shareEquals gives each SLS a home among equal hops, by its high bits, since an
// AS divides by the low ones. An SLS leaves home only while home is worse than
// another hop (RFC 4666 §3.4.6), so a failure moves no other traffic.
func (t *table) shareEquals(q *query, hops []hop) *plan {
	home, state := q.judge(t.servers[hops[int(q.sls&15)*len(hops)>>4].server], false)
	if state == available {
		return home
	}
	var room [16]*plan
	best, plans := restricted, room[:0]
	for _, h := range hops {
		p, r := q.judge(t.servers[h.server], false)
		if r < best {
			best, plans = r, plans[:0]
		}
		if r == best && len(plans) < len(room) {
			plans = append(plans, p)
		}
	}
	switch {
	case len(plans) == 0:
		return nil
	case state == best:
		return home
	}
	return plans[int(q.sls)%len(plans)]
}

// status is the state and the congestion level of a destination for the members
// of from. It is restricted when only a detour over another gateway is left.
func (t *table) status(dpc PointCode, from *server) (reach, uint8) {
	q := query{dpc: dpc, anyKey: true, from: from}
	p := t.find(&q)
	if p == nil {
		return prohibited, 0
	}
	if _, r := q.judge(p.server, q.keyed); r == restricted || q.detour && p.server.gateway() && !p.server.local {
		return restricted, p.congestion(dpc)
	}
	return available, p.congestion(dpc)
}

// serves reports whether s is a way to dpc, open or not.
func (t *table) serves(s *server, dpc PointCode) bool {
	if slices.ContainsFunc(t.bindingsOf(dpc), func(b binding) bool { return b.server == s }) {
		return true
	}
	for _, index := range []*route.Index{&t.routes.all, &t.routes.mates} {
		set, _, ok := index.Find(uint32(dpc))
		if ok && slices.ContainsFunc(t.routes.sets[set], func(h hop) bool { return t.servers[h.server] == s }) {
			return true
		}
	}
	return false
}
