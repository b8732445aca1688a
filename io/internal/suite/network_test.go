package suite

import (
	"bytes"
	"net"
	"net/netip"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/internal/lab"
	"github.com/linkset-gw/linkset/io/link"
)

// routedBed puts the peers behind a router whose far side has an MTU of 1,300.
func routedBed(t *testing.T, k kind) (b *bed, router *lab.Host, peers []*peer) {
	near, router := lab.Pair(t, lab.Wire{})
	far := lab.NewHost(t, "far")
	lab.Connect(lab.End{Host: router, Name: "eth2", Addrs: []string{"198.51.100.1/24", "2001:db8:2::1/64"}},
		lab.End{Host: far, Name: "eth1", Addrs: []string{"198.51.100.2/24", "2001:db8:2::2/64"}}, lab.Wire{MTU: 1300})
	router.Forward()
	near.Route("198.51.100.0/24", lab.Peer4)
	near.Route("2001:db8:2::/48", lab.Peer6)
	far.Route("192.0.2.0/24", "198.51.100.1")
	far.Route("2001:db8:1::/64", "2001:db8:2::1")
	b = openBed(t, k, near, far, config(2, "eth1"))
	peers = []*peer{b.peer(netip.MustParseAddr("198.51.100.2"), ours4), b.peer(netip.MustParseAddr("2001:db8:2::2"), ours6)}
	for _, p := range peers {
		b.settle(p)
	}
	return b, router, peers
}

// provoke sends a packet and checks the ICMP error that comes back.
func (b *bed) provoke(sent link.Packet, kind link.ICMP, mtu uint16) {
	b.t.Helper()
	b.send(1, sent)
	got := b.next()
	if got.ICMP != kind || got.MTU != mtu || got.Local != sent.Local || got.Remote != sent.Remote ||
		got.UDPPort != sent.UDPPort || len(got.Data) < 8 || !bytes.HasPrefix(sent.Data, got.Data) {
		b.t.Fatalf("got ICMP %d, MTU %d, for %v > %v:%d %.12x; want %d, %d, for %v > %v:%d %.12x", got.ICMP, got.MTU,
			got.Local, got.Remote, got.UDPPort, got.Data, kind, mtu, sent.Local, sent.Remote, sent.UDPPort, sent.Data)
	}
}

func TestICMPThroughARouter(t *testing.T) {
	each(t, allKinds, func(t *testing.T, k kind) {
		raw.need(t) // else the far host would not refuse SCTP
		b, router, peers := routedBed(t, k)
		b.far.AddAddrs("eth1", "198.51.100.3/24", "2001:db8:2::3/64") // where nothing listens
		for _, p := range peers {
			b.provoke(p.to(outbound(7, 1400)), link.TooBig, 1300)
			b.exchange(p, 1, 1300-p.overhead())
			// The kernel now knows the path's MTU, and must still let a probe out.
			b.provoke(p.to(outbound(8, 1400)), link.TooBig, 1300)

			deaf := p.to(outbound(9, 40))
			deaf.Remote = deaf.Remote.Next()
			b.provoke(deaf, link.NoProtocol, 0)

			lost := p.to(outbound(10, 40))
			lost.Remote = deaf.Remote.Next()
			ip(t, router, "route", "add", "prohibit", lost.Remote.String())
			b.provoke(lost, link.Unreachable, 0)
			b.exchange(p, 0, 100)
		}
		b.wantCount("icmp_errors", 8)
	})
}

func TestIPFragments(t *testing.T) {
	each(t, allKinds, func(t *testing.T, k kind) {
		b, _, peers := routedBed(t, k)
		for _, p := range peers {
			if k == overUDP { // where the kernel must learn the size
				b.provoke(p.to(outbound(7, 1400)), link.TooBig, 1300)
			}
			for shard, size := range []int{1400, 20_000} {
				in, out := inbound(b.tagFor(shard), size), p.to(outbound(9, size))
				p.send(in)
				if got := b.expect(in).shard; got != shard {
					t.Errorf("came to shard %d, want %d", got, shard)
				}
				out.MTU = 1300
				b.send(shard, out)
				p.expect(out.Data)
			}
			b.provoke(p.to(outbound(7, 1400)), link.TooBig, 1300) // later packets are whole again
		}
		b.wantCount("ip_fragmented", 4)
		wantNoICMP(t, b.near)
	})
}

func TestIPv4OptionsAndIPv6Extensions(t *testing.T) {
	each(t, allKinds, func(t *testing.T, k kind) {
		b := newBed(t, k, 2, lab.Wire{})
		peers := b.peers()
		send := func(p *peer) {
			for shard := range 2 {
				data := inbound(b.tagFor(shard), 60)
				p.send(data)
				if got := b.expect(data).shard; got != shard {
					t.Errorf("came to shard %d, want %d", got, shard)
				}
			}
		}
		for size := 4; size <= 40; size += 4 {
			noOps := bytes.Repeat([]byte{1}, size)
			must(t, unix.SetsockoptString(peers[0].fd, unix.SOL_IP, unix.IP_OPTIONS, string(noOps)))
			send(peers[0])
		}
		if k.xdp() {
			b.wantCount("xdp_steered", 20)
		}
		must(t, unix.SetsockoptString(peers[1].fd, unix.SOL_IPV6, unix.IPV6_DSTOPTS, "\x00\x00\x01\x04\x00\x00\x00\x00"))
		send(peers[1])
	})
}

func TestOtherTrafficPasses(t *testing.T) {
	each(t, ipKinds, func(t *testing.T, k kind) {
		b := newBed(t, k, 2, lab.Wire{})
		for _, p := range b.peers() {
			var listener net.Listener
			b.near.Do(func() (err error) {
				listener, err = net.Listen("tcp", netip.AddrPortFrom(p.gateway, ourPort).String())
				return err
			})
			b.far.Do(func() error {
				c, err := net.DialTimeout("tcp", listener.Addr().String(), lab.Patience)
				if err != nil {
					return err
				}
				return c.Close()
			})
			must(t, listener.Close())

			// Another SCTP stack on this host gets the ports that we do not serve.
			other, data := newPeer(t, raw, b.near, p.gateway, p.addr), packet(theirPort, 3000, 1, 40)
			p.send(data)
			other.expect(data)
			b.exchange(p, 0, 40)
			must(t, b.Serve(3000))
			p.send(data)
			b.expect(data)
			must(t, b.Release(3000))
			p.send(data)
			b.exchange(p, b.cfg.Steering.Shard(1), 40)
		}
	})
}

func TestManyPorts(t *testing.T) {
	each(t, ipKinds, func(t *testing.T, k kind) {
		b := newBed(t, k, 3, lab.Wire{})
		p := b.peer(theirs4, ours4)
		for port := 65535; port > 0; port -= 601 {
			must(t, b.Serve(uint16(port)))
			data := packet(theirPort, uint16(port), 1, 40)
			p.send(packet(theirPort, uint16(port-1), 1, 40))
			p.send(data)
			b.expect(data)
		}
	})
}

func TestNextHopChangesItsMAC(t *testing.T) {
	each(t, allKinds, func(t *testing.T, k kind) {
		near, far := lab.Pair(t, lab.Wire{})
		for _, version := range []string{"ipv4", "ipv6"} {
			// The new address is not announced, so only a probe can find it.
			for key, value := range map[string]string{"base_reachable_time_ms": "100", "delay_first_probe_time": "0", "retrans_time_ms": "20"} {
				near.Sysctl("net/"+version+"/neigh/eth1/"+key, value)
			}
		}
		b := openBed(t, k, near, far, config(1, "eth1"))
		peers := b.peers()
		for _, p := range peers {
			b.settle(p)
		}
		must(t, far.Netlink.LinkSetHardwareAddr(far.Link("eth1"), net.HardwareAddr{2, 0, 0, 0, 0, 9}))
		heard := make(map[*peer]bool)
		b.until("packets to reach the new address", func() bool {
			for _, p := range peers {
				b.send(0, p.to(outbound(1, 20)))
				if _, ok := p.read(); ok {
					heard[p] = true
				}
			}
			return len(heard) == len(peers)
		})
	})
}

func TestInterfacesKeepTheirOwnTraffic(t *testing.T) {
	each(t, allKinds, func(t *testing.T, k kind) {
		near, far := lab.Pair(t, lab.Wire{})
		second := lab.NewHost(t, "second")
		lab.Connect(lab.End{Host: near, Name: "eth2", Addrs: []string{"198.51.100.1/24"}},
			lab.End{Host: second, Name: "eth1", Addrs: []string{"198.51.100.2/24"}}, lab.Wire{})
		b := openBed(t, k, near, far, config(2, "eth1", "eth2"))
		p := b.peer(theirs4, ours4)
		q := newPeer(t, k, second, netip.MustParseAddr("198.51.100.2"), netip.MustParseAddr("198.51.100.1"))
		b.settle(p)
		b.settle(q)
		for i := range 50 {
			data := outbound(1, 100+i)
			b.send(i%2, p.to(data), q.to(data), q.to(data), p.to(data))
			for _, to := range []*peer{p, p, q, q} {
				to.expect(data)
			}
		}
		// One that is down must not hold up the other.
		near.SetUp("eth1", false)
		for range 3000 {
			data := outbound(1, 100)
			b.send(0, p.to(data), q.to(data))
			q.expect(data)
		}
	})
}

func TestPeerOnThisHost(t *testing.T) {
	each(t, allKinds, func(t *testing.T, k kind) {
		b := newBed(t, k, 1, lab.Wire{})
		for _, self := range []netip.Addr{ours4, ours6} {
			data := packet(ourPort, ourPort, 1, 40)
			b.send(0, link.Packet{Data: data, Local: self, Remote: self})
			b.expect(data)
		}
	})
}
