package netmon

import (
	"net/netip"
	"slices"
)

// MAC is an Ethernet address.
type MAC [6]byte

// Interface is one served network interface.
type Interface struct {
	Name string
	// Index is zero while no interface has this name.
	Index int
	// Kind is the kernel's word for it, such as "veth", "vlan" or "device".
	Kind string
	// Up is set when the interface is enabled and has a carrier.
	Up       bool
	Loopback bool
	Ethernet bool
	MTU      int
	MAC      MAC
	// Prefixes holds the usable addresses, each with its subnet's length.
	Prefixes []netip.Prefix
	// VLAN is the 802.1Q identifier with which frames cross Device, or zero.
	VLAN uint16
	// Device carries the frames: a VLAN's parent, or else the interface itself.
	Device Device
}

// Device is a network interface as the carrier of frames.
type Device struct {
	Name  string
	Index int
	Kind  string
	MTU   int
}

func (i *Interface) owns(addr netip.Addr) bool {
	return slices.ContainsFunc(i.Prefixes, func(p netip.Prefix) bool { return p.Addr() == addr })
}

// Snapshot is the host's network at one moment. It never changes, and its
// methods neither lock nor allocate, Subnets aside.
type Snapshot struct {
	// Interfaces is in the order in which they were named.
	Interfaces []Interface
	// Addrs holds the usable addresses of all of them, whether up or not.
	Addrs []netip.Addr

	routing    routing
	neighbours map[neighbourKey]*Neighbour
	tentative  bool // some address is still in duplicate address detection
}

// Subnets returns the networks to which the interfaces are directly attached.
func (s *Snapshot) Subnets() []netip.Prefix {
	var subnets []netip.Prefix
	for _, iface := range s.Interfaces {
		for _, p := range iface.Prefixes {
			if p = p.Masked(); !slices.Contains(subnets, p) {
				subnets = append(subnets, p)
			}
		}
	}
	return subnets
}

func (s *Snapshot) byIndex(index int) *Interface {
	for i := range s.Interfaces {
		if index != 0 && s.Interfaces[i].Index == index {
			return &s.Interfaces[i]
		}
	}
	return nil
}
