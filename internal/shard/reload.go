package shard

import (
	"maps"
	"net/netip"
	"slices"

	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/handler"
)

// SetPolicy applies a policy, or after an error keeps the one before. Live
// associations get their new parameters. Those that would no longer get in, or
// would get another handler or name, are shut down. A handler that the policy no
// longer names runs on until Close.
func (g *Group) SetPolicy(p Policy) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closed {
		return ErrClosed
	}
	if err := p.validate(); err != nil {
		return err
	}
	old := g.rules.Load()
	var fixed []uint16
	for _, l := range p.Listeners {
		fixed = append(fixed, l.Port)
	}
	for _, peer := range p.Peers {
		if peer.Connect && peer.LocalPort != 0 {
			fixed = append(fixed, peer.LocalPort)
		}
	}
	if err := g.ports.serveAll(fixed); err != nil {
		return err
	}
	// A handler may dial as it starts, and then needs the default parameters.
	if old.params == nil {
		g.rules.Store(&rules{params: new(p.Params)})
	}
	err := g.startHandlers(&p)
	if err == nil {
		err = g.enforce(g.compile(&p))
	}
	if err == nil {
		fixed, g.ports.fixed = g.ports.fixed, fixed
	}
	for _, port := range fixed {
		g.ports.drop(port)
	}
	return err
}

func (g *Group) startHandlers(p *Policy) error {
	for _, h := range p.EveryHandler() {
		if g.hostOf(h) != nil {
			continue
		}
		host := newHost(g, h)
		if s, ok := h.(handler.Starter); ok {
			host.leaving.Store(true) // what it dials must not open before Start returns
			if err := s.Start(host); err != nil {
				g.dials.stopIf(func(d *dialer) bool { return d.host == host })
				return err
			}
			host.leaving.Store(false)
		}
		g.hosts.Store(new(append(slices.Clone(*g.hosts.Load()), host)))
		host.launch()
	}
	return nil
}

// enforce makes r the rules, and brings dialers and associations into line.
func (g *Group) enforce(r *rules) error {
	kept := map[string]bool{}
	var stale, fresh []*dialer
	for _, d := range g.dials.list() {
		if !d.configured {
			continue
		}
		if p := r.named[d.Name]; p != nil && p.wants(d.host, &d.Dial) {
			kept[d.Name] = true
		} else {
			stale = append(stale, d)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(r.named)) {
		if p := r.named[name]; p.Connect && !kept[name] {
			d, err := g.newDialer(p.host, p.dial())
			if err != nil {
				for _, d := range fresh {
					d.releasePort()
				}
				return err
			}
			d.configured = true
			fresh = append(fresh, d)
		}
	}
	g.rules.Store(r)
	for _, d := range stale {
		d.stop()
	}
	for _, d := range fresh {
		d.start()
	}
	g.sweep(func(c *conn) { c.review(g.rules.Load()) })
	return nil
}

func (p *peerRule) dial() handler.Dial {
	return handler.Dial{Name: p.Name, Remote: p.Addrs, Port: p.Port, LocalPort: p.LocalPort, UDPPort: p.UDPPort, Reconnect: true}
}

// wants reports whether d is how the rule would have its peer dialed.
func (p *peerRule) wants(h *host, d *handler.Dial) bool {
	return p.Connect && p.host == h && keyOf(h, new(p.dial())) == keyOf(h, d)
}

// review holds an association to the rules.
func (c *conn) review(r *rules) {
	if c.assoc.State() == assoc.Closed || c.shard.pause.on {
		return
	}
	params, ok := c.entitlement(r)
	switch {
	case !ok && c.transit.Load()&transitClosed == 0:
		c.shard.group.warn("shutting down an association that the configuration no longer covers",
			zap.Stringer("association", c.assoc.ID()), zap.Stringer("peer", c.assoc.Addrs()[0]))
		c.Shutdown()
	case ok && !c.ownParams && *params != *c.assoc.Params():
		c.setParams(params)
	}
}

func (c *conn) entitlement(r *rules) (*assoc.Params, bool) {
	if d := c.dialer; d != nil {
		p := r.named[d.Name]
		return d.params(r), !d.configured || p != nil && p.wants(d.host, &d.Dial)
	}
	remote := netip.AddrPortFrom(c.info.Remote[0], c.info.RemotePort)
	gr, configured := r.offer(c.info.LocalPort, remote)
	return gr.params, gr.host == c.host && gr.peer == c.info.Peer && (configured || r.nearby != nil || r.allows(remote.Addr()))
}
