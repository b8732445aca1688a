package handler

import "github.com/linkset-gw/linkset/core/assoc"

// The vocabulary that handlers share with the engine.
type (
	// Message is one user message: Data, Stream, PPID, Unordered and, for
	// sending, Immediate, Lifetime, Context and To.
	Message = assoc.Message
	// Event is a notification. Its Kind tells which other fields apply.
	Event = assoc.Event
	// Reason is why an association ended.
	Reason = assoc.Reason
	// ID names an association.
	ID = assoc.ID
	// Params are the SCTP protocol parameters.
	Params = assoc.Params
	// PathOptions are the settings that differ between paths.
	PathOptions = assoc.PathOptions
	// Status is a snapshot of an association and its paths.
	Status = assoc.Status
	// State is where an association is in its life.
	State = assoc.State
	// PathStatus is a snapshot of one path.
	PathStatus = assoc.PathStatus
	// PathState is the reachability of a peer address.
	PathState = assoc.PathState
)

// RFCParams returns the parameters that RFC 9260 §16 recommends.
func RFCParams() Params { return assoc.RFCParams() }

// SignalingParams returns timers tight enough for SS7 on a managed network.
func SignalingParams() Params { return assoc.SignalingParams() }

// The values of [PathState], described at [assoc.PathState].
const (
	PathActive            = assoc.PathActive
	PathPotentiallyFailed = assoc.PathPotentiallyFailed
	PathInactive          = assoc.PathInactive
	PathUnconfirmed       = assoc.PathUnconfirmed
	PathBarred            = assoc.PathBarred
)

// The kinds of [Event], described at [assoc.EventKind].
const (
	Congested    = assoc.Congested
	Writable     = assoc.Writable
	PathChanged  = assoc.PathChanged
	PeerError    = assoc.PeerError
	SendFailed   = assoc.SendFailed
	ShuttingDown = assoc.ShuttingDown
	Down         = assoc.Down
)

// The values of [Reason], described at [assoc.Reason].
const (
	Shutdown    = assoc.Shutdown
	PeerAbort   = assoc.PeerAbort
	LocalAbort  = assoc.LocalAbort
	Unreachable = assoc.Unreachable
	Restart     = assoc.Restart
	Violation   = assoc.Violation
	OverLimit   = assoc.OverLimit
)

// The errors of [Association], to be tested with errors.Is.
var (
	ErrFull     = assoc.ErrFull
	ErrClosed   = assoc.ErrClosed
	ErrEmpty    = assoc.ErrEmpty
	ErrTooLarge = assoc.ErrTooLarge
	ErrStream   = assoc.ErrStream
	ErrAddress  = assoc.ErrAddress
)
