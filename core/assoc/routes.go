package assoc

import "net/netip"

// Route is the way to one peer address.
type Route struct {
	// Local is the source address to use.
	Local netip.Addr
	// MTU is the size of the largest IP packet on the first hop.
	MTU int
}

// Routes is the engine's view of the host's network. Shards call it, so it must
// not lock, block or allocate. Call [Engine.RoutesChanged] when an answer
// changes.
type Routes interface {
	// Route reports false when no served interface with a live link leads there.
	Route(remote netip.Addr) (Route, bool)
	// Addrs returns our usable unicast addresses, in a slice that never changes.
	Addrs() []netip.Addr
}
