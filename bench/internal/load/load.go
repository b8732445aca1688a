// Package load is the load generator: an inline handler that keeps a far end
// busy, and checks the content, order and count of all that comes back.
package load

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"
	"time"

	"golang.org/x/sys/cpu"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/internal/shard"
)

// Mode is a kind of work.
type Mode string

// The kinds of work.
const (
	// Echo expects each message back on its association and stream.
	Echo Mode = "echo"
	// M3UA runs an ASP on each association, and expects a gateway to relay ISUP
	// and SCCP between them.
	M3UA Mode = "m3ua"
	// Setup opens associations and shuts them down. Each counts as a message.
	Setup Mode = "setup"
)

// Options describe a run.
type Options struct {
	Mode Mode
	// Remote lists the far end's addresses, the primary first.
	Remote []netip.Addr
	// Associations take turns among the Ports ports that start at Port.
	Port  uint16
	Ports int
	// LocalPort, if not zero, is the first of our own consecutive ports.
	LocalPort, UDPPort uint16
	Associations       int

	// Window is the number of messages in flight over all associations. With a
	// Rate, in messages a second, they leave on schedule however many that is.
	Window, Rate int
	// Warmup comes before the Duration that is measured.
	Warmup, Duration time.Duration
	// Patience is how long the run waits without progress before it fails.
	Patience time.Duration

	// Sizes, Streams and PPID shape the messages of Echo.
	Sizes   []int
	Streams int
	PPID    uint32

	// The ASPs take turns among the Routes point codes that start at PointCode.
	// With a RoutingContext they are configured at the gateway, with consecutive
	// contexts; without one each registers its one point code.
	PointCode, RoutingContext uint32
	Routes                    int

	// Started, if not nil, is called on the shard as the measurement begins.
	Started func()
}

func (o *Options) validate() error {
	localPorts := (o.Associations + o.Ports - 1) / max(o.Ports, 1)
	switch {
	case len(o.Remote) == 0 || o.Port == 0:
		return errors.New("no peer: give its address and port")
	case o.Associations < 1 || o.Ports < 1 || o.Window < 0:
		return errors.New("associations and ports must be at least 1, and the window at least 0")
	case o.Rate < 0 || o.Rate > int(time.Second):
		return fmt.Errorf("a rate of %d is out of range (use 0 to %d)", o.Rate, int(time.Second))
	case o.Duration <= 0 || o.Warmup < 0 || o.Patience <= 0:
		return errors.New("the duration and the timeout must be positive, and the warm-up not negative")
	case int(o.Port)+o.Ports > 1<<16 || int(o.LocalPort)+localPorts > 1<<16:
		return fmt.Errorf("%d associations to %d ports need port numbers beyond 65535", o.Associations, o.Ports)
	}
	return nil
}

// work is what differs between modes. Only the shard calls it, start aside.
type work interface {
	// start runs on the control goroutine, and dials.
	start() error
	// open is [handler.Handler.Open].
	open(c handler.Context, a handler.Association) handler.Session
	// flows is the number of sequences among which the messages take turns.
	flows() int
	// send sends message n of a flow.
	send(c handler.Context, flow int, n uint64) error
}

// Generator is a handler for one run. All its associations must be on one shard.
type Generator struct {
	o    Options
	work work
	host handler.Host
	// home is the shard of the associations, or -1 before the first.
	home atomic.Int32
	// up counts the associations that are ready for traffic.
	up      atomic.Int64
	phase   atomic.Int32
	outcome chan outcome

	// Other shards read the fields above in every round.
	_ cpu.CacheLinePad
	// progress is a recent count of arrivals, for the watchdog.
	progress atomic.Uint64
	meter
	_ cpu.CacheLinePad
}

type outcome struct {
	result Result
	err    error
}

// The phases of a run.
const (
	connecting int32 = iota
	warming
	measuring
	draining
	finished
)

// New checks the options and returns a generator, to be run by a gateway as one
// of its handlers.
func New(o Options) (*Generator, error) {
	err := o.validate()
	if err != nil {
		return nil, err
	}
	g := &Generator{o: o, outcome: make(chan outcome, 1)}
	g.home.Store(-1)
	switch o.Mode {
	case Echo:
		g.work, err = newEchoes(g)
	case M3UA:
		g.work, err = newRelay(g)
	case Setup:
		g.work, err = newSetups(g)
	default:
		err = fmt.Errorf("no mode is named %q (have %s, %s, %s)", o.Mode, Echo, M3UA, Setup)
	}
	if err != nil {
		return nil, err
	}
	g.init(g.work.flows(), o.Rate)
	return g, nil
}

// Start implements [handler.Starter].
func (g *Generator) Start(host handler.Host) error {
	g.host = host
	return g.work.start()
}

// Open implements [handler.Handler].
func (g *Generator) Open(c handler.Context, a handler.Association) handler.Session {
	if g.home.CompareAndSwap(-1, int32(c.Shard())); g.Shard() != c.Shard() {
		g.fail(errors.New("the generator's associations are on different shards"))
		return nil
	}
	return g.work.open(c, a)
}

// Shard returns the shard that the generator runs on, or -1 if that is still open.
func (g *Generator) Shard() int { return int(g.home.Load()) }

// Poll implements [shard.Poller]. All sending happens here.
func (g *Generator) Poll(c handler.Context, _ shard.Round) (busy bool) {
	phase := g.phase.Load()
	if phase == connecting || phase == finished || c.Shard() != g.Shard() {
		return false
	}
	for g.seen < phase {
		g.seen++
		if g.enter(g.seen); g.seen == measuring && g.o.Started != nil {
			g.o.Started()
		}
	}
	if g.fresh > 0 {
		g.progress.Store(g.received)
	}
	limit := g.limit(g.o.Window)
	for g.sent < limit {
		if err := g.work.send(c, g.flow, g.turn); err != nil {
			if !errors.Is(err, handler.ErrFull) {
				g.fail(fmt.Errorf("message %d: %w", g.sent, err))
			}
			break
		}
		g.departed()
	}
	if phase == draining && g.received >= max(g.sent, limit) {
		g.finish(outcome{result: g.result()})
	}
	g.endRound()
	return g.o.Rate > 0
}

// apart returns n elements that share no cache line with another generator's.
func apart[T any](n int) []T { return make([]T, n+32)[16:][:n] }

func (g *Generator) fail(err error) { g.finish(outcome{err: err}) }

// finish keeps the first outcome. Any goroutine may call it.
func (g *Generator) finish(o outcome) {
	if g.phase.Swap(finished) != finished {
		g.outcome <- o
	}
}

// dial describes association i.
func (g *Generator) dial(i int) handler.Dial {
	d := handler.Dial{
		Remote: g.o.Remote, Port: g.o.Port + uint16(i%g.o.Ports), UDPPort: g.o.UDPPort,
		Failed: func(err error) { g.fail(fmt.Errorf("association %d did not come up: %w", i+1, err)) },
	}
	if g.o.LocalPort != 0 {
		d.LocalPort = g.o.LocalPort + uint16(i/g.o.Ports)
	}
	return d
}

// Run waits for the associations, warms up, measures, and waits for what is still
// in flight. If ctx ends during the measurement, that is cut short.
func (g *Generator) Run(ctx context.Context) (Result, error) {
	g.await(ctx.Done(), func() uint64 { return uint64(g.up.Load()) }, uint64(g.o.Associations),
		func(up uint64) error {
			return fmt.Errorf("only %d of %d associations came up", up, g.o.Associations)
		})
	for phase, length := range []time.Duration{g.o.Warmup, g.o.Duration} {
		g.advance(warming + int32(phase))
		select {
		case o := <-g.outcome:
			return o.result, o.err
		case <-ctx.Done():
		case <-time.After(length):
		}
	}
	g.advance(draining)
	g.await(nil, g.progress.Load, ^uint64(0), func(received uint64) error {
		return fmt.Errorf("messages were lost: after %d had arrived, the rest did not", received)
	})
	o := <-g.outcome
	return o.result, o.err
}

// advance starts a phase, unless the run is over, and wakes the shard.
func (g *Generator) advance(phase int32) {
	if g.phase.CompareAndSwap(phase-1, phase) {
		g.host.Barrier(func() {})
	}
}

// await returns once count reaches goal or the run is over. A count that stands
// still for too long, or a stop, fails the run.
func (g *Generator) await(stop <-chan struct{}, count func() uint64, goal uint64, stalled func(uint64) error) {
	tick := time.NewTicker(2 * time.Millisecond)
	defer tick.Stop()
	for last, since := count(), time.Now(); last < goal && g.phase.Load() != finished; {
		select {
		case <-stop:
			g.fail(stalled(last))
		case <-tick.C:
		}
		if n := count(); n != last {
			last, since = n, time.Now()
		} else if time.Since(since) > g.o.Patience {
			g.fail(fmt.Errorf("%w within %v", stalled(last), g.o.Patience))
		}
	}
}

// ended fails the run for an association that went down before its end.
func (g *Generator) ended(e *handler.Event) {
	g.fail(fmt.Errorf("an association ended (%v) with %d messages in flight", e.Reason, g.sent-g.received))
}
