package handlertest

import (
	"context"
	"maps"
	"net/netip"
	"slices"

	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/internal/memlink"
	"github.com/linkset-gw/linkset/internal/shard"
	"github.com/linkset-gw/linkset/io/link"
)

// Config describes an endpoint. It admits every address.
type Config struct {
	// Listen has the handler for each port.
	Listen map[uint16]handler.Handler
	// Handlers are started although no port or peer names them.
	Handlers []handler.Handler
	// Peers are the far ends that are known by name.
	Peers []NamedPeer
	// Shards defaults to 1.
	Shards int
	// Addrs defaults to the next address from 192.0.2.1 up that is free.
	Addrs []netip.Addr
	// Params defaults to [handler.RFCParams].
	Params *handler.Params
	// Logger defaults to silence.
	Logger *zap.Logger
}

// NamedPeer is a configured peer, whose Name becomes [handler.Info.Peer].
type NamedPeer struct {
	Name  string
	Addrs []netip.Addr
	// Port is the peer's and LocalPort ours. Zero matches any.
	Port, LocalPort uint16
	// Connect keeps dialing the peer on behalf of Handler.
	Connect bool
	Handler handler.Handler
}

// Endpoint is a gateway on the network.
type Endpoint struct {
	net   *Network
	link  *memlink.Link
	group *shard.Group
}

// Endpoint adds a gateway and starts its handlers. Its first packets leave when
// the network next runs.
func (n *Network) Endpoint(c Config) *Endpoint {
	n.t.Helper()
	if len(c.Addrs) == 0 {
		c.Addrs = []netip.Addr{n.freeAddr()}
	}
	if c.Logger == nil {
		c.Logger = zap.NewNop()
	}
	// A fixed key, so that a test meets the same shards at every run.
	steering := link.NewSteering(c.Shards)
	steering.Salt, steering.Multiplier = 0, 0x9e3779b1
	n.made++
	e := &Endpoint{net: n, link: n.wires.Attach(memlink.Config{Addrs: c.Addrs, Shards: c.Shards, Steering: steering})}
	var err error
	e.group, err = shard.New(shard.Config{
		Link: e.link, Steering: steering, Routes: e.link, Policy: c.policy(),
		Log: c.Logger, Clock: n.Now, Seed: n.made,
	})
	if err == nil {
		err = e.group.Start()
	}
	if err != nil {
		e.link.Close()
		n.t.Fatalf("handlertest: %v", err)
		return nil
	}
	n.endpoints = append(n.endpoints, e)
	return e
}

func (n *Network) freeAddr() netip.Addr {
	for {
		n.addr = n.addr.Next()
		if !slices.ContainsFunc(n.endpoints, func(e *Endpoint) bool { return slices.Contains(e.Addrs(), n.addr) }) {
			return n.addr
		}
	}
}

func (c *Config) policy() shard.Policy {
	p := shard.Policy{
		Params: handler.RFCParams(), Handlers: c.Handlers,
		Allow: []netip.Prefix{netip.PrefixFrom(netip.IPv4Unspecified(), 0), netip.PrefixFrom(netip.IPv6Unspecified(), 0)},
	}
	if c.Params != nil {
		p.Params = *c.Params
	}
	for _, port := range slices.Sorted(maps.Keys(c.Listen)) {
		p.Listeners = append(p.Listeners, shard.Listener{Port: port, Handler: c.Listen[port]})
	}
	for _, peer := range c.Peers {
		p.Peers = append(p.Peers, shard.Peer{
			Name: peer.Name, Addrs: peer.Addrs, Port: peer.Port, LocalPort: peer.LocalPort,
			Connect: peer.Connect, Handler: peer.Handler,
		})
	}
	return p
}

// Addr returns the endpoint's first address.
func (e *Endpoint) Addr() netip.Addr { return e.Addrs()[0] }

// Addrs returns all its addresses.
func (e *Endpoint) Addrs() []netip.Addr { return slices.Clone(e.link.Addrs()) }

// Shutdown ends every association gracefully, in as much virtual time as that
// takes, and closes the endpoint.
func (e *Endpoint) Shutdown() {
	e.net.t.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	ended := make(chan error, 1)
	go func() { ended <- e.group.Shutdown(ctx) }()
	e.net.await("the shutdown", func() bool { return len(ended) > 0 })
	e.Close()
}

// Close stops the endpoint and its handlers. Its peers hear nothing, as after a
// crash. A new endpoint may take its addresses.
func (e *Endpoint) Close() {
	n := e.net
	if i := slices.Index(n.endpoints, e); i >= 0 {
		n.endpoints = slices.Delete(n.endpoints, i, i+1)
		e.link.Close()
		e.group.Close()
	}
}
