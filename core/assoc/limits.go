package assoc

import "time"

// Limits bound what all peers together can make an endpoint hold or do. A zero
// field takes its default.
type Limits struct {
	// Associations is the most associations at a time. The default is 262,144.
	Associations int
	// Memory is the most bytes, by real cost, in the buffers of all
	// associations. Each shard has an equal share. The default is 4 GiB.
	Memory int
	// StrayReplies is how many packets a second each shard answers with an
	// ABORT, an ERROR or a SHUTDOWN COMPLETE for peers that have no
	// association. The default is 1,000.
	StrayReplies int
}

func (l Limits) withDefaults() Limits {
	if l.Associations <= 0 {
		l.Associations = 1 << 18
	}
	if l.Memory <= 0 {
		l.Memory = 4 << 30
	}
	if l.StrayReplies <= 0 {
		l.StrayReplies = 1000
	}
	l.Associations = min(l.Associations, maxSlots)
	return l
}

const (
	// maxSlots is what the slot field of an ID can count.
	maxSlots = 1 << 24
	// maxPaths bounds the addresses of a peer, and with them the size of a
	// cookie and every walk over an association's paths.
	maxPaths = 32
	// maxGaps bounds the runs of TSNs held beyond a hole, and so the work of
	// recording one more.
	maxGaps = 1024
	// maxDuplicates bounds the duplicate TSNs listed in one SACK.
	maxDuplicates = 16
	// maxTSNAhead is the farthest offset that a gap ack block can express.
	maxTSNAhead = 1<<16 - 1
	// maxOutstanding bounds the chunks sent and not cumulatively acknowledged.
	// It bounds the work for one SACK, and keeps stream sequence numbers
	// unambiguous for a peer that compares them serially (RFC 9260 §6.1).
	maxOutstanding = 1<<15 - 1
	// maxReport bounds the unrecognized chunks or parameters quoted in a reply,
	// so that it fits the smallest MTU.
	maxReport = 256
	// maxPeerCookie bounds the state cookie that we echo for a peer.
	maxPeerCookie = 16 << 10

	minWindow  = 1500 // RFC 9260 §3.3.2
	maxBuffer  = 256 << 20
	maxMessage = 16 << 20

	// maxCookieLife stays below keyLife, so the key of a valid cookie is the
	// current one or the one before.
	maxCookieLife = 30 * time.Minute
	keyLife       = time.Hour

	minMTU = 576
	maxMTU = 65535

	// outboxPackets bounds the control packets that wait for the next Output, and
	// replyPackets those for peers with no association. There is room for them
	// at outboxBytes each. Timers recover from the loss of any.
	outboxPackets = 2048
	replyPackets  = 1024
	outboxBytes   = 256
	// repliesFirst of the replies leave ahead of DATA, so that a busy shard still
	// takes new associations.
	repliesFirst = 4
	// poolKeep bounds the free buffers that a shard keeps for reuse.
	poolKeep = 32 << 20
)
