package assoc

import (
	"errors"
	"net/netip"
	"time"
)

// Message is one user message. The fields from Immediate on apply to sending.
type Message struct {
	Data []byte
	// PPID is the payload protocol identifier as a plain number: M3UA is 3.
	PPID   uint32
	Stream uint16
	// Unordered lets the message overtake others on its stream.
	Unordered bool

	// Immediate asks the peer to acknowledge without delay (the I bit).
	Immediate bool
	// Lifetime, if not zero, is how long the message may wait for its first
	// transmission before it comes back in a SendFailed event.
	Lifetime time.Duration
	// Context comes back with the message in a SendFailed event.
	Context uint64
	// To, if valid, names the peer address to use in place of the primary for
	// as long as that path is active.
	To netip.Addr
}

// The errors of sending and of the other primitives.
var (
	// ErrFull is followed by a Writable event, or by the association's end.
	ErrFull = errors.New("sctp: send buffer is full")
	// ErrClosed means that the association has ended or is shutting down.
	ErrClosed   = errors.New("sctp: association is closed")
	ErrEmpty    = errors.New("sctp: a message needs at least one byte")
	ErrTooLarge = errors.New("sctp: message is larger than MaxMessage")
	ErrStream   = errors.New("sctp: no such outbound stream")
	ErrAddress  = errors.New("sctp: not an address of the peer")
	// ErrExists means that the two endpoints already share an association.
	ErrExists = errors.New("sctp: an association with this peer exists")
	ErrLimit  = errors.New("sctp: too many associations")
)
