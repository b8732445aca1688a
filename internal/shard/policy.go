package shard

import (
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"slices"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/handler"
)

// Policy says who gets an association, with which handler and parameters.
type Policy struct {
	// Params applies wherever a listener or a peer has none of its own.
	Params assoc.Params
	// Allow lists the networks from which peers that are not in Peers get in.
	Allow []netip.Prefix
	// Nearby, if not nil, admits more of them: those on the interfaces' own
	// subnets. Shards call it, so it must not lock or allocate. An association
	// outlives a change in its answer.
	Nearby    func(netip.Addr) bool
	Listeners []Listener
	Peers     []Peer
	// Handlers are started although nothing above names them.
	Handlers []handler.Handler
}

// Listener is a port that accepts associations.
type Listener struct {
	Port    uint16
	Handler handler.Handler
	Params  *assoc.Params
}

// Peer is a far end that is known by name.
type Peer struct {
	Name  string
	Addrs []netip.Addr
	// Port is the peer's and LocalPort ours. Zero matches any.
	Port, LocalPort uint16
	Params          *assoc.Params
	// Connect keeps dialing the peer, at UDPPort if the link encapsulates, on
	// behalf of Handler.
	Connect bool
	UDPPort uint16
	Handler handler.Handler
}

func (p *Policy) validate() error {
	if err := p.Params.Validate(); err != nil {
		return err
	}
	for _, l := range p.Listeners {
		if err := checkPart(l.Handler, true, l.Params); err != nil {
			return fmt.Errorf("port %d: %w", l.Port, err)
		}
	}
	for _, peer := range p.Peers {
		if err := checkPart(peer.Handler, peer.Connect, peer.Params); err != nil {
			return fmt.Errorf("peer %q: %w", peer.Name, err)
		}
	}
	for _, h := range p.Handlers {
		if err := checkPart(h, true, nil); err != nil {
			return err
		}
	}
	return nil
}

func checkPart(h handler.Handler, needed bool, params *assoc.Params) error {
	switch {
	case h == nil && needed:
		return errors.New("no handler")
	case h != nil && !reflect.ValueOf(h).Comparable():
		return fmt.Errorf("a handler of type %T cannot be compared (pass a pointer to it)", h)
	case params != nil:
		return params.Validate()
	}
	return nil
}

// EveryHandler lists each handler once.
func (p *Policy) EveryHandler() (all []handler.Handler) {
	add := func(h handler.Handler) {
		if h != nil && !slices.Contains(all, h) {
			all = append(all, h)
		}
	}
	for _, l := range p.Listeners {
		add(l.Handler)
	}
	for _, peer := range p.Peers {
		add(peer.Handler)
	}
	for _, h := range p.Handlers {
		add(h)
	}
	return all
}

// rules is a Policy in the form that shards read. It never changes.
type rules struct {
	params    *assoc.Params
	allow     []netip.Prefix
	nearby    func(netip.Addr) bool
	listeners map[uint16]grant
	// peers has, for each address, the entries that fix the most ports first.
	peers map[netip.Addr][]*peerRule
	named map[string]*peerRule
}

// grant is what an association gets.
type grant struct {
	host   *host
	params *assoc.Params
	peer   string
}

type peerRule struct {
	Peer
	host *host
}

func (g *Group) compile(p *Policy) *rules {
	r := &rules{
		params: new(p.Params), allow: slices.Clone(p.Allow), nearby: p.Nearby,
		listeners: map[uint16]grant{}, peers: map[netip.Addr][]*peerRule{}, named: map[string]*peerRule{},
	}
	for _, l := range p.Listeners {
		r.listeners[l.Port] = grant{host: g.hostOf(l.Handler), params: r.copyOrDefault(l.Params)}
	}
	for _, peer := range p.Peers {
		rule := &peerRule{peer, g.hostOf(peer.Handler)}
		if rule.Addrs = slices.Clone(peer.Addrs); peer.Params != nil {
			rule.Params = new(*peer.Params)
		}
		r.named[peer.Name] = rule
		for _, addr := range peer.Addrs {
			r.peers[addr] = append(r.peers[addr], rule)
		}
	}
	for _, list := range r.peers {
		slices.SortStableFunc(list, func(a, b *peerRule) int { return b.precision() - a.precision() })
	}
	return r
}

func (r *rules) copyOrDefault(p *assoc.Params) *assoc.Params {
	if p == nil {
		return r.params
	}
	return new(*p)
}

func (p *peerRule) precision() int { return 2*int(min(p.Port, 1)) + int(min(p.LocalPort, 1)) }

func (r *rules) peer(localPort uint16, remote netip.AddrPort) *peerRule {
	for _, p := range r.peers[remote.Addr()] {
		if (p.Port == 0 || p.Port == remote.Port()) && (p.LocalPort == 0 || p.LocalPort == localPort) {
			return p
		}
	}
	return nil
}

func (r *rules) allows(addr netip.Addr) bool {
	for _, network := range r.allow {
		if network.Contains(addr) {
			return true
		}
	}
	return r.nearby != nil && r.nearby(addr)
}

// offer returns what a peer would get, were it allowed in, and whether it is a
// configured one. Where nothing listens, the host is nil.
func (r *rules) offer(localPort uint16, remote netip.AddrPort) (gr grant, configured bool) {
	gr = r.listeners[localPort]
	p := r.peer(localPort, remote)
	if p == nil {
		return gr, false
	}
	// A peer that we dial from a fixed port may be the first to dial.
	if gr.host == nil && p.Connect && p.LocalPort == localPort {
		gr = grant{host: p.host, params: r.params}
	}
	if gr.peer = p.Name; p.Params != nil {
		gr.params = p.Params
	}
	return gr, true
}
