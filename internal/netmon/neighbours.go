package netmon

import (
	"fmt"
	"maps"
	"net/netip"
	"sync/atomic"

	"github.com/vishvananda/netlink"
)

// Neighbour is a next hop whose Ethernet address the kernel knows.
type Neighbour struct {
	MAC  MAC
	used atomic.Bool
}

// Use notes that a frame went to the neighbour behind the kernel's back, so that
// the monitor has the kernel check the address when it grows stale.
func (n *Neighbour) Use() {
	if !n.used.Load() {
		n.used.Store(true)
	}
}

type neighbourKey struct {
	index int
	addr  netip.Addr
}

// Neighbour returns the next hop's entry, or nil while it is unresolved. Sending
// a packet through the kernel resolves it.
func (s *Snapshot) Neighbour(hop Hop) *Neighbour {
	return s.neighbours[neighbourKey{hop.Interface.Index, hop.Next}]
}

// loadNeighbours returns s if the kernel's neighbours are those in it, or else a
// copy with the new ones. It has the kernel probe those in use that are stale.
func (m *Monitor) loadNeighbours(s *Snapshot, known map[neighbourKey]*Neighbour) (*Snapshot, error) {
	const resolved = netlink.NUD_PERMANENT | netlink.NUD_NOARP | netlink.NUD_REACHABLE |
		netlink.NUD_STALE | netlink.NUD_DELAY | netlink.NUD_PROBE
	found := make(map[neighbourKey]*Neighbour, len(known))
	for _, f := range families {
		list, err := m.handle.NeighList(0, f)
		if err != nil {
			return nil, fmt.Errorf("list neighbours: %w", err)
		}
		for _, n := range list {
			if s.byIndex(n.LinkIndex) == nil || n.State&resolved == 0 || len(n.HardwareAddr) != len(MAC{}) {
				continue
			}
			key := neighbourKey{n.LinkIndex, addrOf(n.IP)}
			entry := known[key]
			if entry == nil || entry.MAC != MAC(n.HardwareAddr) {
				entry = &Neighbour{MAC: MAC(n.HardwareAddr)}
			}
			found[key] = entry
			if entry.used.Swap(false) && n.State == netlink.NUD_STALE {
				// If this fails, the next frame and the next tick bring another try.
				_ = m.handle.NeighSet(&netlink.Neigh{LinkIndex: n.LinkIndex, Family: f, IP: n.IP, Flags: netlink.NTF_USE})
			}
		}
	}
	if maps.Equal(found, s.neighbours) {
		return s, nil
	}
	next := *s
	next.neighbours = found
	return &next, nil
}

func (s *Snapshot) neighboursInUse() bool {
	for _, n := range s.neighbours {
		if n.used.Load() {
			return true
		}
	}
	return false
}
