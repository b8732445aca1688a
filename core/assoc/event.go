package assoc

import "net/netip"

// Event is a notification to the upper layer (RFC 9260 §11.2). Its slices are
// borrowed until the call that carries it returns.
type Event struct {
	Kind EventKind
	// Reason is set for Down, and for SendFailed unless Expired is.
	Reason Reason
	// Cause is the first error cause code (RFC 9260 §3.3.10) and Detail its
	// content, for PeerError and for Down after an ABORT. Detail is the peer's
	// own bytes: escape it before showing it.
	Cause  uint16
	Detail []byte
	// Addr and PathState are set for PathChanged.
	Addr      netip.Addr
	PathState PathState
	// Message is set for SendFailed. Sent tells that some or all of it went out,
	// so the peer may have it; Expired, that its lifetime ran out.
	Message       Message
	Sent, Expired bool
}

// EventKind tells which fields of an Event apply. Ignore kinds that you do not
// know: there may be more.
type EventKind uint8

// The kinds of event.
const (
	// Congested says that the send buffer is half full.
	Congested EventKind = iota + 1
	// Writable follows Congested or ErrFull once the buffer has drained to a
	// quarter.
	Writable
	// PathChanged says that a peer address changed its state.
	PathChanged
	// PeerError carries an ERROR chunk from the peer.
	PeerError
	// SendFailed returns a message that the peer has not acknowledged. When an
	// association ends they all come back, in the order sent, before Down.
	SendFailed
	// ShuttingDown says that either side has begun a graceful shutdown. Messages
	// may still arrive; no more can be sent.
	ShuttingDown
	// Down says that the association has ended. Messages that we acknowledged
	// and the upper layer has yet to take still follow it.
	Down
)

func (k EventKind) String() string {
	return name(uint8(k), "", "congested", "writable", "path changed", "peer error", "send failed", "shutting down", "down")
}

// Reason is why an association ended.
type Reason uint8

// The reasons.
const (
	// Shutdown is a graceful end with everything acknowledged.
	Shutdown Reason = iota + 1
	// PeerAbort is an ABORT from the peer, or ICMP that stands for one.
	PeerAbort
	// LocalAbort is an abort that our upper layer asked for.
	LocalAbort
	// Unreachable is a peer that stopped answering, or never did.
	Unreachable
	// Restart is a peer that came back; a new association takes over.
	Restart
	// Violation is an abort because the peer broke the protocol.
	Violation
	// OverLimit is an abort because the peer exceeded a limit of ours.
	OverLimit
)

func (r Reason) String() string {
	return name(uint8(r), "", "shutdown", "peer abort", "local abort", "unreachable", "restart", "protocol violation", "over limit")
}

func name(i uint8, names ...string) string {
	if int(i) >= len(names) {
		return "unknown"
	}
	return names[i]
}
