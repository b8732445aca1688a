// Package memlink is a network in memory. Its links steer packets to shards by
// tag as the real back ends do, and allocate nothing in the steady state. They
// work from one goroutine in virtual time, and from a goroutine per shard.
package memlink

import (
	"maps"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/linkset-gw/linkset/io/link"
)

// Network joins links by their addresses. It has no delay, and loses packets
// only where it is told to or a port's queue is full.
type Network struct {
	mu   sync.Mutex // orders writers
	view atomic.Pointer[view]
}

// view is the network's topology, which senders read without a lock.
type view struct {
	links  map[netip.Addr]*Link
	cut    map[netip.Addr]bool
	filter func(*link.Packet) bool
}

// NewNetwork returns a network with no links.
func NewNetwork() *Network {
	n := new(Network)
	n.view.Store(&view{links: map[netip.Addr]*Link{}, cut: map[netip.Addr]bool{}})
	return n
}

func (n *Network) update(change func(*view)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	old := n.view.Load()
	v := &view{maps.Clone(old.links), maps.Clone(old.cut), old.filter}
	change(v)
	n.view.Store(v)
}

// Cut silently loses every packet to or from addr.
func (n *Network) Cut(addr netip.Addr) { n.update(func(v *view) { v.cut[addr] = true }) }

// Mend undoes Cut.
func (n *Network) Mend(addr netip.Addr) { n.update(func(v *view) { delete(v.cut, addr) }) }

// SetFilter shows keep each packet that a port sends, as the sender sees it and
// on the sender's goroutine. The packet is lost if keep returns false. Nil
// keeps them all.
func (n *Network) SetFilter(keep func(*link.Packet) bool) {
	n.update(func(v *view) { v.filter = keep })
}

// Inject delivers a copy of a packet from p.Local to p.Remote, past the filter,
// and reports whether it arrived.
func (n *Network) Inject(p link.Packet) bool {
	to := n.view.Load().destination(&p)
	if to == nil {
		return false
	}
	to.mu.Lock()
	defer to.unlockAndWake()
	return to.put(&p)
}

// Idle reports whether every packet sent has been received.
func (n *Network) Idle() bool {
	for _, l := range n.view.Load().links {
		for _, p := range l.ports {
			if p.queued.Load() > 0 {
				return false
			}
		}
	}
	return true
}

// destination returns the port that p reaches, or nil.
func (v *view) destination(p *link.Packet) *port {
	if len(v.cut) > 0 && (v.cut[p.Local] || v.cut[p.Remote]) {
		return nil
	}
	if to := v.links[p.Remote]; to != nil {
		return to.steer(p.Data)
	}
	return nil
}
