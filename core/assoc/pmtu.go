package assoc

import (
	"time"

	"github.com/linkset-gw/linkset/core/codec"
)

// mtuSearch is one path's packetization layer MTU discovery (RFC 8899).
//
// A path starts at the MTU of its route, so that an idle association costs no
// probes. An ICMP error lowers it, and so does a black hole: then it drops to a
// safe size, where DATA flows while padded heartbeats search upwards.
type mtuSearch struct {
	timer time.Duration
	// ceiling comes from the route; limit is the most that may still work.
	ceiling, limit int
	// size is being probed, tries times so far. It is zero between searches.
	size int
	// lost is the size of an SCTP packet that timed out, until one as long arrives.
	lost  int
	tries uint8
	// inconclusive says that probes were lost while the path itself was failing.
	inconclusive bool
}

const (
	maxProbes  = 3                 // RFC 8899 §5.1.2
	probeTime  = time.Second       // RFC 8899 §5.1.1: the least allowed
	raiseTime  = 600 * time.Second // RFC 8899 §5.1.1
	baseMTU4   = 1200
	minMTU6    = 1280
	defaultMTU = 1500
)

// headerLen is the size of all that precedes the SCTP packet.
func (e *Engine) headerLen(ipv6 bool) int {
	if ipv6 {
		return 40 + e.overhead
	}
	return 20 + e.overhead
}

// safeMTU is the size to fall back to when an IP packet has proved too long.
func (p *path) safeMTU(tooLong int) int {
	switch {
	case p.remote.Is6():
		return minMTU6
	case tooLong > baseMTU4:
		return baseMTU4
	}
	return minMTU
}

// leastMTU is the size below which no report is believed.
func (p *path) leastMTU() int {
	if p.remote.Is6() {
		return minMTU6
	}
	return minMTU
}

func (a *Association) setMTU(p *path, mtu int) {
	if mtu < p.mtu {
		a.e.counters[mtuReductions]++
	}
	p.mtu = mtu
	p.packetSize = (mtu - a.e.headerLen(p.remote.Is6())) &^ 3
}

func (a *Association) setCeiling(p *path, mtu int) {
	if mtu <= 0 {
		mtu = defaultMTU
	}
	if a.params.MaxMTU != 0 {
		mtu = min(mtu, a.params.MaxMTU)
	}
	mtu = max(min(mtu, a.e.maxMTU), p.leastMTU())
	if mtu != p.search.ceiling {
		p.search = mtuSearch{ceiling: mtu}
		a.setMTU(p, mtu)
	}
}

// suspectBlackHole is told the longest packet of each timeout. The second time
// that a smaller MTU could have helped, it tries one (RFC 8899 §4.3).
func (a *Association) suspectBlackHole(p *path, longest int) {
	s, headers := &p.search, a.e.headerLen(p.remote.Is6())
	switch longest = min(longest, p.packetSize); {
	case longest+headers <= p.leastMTU():
	case s.lost == 0:
		s.lost = longest
	default:
		a.setMTU(p, p.safeMTU(min(max(longest, s.lost)+headers, p.mtu)))
		s.lost = 0
		a.startSearch(p)
	}
}

// packetTooBig acts on a validated ICMP error (RFC 8899 §4.6.2).
func (a *Association) packetTooBig(p *path, mtu int) {
	s := &p.search
	if mtu == 0 { // a router older than RFC 1191
		mtu = p.safeMTU(p.mtu)
	}
	switch mtu = max(mtu, p.leastMTU()); {
	case mtu < p.mtu:
		a.setMTU(p, mtu)
		s.size = 0
		a.start(&s.timer, raiseTime)
		a.markPath(p, 0) // the loss was not congestion, and needs no timeout
	case mtu < s.size:
		s.limit = mtu
		a.probeNext(p, mtu)
	}
}

// startSearch tries the ceiling first: most suspicions are plain loss.
func (a *Association) startSearch(p *path) {
	p.search.limit, p.search.inconclusive = p.search.ceiling, false
	a.probeNext(p, p.search.ceiling)
}

// probeNext probes size, or ends the search if that would gain nothing.
func (a *Association) probeNext(p *path, size int) {
	s := &p.search
	s.size, s.tries, s.timer = 0, 0, 0
	if size&^3 > p.mtu&^3 {
		s.size = size
		a.sendProbe(p)
	} else if p.mtu < s.ceiling {
		a.start(&s.timer, raiseTime)
	}
}

func (a *Association) bisect(p *path) {
	a.probeNext(p, min((p.mtu+p.search.limit)/2+4, p.search.limit)&^3)
}

func (a *Association) sendProbe(p *path) {
	s := &p.search
	if !a.sending() {
		return
	}
	b := a.composeHeartbeat(p, s.size) // RFC 8899 §6.2.1.2
	b.Padding(s.size - a.e.headerLen(p.remote.Is6()))
	d := a.envelope(p, p.local)
	a.e.post(&a.e.outbox, &b, &d)
	s.tries++
	a.start(&s.timer, max(probeTime, p.rto.value))
}

func (a *Association) probeAnswered(p *path, mtu int) {
	if mtu != p.search.size {
		return
	}
	a.setMTU(p, mtu)
	a.bisect(p)
}

// searchExpired never counts an error: a lost probe says nothing of the peer.
func (a *Association) searchExpired(p *path) {
	switch s := &p.search; {
	case s.size == 0:
		a.startSearch(p)
	case s.tries < maxProbes:
		a.sendProbe(p)
	default:
		s.inconclusive = s.inconclusive || p.errors > 0
		s.limit = s.size&^3 - 4
		a.bisect(p)
	}
}

// fragmentSize is the payload of a chunk that fits every path in use (RFC 9260
// §7.3), and half the peer's buffer: it need not tell us of its last quarter.
func (a *Association) fragmentSize() int {
	size := a.paths[a.current].packetSize
	for i := range a.paths {
		if p := &a.paths[i]; p.rank() >= 0 && !p.down {
			size = min(size, p.packetSize)
		}
	}
	return min(size-codec.HeaderLen-codec.DataHeaderLen, (a.tx.largestWindow/2)&^3)
}
