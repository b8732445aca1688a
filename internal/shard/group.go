// Package shard runs the engine: a loop on each core between a link's port and
// the handlers, and the queues by which other goroutines reach that loop.
//
// A [Group] is made by New, then started, then either run in real time or
// stepped in virtual time.
package shard

import (
	"cmp"
	crand "crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/core/codec"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/io/link"
)

// Config is what a [Group] is made from.
type Config struct {
	// Link has a port for each shard. The group serves and releases SCTP ports on
	// it; the caller closes it, after the group.
	Link     link.Link
	Steering link.Steering
	Routes   assoc.Routes
	Policy   Policy
	Limits   assoc.Limits
	Checksum Checksum
	Log      *zap.Logger
	// Clock, if not nil, is virtual time: the group then starts no goroutine, and
	// works only within Step.
	Clock func() time.Duration
	// Seed, if not zero, makes tags, keys and ports repeatable, for tests.
	Seed uint64
	// Standby is for a group that will Restore another's state: it dials nobody
	// before Resume.
	Standby bool
}

// Group is the shards of one gateway, which act as one SCTP endpoint.
type Group struct {
	shards   []*shard
	endpoint *assoc.Endpoint
	checksum Checksum
	// maxAssociations is zero for the default.
	maxAssociations int
	log             *zap.Logger
	clock           *clock
	rules           atomic.Pointer[rules]
	tap             atomic.Pointer[Tap]
	// closing is set once no new association is wanted.
	closing atomic.Bool
	// explained has a bit for each kind of drop whose cure the log has given.
	explained atomic.Uint32
	panics    atomic.Uint64
	unlogged  atomic.Int32
	// barriers counts those that have begun and not yet reached their host.
	barriers atomic.Int64

	// chores is the group's own control goroutine, for logs and system calls that
	// must not hold up a shard.
	chores *host
	hosts  atomic.Pointer[[]*host]
	ports  ports
	dials  dials
	// undo takes back what Drain asked of the handlers.
	undo []func()

	mu      sync.Mutex // orders Start, SetPolicy and Close
	initial Policy
	closed  bool
	running atomic.Bool
	loops   sync.WaitGroup
}

// ErrClosed is the answer of a group that has closed.
var ErrClosed = errors.New("the gateway has stopped")

// New returns a group that does nothing until Start.
func New(c Config) (*Group, error) {
	ports, info := c.Link.Ports(), c.Link.Info()
	if len(ports) < 1 || len(ports) > link.MaxShards {
		return nil, fmt.Errorf("%d shards (use 1 to %d)", len(ports), link.MaxShards)
	}
	if err := c.Policy.validate(); err != nil {
		return nil, err
	}
	g := &Group{
		checksum: c.Checksum, maxAssociations: c.Limits.Associations,
		log: cmp.Or(c.Log, zap.NewNop()), clock: newClock(c.Clock), initial: c.Policy,
	}
	g.chores = newHost(g, nil)
	g.hosts.Store(new([]*host))
	g.rules.Store(new(rules))

	keys := newKeySource(c.Seed)
	g.ports.init(c.Link, g.chores, keys.Uint64())
	g.dials.encapsulated, g.dials.standby = info.UDPPort != 0, c.Standby
	g.endpoint = assoc.NewEndpoint(assoc.EndpointConfig{
		Shards: len(ports), Secret: nextKey(keys), Limits: c.Limits,
		ShardOf: func(t codec.Tag) int { return c.Steering.Shard(uint32(t)) },
	})
	for i, port := range ports {
		s := newShard(g, i, port, keys.Uint64())
		s.in.cold, s.out.most = info.Backend == "afxdp", sendBatch(info)
		s.engine = assoc.New(assoc.Config{
			Endpoint: g.endpoint, Shard: i, Seed: nextKey(keys), Upper: (*gate)(s), Routes: c.Routes,
			Overhead: info.Overhead, MaxMTU: info.MaxMTU,
		})
		g.shards = append(g.shards, s)
	}
	return g, nil
}

func newKeySource(seed uint64) *rand.ChaCha8 {
	var key [32]byte
	if binary.BigEndian.PutUint64(key[:], seed); seed == 0 {
		_, _ = crand.Read(key[:]) // crypto/rand.Read does not fail
	}
	return rand.NewChaCha8(key)
}

func nextKey(source *rand.ChaCha8) (key [32]byte) {
	_, _ = source.Read(key[:]) // nor does this
	return key
}

// Start starts the handlers, serves the listeners' ports and plans the outgoing
// associations. After an error the group is closed.
func (g *Group) Start() error {
	g.chores.launch()
	err := g.SetPolicy(g.initial)
	if err != nil {
		g.Close()
	}
	return err
}

// Run starts a goroutine for each shard, pinned to a core, and returns.
func (g *Group) Run() {
	if g.running.Swap(true) {
		return
	}
	for _, s := range g.shards {
		s.core = claimCore()
		g.loops.Go(func() {
			defer s.core.release()
			if err := s.core.pin(); err != nil {
				s.core.number = -1
				g.warn("a shard is not pinned to a core", zap.Int("shard", s.index), zap.Error(err))
			}
			s.run()
		})
	}
}

// Step works, in virtual time, until nothing more can happen at this instant
// without a packet. It returns the time of the next timer, or [assoc.Never].
func (g *Group) Step() (next time.Duration) {
	for busy := true; busy; {
		busy, next = false, assoc.Never
		for _, s := range g.shards {
			busy = s.round() || busy
			next = min(next, s.deadline())
		}
		busy = g.chores.step(&next) || busy
		for _, h := range *g.hosts.Load() {
			busy = h.step(&next) || busy
		}
	}
	return next
}

// RoutesChanged makes every association check its paths.
func (g *Group) RoutesChanged() {
	for _, s := range g.shards {
		s.post(s.engine.RoutesChanged)
	}
}

// Tap sees each batch of packets on its shard, checksums included. It must not
// block, nor keep the packets.
type Tap func(batch []link.Packet, outbound bool)

// SetTap installs a tap, or with nil removes it.
func (g *Group) SetTap(t Tap) {
	if t == nil {
		g.tap.Store(nil)
	} else {
		g.tap.Store(&t)
	}
}

func (g *Group) hostOf(h handler.Handler) *host {
	for _, known := range *g.hosts.Load() {
		if known.handler == h {
			return known
		}
	}
	return nil
}
