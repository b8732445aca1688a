package node

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/internal/admin"
	"github.com/linkset-gw/linkset/internal/capture"
	"github.com/linkset-gw/linkset/internal/shard"
	"github.com/linkset-gw/linkset/internal/text"
	"github.com/linkset-gw/linkset/internal/yamlfile"
)

// choice is a filter that has been checked against the configuration.
type choice struct {
	admin.Filter
	// One of these is set if the filter has a peer.
	named   *Peer
	network netip.Prefix
}

func (a *applied) peerNames() (names []string) {
	for _, p := range a.Peers {
		names = append(names, p.Name)
	}
	return names
}

func states() (names []string) {
	for s := assoc.Closed; s <= assoc.ShutdownAckSent; s++ {
		names = append(names, s.String())
	}
	for s := assoc.PathActive; s <= assoc.PathBarred; s++ {
		names = append(names, s.String())
	}
	return names
}

func (a *applied) choose(f admin.Filter) (c choice, err error) {
	c.Filter = f
	if c.State = strings.ReplaceAll(strings.ToLower(f.State), "_", "-"); c.State != "" && !slices.Contains(states(), c.State) {
		return c, fmt.Errorf("--state: %q is not a state (%s)", f.State, text.Suggest(c.State, states()))
	}
	if i := slices.Index(a.peerNames(), f.Peer); i >= 0 {
		c.named = &a.Peers[i]
	} else if c.network, err = yamlfile.ParsePrefix(f.Peer); err != nil && f.Peer != "" {
		return c, fmt.Errorf("--peer: %q is not a configured peer, an address or a network (%s)", f.Peer, a.suggestPeer(f.Peer, "status peers lists the names"))
	}
	return c, nil
}

func (a *applied) suggestPeer(name, otherwise string) string {
	if near, ok := text.Nearest(name, a.peerNames()); ok {
		return fmt.Sprintf("did you mean %q?", near)
	}
	return otherwise
}

func (c *choice) association(e *shard.Entry) bool {
	s := &e.Status
	onPath := func(match func(assoc.PathStatus) bool) bool { return slices.ContainsFunc(s.Paths, match) }
	return (c.Port == 0 || c.Port == s.LocalPort || c.Port == s.RemotePort) &&
		(c.named == nil || c.named.Name == e.Peer) &&
		(!c.network.IsValid() || onPath(func(p assoc.PathStatus) bool { return c.network.Contains(p.Remote) })) &&
		(c.State == "" || c.State == s.State.String() || onPath(func(p assoc.PathStatus) bool { return c.State == p.State.String() }))
}

func (c *choice) peer(p Peer) bool {
	return (c.named == nil || c.named.Name == p.Name) && (!c.network.IsValid() || slices.ContainsFunc(p.Addrs, c.network.Contains))
}

func (c *choice) packets() capture.Filter {
	f := capture.Filter{Port: c.Port}
	if c.network.IsValid() {
		f.Remote = []netip.Prefix{c.network}
	} else if c.named != nil {
		f.LocalPort, f.RemotePort = c.named.LocalPort, c.named.Port
		for _, a := range c.named.Addrs {
			f.Remote = append(f.Remote, netip.PrefixFrom(a, a.BitLen()))
		}
	}
	return f
}
