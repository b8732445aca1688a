// Package node is a whole gateway: a back end, the shards and their handlers,
// and the metrics port and admin socket that show and steer them. The root
// package and the command line are both thin layers over it.
package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/internal/admin"
	"github.com/linkset-gw/linkset/internal/backend"
	"github.com/linkset-gw/linkset/internal/logs"
	"github.com/linkset-gw/linkset/internal/metrics"
	"github.com/linkset-gw/linkset/internal/netmon"
	"github.com/linkset-gw/linkset/internal/shard"
	"github.com/linkset-gw/linkset/internal/version"
)

// answerTimeout is how long a shard may take to answer before it counts as stuck.
const answerTimeout = 3 * time.Second

// phase is where a node is in its life.
type phase int32

const (
	starting phase = iota
	serving
	stopping
	// replaced says that the associations are another process's.
	replaced
)

func (p phase) String() string { return [...]string{"starting", "serving", "stopping", "replaced"}[p] }

// Node is a gateway. Any goroutine may call its methods.
type Node struct {
	*resources
	group   *shard.Group
	monitor *netmon.Monitor
	log     *zap.Logger
	limiter logs.Limiter
	born    time.Time

	// changing is held to change the configuration or the phase. Readers load
	// them without it.
	changing sync.Mutex
	current  atomic.Pointer[applied]
	phase    atomic.Int32
	// ran is set once Run has been called, and giving during a take-over.
	ran, giving atomic.Bool

	subnets  atomic.Pointer[[]netip.Prefix]
	reloads  reloadCounts
	captures captures

	adminServer   *admin.Server
	metricsServer *metrics.Server

	ready chan struct{}
	// life ends at the first Close or after a take-over. tenure ends no later: as
	// soon as the node is to stop.
	life, tenure context.Context
	end, resign  context.CancelFunc
	// Each of these happens once, and a second caller waits for the first.
	shutDown, close func() error
}

// Open takes the ports and starts the handlers. Packets wait until Run, except
// after a take-over, which ctx can call off.
func Open(ctx context.Context, c Config) (*Node, error) {
	if fault := c.Validate(); fault != nil {
		return nil, fault
	}
	c = c.withDefaults()
	if c.Takeover {
		return take(ctx, &c)
	}
	r, err := acquire(&c)
	if err != nil {
		return nil, err
	}
	n, err := build(&c, r)
	if err != nil {
		return nil, errors.Join(err, r.close())
	}
	if err := n.group.Start(); err != nil {
		return nil, errors.Join(err, n.Close())
	}
	n.answer()
	return n, nil
}

// build makes a node whose handlers and shards have yet to start.
func build(c *Config, r *resources) (n *Node, err error) {
	n = &Node{resources: r, monitor: backend.Monitor(r.link), born: time.Now(), ready: make(chan struct{})}
	n.log = n.limiter.Wrap(cmp.Or(c.Logger, zap.NewNop()))
	a := n.prepare(c)
	n.group, err = shard.New(shard.Config{
		Link: r.link, Steering: r.steering, Routes: n.monitor, Policy: a.policy,
		Limits: c.Limits, Checksum: checksums[c.Checksum], Log: n.log, Standby: c.Takeover,
	})
	if err != nil {
		return nil, err
	}
	n.current.Store(a)
	n.life, n.end = context.WithCancel(context.Background())
	n.tenure, n.resign = context.WithCancel(n.life)
	n.shutDown, n.close = sync.OnceValue(n.endAssociations), sync.OnceValue(n.release)
	reserveProcs(n.shards())
	n.subnets.Store(new([]netip.Prefix))
	n.monitor.OnChange(n.hostChanged)
	n.subnets.Store(new(n.monitor.Snapshot().Subnets()))
	return n, nil
}

func (n *Node) shards() int { return len(n.link.Ports()) }

// answer starts the servers on the listeners.
func (n *Node) answer() {
	if n.admin != nil {
		n.adminServer = admin.Serve(n.admin, n.commands())
	}
	if n.metrics != nil {
		n.metricsServer = metrics.Serve(n.metrics, metrics.Endpoints{
			Gatherer: gatherer{n}, Healthy: n.Healthy, Ready: n.whyNotReady, Pprof: n.current.Load().Pprof, Log: n.log,
		})
	}
}

var errClosed = errors.New("the gateway has stopped (make a new one)")

// Run serves until ctx ends, shuts the associations down and closes the node. It
// also returns once another process has taken over.
func (n *Node) Run(ctx context.Context) error {
	if err := n.begin(); err != nil {
		return err
	}
	select {
	case <-ctx.Done():
		_ = n.shutDown() // Close reports it
	case <-n.life.Done():
	}
	return n.Close()
}

func (n *Node) begin() error {
	n.changing.Lock()
	defer n.changing.Unlock()
	switch p := phase(n.phase.Load()); {
	case p == stopping || p == replaced && n.ran.Load():
		return errClosed
	case n.ran.Swap(true):
		return errors.New("the gateway is already running (call Run once)")
	case p == starting:
		n.group.Run()
		n.phase.Store(int32(serving))
	}
	n.announce()
	close(n.ready)
	return nil
}

// announce logs what a reader of the log needs to know about this run.
func (n *Node) announce() {
	a, info := n.current.Load(), n.info()
	for _, why := range info.Passed {
		n.log.Info("passed over a faster I/O mode", zap.String("why", why))
	}
	n.logAdmission()
	var listeners []string
	for _, l := range a.Listeners {
		listeners = append(listeners, fmt.Sprintf("%d=%s", l.Port, a.names[l.Handler]))
	}
	fields := []zap.Field{
		zap.String("version", version.String()), zap.String("io", info.Backend), zap.String("mode", info.Mode),
		zap.Int("shards", n.shards()), zap.Strings("interfaces", a.Interfaces), zap.Stringers("addresses", n.monitor.Addrs()),
		zap.Strings("listen", listeners),
	}
	if info.UDPPort != 0 {
		fields = append(fields, zap.Uint16("udp_port", info.UDPPort))
	}
	n.log.Info("ready", append(fields, zap.String("metrics", cmp.Or(n.MetricsAddr(), "off")), zap.String("admin", cmp.Or(a.Admin, "off")))...)
}

// endAssociations fails only if a shard is stuck.
func (n *Node) endAssociations() error {
	n.resign() // which calls off a take-over
	n.changing.Lock()
	was := phase(n.phase.Load())
	n.phase.Store(int32(max(was, stopping)))
	n.changing.Unlock()
	if was != serving {
		return nil
	}
	limit := n.current.Load().ShutdownTimeout
	n.log.Info("shutting down", zap.Duration("deadline", limit))
	ctx, cancel := context.WithTimeout(n.life, limit)
	defer cancel()
	err := n.group.Shutdown(ctx)
	if errors.Is(err, context.DeadlineExceeded) {
		n.log.Warn("aborted the associations that had not shut down in time (allow more with --shutdown-timeout)")
	}
	if err != nil {
		_, err = n.stats(context.Background())
	}
	return err
}

// Close aborts the associations that are left and frees everything.
func (n *Node) Close() error {
	n.end()
	return n.close()
}

func (n *Node) release() error {
	if err := n.shutDown(); err != nil {
		// The shard may yet touch the link, which must therefore stay open.
		n.stopAnswering()
		return fmt.Errorf("cannot stop in order: %w", err)
	}
	if phase(n.phase.Load()) == replaced {
		n.stopAnswering() // while the paused shards can still answer the calls in progress
		n.group.Abandon()
	} else {
		n.group.Close()
	}
	reserveProcs(-n.shards())
	// The link goes before the listeners, so that whoever waits for those to go
	// away finds the ports free.
	err := n.link.Close()
	n.stopAnswering()
	select {
	case <-n.ready:
		n.log.Info("stopped")
	default:
	}
	return err
}

// stopAnswering does no harm a second time.
func (n *Node) stopAnswering() {
	n.closeListeners()
	if n.adminServer != nil {
		_ = n.adminServer.Close() // nothing is lost with a listener
	}
	if n.metricsServer != nil {
		n.metricsServer.Close()
	}
}

// Ready is closed once the shards run.
func (n *Node) Ready() <-chan struct{} { return n.ready }

// UDPPort is the local encapsulation port, or zero.
func (n *Node) UDPPort() uint16 { return n.link.Info().UDPPort }

// MetricsAddr is the address that the metrics listener got, or empty.
func (n *Node) MetricsAddr() string {
	if n.metrics == nil {
		return ""
	}
	return n.metrics.Addr().String()
}

// stats has every shard report from within its loop.
func (n *Node) stats(ctx context.Context) ([]shard.Stats, error) {
	if phase(n.phase.Load()) == starting {
		return nil, errStarting
	}
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	stats, err := n.group.Stats(ctx)
	return stats, stuck(err)
}

var errStarting = errors.New("the gateway is still starting (try again in a moment)")

// stuck explains a shard's silence.
func stuck(err error) error {
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("%w (an inline handler may be blocking it; SIGQUIT ends the gateway and shows where)", err)
	}
	return err
}

// Healthy returns nil unless a shard is stuck.
func (n *Node) Healthy(ctx context.Context) error {
	if _, err := n.stats(ctx); err != nil && phase(n.phase.Load()) == serving && !errors.Is(err, errStarting) {
		return err
	}
	return nil
}

func (n *Node) whyNotReady(ctx context.Context) error {
	// A node that was replaced answers its last probes for the one that serves.
	if p := phase(n.phase.Load()); p != serving && p != replaced {
		return errors.New(p.String())
	}
	if !slices.ContainsFunc(n.monitor.Snapshot().Interfaces, func(i netmon.Interface) bool { return i.Up && len(i.Prefixes) > 0 }) {
		return errors.New("no interface is up and has an address")
	}
	return n.Healthy(ctx)
}
