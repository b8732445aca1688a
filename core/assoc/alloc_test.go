package assoc

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
)

// end is one of two engines joined by a wire that allocates nothing.
type end struct {
	*Engine
	params    Params
	addrs     []netip.Addr
	a         *Association
	echo      bool
	delivered int
	// sent holds the packets for the other end, in space.
	sent  []Datagram
	space []byte
}

func newEnd(addr netip.Addr) *end {
	n := &end{params: RFCParams(), addrs: []netip.Addr{addr}, sent: make([]Datagram, 0, 4096), space: make([]byte, 0, 8<<20)}
	n.Engine = New(Config{Endpoint: NewEndpoint(EndpointConfig{Limits: Limits{Associations: 4}}), Seed: [32]byte{addr.As16()[15]}, Upper: n, Routes: n})
	return n
}

func (n *end) Route(netip.Addr) (Route, bool)                  { return Route{n.addrs[0], 1500}, true }
func (n *end) Addrs() []netip.Addr                             { return n.addrs }
func (n *end) Admit(uint16, netip.AddrPort) *Params            { return &n.params }
func (n *end) Allowed(uint16, netip.AddrPort, netip.Addr) bool { return true }
func (n *end) Accept(a *Association, _ User) User              { n.a = a; return n }
func (n *end) Up()                                             {}
func (n *end) Notify(*Event)                                   {}
func (n *end) Release()                                        {}
func (n *end) Buffer(size int) []byte                          { return n.space[len(n.space):][:size] }

func (n *end) Deliver(m *Message) bool {
	n.delivered++
	return !n.echo || n.a.Send(m) == nil
}

func (n *end) Send(d *Datagram) {
	n.space = n.space[:len(n.space)+len(d.Data)]
	n.sent = append(n.sent, Datagram{Data: d.Data, Local: d.Remote, Remote: d.Local})
}

// round is one turn of the owner's loop, on what the other end has sent.
func (n *end) round(other *end) {
	n.SetTime(max(n.now, other.now) + 50*time.Microsecond)
	for i := range other.sent {
		n.Input(&other.sent[i])
	}
	other.sent, other.space = other.sent[:0], other.space[:0]
	n.Expire()
	n.Output(n)
}

func TestPrefetchTakesAnyPacketAndAllocatesNothing(t *testing.T) {
	n := newEnd(peerA)
	n.Engine = New(Config{Endpoint: NewEndpoint(EndpointConfig{}), Upper: n, Routes: n})
	packets := [][]byte{nil, make([]byte, codec.HeaderLen-1), make([]byte, codec.HeaderLen)}
	for port := range uint16(cachedAssociations + 1) {
		a, err := n.Connect(Dial{Remote: []netip.Addr{ourA}, LocalPort: 1 + port, RemotePort: ourPort, Params: &n.params}, n)
		if err != nil {
			t.Fatal(err)
		}
		packets = append(packets, be.AppendUint64(make([]byte, 4), uint64(a.localTag)<<32))
	}
	before := n.Counters()
	equal(t, "allocations", testing.AllocsPerRun(3, func() { n.Prefetch(packets) }), 0)
	equal(t, "counters", n.Counters(), before)
}

func connectedEnds(t testing.TB) (client, server *end) {
	client, server = newEnd(peerA), newEnd(ourA)
	var err error
	if client.a, err = client.Connect(Dial{Remote: server.addrs, LocalPort: peerPort, RemotePort: ourPort, Params: &client.params}, client); err != nil {
		t.Fatal(err)
	}
	for range 3 {
		client.round(server)
		server.round(client)
	}
	equal(t, "state", client.a.State(), Established)
	return client, server
}

func TestEchoAllocatesNothing(t *testing.T) {
	for _, size := range []int{1, 100, fullChunk, 20_000} {
		client, server := connectedEnds(t)
		server.echo = true
		m := &Message{Data: make([]byte, size)}
		exchange := func() {
			for m.Stream = 0; m.Stream < 32; m.Stream++ {
				if err := client.a.Send(m); err != nil {
					t.Fatal(err)
				}
			}
			for want := client.delivered + 32; client.delivered < want && client.now < time.Minute; {
				client.round(server)
				server.round(client)
			}
		}
		client.a.paths[0].cwnd, server.a.paths[0].cwnd = 1<<20, 1<<20
		client.params.MaxBurst, server.params.MaxBurst = 1024, 1024
		client.a.paths[0].lastData, server.a.paths[0].lastData = client.now, server.now
		for range 20 { // the pool fills
			exchange()
		}
		equal(t, fmt.Sprint("allocations for messages of ", size), testing.AllocsPerRun(20, exchange), 0)
		equal(t, "echoes", client.delivered, 41*32)
	}
}

func TestIdleAssociationAllocatesNothing(t *testing.T) {
	client, server := connectedEnds(t)
	allocations := testing.AllocsPerRun(5, func() {
		for range 100 {
			client.SetTime(client.now + time.Second)
			client.round(server)
			server.round(client)
		}
	})
	equal(t, "allocations", allocations, 0)
	equal(t, "heartbeats flow", client.counters[outCtrlChunks] > 30 && client.a.State() == Established, true)
}

func TestFloodsAllocateNothing(t *testing.T) {
	client, server := connectedEnds(t)
	offer := codec.InitFields{Tag: 1, Window: 1500, OutStreams: 1, InStreams: 1}
	for name, packet := range map[string][]byte{
		"INIT":                   build(1, ourPort, 0, initChunk(offer, append(manyAddrs(8), param(0xc123, "a"))...)),
		"restart":                build(peerPort, ourPort, 0, initChunk(offer)),
		"restart with addresses": build(peerPort, ourPort, 0, initChunk(offer, manyAddrs(8)...)),
		"forged cookie":          build(1, ourPort, 7, cookieEcho(make([]byte, 80))),
		"out of the blue":        build(1, ourPort, 7, data(1, "a")),
		"wrong tag":              build(peerPort, ourPort, 7, data(1, "a")),
	} {
		before := server.counters[inPackets]
		allocations := testing.AllocsPerRun(10, func() {
			for range 64 {
				client.sent = append(client.sent, Datagram{Data: packet, Local: ourA, Remote: peerA})
			}
			server.round(client)
			server.sent, server.space = server.sent[:0], server.space[:0]
		})
		equal(t, "allocations for "+name, allocations, 0)
		equal(t, "packets, associations and memory", [3]int{int(server.counters[inPackets] - before), server.Len(), server.Memory()}, [3]int{11 * 64, 1, 0})
	}
}

// feed gives the server n one-byte chunks, a packet's worth at a time.
func feed(client, server *end, n int, chunk func(i int) (codec.Flags, codec.TSN)) {
	var b codec.Builder
	first := server.a.rx.tsns.cum + 1
	for i := 0; i < n; {
		b.Reset(client.Buffer(1480), peerPort, ourPort, server.a.localTag)
		for ; i < n && b.Room() >= 20; i++ {
			f, offset := chunk(i)
			b.Data(f|codec.FlagUnordered, first+offset, 0, 0, 0, []byte{1})
		}
		client.Send(&Datagram{Data: b.Bytes(), Local: peerA, Remote: ourA})
		server.round(client)
		server.sent, server.space = server.sent[:0], server.space[:0]
	}
}

// awkwardOrders send one message in n one-byte fragments.
var awkwardOrders = map[string]func(i, n int) int{
	"in order":  func(i, _ int) int { return i },
	"backwards": func(i, n int) int { return n - 1 - i },
	// As many gaps as are allowed, again and again, behind one that stays open.
	"scattered": func(i, n int) int {
		block, j := i/1024*1024, i%1024
		return (1 + block + j%512*2 + j/512) % n
	},
}

func feedMessage(client, server *end, n int, order func(i, n int) int) {
	feed(client, server, n, func(i int) (f codec.Flags, offset codec.TSN) {
		switch offset = codec.TSN(order(i, n)); int(offset) {
		case 0:
			f = codec.FlagBegin
		case n - 1:
			f = codec.FlagEnd
		}
		return f, offset
	})
}

func TestOneByteFragmentsAreCopiedFewTimes(t *testing.T) {
	for name, order := range awkwardOrders {
		client, server := connectedEnds(t)
		feedMessage(client, server, 8192, order)
		// Each copy of the message so far leaves a buffer of its size in the pool.
		copied := 0
		for _, c := range server.pool.free[2:] {
			for ; c != nil; c = c.next {
				copied += cap(c.data)
			}
		}
		if server.delivered != 1 || copied == 0 || copied > 6*8192 {
			t.Errorf("%s: %d messages, in buffers of %d bytes in all", name, server.delivered, copied)
		}
	}
}

// BenchmarkOneByteFragments shows how little the cost of a chunk grows with the
// number held: compare ns/chunk between the two sizes.
func BenchmarkOneByteFragments(b *testing.B) {
	for _, name := range slices.Sorted(maps.Keys(awkwardOrders)) {
		for _, n := range []int{1 << 10, 1 << 15} {
			b.Run(fmt.Sprint(name, "/", n), func(b *testing.B) {
				client, server := connectedEnds(b)
				server.params.ReceiveWindow = 8 << 20
				for b.Loop() {
					feedMessage(client, server, n, awkwardOrders[name])
				}
				equal(b, "messages", server.delivered, b.N)
				b.ReportMetric(float64(b.Elapsed())/float64(b.N*n), "ns/chunk")
			})
		}
	}
}
