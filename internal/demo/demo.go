// Package demo runs a gateway and two telephone exchanges that place ISUP calls
// through it, over SCTP in UDP on loopback, and prints what it counted.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"time"

	"github.com/linkset-gw/linkset"
	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/m3ua"
)

const (
	m3uaPort = 2905
	// The point codes 2-23-1 and 2-23-3.
	callerPC, calleePC m3ua.PointCode = 4281, 4283
	// patience bounds each wait for what should happen at once.
	patience = 20 * time.Second
)

// Run places calls for the given time, or until ctx ends. Halfway, a second
// gateway takes over from the first. It returns an error if any message is lost,
// repeated, changed or out of order, or if an ASP stops being active.
func Run(ctx context.Context, out io.Writer, duration time.Duration) (err error) {
	dir, err := os.MkdirTemp("", "linkset")
	if err != nil {
		return fmt.Errorf("no place for the admin socket (set TMPDIR): %w", err)
	}
	defer os.RemoveAll(dir)
	admin := filepath.Join(dir, "admin")
	gateway, err := startGateway(admin, false)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, gateway.stop()) }()
	t := newTrunk(callerPC, calleePC)
	exchanges, err := startExchanges(t, gateway.UDPPort())
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, exchanges.stop()) }()

	fmt.Fprintf(out, "A gateway and two ASPs, over SCTP in UDP on 127.0.0.1:%d.\n", gateway.UDPPort())
	if err := t.await("the ASPs to become active", func() bool { return t.caller.active && t.callee.active }); err != nil {
		return err
	}
	fmt.Fprint(out, "Both ASPs have registered their point codes and are active. The first call:\n\n")
	t.seize(1, false)
	if err := t.await("the first call", t.idle); err != nil {
		return err
	}
	t.locked(func() { printLadder(out, t) })

	fmt.Fprintf(out, "\nNow %d calls at a time, for %v.\n", circuits, duration)
	start := time.Now()
	t.seize(circuits, true)
	if sleep(ctx, duration/2); ctx.Err() == nil {
		if gateway, err = takeOver(out, gateway, admin, t); err != nil {
			return err
		}
	}
	sleep(ctx, duration-time.Since(start))
	t.locked(func() { t.redial = false })
	err = t.await("the last calls", t.idle)
	t.locked(func() {
		printTally(out, &t.tally, time.Since(start))
		err = errors.Join(err, t.verdict())
	})
	return err
}

// takeOver replaces a gateway while the calls go on, and returns the one that
// then runs.
func takeOver(out io.Writer, old *running, admin string, t *trunk) (*running, error) {
	next, err := startGateway(admin, true)
	if err != nil {
		return old, fmt.Errorf("take-over: %w", err)
	}
	var calls int
	t.locked(func() { calls = t.calls })
	printTakeOver(out, calls)
	return next, old.stop()
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}

func (t *trunk) idle() bool { return t.busy == 0 }

// await waits until done, which runs with the trunk locked, reports true.
func (t *trunk) await(what string, done func() bool) (err error) {
	for timeout := time.After(patience); ; {
		var ok bool
		if t.locked(func() { ok, err = done(), t.err }); ok || err != nil {
			return err
		}
		select {
		case <-t.changed:
		case <-timeout:
			return fmt.Errorf("waited %v for %s", patience, what)
		}
	}
}

func (t *tally) verdict() error {
	if t.sent != t.received || t.misplaced != 0 {
		return fmt.Errorf("of %d messages, %d did not arrive as sent, and %d arrived out of place", t.sent, t.sent-t.received, t.misplaced)
	}
	if t.outages != 0 {
		return fmt.Errorf("an ASP stopped being active, %d times", t.outages)
	}
	return nil
}

// running is a gateway whose Run has been called.
type running struct {
	*linkset.Gateway
	cancel context.CancelFunc
	ended  chan error
}

// start runs one shard on loopback.
func start(c linkset.Config) (*running, error) {
	c.IO, c.UDPPort, c.Shards, c.Params = linkset.UDP, linkset.AnyUDPPort, 1, new(params())
	g, err := linkset.New(c)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	r := &running{g, cancel, make(chan error, 1)}
	go func() { r.ended <- g.Run(ctx) }()
	select {
	case <-g.Ready():
		return r, nil
	case err := <-r.ended:
		cancel()
		return nil, fmt.Errorf("the gateway did not start: %w", err)
	}
}

// params are the signaling timers, with patience for a machine that is busy.
func params() handler.Params {
	p := assoc.SignalingParams()
	p.AssociationMaxRetrans, p.PathMaxRetrans = 100, 100
	return p
}

func (r *running) stop() error {
	r.cancel()
	return <-r.ended
}

func startGateway(admin string, takeover bool) (*running, error) {
	h, err := m3ua.New(m3ua.DefaultConfig())
	if err != nil {
		return nil, err
	}
	return start(linkset.Config{Listeners: []linkset.Listener{{Port: m3uaPort, Handler: h}}, Admin: admin, Takeover: takeover})
}

// startExchanges runs both ASPs on an SCTP endpoint of their own.
func startExchanges(t *trunk, udpPort uint16) (*running, error) {
	var c linkset.Config
	for _, x := range []*exchange{&t.caller, &t.callee} {
		var err error
		x.asp, err = m3ua.NewASP(m3ua.ASPConfig{
			Gateways: []handler.Dial{{Remote: []netip.Addr{netip.MustParseAddr("127.0.0.1")}, Port: m3uaPort, UDPPort: udpPort}},
			Register: &m3ua.Key{DPC: x.pc.Codes()},
		}, x)
		if err != nil {
			return nil, err
		}
		c.Handlers = append(c.Handlers, x.asp)
	}
	return start(c)
}
