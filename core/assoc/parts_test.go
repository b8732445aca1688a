package assoc

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"
	"unsafe"

	"github.com/linkset-gw/linkset/core/codec"
)

func TestTrackerAgainstASet(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for range 30 {
		base := -codec.TSN(rng.IntN(100))
		tracker, set := tsnTracker{cum: base}, map[codec.TSN]bool{base: true}
		for _, i := range rng.Perm(64) {
			tsn := base + 1 + codec.TSN(i)
			equal(t, "seen before, and added", [2]bool{tracker.seen(tsn), tracker.add(tsn)}, [2]bool{false, true})
			set[tsn] = true
			var runs []codec.Gap
			for at := base; at != base+66; at++ {
				if equal(t, "seen", tracker.seen(at), set[at]); set[at] && set[at-1] {
					runs[len(runs)-1].Last = at
				} else if set[at] {
					runs = append(runs, codec.Gap{First: at, Last: at})
				}
			}
			if tracker.cum != runs[0].Last || !slices.Equal(tracker.gaps, runs[1:]) || tracker.highest() != runs[len(runs)-1].Last {
				t.Fatalf("the tracker has %+v, want %v", tracker, runs)
			}
		}
	}
}

func TestWheelIsNeverLate(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	var w wheel
	now, members := 1000*time.Hour, make([]Association, 50)
	due := map[*Association]time.Duration{}
	for fired := 0; fired < 5000; {
		a := &members[rng.IntN(len(members))]
		if rng.IntN(5) == 0 {
			w.remove(a)
			delete(due, a)
		} else if _, running := due[a]; !running || rng.IntN(10) == 0 {
			due[a] = now + time.Duration(rng.Int64N(1<<rng.IntN(41))) // up to 18 minutes
			w.schedule(a, due[a])
		}
		if equal(t, "no deadline", w.deadline() == Never, len(due) == 0); len(due) > 0 {
			now = max(now, w.deadline())
		}
		for a := w.pop(now); a != nil; a = w.pop(now) {
			switch at, running := due[a]; {
			case !running || now > at+tick:
				t.Fatalf("a timer for %v (running: %v) wakes at %v", at, running, now)
			case at > now:
				w.schedule(a, at)
			default:
				delete(due, a)
				fired++
			}
		}
		equal(t, "the next deadline is ahead", w.deadline() > now, true)
	}
}

func TestManyTimersRunInSlices(t *testing.T) {
	s := newScript(t)
	s.shards, s.limits.Associations = 1, 1000
	for s.src = 1; s.src <= 2*expireBudget+1; s.src++ {
		s.askCookie().echoCookie().send(1).skip().ignoreEvents()
	}
	e := s.engines[0]
	e.SetTime(s.now + time.Second)
	for _, want := range []int{expireBudget, expireBudget, 1} {
		equal(t, "work is due", e.Deadline() <= e.now, true)
		equal(t, "retransmissions in a round", len(s.skip().last), want)
	}
}

func TestSizeClasses(t *testing.T) {
	equal(t, "chunkOverhead", chunkOverhead, unsafe.Sizeof(chunk{}))
	for n := 1; n <= maxMessage; n += 1 + n/50 {
		if c := classOf(n); c >= classCount || int(classSizes[c]) < n || int(classSizes[c-1]) >= n {
			t.Fatalf("%d bytes get class %d of %d", n, c, classSizes[c])
		}
	}
	equal(t, "the largest class", classOf(maxMessage), classCount-1)
}

func TestPool(t *testing.T) {
	var p pool
	c := p.get(100)
	equal(t, "used", p.used, 128+chunkOverhead)
	c.context, c.marks = 7, markMoved
	p.put(c)
	p.put(c)
	equal(t, "used and double frees", [2]int{p.used, p.doubleFrees}, [2]int{0, 1})
	again := p.get(65)
	equal(t, "reused and blank", again == c && len(c.data) == 65 && c.context == 0 && c.marks == 0, true)
	equal(t, "handed out twice", p.get(65) == c, false)

	for _, c := range []*chunk{p.get(maxMessage), p.get(maxMessage)} {
		p.put(c)
	}
	equal(t, "kept", p.kept, maxMessage+chunkOverhead)
}

func TestRTO(t *testing.T) {
	p := RFCParams()
	p.RTOMin, p.RTOMax = 50*ms, time.Second
	var r rto
	r.measure(80*ms, &p)
	equal(t, "after the first sample", r, rto{value: 240 * ms, srtt: 80 * ms, rttvar: 40 * ms})
	r.measure(160*ms, &p)
	equal(t, "after the second", r, rto{value: 290 * ms, srtt: 90 * ms, rttvar: 50 * ms})
	for _, want := range []time.Duration{580 * ms, time.Second} {
		r.backOff(&p)
		equal(t, "backed off", r.value, want)
	}
	for range 200 {
		r.measure(10*ms, &p)
		equal(t, "RTTVAR is positive", r.rttvar > 0, true)
	}
	equal(t, "on a short, steady path", r.value, p.RTOMin)
}

func TestTable(t *testing.T) {
	e := &Engine{}
	e.table.init(1<<32 - 500)
	var all []*Association
	for i := range 1000 { // each tag twice, for different peers
		a := &Association{localTag: codec.Tag(i / 2 * 257), paths: []path{{remote: []netip.Addr{peerA, peerB}[i%2]}}}
		e.table.assign(a, 5)
		e.table.link(a)
		all = append(all, a)
	}
	gone := all[500]
	e.table.unlink(gone)
	e.table.vacate(gone)
	next := &Association{}
	e.table.assign(next, 5)
	equal(t, "the slot is used again, under a new ID", next.id.slot() == 500 && next.id != gone.id, true)
	for _, a := range all {
		found, path := e.table.find(a.localTag, 0, 0, a.paths[0].remote)
		equal(t, "found by tag and by ID", [2]bool{found == a && path == 0, e.Find(a.id) == a}, [2]bool{a != gone, a != gone})
		equal(t, "shard", a.id.Shard(), 5)
	}
	walked := 0
	for a, at := e.Next(0); a != nil; a, at = e.Next(at) {
		walked++
	}
	equal(t, "walked and Len", [2]int{walked, e.Len()}, [2]int{1000, 1000})
}

func TestIndexUnderConcurrentShards(t *testing.T) {
	ep := NewEndpoint(EndpointConfig{Shards: 4, Limits: Limits{Associations: 2}}) // two buckets, so chains are shared
	peer := func(id ID, port uint16) *Association {
		return &Association{id: id, remotePort: port, paths: []path{{remote: peerA}, {remote: peerB}}}
	}
	steady := peer(99, 99)
	ep.claim(steady, steady.paths)
	var owners [3]atomic.Int32
	var wins atomic.Int32
	var wg sync.WaitGroup
	for shard := range ID(4) {
		wg.Go(func() {
			for i := range 5000 {
				a := peer(shard, uint16(i%len(owners)))
				if id, _ := ep.Find(0, netip.AddrPortFrom(peerB, 99)); id != 99 {
					t.Error("a reader misses an entry while its neighbours change")
				}
				if !ep.claim(a, a.paths) {
					continue
				}
				wins.Add(1)
				if id, ok := ep.Find(0, netip.AddrPortFrom(peerA, a.remotePort)); owners[a.remotePort].Add(1) != 1 || !ok || id != a.id {
					t.Error("two shards hold the same peer")
				}
				owners[a.remotePort].Add(-1)
				ep.disclaim(a, a.paths)
			}
		})
	}
	wg.Wait()
	_, left := ep.Find(0, netip.AddrPortFrom(peerA, 0))
	equal(t, "claims were won, and all undone", wins.Load() > 0 && !left, true)
}

func TestAuditFindsFaults(t *testing.T) {
	for name, spoil := range map[string]func(*Association){
		"T3 stopped":       func(a *Association) { a.paths[0].t3 = 0 },
		"out of the wheel": func(a *Association) { a.e.wheel.remove(a) },
		"flight":           func(a *Association) { a.paths[0].flight++ },
		"a leak":           func(a *Association) { a.e.pool.get(1) },
		"a double free":    func(a *Association) { c := a.e.pool.get(1); a.e.pool.put(c); a.e.pool.put(c) },
		"an early free":    func(a *Association) { a.e.pool.put(a.tx.sent.head) },
		"window":           func(a *Association) { a.rx.held++ },
		"not indexed":      func(a *Association) { a.e.endpoint.disclaim(a, a.paths) },
	} {
		s := established(t).send(1).skip()
		if spoil(s.a); s.a.e.Audit() == nil {
			t.Errorf("the audit misses %s", name)
		}
	}
}

func TestEveryCounterHasItsOwnName(t *testing.T) {
	names := map[string]bool{"": true}
	for c := range counterCount {
		equal(t, fmt.Sprint("the name of counter ", uint8(c), " is taken"), names[c.String()], false)
		names[c.String()] = true
	}
}
