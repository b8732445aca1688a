package assoc

// Counter is one of the totals that an engine keeps.
type Counter uint8

// The counters, starting with those of the SCTP MIB (RFC 3873).
const (
	activeEstabs Counter = iota
	passiveEstabs
	aborteds
	shutdowns
	outOfBlues
	outCtrlChunks
	outOrderChunks
	outUnorderChunks
	inCtrlChunks
	inOrderChunks
	inUnorderChunks
	fragUserMsgs
	reasmUserMsgs
	outPackets
	inPackets
	restarts
	inMessages
	outMessages
	retransmittedChunks
	fastRetransmits
	t3Timeouts
	duplicateChunks
	zeroWindowProbes
	pathFailovers
	mtuReductions
	failedMessages
	sendsRefused

	dropMalformed
	dropBadTag
	dropBadCookie
	dropStaleCookie
	dropBadState
	dropBadAddress
	dropBadStream
	dropBadICMP
	dropOtherChecksum
	dropNotAdmitted
	dropAssociationLimit
	dropAddressLimit
	dropMessageLimit
	dropMemoryLimit
	dropGapLimit
	dropWindowClosed
	dropStrayLimit
	dropOutboxFull
	dropResponseLimit
	counterCount
)

var counterNames = [counterCount]string{
	activeEstabs: "active_estabs", passiveEstabs: "passive_estabs",
	aborteds: "aborteds", shutdowns: "shutdowns", outOfBlues: "out_of_blues",
	outCtrlChunks: "out_ctrl_chunks", outOrderChunks: "out_order_chunks", outUnorderChunks: "out_unorder_chunks",
	inCtrlChunks: "in_ctrl_chunks", inOrderChunks: "in_order_chunks", inUnorderChunks: "in_unorder_chunks",
	fragUserMsgs: "frag_user_msgs", reasmUserMsgs: "reasm_user_msgs",
	outPackets: "out_packets", inPackets: "in_packets",
	restarts: "restarts", inMessages: "in_messages", outMessages: "out_messages",
	retransmittedChunks: "retransmitted_chunks", fastRetransmits: "fast_retransmits",
	t3Timeouts: "t3_timeouts", duplicateChunks: "duplicate_chunks",
	zeroWindowProbes: "zero_window_probes", pathFailovers: "path_failovers",
	mtuReductions: "mtu_reductions", failedMessages: "failed_messages", sendsRefused: "sends_refused",

	dropMalformed: "malformed", dropBadTag: "bad_tag", dropBadCookie: "bad_cookie",
	dropStaleCookie: "stale_cookie", dropBadState: "bad_state", dropBadAddress: "bad_address",
	dropBadStream: "bad_stream", dropBadICMP: "bad_icmp", dropOtherChecksum: "other_checksum",
	dropNotAdmitted: "not_admitted", dropAssociationLimit: "association_limit",
	dropAddressLimit: "address_limit", dropMessageLimit: "message_limit",
	dropMemoryLimit: "memory_limit", dropGapLimit: "gap_limit", dropWindowClosed: "window_closed",
	dropStrayLimit: "stray_limit", dropOutboxFull: "outbox_full", dropResponseLimit: "response_limit",
}

// String returns the counter's name in snake case.
func (c Counter) String() string { return name(uint8(c), counterNames[:]...) }

// Drop reports whether it counts packets or chunks that were refused; its name
// is then the reason.
func (c Counter) Drop() bool { return c >= dropMalformed }

// Counters holds the totals, indexed by [Counter]. Only their names are stable:
// their number and order are not.
type Counters [counterCount]uint64
