package lab

import (
	"net"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// End is one end of a veth pair.
type End struct {
	Host *Host
	Name string
	// Addrs are in CIDR form, such as "192.0.2.1/24".
	Addrs []string
}

// Wire holds the settings of a veth pair. Zero means one queue and 1,500 bytes.
type Wire struct{ Queues, MTU int }

// Connect joins two hosts with a veth pair and returns once it carries packets.
func Connect(a, b End, w Wire) {
	t := a.Host.t
	t.Helper()
	queues := max(w.Queues, 1)
	veth := netlink.NewVeth(netlink.NewLinkAttrs())
	veth.Name, veth.MTU = a.Name, w.MTU
	veth.NumRxQueues, veth.NumTxQueues = queues, queues
	veth.PeerName, veth.PeerMTU = b.Name, uint32(w.MTU)
	veth.PeerNumRxQueues, veth.PeerNumTxQueues = uint32(queues), uint32(queues)
	veth.PeerNamespace = netlink.NsFd(b.Host.ns.Fd())
	check(t, "add veth "+a.Name, a.Host.Netlink.LinkAdd(veth))
	for _, e := range []End{a, b} {
		e.Host.SetUp(e.Name, true)
	}
	for _, e := range []End{a, b} {
		Wait(t, e.Name+" to come up", func() bool { return e.Host.Link(e.Name).Attrs().OperState == netlink.OperUp })
		e.Host.AddAddrs(e.Name, e.Addrs...)
	}
}

// The addresses that [Pair] gives out.
const (
	Gateway4 = "192.0.2.1"
	Gateway6 = "2001:db8:1::1"
	Peer4    = "192.0.2.2"
	Peer6    = "2001:db8:1::2"
)

// Pair makes the usual two hosts, each with an eth1 that leads to the other.
func Pair(t T, w Wire) (gateway, peer *Host) {
	t.Helper()
	gateway, peer = NewHost(t, "gateway"), NewHost(t, "peer")
	Connect(End{gateway, "eth1", []string{Gateway4 + "/24", Gateway6 + "/64"}},
		End{peer, "eth1", []string{Peer4 + "/24", Peer6 + "/64"}}, w)
	return gateway, peer
}

// Link returns the present state of an interface.
func (h *Host) Link(name string) netlink.Link {
	h.t.Helper()
	l, err := h.Netlink.LinkByName(name)
	check(h.t, name+" in "+h.Name, err)
	return l
}

// SetUp brings an interface up or takes it down.
func (h *Host) SetUp(name string, up bool) {
	h.t.Helper()
	set := h.Netlink.LinkSetDown
	if up {
		set = h.Netlink.LinkSetUp
	}
	check(h.t, "set state of "+name, set(h.Link(name)))
}

// AddAddrs gives an interface addresses in CIDR form.
func (h *Host) AddAddrs(name string, cidrs ...string) {
	h.t.Helper()
	for _, cidr := range cidrs {
		addr, err := netlink.ParseAddr(cidr)
		check(h.t, "address", err)
		if addr.IP.To4() == nil {
			addr.Flags = unix.IFA_F_NODAD
		}
		check(h.t, "add "+cidr+" to "+name, h.Netlink.AddrAdd(h.Link(name), addr))
		// The kernel adds an IPv6 address's local route a moment later.
		Wait(h.t, cidr+" to be usable", func() bool {
			routes, _ := h.Netlink.RouteGet(addr.IP)
			return len(routes) > 0 && routes[0].Type == unix.RTN_LOCAL
		})
	}
}

// Route sends a prefix through a next hop.
func (h *Host) Route(cidr, via string) {
	h.t.Helper()
	_, dst, err := net.ParseCIDR(cidr)
	check(h.t, "route", err)
	check(h.t, "route "+cidr+" via "+via, h.Netlink.RouteReplace(&netlink.Route{Dst: dst, Gw: net.ParseIP(via)}))
}

// Forward makes the host a router for both IP versions.
func (h *Host) Forward() {
	h.t.Helper()
	h.Sysctl("net/ipv4/ip_forward", "1")
	h.Sysctl("net/ipv6/conf/all/forwarding", "1")
}

// Bridge joins interfaces in a new bridge that has the given addresses.
func (h *Host) Bridge(name string, ports []string, cidrs ...string) {
	h.t.Helper()
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs(), MulticastSnooping: new(false)}
	bridge.Name = name
	check(h.t, "add bridge "+name, h.Netlink.LinkAdd(bridge))
	for _, port := range ports {
		check(h.t, "add "+port+" to "+name, h.Netlink.LinkSetMaster(h.Link(port), bridge))
	}
	h.SetUp(name, true)
	h.AddAddrs(name, cidrs...)
}

// Nft loads nftables rules into the host.
func (h *Host) Nft(rules string) {
	h.t.Helper()
	h.Run(NeedProgram(h.t, "nft", "nftables"), rules)
}
