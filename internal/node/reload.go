package node

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/internal/shard"
)

var checksums = map[string]shard.Checksum{"crc32c": shard.CRC32c, "adler32": shard.Adler32, "auto": shard.Auto}

// applied is a configuration with what follows from it. It never changes.
type applied struct {
	*Config
	policy shard.Policy
	// all lists each handler that may have reports, commands or metrics.
	all []handler.Handler
	// names gives every handler a name of its own.
	names    map[handler.Handler]string
	registry *prometheus.Registry
}

func (n *Node) prepare(c *Config) *applied {
	a := &applied{Config: c, policy: n.policy(c), names: map[handler.Handler]string{}}
	inner := slices.SortedFunc(maps.Keys(c.Owners), func(a, b handler.Handler) int { return strings.Compare(c.nameOf(a), c.nameOf(b)) })
	uses := map[string]int{}
	for _, h := range append(inner, a.policy.EveryHandler()...) {
		name := c.nameOf(h)
		if uses[name]++; uses[name] > 1 {
			name = fmt.Sprint(name, "-", uses[name])
		}
		if a.names[h] = name; !slices.Contains(slices.Collect(maps.Values(c.Owners)), h) {
			a.all = append(a.all, h)
		}
	}
	a.registry = n.newRegistry(a)
	return a
}

// allowed lists the networks from which peers get in that have no name.
func (n *Node) allowed(c *Config) []netip.Prefix {
	if c.admitsSubnets() {
		return *n.subnets.Load()
	}
	return c.Allow
}

func (c *Config) admitsSubnets() bool { return !c.PeersOnly && len(c.Allow) == 0 }

// nearby runs on the shards.
func (n *Node) nearby(addr netip.Addr) bool {
	for _, subnet := range *n.subnets.Load() {
		if subnet.Contains(addr) {
			return true
		}
	}
	return false
}

func (n *Node) policy(c *Config) shard.Policy {
	p := shard.Policy{Params: *c.Params, Allow: c.Allow, Handlers: c.Handlers}
	if c.admitsSubnets() {
		p.Nearby = n.nearby
	}
	for _, l := range c.Listeners {
		p.Listeners = append(p.Listeners, shard.Listener(l))
	}
	for _, peer := range c.Peers {
		p.Peers = append(p.Peers, shard.Peer{
			Name: peer.Name, Addrs: peer.Addrs, Port: peer.Port, LocalPort: peer.LocalPort, Params: peer.Params,
			Connect: peer.Connect, UDPPort: peer.UDPPort, Handler: peer.Handler,
		})
	}
	return p
}

func (n *Node) logAdmission() {
	a, log := n.current.Load(), n.log
	peers, allow := zap.Int("configured_peers", len(a.Peers)), zap.Stringers("allow", n.allowed(a.Config))
	switch {
	case a.PeersOnly && len(a.Peers) == 0:
		log.Warn("nobody can get in (list peers in the config file, or admit others with dynamic-peers or --allow)")
	case a.PeersOnly:
		log.Info("only configured peers get in", peers)
	case len(a.Allow) == 0:
		log.Info("any peer on the interfaces' own subnets gets in (narrow that with --allow or a config file)", allow, peers)
	default:
		log.Info("any peer in the allowed networks gets in", allow, peers)
	}
}

// hostChanged runs on the monitor's goroutine.
func (n *Node) hostChanged() {
	n.group.RoutesChanged()
	subnets := n.monitor.Snapshot().Subnets()
	if was := n.subnets.Swap(&subnets); !slices.Equal(*was, subnets) && n.current.Load().admitsSubnets() {
		n.logAdmission()
	}
}

// NeedsRestart names the fields of c that differ from those in force and cannot
// change while the gateway runs.
func (n *Node) NeedsRestart(c Config) (fields []string) {
	was, now := n.current.Load(), c.withDefaults()
	for _, f := range []struct {
		name string
		same bool
	}{
		{"Interfaces", sameSet(was.Interfaces, now.Interfaces)},
		{"IO", was.IO == now.IO},
		{"UDPPort", was.UDPPort == now.UDPPort || now.IO != "udp"},
		{"Shards", was.Shards == now.Shards || now.Shards == n.shards()},
		{"Checksum", was.Checksum == now.Checksum},
		{"Limits", was.Limits == now.Limits},
		{"Metrics", was.Metrics == now.Metrics},
		{"Pprof", was.Pprof == now.Pprof},
		{"Admin", was.Admin == now.Admin},
	} {
		if !f.same {
			fields = append(fields, f.name)
		}
	}
	return fields
}

// Reload applies c, whole or not at all. It calls commit, which may be nil, once
// nothing can fail any more. The log and the callbacks stay as they were.
func (n *Node) Reload(c Config, commit func()) error {
	if fault := c.Validate(); fault != nil {
		return fault
	}
	if fields := n.NeedsRestart(c); len(fields) > 0 {
		return fault(fields[0], "a change to %s needs a restart (undo it, or make a new gateway)", strings.Join(fields, ", "))
	}
	n.changing.Lock()
	defer n.changing.Unlock()
	switch phase(n.phase.Load()) {
	case stopping:
		return errClosed
	case replaced:
		return errReplaced
	}
	was := n.current.Load()
	c = c.withDefaults()
	c.Logger, c.Level, c.Reload, c.Replaced = was.Logger, was.Level, was.Reload, was.Replaced
	if err := n.checkKernelPorts(c.Ports()); err != nil {
		return err
	}
	a := n.prepare(&c)
	if err := n.group.SetPolicy(a.policy); err != nil {
		return err
	}
	n.current.Store(a)
	if commit != nil {
		commit()
	}
	if a.PeersOnly != was.PeersOnly || !slices.Equal(a.Allow, was.Allow) {
		n.logAdmission()
	}
	return nil
}

type reloadCounts struct {
	applied, refused atomic.Uint64
	lastRefused      atomic.Bool
}

// CountReload records the outcome of a reload, which may have failed before it
// came as far as Reload.
func (n *Node) CountReload(err error) {
	if n.reloads.lastRefused.Store(err != nil); err != nil {
		n.reloads.refused.Add(1)
	} else {
		n.reloads.applied.Add(1)
	}
}
