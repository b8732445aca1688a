package memlink

import (
	"encoding/binary"
	"net/netip"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/io/link"
)

var left, right = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")

func pair(shards int) (*Network, link.Port, *Link) {
	n := NewNetwork()
	to := n.Attach(Config{Addrs: []netip.Addr{right}, Shards: shards, Steering: link.NewSteering(shards)})
	_ = to.Serve(2905)
	return n, n.Attach(Config{Addrs: []netip.Addr{left}}).Ports()[0], to
}

// send sends a packet for each tag from first on.
func send(from link.Port, batch []link.Packet, first uint32) {
	for i := range batch {
		b := from.Buffer(100)
		binary.BigEndian.PutUint16(b[2:], 2905)
		binary.BigEndian.PutUint32(b[4:], first+uint32(i))
		batch[i] = link.Packet{Data: b, Local: left, Remote: right}
	}
	from.Send(batch)
}

func tag(p link.Packet) uint32 { return binary.BigEndian.Uint32(p.Data[4:]) }

func TestSteersByTag(t *testing.T) {
	n, from, to := pair(3)
	batch := make([]link.Packet, link.Batch)
	send(from, batch, 1)
	if n.Idle() {
		t.Error("idle with packets queued")
	}
	total := 0
	for shard, port := range to.Ports() {
		for _, p := range batch[:port.Receive(batch)] {
			total++
			if to.cfg.Steering.Shard(tag(p)) != shard || p.Local != right || p.Remote != left {
				t.Errorf("shard %d got %+v", shard, p)
			}
		}
	}
	if total != link.Batch || !n.Idle() {
		t.Errorf("received %d, idle %t", total, n.Idle())
	}
}

func TestLosesAndCounts(t *testing.T) {
	for name, lose := range map[string]func(*Network, *Link){
		"cut":      func(n *Network, _ *Link) { n.Cut(left) },
		"filter":   func(n *Network, _ *Link) { n.SetFilter(func(*link.Packet) bool { return false }) },
		"released": func(_ *Network, l *Link) { _ = l.Release(2905) },
		"closed":   func(_ *Network, l *Link) { l.Close() },
	} {
		n, from, to := pair(1)
		lose(n, to)
		batch := make([]link.Packet, 5)
		send(from, batch, 1)
		if got, lost := to.Ports()[0].Receive(batch), from.(*port).link.Counters()[0].Value; got != 0 || lost != 5 {
			t.Errorf("%s: %d arrived, %d counted", name, got, lost)
		}
	}
}

func TestQueueIsBounded(t *testing.T) {
	_, from, to := pair(1)
	batch := make([]link.Packet, link.Batch)
	for range maxQueuedPackets/link.Batch + 1 {
		send(from, batch, 1)
	}
	if got := to.Counters()[1].Value; got != link.Batch {
		t.Errorf("dropped %d, want %d", got, link.Batch)
	}
}

func TestAllocatesNothing(t *testing.T) {
	_, from, to := pair(1)
	port, batch := to.Ports()[0], make([]link.Packet, link.Batch)
	if n := testing.AllocsPerRun(200, func() {
		send(from, batch, 1)
		port.Receive(batch)
		port.Wait(time.Nanosecond)
	}); n != 0 {
		t.Errorf("%v allocations a batch", n)
	}
}

func TestAcrossGoroutines(t *testing.T) {
	const total = 400 * link.Batch
	_, from, to := pair(1)
	go func() {
		batch := make([]link.Packet, link.Batch)
		for next := uint32(0); next < total; next += link.Batch {
			send(from, batch, next)
		}
	}()
	port, batch := to.Ports()[0], make([]link.Packet, link.Batch)
	for next := uint32(0); next < total; {
		n := port.Receive(batch)
		if n == 0 {
			port.Wait(time.Hour) // a lost wake-up hangs the test
		}
		for _, p := range batch[:n] {
			if tag(p) != next {
				t.Fatalf("got packet %d, want %d", tag(p), next)
			}
			next++
		}
	}
}

func TestRoutesFromTheNearestAddress(t *testing.T) {
	far := netip.MustParseAddr("198.51.100.1")
	l := NewNetwork().Attach(Config{Addrs: []netip.Addr{left, far}})
	if r, ok := l.Route(far.Next()); !ok || r.Local != far || r.MTU != 1500 {
		t.Errorf("got %+v, %t", r, ok)
	}
	if _, ok := l.Route(netip.MustParseAddr("2001:db8::1")); ok {
		t.Error("an IPv6 route from IPv4 addresses")
	}
}
