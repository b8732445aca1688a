// Package linkset embeds the gateway in a Go program: describe it in a
// [Config], open it with [New] and serve with [Gateway.Run].
//
// Package handler describes the upper layers that a gateway serves. A program
// that also wants the flags, config file and subcommands of the gateway binary
// calls package cli in place of this one.
package linkset

import (
	"context"

	"github.com/linkset-gw/linkset/internal/node"
)

// Gateway is one SCTP endpoint with its handlers. Any goroutine may call its
// methods.
type Gateway struct{ node *node.Node }

// New opens the interfaces, takes the ports and starts the handlers. It keeps no
// reference to the slices and parameters in c. Call [Gateway.Run] or
// [Gateway.Close] to free what it holds.
func New(c Config) (*Gateway, error) {
	n, err := node.Open(context.Background(), c.internal())
	if err != nil {
		return nil, err
	}
	return &Gateway{n}, nil
}

// Run serves until ctx ends or [Gateway.Close] is called. When ctx ends it shuts
// the associations down gracefully, within [Config.ShutdownTimeout]. It also
// returns once another gateway has taken over. By then the handlers have stopped
// and all is freed. A gateway runs once.
func (g *Gateway) Run(ctx context.Context) error { return g.node.Run(ctx) }

// Ready is closed once Run has started the shards.
func (g *Gateway) Ready() <-chan struct{} { return g.node.Ready() }

// Reload applies a new configuration, whole or not at all. Params, Listeners,
// Peers, Handlers, Allow, PeersOnly and ShutdownTimeout can change, and Logger and
// Takeover are ignored; the error names any other field that differs. Associations that the
// new configuration would admit to the same handler stay up.
func (g *Gateway) Reload(c Config) error {
	err := g.node.Reload(c.internal(), nil)
	g.node.CountReload(err)
	return err
}

// UDPPort returns the local encapsulation port, or zero on other back ends.
func (g *Gateway) UDPPort() uint16 { return g.node.UDPPort() }

// MetricsAddr returns the address of the metrics listener, which tells the port
// if [Config.Metrics] left it to the kernel. It is empty if there is none.
func (g *Gateway) MetricsAddr() string { return g.node.MetricsAddr() }

// Close stops the gateway at once, aborting its associations, and waits until
// all is freed. A handler must not wait for it. Further calls do nothing.
func (g *Gateway) Close() error { return g.node.Close() }

func (c *Config) internal() node.Config {
	out := node.Config{
		Interfaces: c.Interfaces, IO: string(c.IO), UDPPort: c.UDPPort, Shards: c.Shards, Checksum: string(c.Checksum),
		Params: c.Params, Limits: c.Limits, Handlers: c.Handlers, Allow: c.Allow, PeersOnly: c.PeersOnly,
		Metrics: c.Metrics, Pprof: c.Pprof, Admin: c.Admin, Logger: c.Logger, ShutdownTimeout: c.ShutdownTimeout,
		Takeover: c.Takeover,
	}
	for _, l := range c.Listeners {
		out.Listeners = append(out.Listeners, node.Listener(l))
	}
	for _, p := range c.Peers {
		out.Peers = append(out.Peers, node.Peer(p))
	}
	return out
}
