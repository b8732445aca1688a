package e2e_test

import (
	"fmt"
	"net"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/linkset-gw/linkset/internal/admin"
	"github.com/linkset-gw/linkset/internal/lab"
)

// routed is a gateway and a peer with a router between them. The router has the
// usual peer's addresses on its eth1.
type routed struct {
	near, router, far *lab.Host
	ipVersion
}

// behindRouter runs f for each back end and IP version. The wire beyond the router
// has the given MTU.
func behindRouter(t *testing.T, mtu int, f func(t *testing.T, backend string, r routed)) {
	inParallel(t, ipBackends, func(t *testing.T, backend string) {
		for _, ip := range []ipVersion{{"ipv4", lab.Gateway4, secondPeer4}, {"ipv6", lab.Gateway6, secondPeer6}} {
			t.Run(ip.name, func(t *testing.T) {
				t.Parallel()
				r := routed{far: lab.NewHost(t, "far"), ipVersion: ip}
				r.near, r.router = lab.Pair(t, lab.Wire{})
				lab.Connect(lab.End{Host: r.router, Name: "eth2", Addrs: []string{"198.51.100.254/24", "2001:db8:2::fe/64"}},
					lab.End{Host: r.far, Name: "eth1", Addrs: []string{secondPeer4 + "/24", secondPeer6 + "/64"}}, lab.Wire{MTU: mtu})
				r.router.Forward()
				r.near.Route("198.51.100.0/24", lab.Peer4)
				r.near.Route("2001:db8:2::/64", lab.Peer6)
				r.far.Route("192.0.2.0/24", "198.51.100.254")
				r.far.Route("2001:db8:1::/64", "2001:db8:2::fe")
				f(t, backend, r)
			})
		}
	})
}

func (r routed) startPeer(mtu int, sizes ...int) *lab.Peer {
	o := trickle(r.gateway, sizes...)
	o.Bind, o.MTU = []string{r.peer}, mtu
	return r.far.StartPeer(o)
}

const narrowMTU = 1400

func TestICMPTooBigLowersTheMTU(t *testing.T) {
	behindRouter(t, narrowMTU, func(t *testing.T, backend string, r routed) {
		g, p := startEcho(t, r.near, backend), r.startPeer(narrowMTU, 120, 1400, 10_000)
		p.Advance(60)
		g.awaitPath(r.peer, "as narrow as the router said", func(p admin.Path) bool { return p.MTU == narrowMTU })
		if g.Metrics().Sum("linkset_link_events_total", `event="icmp_errors"`) == 0 {
			t.Error("no ICMP error was counted")
		}
		finish(p)
	})
}

func TestMTUBlackHoleDoesNotStallData(t *testing.T) {
	behindRouter(t, narrowMTU, func(t *testing.T, backend string, r routed) {
		silence := r.router.Drop("eth1", "icmp type destination-unreachable", "icmpv6 type packet-too-big")
		g, p := startEcho(t, r.near, backend), r.startPeer(narrowMTU, 120, 1400, 10_000)
		p.Advance(60)
		if silence.Dropped() == 0 {
			t.Error("no packet was too big")
		}
		g.awaitPath(r.peer, "probed up from the safe size", func(p admin.Path) bool { return p.MTU > 1280 && p.MTU <= narrowMTU })
		p.Advance(20)
		finish(p)
	})
}

// The router does not announce its new address, and the gateway's traffic may
// bypass the kernel that would notice.
func TestNextHopChangesItsMAC(t *testing.T) {
	behindRouter(t, 0, func(t *testing.T, backend string, r routed) {
		for _, version := range []string{"ipv4", "ipv6"} {
			for key, value := range map[string]string{"base_reachable_time_ms": "500", "delay_first_probe_time": "0", "retrans_time_ms": "100"} {
				r.near.Sysctl("net/"+version+"/neigh/eth1/"+key, value)
			}
		}
		startEcho(t, r.near, backend)
		p := r.startPeer(0)
		p.Advance(20)

		mac, link := net.HardwareAddr{2, 0, 0, 0, 0, 0x42}, r.router.Link("eth1")
		r.router.Drop("eth1", fmt.Sprintf("ether saddr %s arp operation request", mac),
			fmt.Sprintf("ether saddr %s icmpv6 type nd-neighbor-solicit", mac))
		if err := r.router.Netlink.LinkSetHardwareAddr(link, mac); err != nil {
			t.Fatal(err)
		}
		if err := r.router.Netlink.NeighSet(&netlink.Neigh{
			LinkIndex: link.Attrs().Index, State: netlink.NUD_PERMANENT,
			IP: net.ParseIP(r.gateway), HardwareAddr: r.near.Link("eth1").Attrs().HardwareAddr,
		}); err != nil {
			t.Fatal(err)
		}
		p.Advance(100)
		finish(p)
	})
}

func TestJumboFrames(t *testing.T) {
	inParallel(t, ipBackends, func(t *testing.T, backend string) {
		const mtu = 9000
		near, far := lab.Pair(t, lab.Wire{MTU: mtu})
		g := startEcho(t, near, backend)
		far.Drop("eth1", "ip frag-off & 0x3fff != 0", "exthdr frag exists")
		for _, ip := range ipVersions {
			o := burst(ip.gateway, 100, 1, 2000, 4096, 8900, 100_000)
			o.Bind, o.MTU = []string{ip.peer}, mtu
			before := g.sctp("frag_user_msgs")
			far.StartPeer(o).Finish()
			if n := g.sctp("frag_user_msgs") - before; n != 20 {
				t.Errorf("%s: %d messages were fragmented, want the 20 largest", ip.name, n)
			}
		}
	})
}
