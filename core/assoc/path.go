package assoc

import (
	"net/netip"
	"slices"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
)

// path is one peer address and our way to it.
type path struct {
	remote netip.Addr
	// local is not valid when we listed no address of the peer's family.
	local   netip.Addr
	udpPort uint16
	index   uint8
	// state is the last one reported; reachability derives it.
	state PathState
	// confirmed is RFC 9260 §5.4. barred is policy. down is "no route".
	confirmed, barred, down bool
	// pinned keeps local, which the peer contacted, for as long as we have it.
	pinned bool
	// timing says that timedTSN, sent at timedAt, measures the round trip.
	timing   bool
	timedTSN codec.TSN
	timedAt  time.Duration
	// mtu is the size of an IP packet; packetSize, of the SCTP packet in it.
	mtu, packetSize int
	congestion
	rto rto
	t3  time.Duration
	// lastData is when new DATA last went out.
	lastData time.Duration
	// errors counts timeouts in a row (RFC 9260 §8.2).
	errors    int
	options   PathOptions
	heartbeat heartbeat
	search    mtuSearch
}

// pathTo returns the index of the path to remote, or -1.
func (a *Association) pathTo(remote netip.Addr) int {
	for i := range a.paths {
		if a.paths[i].remote == remote {
			return i
		}
	}
	return -1
}

// addPath appends a path, which moves the others. If contacted is valid, it is
// the address at which the peer reached us.
func (a *Association) addPath(remote, contacted netip.Addr, udpPort uint16, confirmed bool) {
	a.paths = append(a.paths, path{
		remote: remote, local: contacted, pinned: contacted.IsValid(),
		udpPort: udpPort, index: uint8(len(a.paths)), confirmed: confirmed,
		rto: rto{value: a.params.RTOInitial},
	})
	p := &a.paths[len(a.paths)-1]
	p.barred = !confirmed && !a.e.upper.Allowed(a.localPort, netip.AddrPortFrom(a.paths[0].remote, a.remotePort), remote)
	p.heartbeat.nonce = a.e.rand.Uint64()
	a.route(p)
	p.resetCongestion()
	p.state = a.reachability(p)
}

// route finds a path's source address and the ceiling of its MTU.
func (a *Association) route(p *path) {
	r, ok := a.e.routes.Route(p.remote)
	usable := a.e.routes.Addrs()
	was := p.local
	if !p.pinned || p.search.ceiling != 0 && !slices.Contains(usable, p.local) {
		if source := a.source(p.remote, r.Local, usable); source.IsValid() {
			p.local, p.pinned = source, false
		} else if !slices.Contains(usable, p.local) {
			ok = false
		}
	}
	p.down = !ok
	if ok || p.search.ceiling == 0 {
		a.setCeiling(p, r.MTU)
	}
	if p.local != was && was.IsValid() {
		p.resetCongestion() // RFC 9260 §7.2.5.2
	}
}

// source picks the route's address, or failing that any other that the peer
// knows: it would abort a packet from one that we never listed.
func (a *Association) source(remote, preferred netip.Addr, usable []netip.Addr) (source netip.Addr) {
	for _, l := range a.locals {
		if l == preferred && slices.Contains(usable, l) {
			return l
		}
		if !source.IsValid() && l.Is4() == remote.Is4() && l.IsLoopback() == remote.IsLoopback() && slices.Contains(usable, l) {
			source = l
		}
	}
	return source
}

// reroute follows a change of routes. A path that lost its link hands over its
// DATA at once. One that regained it is probed, or sends its DATA again, at once.
func (a *Association) reroute() {
	if a.state == CookieWait {
		a.locals = a.e.listable()
	}
	var changed uint64 // the paths that are down, or were until now
	for i := range a.paths {
		p := &a.paths[i]
		wasDown := p.down
		if a.route(p); p.down || wasDown {
			changed |= 1 << i
		}
		if p.down == wasDown {
			continue
		}
		if p.down {
			// Coming back, it is potentially failed until a heartbeat is answered.
			if a.heartbeats(p) {
				p.errors = max(p.errors, a.params.PotentiallyFailedMaxRetrans+1)
			}
		} else if a.sending() && a.heartbeats(p) {
			a.start(&p.heartbeat.timer, 0)
			p.heartbeat.pending = false
		}
		a.updatePath(p)
	}
	for i := range a.paths {
		if p := &a.paths[i]; changed&(1<<i) != 0 && p.flight > 0 && !a.paths[a.current].down {
			a.markPath(p, markTimedOut)
			a.tx.urgent = true
		}
	}
}

func (a *Association) maxRetrans(p *path) int {
	if p.options.MaxRetrans > 0 {
		return p.options.MaxRetrans
	}
	return a.params.PathMaxRetrans
}

func (a *Association) reachability(p *path) PathState {
	switch {
	case p.barred:
		return PathBarred
	case !p.confirmed:
		return PathUnconfirmed
	case p.down || p.errors > a.maxRetrans(p): // RFC 9260 §8.2
		return PathInactive
	case p.errors > a.params.PotentiallyFailedMaxRetrans: // RFC 7829 §3.2 2
		return PathPotentiallyFailed
	}
	return PathActive
}

// updatePath acts on a change to anything that reachability reads.
func (a *Association) updatePath(p *path) {
	was := p.state
	p.state = a.reachability(p)
	a.choosePath()
	if p.state != was && !a.handshaking() {
		a.emit(Event{Kind: PathChanged, Addr: p.remote, PathState: p.state})
	}
}

// strike counts a timeout against a path. The count goes on past the threshold,
// so that a dormant association tries its paths in turn (RFC 7829 §4).
func (a *Association) strike(p *path) {
	was := p.state
	p.errors++
	if p.pinned && len(a.paths) > 1 {
		// The address that the peer contacted may be on the network that failed, and
		// answers go to our source (RFC 9260 §6.4.1).
		p.pinned = false
		a.route(p)
	}
	a.updatePath(p)
	if was == PathActive && p.state == PathPotentiallyFailed && a.sending() {
		a.planHeartbeat(p) // RFC 7829 §3.2 6
	}
}

// strikeAssociation counts a timeout against the peer, and reports whether the
// association survives it (RFC 9260 §8.1).
func (a *Association) strikeAssociation() bool {
	if a.errors++; a.errors > a.params.AssociationMaxRetrans {
		a.abort(Unreachable, 0, nil)
	}
	return a.state != Closed
}

// revive clears the errors of a path that has proved to work.
func (a *Association) revive(p *path) {
	if p.errors == 0 && p.state == PathActive {
		return
	}
	p.errors = 0
	a.updatePath(p)
	if p.search.size != 0 || p.search.inconclusive {
		a.startSearch(p)
	}
}

// rank orders paths for DATA, the best lowest (RFC 7829 §3.2 3 and 4). It is
// negative for a path that must not carry any (RFC 9260 §5.4).
func (p *path) rank() int {
	switch {
	case !p.confirmed || !p.local.IsValid():
		return -1
	case p.state == PathActive:
		return 0
	case p.down:
		return 1 << 30
	}
	return int(p.state)<<24 + min(p.errors, 1<<23)
}

// bestPath returns the best path, and among equals the first from start on.
func (a *Association) bestPath(start int) *path {
	best := &a.paths[a.current]
	for i, found := 0, false; i < len(a.paths); i++ {
		p := &a.paths[(start+i)%len(a.paths)]
		if r := p.rank(); r >= 0 && (!found || r < best.rank()) {
			best, found = p, true
		}
	}
	return best
}

// alternate returns a path other than p, if there is one as good (RFC 9260 §6.4).
func (a *Association) alternate(p *path) *path { return a.bestPath(int(p.index) + 1) }

// choosePath returns traffic to the primary whenever that is active, and
// otherwise keeps it where it is unless there is a better place.
//
// A primary that has died becomes active again if DATA from before its death is
// acknowledged late (RFC 7829 §3.2 10). So traffic also waits for the heartbeat
// that went out as it failed.
func (a *Association) choosePath() {
	p := &a.paths[a.primary]
	if p.rank() != 0 || p.heartbeat.pending {
		p = a.bestPath(int(a.current))
	}
	a.usePath(p)
}

func (a *Association) usePath(p *path) {
	if p.index != a.current {
		a.current = p.index
		a.e.counters[pathFailovers]++
		a.schedule()
	}
}

// replyPath returns p, unless nothing but heartbeats may go there, or it is failing
// while another works: that a packet came from an address does not show that the
// way back to it is whole (RFC 9260 §6.4). Without heartbeats we would never learn
// that it is, so then the reply goes back the way it came.
func (a *Association) replyPath(p *path) *path {
	if p.rank() < 0 || p.down || p.rank() > 0 && a.heartbeats(p) && a.paths[a.current].rank() == 0 {
		return &a.paths[a.current]
	}
	return p
}

// replyAgainPath is replyPath for an answer that seems to have been lost before.
// That casts doubt on our choice, so half of them go back the way they came.
func (a *Association) replyAgainPath(from *path) *path {
	p := a.replyPath(from)
	if p != from && from.rank() >= 0 && !from.down && a.e.rand.Uint64()&1 == 0 {
		return from
	}
	return p
}
