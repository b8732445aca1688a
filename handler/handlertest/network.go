// Package handlertest runs handlers on the real SCTP engine, over a network in
// memory and in virtual time. It needs no privileges and no sockets, and an hour
// of timers passes in an instant.
//
// Use a [Network] and all that comes from it on one goroutine. Shards and
// control queues run on that goroutine, inside the calls of this package, so
// between two calls a test may use its handler directly. For a handler that has
// goroutines of its own, such as a pool, wait with [Network.Await] or
// [Conn.Receive].
package handlertest

import (
	"fmt"
	"net/netip"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/internal/memlink"
)

const (
	// patience is the real time after which a wait fails the test.
	patience = 20 * time.Second
	// maxRounds bounds the exchanges at one instant of virtual time.
	maxRounds = 1 << 20
)

// T is the part of [testing.TB] that this package needs.
type T interface {
	Helper()
	Fatalf(format string, args ...any)
	Cleanup(func())
}

// Network joins endpoints with no delay and no loss, and owns their clock.
type Network struct {
	t         T
	wires     *memlink.Network
	now       atomic.Int64 // a handler's goroutines may read it
	next      time.Duration
	endpoints []*Endpoint
	made      uint64 // endpoints
	addr      netip.Addr
}

// New returns an empty network, which closes when the test ends. With a nil t,
// as in an example, a failure panics and the caller calls Close.
func New(t T) *Network {
	if t == nil {
		t = panicking{}
	}
	n := &Network{t: t, wires: memlink.NewNetwork(), addr: netip.MustParseAddr("192.0.2.0")}
	t.Cleanup(n.Close)
	return n
}

type panicking struct{}

func (panicking) Helper()                           {}
func (panicking) Cleanup(func())                    {}
func (panicking) Fatalf(format string, args ...any) { panic(fmt.Sprintf(format, args...)) }

// Pair serves h on port 2905 of a new network, and returns a peer's
// association with it.
func Pair(t T, h handler.Handler) *Conn {
	n := New(t)
	n.t.Helper()
	gateway := n.Endpoint(Config{Listen: map[uint16]handler.Handler{2905: h}})
	return n.Peer(PeerConfig{}).Dial(gateway, 2905)
}

// Close closes every endpoint.
func (n *Network) Close() {
	for _, e := range slices.Backward(slices.Clone(n.endpoints)) {
		e.Close()
	}
}

// Now is the virtual time since the network was made.
func (n *Network) Now() time.Duration { return time.Duration(n.now.Load()) }

// Cut silently loses every packet to or from addr.
func (n *Network) Cut(addr netip.Addr) { n.wires.Cut(addr) }

// Mend undoes Cut.
func (n *Network) Mend(addr netip.Addr) { n.wires.Mend(addr) }

// Settle runs the endpoints until nothing more can happen without time passing.
// What waits for a delayed acknowledgement has not happened yet.
func (n *Network) Settle() {
	for range maxRounds {
		n.next = never
		for _, e := range n.endpoints {
			n.next = min(n.next, e.group.Step())
		}
		if n.wires.Idle() {
			return
		}
	}
	n.t.Helper()
	n.t.Fatalf("handlertest: the network does not settle: do two handlers answer each other for ever?")
}

const never = time.Duration(1<<63 - 1)

// Advance lets d of virtual time pass, and stops at every timer on the way.
func (n *Network) Advance(d time.Duration) {
	end := n.Now() + d
	for n.Settle(); n.Now() < end; n.Settle() {
		n.tick(end)
	}
}

// tick moves the clock to the next timer, but not past limit.
func (n *Network) tick(limit time.Duration) {
	n.now.Store(int64(min(max(n.next, n.Now()+time.Microsecond), limit)))
}

// Await runs the network from timer to timer until done reports true, and
// leaves other goroutines room to run meanwhile. It fails the test after 20 s of
// real time.
func (n *Network) Await(done func() bool) {
	n.t.Helper()
	n.await("the condition", done)
}

func (n *Network) await(what string, done func() bool) {
	n.t.Helper()
	start := time.Now()
	for round := 0; ; round++ {
		if n.Settle(); done() {
			return
		}
		if time.Since(start) > patience {
			n.t.Fatalf("handlertest: gave up waiting for %s after %v of virtual time", what, n.Now())
			return
		}
		if round < 1000 {
			runtime.Gosched()
		} else {
			time.Sleep(200 * time.Microsecond)
		}
		// Whatever done or another goroutine asked for comes before the next timer.
		if n.Settle(); done() {
			return
		}
		n.tick(n.Now() + time.Second)
	}
}
