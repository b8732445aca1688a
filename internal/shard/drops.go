package shard

// drop is a reason for which a shard, and not its engine, loses something.
type drop uint8

const (
	dropBadChecksum drop = iota
	dropAdler32
	dropCRC32c
	dropZeroChecksum
	dropHandoff
	// The rest count messages.
	dropNoSession
	dropUndelivered
	dropCount
)

var dropNames = [dropCount]string{
	dropBadChecksum: "bad_checksum", dropAdler32: "adler32_checksum", dropCRC32c: "crc32c_checksum",
	dropZeroChecksum: "zero_checksum", dropHandoff: "handoff_full",
	dropNoSession: "handler_failed", dropUndelivered: "undelivered_at_exit",
}

// cures are logged once each.
var cures = [dropCount]string{
	dropAdler32: "dropping packets with the Adler-32 checksum of RFC 2960: to serve that peer, use --checksum auto or --checksum adler32",
	dropCRC32c:  "dropping packets with the CRC32c checksum: to serve that peer, use --checksum auto or --checksum crc32c",
	dropZeroChecksum: "dropping packets with a zero checksum: the peer probably leaves it to an offload that its virtual link lacks; " +
		"run ethtool -K IFACE tx-checksum-sctp off there",
}
