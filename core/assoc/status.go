package assoc

import (
	"net/netip"
	"strconv"
	"time"
)

// ID names an association. No later association of the same endpoint has it,
// and it survives a take-over.
type ID uint64

// Shard returns the index of the shard that owns the association.
func (id ID) Shard() int { return int(id >> 24 & 0xff) }

func (id ID) slot() int { return int(id & (maxSlots - 1)) }

// String returns the ID in hexadecimal.
func (id ID) String() string { return strconv.FormatUint(uint64(id), 16) }

// State is an association's state (RFC 9260 §4).
type State uint8

// The states.
const (
	Closed State = iota
	CookieWait
	CookieEchoed
	Established
	ShutdownPending
	ShutdownSent
	ShutdownReceived
	ShutdownAckSent
)

func (s State) String() string {
	return name(uint8(s), "closed", "cookie-wait", "cookie-echoed", "established",
		"shutdown-pending", "shutdown-sent", "shutdown-received", "shutdown-ack-sent")
}

// PathState is the reachability of a peer address, from best to worst.
type PathState uint8

// The states of a path.
const (
	PathActive PathState = iota
	// PathPotentiallyFailed is avoided while another is active (RFC 7829).
	PathPotentiallyFailed
	// PathInactive has timed out too often, or has no route.
	PathInactive
	// PathUnconfirmed has yet to answer a heartbeat (RFC 9260 §5.4).
	PathUnconfirmed
	// PathBarred is listed by the peer but not allowed: nothing is sent to it.
	PathBarred
)

func (s PathState) String() string {
	return name(uint8(s), "active", "potentially-failed", "inactive", "unconfirmed", "barred")
}

// Status is a snapshot of an association (RFC 9260 §11.1.8).
type Status struct {
	ID                    ID
	State                 State
	LocalPort, RemotePort uint16
	OutStreams, InStreams int
	// Age is the time since the association was made.
	Age time.Duration
	// PeerWindow and Window are the room at the peer and here, in bytes.
	PeerWindow, Window int
	// Unsent counts queued messages, Unacked the chunks sent and not yet
	// cumulatively acknowledged, Undelivered the chunks and messages held here.
	Unsent, Unacked, Undelivered int
	// SendMemory and ReceiveMemory are the real cost of the buffers, in bytes.
	SendMemory, ReceiveMemory int
	MessagesIn, MessagesOut   uint64
	Retransmissions           uint64
	// Adler32 is set for a peer that uses the checksum of RFC 2960.
	Adler32 bool
	Params  Params
	Paths   []PathStatus
}

// PathStatus is a snapshot of one path.
type PathStatus struct {
	Local, Remote netip.Addr
	State         PathState
	// Primary is the preferred path; Current, the one that new DATA takes.
	Primary, Current       bool
	SRTT, RTO              time.Duration
	Cwnd, Ssthresh, Flight int
	MTU, Errors            int
}

// PathOptions are the settings that differ between paths (RFC 9260 §11.1.9 and
// §11.1.12). The zero value follows Params.
type PathOptions struct {
	// NoHeartbeat turns heartbeats off once the path is confirmed.
	NoHeartbeat bool
	// MaxRetrans, if positive, replaces Params.PathMaxRetrans.
	MaxRetrans int
}
