// Package link is the batch interface between a shard and the network. The
// AF_XDP, raw socket and UDP back ends implement it.
package link

import (
	"net/netip"
	"time"

	"github.com/linkset-gw/linkset/internal/seal"
)

// Batch is the most packets that a shard passes to one Receive or Send.
const Batch = 64

// Packet is one SCTP packet with its IP envelope taken off.
type Packet struct {
	// Data starts at the SCTP common header.
	Data []byte
	// Local and Remote are our address and the peer's, whichever way the
	// packet travels. They carry no zone and are never IPv4-mapped.
	Local, Remote netip.Addr
	// UDPPort is the peer's encapsulation port (RFC 6951), or zero.
	UDPPort uint16
	// MTU is an IP packet size. Outbound, a non-zero value asks for IP
	// fragments no larger than it; with zero the packet leaves whole, marked
	// "don't fragment". With TooBig it is the size that the router reported.
	MTU uint16
	// DSCP is the outbound differentiated services code point.
	DSCP uint8
	// ICMP is not NoICMP when the packet is one of ours, quoted in an error
	// message. Data may then be as short as 8 bytes.
	ICMP ICMP
}

// ICMP is the meaning of an ICMP or ICMPv6 error for SCTP.
type ICMP uint8

// The errors that RFC 9260 §10 acts on. Back ends ignore all others.
const (
	NoICMP ICMP = iota
	// TooBig is "fragmentation needed" or "packet too big".
	TooBig
	// NoProtocol is "protocol unreachable" or "unrecognized next header", and
	// over UDP "port unreachable" (RFC 6951 §5.5).
	NoProtocol
	// Unreachable is any other "destination unreachable" but for a port.
	Unreachable
)

// Port is one shard's way in and out. Only that shard calls it, Wake aside. No
// method but Wait blocks, and none allocates in the steady state.
type Port interface {
	seal.Sealed
	// Receive fills batch and returns how many packets it holds. They belong to
	// the caller, who may write to them, until the next Receive or Wait. Packets
	// whose tag is zero arrive at exactly one port, as do ICMP errors.
	Receive(batch []Packet) int
	// Buffer lends a buffer of length size for an outbound packet, or returns
	// nil while the port has none to spare. At most Batch are out at a time.
	Buffer(size int) []byte
	// Send transmits batch and takes back every lent buffer. The Data of
	// batch[i] is a prefix of the i-th buffer lent since the last Send. What
	// cannot leave is counted as a drop.
	Send(batch []Packet)
	// Wait sleeps until Receive or Buffer may have something new, Wake is
	// called, or the timeout passes. It may return early.
	Wait(timeout time.Duration)
	// Wake ends the current Wait, or else the next. Any goroutine may call it.
	Wake()
}

// Link is an open back end. Its methods are safe for concurrent use.
type Link interface {
	seal.Sealed
	// Ports returns one port for each shard.
	Ports() []Port
	// Info describes what the kernel granted.
	Info() Info
	// Serve starts to take the SCTP packets addressed to a port.
	Serve(port uint16) error
	// Release leaves a port's packets to the kernel again.
	Release(port uint16) error
	// Counters reports the totals since the link opened.
	Counters() []Counter
	// Close frees the link. No shard may use its ports any more.
	Close() error
}

// Info describes an open back end.
type Info struct {
	// Backend is "afxdp", "raw" or "udp".
	Backend string
	// Mode tells people what was granted, such as "copy, generic XDP".
	Mode string
	// Passed says why each better mode was passed over.
	Passed []string
	// Overhead is the number of bytes between the IP and SCTP headers.
	Overhead int
	// MaxMTU is the largest IP packet that the back end can carry.
	MaxMTU int
	// UDPPort is the local encapsulation port, or zero.
	UDPPort uint16
}

// Counter is one total that a back end keeps.
type Counter struct {
	// Name is in snake case and comes from a fixed set.
	Name string
	// Drop is set when the counter counts lost packets; Name is the reason.
	Drop  bool
	Value uint64
}
