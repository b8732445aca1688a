package suite

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/internal/backend"
	"github.com/linkset-gw/linkset/internal/lab"
	"github.com/linkset-gw/linkset/io/afxdp"
	"github.com/linkset-gw/linkset/io/internal/sockio"
	"github.com/linkset-gw/linkset/io/link"
	"github.com/linkset-gw/linkset/io/rawsock"
	"github.com/linkset-gw/linkset/io/udp"
)

const ourPort, theirPort = 2905, 5000

var (
	ours4, ours6     = netip.MustParseAddr(lab.Gateway4), netip.MustParseAddr(lab.Gateway6)
	theirs4, theirs6 = netip.MustParseAddr(lab.Peer4), netip.MustParseAddr(lab.Peer6)
)

// kind is a back end in one mode.
type kind string

const (
	generic kind = "generic"
	driver  kind = "driver"
	raw     kind = "raw"
	overUDP kind = "udp"
	// slowPath is raw sockets as AF_XDP uses them, whatever SCTP the kernel has.
	slowPath kind = "slow path"
)

var (
	allKinds = []kind{generic, driver, raw, overUDP}
	ipKinds  = allKinds[:3]
)

func (k kind) xdp() bool { return k == generic || k == driver }

// rival is a kind that can open beside k, and then wants the same port.
func (k kind) rival() kind {
	if k.xdp() {
		return slowPath
	}
	return k
}

func (k kind) open(cfg link.Config) (link.Link, error) {
	switch k {
	case generic:
		return afxdp.Open(cfg, afxdp.Generic)
	case driver:
		return afxdp.Open(cfg, afxdp.Driver)
	case slowPath:
		return sockio.OpenRaw(cfg)
	case raw:
		return rawsock.Open(cfg)
	}
	return udp.Open(cfg, udp.DefaultPort)
}

func (k kind) need(t testing.TB) {
	t.Helper()
	if k == raw && backend.KernelSCTP() {
		lab.Missing(t, "needs a kernel whose own SCTP is not loaded")
	}
}

// ip runs the program of that name in a host.
func ip(t testing.TB, h *lab.Host, args ...string) {
	t.Helper()
	h.Run(lab.NeedProgram(t, "ip", "iproute2"), args...)
}

// each runs a test on some back ends, in parallel.
func each(t *testing.T, kinds []kind, test func(*testing.T, kind)) {
	t.Parallel()
	for _, k := range kinds {
		t.Run(string(k), func(t *testing.T) {
			t.Parallel()
			k.need(t)
			test(t, k)
		})
	}
}

func config(shards int, interfaces ...string) link.Config {
	return link.Config{Interfaces: interfaces, Shards: shards, Steering: link.NewSteering(shards)}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// bed is a link under test, whose ports the test's goroutine drives.
type bed struct {
	link.Link
	t         testing.TB
	kind      kind
	cfg       link.Config
	near, far *lab.Host
	arrived   []arrival
}

type arrival struct {
	link.Packet
	shard int
}

// newBed serves ourPort on one end of the usual pair of hosts.
func newBed(t testing.TB, k kind, shards int, wire lab.Wire) *bed {
	near, far := lab.Pair(t, wire)
	return openBed(t, k, near, far, config(shards, "eth1"))
}

func openBed(t testing.TB, k kind, near, far *lab.Host, cfg link.Config) *bed {
	t.Helper()
	k.need(t)
	b := &bed{t: t, kind: k, cfg: cfg, near: near, far: far}
	near.Do(func() (err error) {
		b.Link, err = k.open(cfg)
		return err
	})
	t.Cleanup(func() { must(t, b.Close()) })
	must(t, b.Serve(ourPort))
	return b
}

// packet makes something that looks like SCTP as far as a back end looks.
func packet(from, to uint16, tag uint32, size int) []byte {
	p := make([]byte, size)
	for i := range p {
		p[i] = byte(i*7 + i>>8 + size)
	}
	binary.BigEndian.PutUint64(p, uint64(from)<<48|uint64(to)<<32|uint64(tag))
	return p
}

func inbound(tag uint32, size int) []byte  { return packet(theirPort, ourPort, tag, size) }
func outbound(tag uint32, size int) []byte { return packet(ourPort, theirPort, tag, size) }
func tagOf(p []byte) uint32                { return binary.BigEndian.Uint32(p[4:]) }

// tagFor returns a tag that belongs to a shard.
func (b *bed) tagFor(shard int) uint32 {
	for tag := uint32(1); ; tag++ {
		if b.cfg.Steering.Shard(tag) == shard {
			return tag
		}
	}
}

// poll moves whatever has come to arrived.
func (b *bed) poll() {
	batch := make([]link.Packet, link.Batch)
	for shard, port := range b.Ports() {
		port.Wait(0)
		for n := port.Receive(batch); n > 0; n = port.Receive(batch) {
			for _, p := range batch[:n] {
				p.Data = bytes.Clone(p.Data)
				b.arrived = append(b.arrived, arrival{p, shard})
			}
		}
	}
}

// until keeps the ports running until a condition holds.
func (b *bed) until(what string, done func() bool) {
	b.t.Helper()
	if !lab.Eventually(lab.Patience, func() bool { b.poll(); return done() }) {
		b.t.Fatalf("waited in vain for %s; counters: %v", what, b.Counters())
	}
}

func (b *bed) next() arrival {
	b.t.Helper()
	b.until("a packet", func() bool { return len(b.arrived) > 0 })
	a := b.arrived[0]
	b.arrived = b.arrived[1:]
	return a
}

// expect fails unless the next packet has the given content.
func (b *bed) expect(data []byte) arrival {
	b.t.Helper()
	a := b.next()
	if !bytes.Equal(a.Data, data) || a.ICMP != link.NoICMP {
		b.t.Fatalf("got %d bytes %.12x (ICMP %d), want %d bytes %.12x", len(a.Data), a.Data, a.ICMP, len(data), data)
	}
	return a
}

// send sends copies of packets from a shard, as one batch.
func (b *bed) send(shard int, packets ...link.Packet) {
	b.t.Helper()
	port := b.Ports()[shard]
	for i, p := range packets {
		var buffer []byte
		lab.Wait(b.t, "a buffer", func() bool { buffer = port.Buffer(len(p.Data)); return buffer != nil })
		packets[i].Data = buffer[:copy(buffer, p.Data)]
	}
	port.Send(packets)
}

// exchange passes a packet each way between a shard and a peer.
func (b *bed) exchange(p *peer, shard, size int) {
	b.t.Helper()
	in, out := inbound(b.tagFor(shard), size), outbound(9, size)
	p.send(in)
	a := b.expect(in)
	if a.shard != shard || a.Local != p.gateway || a.Remote != p.addr || a.UDPPort != p.udpPort {
		b.t.Fatalf("shard %d got %v:%d > %v; want shard %d, %v:%d > %v", a.shard, a.Remote, a.UDPPort, a.Local, shard, p.addr, p.udpPort, p.gateway)
	}
	b.send(shard, p.to(out))
	p.expect(out)
}

// settle repeats an exchange until it works, which on AF_XDP means that both
// packets took the rings. It leaves nothing waiting at either end.
func (b *bed) settle(p *peer) {
	b.t.Helper()
	size := 16
	b.until("the path to work", func() bool {
		size++
		slow := b.count("socket_sent") + b.count("socket_received")
		in, out := inbound(b.tagFor(0), size), outbound(9, size)
		_ = p.write(in) // the peer's end may not be ready either
		b.send(0, p.to(out))
		var heard, answered bool
		lab.Eventually(20*time.Millisecond, func() bool {
			b.poll()
			for _, a := range b.arrived {
				heard = heard || bytes.Equal(a.Data, in)
			}
			for got, ok := p.read(); ok; got, ok = p.read() {
				answered = answered || bytes.Equal(got.data, out)
			}
			return heard && answered
		})
		b.arrived = nil
		return heard && answered && (!b.kind.xdp() || slow == b.count("socket_sent")+b.count("socket_received"))
	})
}

func (b *bed) count(name string) uint64 {
	b.t.Helper()
	for _, c := range b.Counters() {
		if c.Name == name {
			return c.Value
		}
	}
	b.t.Fatalf("no counter %s", name)
	return 0
}

func (b *bed) wantCount(name string, want uint64) {
	b.t.Helper()
	if got := b.count(name); got != want {
		b.t.Errorf("%s = %d, want %d", name, got, want)
	}
}

func (b *bed) drops() (n uint64) {
	for _, c := range b.Counters() {
		if c.Drop {
			n += c.Value
		}
	}
	return n
}

func (b *bed) wantFramesHome() {
	b.t.Helper()
	b.until("all frames to come home", func() bool {
		home, total := backend.Frames(b.Link)
		return home == total && (total > 0) == b.kind.xdp()
	})
}
