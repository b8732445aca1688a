package shard

import (
	"net/netip"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/core/assoc"
)

// gate is a shard as the engine's assoc.Upper: it applies the rules to peers.
type gate shard

func (g *gate) Admit(localPort uint16, peer netip.AddrPort) *assoc.Params {
	r := g.group.rules.Load()
	gr, configured := r.offer(localPort, peer)
	if gr.host == nil || gr.host.leaving.Load() || g.group.closing.Load() {
		return nil
	}
	if !configured && !r.allows(peer.Addr()) {
		if g.refusals.due(peer.Addr(), g.now) {
			g.group.warn("refused a peer outside --allow: add its network to --allow, or the peer to the config file",
				zap.String("peer", peer.Addr().String()), zap.Uint16("peer_port", peer.Port()), zap.Uint16("port", localPort))
		}
		return nil
	}
	return gr.params
}

func (g *gate) Allowed(localPort uint16, peer netip.AddrPort, listed netip.Addr) bool {
	r := g.group.rules.Load()
	if p := r.peer(localPort, peer); p != nil && slices.Contains(p.Addrs, listed) {
		return true
	}
	// By listing a configured peer's address, another could keep it out.
	return r.allows(listed) && r.peer(localPort, netip.AddrPortFrom(listed, peer.Port())) == nil
}

func (g *gate) Accept(a *assoc.Association, before assoc.User) assoc.User {
	if g.group.closing.Load() {
		return nil
	}
	c := &conn{shard: (*shard)(g), assoc: a}
	localPort, remotePort := a.Ports()
	if before != nil {
		old := (*conn)(before.(*user))
		// No Admit precedes a restart, and the rules may have changed.
		if _, ok := old.entitlement(g.group.rules.Load()); !ok || old.host.leaving.Load() {
			return nil
		}
		c.host, c.ownParams, c.dialer = old.host, old.ownParams, old.dialer
		c.info.Peer, c.info.Outgoing, c.info.Restarted = old.info.Peer, old.info.Outgoing, true
		if c.dialer != nil {
			c.dialer.attach(c)
		}
	} else {
		gr, _ := g.group.rules.Load().offer(localPort, netip.AddrPortFrom(a.Addrs()[0], remotePort))
		if c.host, c.info.Peer = gr.host, gr.peer; c.host == nil {
			return nil
		}
	}
	g.group.ports.hold(localPort)
	return (*user)(c)
}

// refusalLog limits the log of refused peers to one line a minute for each
// address, and a few a second in all, at no cost in memory.
type refusalLog struct {
	recent [64]struct {
		addr  netip.Addr
		until time.Duration
	}
	next    int
	resetAt time.Duration
	lines   int
}

const refusalsPerSecond = 5

func (l *refusalLog) due(addr netip.Addr, now time.Duration) bool {
	if now >= l.resetAt {
		l.resetAt, l.lines = now+time.Second, 0
	}
	if l.lines == refusalsPerSecond {
		return false
	}
	for i := range l.recent {
		if l.recent[i].addr == addr && now < l.recent[i].until {
			return false
		}
	}
	l.recent[l.next].addr, l.recent[l.next].until = addr, now+time.Minute
	l.next = (l.next + 1) % len(l.recent)
	l.lines++
	return true
}
