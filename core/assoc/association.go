package assoc

import (
	"net/netip"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
)

// Association is the transmission control block. Only its engine's goroutine may
// use it. Apart from its links to the engine and the user, it is plain data.
type Association struct {
	nextByTag             *Association
	localTag, peerTag     codec.Tag
	localPort, remotePort uint16
	state                 State
	adler32               bool
	// current is the path that new DATA takes.
	current, primary uint8
	// scheduled says that it is on the engine's ready list.
	scheduled bool
	nextReady *Association
	e         *Engine
	user      User
	params    *Params
	paths     []path
	// errors counts timeouts in a row (RFC 9260 §8.1), and handshake attempts.
	errors int
	timer  wheelEntry

	rx receiver
	tx sender
	// onePath backs paths for a single-homed peer.
	onePath [1]path

	id      ID
	created time.Duration
	// locals are the addresses that we listed; no other may be a source.
	locals     []netip.Addr
	t1, t2, t5 time.Duration
	// controlPath is where the chunk that T1 or T2 guards was last sent.
	controlPath uint8
	// tieTags joins both tie-tags (RFC 9260 §5.2.2); zero until first needed.
	tieTags uint64
	// opening exists until a handshake that we began is over.
	opening *opening
	verify  verification
}

// newAssociation takes a slot, or returns nil at the limit. The caller adds
// paths and then calls register.
func (e *Engine) newAssociation(params *Params, localPort, remotePort uint16, tag codec.Tag, tsn codec.TSN) *Association {
	if !e.endpoint.reserve(e.shard) {
		e.counters[dropAssociationLimit]++
		return nil
	}
	a := &Association{
		e: e, params: params, created: e.now, locals: e.listable(),
		localTag: tag, localPort: localPort, remotePort: remotePort,
	}
	a.paths = a.onePath[:0]
	a.tx.nextTSN, a.tx.cumTSNAck = tsn, tsn-1 // RFC 9260 §5.1
	e.table.assign(a, e.shard)
	return a
}

// register makes the association findable, or gives up its slot if another
// already has one of its peer's addresses.
func (a *Association) register() bool {
	if !a.e.endpoint.claim(a, a.paths) {
		a.vacate()
		return false
	}
	a.e.table.link(a)
	return true
}

func (a *Association) vacate() {
	a.e.table.vacate(a)
	a.e.endpoint.unreserve(a.e.shard)
}

// ID names the association.
func (a *Association) ID() ID { return a.id }

// State returns the association's state.
func (a *Association) State() State { return a.state }

// User returns its upper layer.
func (a *Association) User() User { return a.user }

// Params returns its parameters, which must not be modified.
func (a *Association) Params() *Params { return a.params }

// Ports returns our port and the peer's.
func (a *Association) Ports() (local, remote uint16) { return a.localPort, a.remotePort }

// Streams returns the agreed stream counts.
func (a *Association) Streams() (out, in int) { return int(a.tx.streamCount), int(a.rx.streamCount) }

// Addrs returns the peer's addresses in a new slice, a confirmed one first.
func (a *Association) Addrs() []netip.Addr {
	addrs := make([]netip.Addr, len(a.paths))
	for i := range a.paths {
		addrs[i] = a.paths[i].remote
	}
	return addrs
}

// notify lends the user an event that needs no field but its kind.
func (a *Association) notify(kind EventKind) { a.emit(Event{Kind: kind}) }

func (a *Association) emit(ev Event) {
	a.e.event = ev
	a.user.Notify(&a.e.event)
}

// handshaking reports whether the association has yet to come up.
func (a *Association) handshaking() bool { return a.state == CookieWait || a.state == CookieEchoed }

// sending reports whether DATA and heartbeats may go out (RFC 9260 §6, §8.3).
func (a *Association) sending() bool {
	return a.state == Established || a.state == ShutdownPending || a.state == ShutdownReceived
}

// receiving reports whether DATA may come in (RFC 9260 §6).
func (a *Association) receiving() bool {
	return a.state == Established || a.state == ShutdownPending || a.state == ShutdownSent
}
