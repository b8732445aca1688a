package netmon

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

var families = [...]int{unix.AF_INET, unix.AF_INET6}

// load reads everything but the neighbours from the kernel.
func load(h *netlink.Handle, names []string) (*Snapshot, error) {
	links, err := h.LinkList()
	if err != nil {
		return nil, fmt.Errorf("list interfaces: %w", err)
	}
	addrs, err := h.AddrList(nil, netlink.FAMILY_ALL)
	if err != nil {
		return nil, fmt.Errorf("list addresses: %w", err)
	}
	s := &Snapshot{Interfaces: make([]Interface, len(names))}
	for i, name := range names {
		s.Interfaces[i] = describe(name, links)
	}
	s.addAddrs(addrs)
	for _, f := range families {
		// A kernel built without policy routing refuses to list rules, and has none.
		rules, _ := h.RuleList(f)
		tables := s.addRules(rules)
		err := h.RouteListFilteredIter(f, &netlink.Route{}, netlink.RT_FILTER_TABLE, func(r netlink.Route) bool {
			if t := tables[r.Table]; t != nil {
				s.addRoute(t, &r)
			}
			return true
		})
		if err != nil {
			return nil, fmt.Errorf("list routes: %w", err)
		}
	}
	return s, nil
}

func describe(name string, links []netlink.Link) Interface {
	i := slices.IndexFunc(links, func(l netlink.Link) bool {
		return l.Attrs().Name == name || slices.Contains(l.Attrs().AltNames, name)
	})
	if i < 0 {
		return Interface{Name: name}
	}
	const running = unix.IFF_UP | unix.IFF_LOWER_UP
	a := links[i].Attrs()
	iface := Interface{
		Name: name, Index: a.Index, Kind: links[i].Type(), MTU: a.MTU,
		Up:       a.RawFlags&running == running,
		Loopback: a.RawFlags&unix.IFF_LOOPBACK != 0,
		Ethernet: a.EncapType == "ether",
		Device:   deviceOf(links[i]),
	}
	copy(iface.MAC[:], a.HardwareAddr)
	// A VLAN whose parent is in another namespace, or that takes more than one
	// plain tag, is its own device: the kernel tags its frames.
	if v, ok := links[i].(*netlink.Vlan); ok && a.NetNsID < 0 && v.VlanId != 0 && v.VlanProtocol == netlink.VLAN_PROTOCOL_8021Q {
		for _, parent := range links {
			if parent.Attrs().Index == a.ParentIndex && parent.Type() != "vlan" {
				iface.VLAN, iface.Device = uint16(v.VlanId), deviceOf(parent)
			}
		}
	}
	return iface
}

func deviceOf(l netlink.Link) Device {
	return Device{Name: l.Attrs().Name, Index: l.Attrs().Index, Kind: l.Type(), MTU: l.Attrs().MTU}
}

func (s *Snapshot) addAddrs(addrs []netlink.Addr) {
	for _, a := range addrs {
		iface, p := s.byIndex(a.LinkIndex), prefixOf(a.IPNet)
		switch {
		case iface == nil || !usable(p.Addr()) || a.Flags&unix.IFA_F_DADFAILED != 0:
		case a.Flags&unix.IFA_F_TENTATIVE != 0:
			s.tentative = s.tentative || iface.Up
		default:
			iface.Prefixes = append(iface.Prefixes, p)
		}
	}
	for i := range s.Interfaces {
		iface := &s.Interfaces[i]
		for _, p := range iface.Prefixes {
			if !slices.Contains(s.Addrs, p.Addr()) {
				s.Addrs = append(s.Addrs, p.Addr())
			}
			if !iface.Up {
				continue
			}
			self := route{Hop: Hop{Interface: iface, Source: p.Addr(), MTU: iface.MTU, Self: true}}
			s.routing.own.add(netip.PrefixFrom(p.Addr(), p.Addr().BitLen()), self)
			if iface.Loopback && p.Addr().Is4() {
				s.routing.own.add(p, self) // the kernel answers for the whole subnet
			}
			if p.Addr().Is4() && p.Bits() < 31 {
				s.routing.own.add(broadcast(p), route{metric: 1}) // is nobody's address
			}
		}
	}
}

func broadcast(subnet netip.Prefix) netip.Prefix {
	a := subnet.Addr().As4()
	binary.BigEndian.PutUint32(a[:], binary.BigEndian.Uint32(a[:])|(1<<(32-subnet.Bits())-1))
	return netip.PrefixFrom(netip.AddrFrom4(a), 32)
}

// addRules keeps the rules that select by source address alone, and returns the
// tables to fill, by number.
func (s *Snapshot) addRules(rules []netlink.Rule) map[int]*table {
	tables := map[int]*table{unix.RT_TABLE_MAIN: &s.routing.main}
	for _, r := range rules {
		if r.Src == nil || r.Dst != nil || r.Invert || r.Mark != 0 || r.Tos != 0 || r.IifName != "" || r.OifName != "" ||
			r.IPProto != 0 || r.Sport != nil || r.Dport != nil || r.UIDRange != nil || r.Table <= 0 {
			continue
		}
		if tables[r.Table] == nil {
			tables[r.Table] = new(table)
		}
		s.routing.policies = append(s.routing.policies, policy{prefixOf(r.Src), tables[r.Table]})
	}
	return tables
}

func (s *Snapshot) addRoute(t *table, r *netlink.Route) {
	to := prefixOf(r.Dst)
	if !to.IsValid() || r.Tos != 0 {
		return
	}
	switch r.Type {
	case unix.RTN_BLACKHOLE, unix.RTN_UNREACHABLE, unix.RTN_PROHIBIT:
		t.add(to, route{metric: r.Priority})
	case unix.RTN_UNICAST:
		hops := r.MultiPath
		if len(hops) == 0 {
			hops = []*netlink.NexthopInfo{{LinkIndex: r.LinkIndex, Gw: r.Gw, Via: r.Via}}
		}
		for _, h := range hops {
			iface, via := s.byIndex(h.LinkIndex), addrOf(h.Gw)
			if iface == nil || !iface.Up {
				continue
			}
			if v, ok := h.Via.(*netlink.Via); ok { // an IPv6 router for IPv4
				via = addrOf(v.Addr)
			}
			if source, ok := s.source(iface, to.Addr(), via, addrOf(r.Src)); ok {
				mtu := min(cmp.Or(r.MTU, iface.MTU), iface.MTU)
				t.add(to, route{Hop{Interface: iface, Source: source, Next: via, MTU: mtu}, r.Priority})
			}
		}
	}
}

func addrOf(ip net.IP) netip.Addr {
	a, _ := netip.AddrFromSlice(ip)
	return a.Unmap()
}

// prefixOf returns an invalid prefix for nil and for IPv4-mapped IPv6 networks.
func prefixOf(n *net.IPNet) netip.Prefix {
	if n == nil {
		return netip.Prefix{}
	}
	ones, bits := n.Mask.Size()
	if a := addrOf(n.IP); a.BitLen() == bits {
		return netip.PrefixFrom(a, ones)
	}
	return netip.Prefix{}
}
