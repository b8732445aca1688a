package suite

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/internal/lab"
	"github.com/linkset-gw/linkset/io/link"
)

func TestEverySizeUpToTheMTU(t *testing.T) {
	each(t, allKinds, func(t *testing.T, k kind) {
		const mtu = 9000
		b := newBed(t, k, 1, lab.Wire{MTU: mtu})
		for _, p := range b.peers() {
			b.settle(p)
			slow := b.count("socket_sent") + b.count("socket_received")
			sizes := []int{12, 13, 26, 1480, 4032, 4033, 8000, mtu - p.overhead()}
			for size := 1730; size < 1770; size++ { // around the end of a receive frame
				sizes = append(sizes, size, size+235) // and of a transmit frame
			}
			for _, size := range sizes {
				b.exchange(p, 0, size)
			}
			if k.xdp() && slow != b.count("socket_sent")+b.count("socket_received") {
				t.Errorf("packets took the slow path: %v", b.Counters())
			}
			b.send(0, p.to(outbound(1, mtu-p.overhead()+1)))
		}
		b.wantCount("send_too_big", 2)
		b.wantFramesHome()
	})
}

func TestBatchesKeepTheirOrder(t *testing.T) {
	each(t, allKinds, func(t *testing.T, k kind) {
		b := newBed(t, k, 1, lab.Wire{MTU: 9000})
		peers, random := b.peers(), rand.New(rand.NewPCG(1, 2))
		for _, p := range peers {
			b.settle(p)
		}
		for range 70 { // enough to go round the rings
			var batch []link.Packet
			var want []func()
			p, size, dscp := peers[0], 100, uint8(0)
			for i := range link.Batch {
				if random.IntN(8) == 0 { // runs of like packets, as GSO wants them
					p, size, dscp = peers[random.IntN(2)], 16+random.IntN(1<<random.IntN(14)), uint8(random.IntN(2)*46)
				}
				in, out, p, dscp := inbound(uint32(i+1), size), outbound(9, size), p, dscp
				out[12] = byte(i)
				p.send(in)
				b.expect(in)
				batch = append(batch, p.to(out))
				batch[i].DSCP = dscp
				want = append(want, func() {
					if got := p.expect(out).dscp; got != dscp {
						t.Fatalf("DSCP %d, want %d", got, dscp)
					}
				})
			}
			b.send(0, batch...)
			for _, check := range want {
				check()
			}
		}
		if b.drops() != 0 {
			t.Errorf("dropped: %v", b.Counters())
		}
		b.wantFramesHome()
	})
}

func TestSteeringByTag(t *testing.T) {
	for _, shape := range []struct{ shards, queues int }{{2, 1}, {2, 2}, {1, 2}, {3, 4}, {5, 3}} {
		t.Run(fmt.Sprintf("%d shards on %d queues", shape.shards, shape.queues), func(t *testing.T) {
			each(t, allKinds, func(t *testing.T, k kind) { testSteering(t, k, shape.shards, shape.queues) })
		})
	}
}

func testSteering(t *testing.T, k kind, shards, queues int) {
	b := newBed(t, k, shards, lab.Wire{Queues: queues})
	peers := b.peers()
	for i := range 30 { // a veth picks the queue by address
		addr := netip.AddrFrom4([4]byte{192, 0, 2, byte(10 + i)})
		b.far.AddAddrs("eth1", addr.String()+"/24")
		peers = append(peers, b.peer(addr, ours4))
	}
	const tags = 20
	random, homes := rand.New(rand.NewPCG(3, 4)), make(map[int]bool)
	var crossed uint64
	for _, p := range peers {
		p.send(inbound(0, 32))
		home := b.expect(inbound(0, 32)).shard
		homes[home] = true
		for range tags {
			data := inbound(random.Uint32()|1, 32)
			p.send(data)
			got, want := b.expect(data).shard, b.cfg.Steering.Shard(tagOf(data))
			if got != want {
				t.Fatalf("tag %#x came to shard %d, want %d", tagOf(data), got, want)
			}
			if got != home {
				crossed++
			}
		}
	}
	if k.xdp() {
		b.wantCount("xdp_steered", uint64(len(peers)*tags))
		b.wantCount("xdp_untagged", uint64(len(peers)))
		b.wantCount("xdp_cross_queue", crossed)
		b.wantCount("socket_received", 0)
		// Generic XDP sees the queues of a veth as one.
		if shards > 1 && queues > 1 && k == driver && len(homes) < 2 {
			t.Error("all packets came on one queue")
		}
	}
	for _, p := range peers[:2] {
		b.settle(p)
		for shard := range shards {
			b.exchange(p, shard, 100)
		}
	}
	b.wantFramesHome()
}

func TestWaitAndWake(t *testing.T) {
	each(t, allKinds, func(t *testing.T, k kind) {
		b := newBed(t, k, 2, lab.Wire{})
		p, port := b.peer(theirs4, ours4), b.Ports()[1]
		b.settle(p)
		ends := func(cause func()) {
			t.Helper()
			done := make(chan struct{})
			go func() { port.Wait(time.Hour); close(done) }()
			cause()
			select {
			case <-done:
			case <-time.After(lab.Patience):
				t.Fatal("Wait slept on")
			}
		}
		for range 200 {
			ends(port.Wake)
			port.Wake()
			ends(func() {})
			ends(func() { p.send(inbound(b.tagFor(1), 40)) })
			b.next()
		}
		// A port that never slept would keep a core busy.
		b.until("an idle port to sleep", func() bool {
			start := time.Now()
			for range 10 {
				port.Wait(2 * time.Millisecond)
			}
			return time.Since(start) >= 20*time.Millisecond
		})
	})
}

func TestBuffersAreBounded(t *testing.T) {
	each(t, allKinds, func(t *testing.T, k kind) {
		b := newBed(t, k, 1, lab.Wire{})
		p, port := b.peer(theirs4, ours4), b.Ports()[0]
		for _, size := range []int{0, 1500, 9000, 65535} {
			for range link.Batch {
				if got := port.Buffer(size); got == nil || len(got) != size {
					t.Fatalf("a buffer of %d bytes, want %d", len(got), size)
				}
			}
			if port.Buffer(size) != nil {
				t.Fatal("more than a batch was lent")
			}
			port.Send(nil)
		}
		if port.Buffer(-1) != nil || port.Buffer(1<<16) != nil {
			t.Error("a buffer of an impossible size was lent")
		}
		b.send(0, link.Packet{Data: outbound(1, 20)}, link.Packet{Data: outbound(1, 20), Local: ours6, Remote: theirs4},
			link.Packet{Data: outbound(1, 20), Local: ours4, Remote: netip.MustParseAddr("198.51.100.1")})
		b.wantCount("send_no_route", 3)
		b.exchange(p, 0, 20)
		b.wantFramesHome()
	})
}

// A shard that stalls loses packets, all counted. The kernel refuses none, and the
// other shard carries on.
func TestFloodDrawsNoICMP(t *testing.T) {
	each(t, allKinds, func(t *testing.T, k kind) {
		b := newBed(t, k, 2, lab.Wire{})
		for _, p := range b.peers() {
			b.settle(p)
			before, sent, data := b.drops(), 0, inbound(b.tagFor(0), 1200)
			for ; sent < 100_000 && (sent%100 != 0 || b.drops() < before+100); sent++ {
				p.send(data)
			}
			if b.drops() == before {
				t.Fatal("the flood did not fill the buffers")
			}
			lost := int(b.drops() - before) // a full raw socket also counts the other shard's packets
			p.send(inbound(b.tagFor(1), 40))
			batch := make([]link.Packet, 1)
			lab.Wait(t, "the other shard's packet", func() bool { return b.Ports()[1].Receive(batch) == 1 })
			b.until("each packet to arrive or be counted", func() bool { return len(b.arrived)+lost == sent })
			b.arrived = nil
			b.exchange(p, 0, 100)
		}
		wantNoICMP(t, b.near)
		b.wantFramesHome()
	})
}

// The count of allocations is the whole process's, so this test runs alone.
func TestSteadyStateAllocatesNothing(t *testing.T) {
	for _, k := range allKinds {
		t.Run(string(k), func(t *testing.T) {
			a, z := joinedBeds(t, k, lab.Wire{MTU: 9000})
			from, to, batch := a.Ports()[0], z.Ports()[0], make([]link.Packet, link.Batch)
			small, jumbo, deadline := packet(ourPort, ourPort, 1, 148), packet(ourPort, ourPort, 1, 8000), time.Now().Add(lab.Patience)
			allocations := testing.AllocsPerRun(300, func() {
				n := 0
				for _, data := range [...][]byte{small, small, small, jumbo} {
					buffer := from.Buffer(len(data))
					batch[n] = link.Packet{Data: buffer[:copy(buffer, data)], Local: ours4, Remote: theirs4}
					n++
				}
				for from.Send(batch[:n]); n > 0; n -= to.Receive(batch) {
					if to.Wait(time.Millisecond); time.Now().After(deadline) {
						t.Fatal("a packet was lost")
					}
				}
			})
			if allocations != 0 {
				t.Errorf("%v allocations for each batch", allocations)
			}
		})
	}
}

// joinedBeds returns a link at each end of a wire, with IPv4 neighbours resolved.
func joinedBeds(t testing.TB, k kind, wire lab.Wire) (a, z *bed) {
	a = newBed(t, k, 1, wire)
	z = openBed(t, k, a.far, a.near, config(1, "eth1"))
	data := packet(ourPort, ourPort, 1, 20)
	lab.Wait(t, "the fast path", func() bool {
		slow := a.count("socket_sent") + z.count("socket_sent")
		a.send(0, link.Packet{Data: data, Local: ours4, Remote: theirs4})
		z.expect(data)
		z.send(0, link.Packet{Data: data, Local: theirs4, Remote: ours4})
		a.expect(data)
		return !k.xdp() || slow == a.count("socket_sent")+z.count("socket_sent")
	})
	return a, z
}
