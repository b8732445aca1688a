package netmon

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/linkset-gw/linkset/internal/lab"
)

// twoHomed serves eth1 and eth2, and leaves eth3 alone.
func twoHomed(t *testing.T) (m *Monitor, far *lab.Host, ip func(string)) {
	t.Parallel()
	near, far := lab.Pair(t, lab.Wire{})
	lab.Connect(lab.End{Host: near, Name: "eth2", Addrs: []string{"198.51.100.1/25"}}, lab.End{Host: far, Name: "eth2"}, lab.Wire{MTU: 9000})
	lab.Connect(lab.End{Host: near, Name: "eth3", Addrs: []string{"198.51.100.129/25"}}, lab.End{Host: far, Name: "eth3"}, lab.Wire{})
	near.Do(func() (err error) {
		m, err = Open([]string{"eth1", "eth2", "eth1"})
		return err
	})
	t.Cleanup(m.Close)
	program := lab.NeedProgram(t, "ip", "iproute2")
	return m, far, func(command string) { near.Run(program, strings.Fields(command)...) }
}

// wantHop waits for the way from one address, or "any", to another.
func wantHop(t *testing.T, m *Monitor, from, to, want string) {
	t.Helper()
	local, _ := netip.ParseAddr(from)
	var got string
	if !lab.Eventually(lab.Patience, func() bool {
		got = "none"
		if hop, ok := m.Snapshot().Lookup(local, netip.MustParseAddr(to)); ok {
			got = fmt.Sprint(hop.Interface.Name, " ", hop.Source, " ", hop.Next, " ", hop.MTU)
		}
		return got == want
	}) {
		t.Fatalf("from %s to %s: got %s, want %s", from, to, got, want)
	}
}

func TestRoutesFollowTheKernel(t *testing.T) {
	m, far, ip := twoHomed(t)
	const remote = "203.0.113.9"
	wantHop(t, m, "any", "192.0.2.2", "eth1 192.0.2.1 192.0.2.2 1500")
	wantHop(t, m, "any", "2001:db8:1::2", "eth1 2001:db8:1::1 2001:db8:1::2 1500")
	wantHop(t, m, "any", remote, "none")

	ip("route add default via 192.0.2.2 metric 10")
	ip("route add default via 198.51.100.2 metric 20")
	wantHop(t, m, "198.51.100.1", remote, "eth2 198.51.100.1 198.51.100.2 9000") // a reply leaves where the request came
	wantHop(t, m, "any", remote, "eth1 192.0.2.1 192.0.2.2 1500")
	for _, unusable := range []string{"127.0.0.1", "224.0.0.1", "255.255.255.255", "192.0.2.255", "0.0.0.0", "fe80::1", "::ffff:192.0.2.2"} {
		wantHop(t, m, "any", unusable, "none")
	}

	far.SetUp("eth1", false) // the kernel keeps a route that has lost its carrier
	wantHop(t, m, "any", remote, "eth2 198.51.100.1 198.51.100.2 9000")
	far.SetUp("eth1", true)
	wantHop(t, m, "any", remote, "eth1 192.0.2.1 192.0.2.2 1500")

	ip("address add 192.0.2.5/24 dev eth1")
	ip("route add 203.0.113.0/24 via 192.0.2.3 src 192.0.2.5 mtu 1400")
	wantHop(t, m, "any", remote, "eth1 192.0.2.5 192.0.2.3 1400")
	ip("route add blackhole 203.0.113.0/25")
	wantHop(t, m, "any", remote, "none")
	ip("route add 203.0.113.0/26 nexthop via 198.51.100.130 nexthop via 198.51.100.3")
	wantHop(t, m, "any", remote, "eth2 198.51.100.1 198.51.100.3 9000")
	ip("route add 203.0.113.0/27 via inet6 fe80::1 dev eth1")
	wantHop(t, m, "any", remote, "eth1 192.0.2.1 fe80::1 1500")

	ip("-6 route add default via fe80::2 dev eth1")
	wantHop(t, m, "any", "2001:db8:9::9", "eth1 2001:db8:1::1 fe80::2 1500")
	ip("link set eth1 mtu 1300")
	wantHop(t, m, "any", "2001:db8:9::9", "eth1 2001:db8:1::1 fe80::2 1300")
}

func TestRulesBySource(t *testing.T) {
	m, _, ip := twoHomed(t)
	ip("route add default via 198.51.100.2 table 7")
	ip("rule add from 198.51.100.1 lookup 7")
	wantHop(t, m, "198.51.100.1", "203.0.113.9", "eth2 198.51.100.1 198.51.100.2 9000")
	wantHop(t, m, "any", "203.0.113.9", "eth2 198.51.100.1 198.51.100.2 9000")
	wantHop(t, m, "192.0.2.1", "203.0.113.9", "none")
}

func TestAddressesAndWatchers(t *testing.T) {
	m, _, ip := twoHomed(t)
	if got := fmt.Sprint(m.Addrs(), m.Snapshot().Subnets()); got != "[192.0.2.1 2001:db8:1::1 198.51.100.1] [192.0.2.0/24 2001:db8:1::/64 198.51.100.0/25]" {
		t.Errorf("got %s", got)
	}
	var seen atomic.Int64
	m.OnChange(func() { seen.Store(int64(len(m.Addrs()))) })
	for _, step := range []struct {
		command string
		addrs   int64
	}{{"address add 203.0.113.1/32 dev eth2", 4}, {"link del eth2", 2}, {"link set eth3 down name eth2", 3}} {
		ip(step.command)
		lab.Wait(t, "news of "+step.command, func() bool { return seen.Load() == step.addrs })
	}
	remote := netip.MustParseAddr(lab.Peer4)
	if route, ok := m.Route(remote); !ok || route.Local.String() != lab.Gateway4 || route.MTU != 1500 {
		t.Errorf("got %+v, %v", route, ok)
	}
}

func TestNeighbours(t *testing.T) {
	m, _, ip := twoHomed(t)
	for _, step := range []struct {
		command string
		last    int
	}{
		{"add 192.0.2.9 dev eth1 lladdr 02:00:00:00:00:01", 1},
		{"change 192.0.2.9 dev eth1 lladdr 02:00:00:00:00:02 nud stale", 2},
		{"del 192.0.2.9 dev eth1", -1},
	} {
		ip("neighbour " + step.command)
		lab.Wait(t, "news of "+step.command, func() bool {
			s := m.Snapshot()
			hop, _ := s.Lookup(netip.Addr{}, netip.MustParseAddr("192.0.2.9"))
			n := s.Neighbour(hop)
			return n == nil && step.last < 0 || n != nil && int(n.MAC[5]) == step.last
		})
	}
}

func TestLoopbackNeedsNoPrivilege(t *testing.T) {
	m, err := Open([]string{"lo"})
	if err != nil {
		t.Fatal(err)
	}
	defer m.Close()
	remote := netip.MustParseAddr("127.0.0.2")
	if hop, ok := m.Snapshot().Lookup(netip.Addr{}, remote); !ok || !hop.Self || !slices.Contains(m.Addrs(), hop.Source) {
		t.Errorf("got %+v, %v", hop, ok)
	}
	if n := testing.AllocsPerRun(100, func() { m.Route(remote) }); n != 0 {
		t.Errorf("%v allocations for a route", n)
	}
}

func TestVLANsNameTheirParent(t *testing.T) {
	vlan := func(name string, index, parent, namespace int, protocol netlink.VlanProtocol) netlink.Link {
		return &netlink.Vlan{LinkAttrs: netlink.LinkAttrs{Name: name, Index: index, ParentIndex: parent, NetNsID: namespace}, VlanId: 100, VlanProtocol: protocol}
	}
	links := []netlink.Link{
		&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: "eth1", Index: 2}},
		vlan("plain", 3, 2, -1, netlink.VLAN_PROTOCOL_8021Q),
		vlan("stacked", 4, 3, -1, netlink.VLAN_PROTOCOL_8021Q),
		vlan("service", 5, 2, -1, netlink.VLAN_PROTOCOL_8021AD),
		vlan("moved", 6, 2, 0, netlink.VLAN_PROTOCOL_8021Q),
	}
	for name, want := range map[string]string{"eth1": "eth1 0", "plain": "eth1 100", "stacked": "stacked 0", "service": "service 0", "moved": "moved 0"} {
		if iface := describe(name, links); fmt.Sprint(iface.Device.Name, " ", iface.VLAN) != want {
			t.Errorf("%s: got %+v, want %s", name, iface, want)
		}
	}
}

func TestCacheNeverMixesPairs(t *testing.T) {
	var c Cache[[2]netip.Addr]
	for range 3 {
		remote := netip.MustParseAddr("2001:db8::")
		for i := range 4 << cacheBits {
			local := netip.AddrFrom4([4]byte{192, 0, 2, byte(i % 3)})
			value, hit := c.Get(local, remote)
			if hit {
				t.Fatalf("a hit for %v, which is new", remote)
			}
			*value = [2]netip.Addr{local, remote}
			if again, hit := c.Get(local, remote); !hit || *again != *value {
				t.Fatalf("no hit for %v, which was just stored", remote)
			}
			remote = remote.Next()
		}
		c.Clear()
	}
}
