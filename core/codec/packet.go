// Package codec reads and writes SCTP packets (RFC 9260 §3) and computes their
// checksums. It keeps no state and allocates nothing.
//
// A view is a byte slice whose length was checked when the view was made, so its
// accessors cannot fail. A [Builder] writes a packet into the caller's buffer.
package codec

import "encoding/binary"

var be = binary.BigEndian

// Sizes of the fixed parts of a packet, in bytes.
const (
	HeaderLen      = 12
	ChunkHeaderLen = 4
	DataHeaderLen  = 16
	SackHeaderLen  = 16
	InitHeaderLen  = 20
)

// Tag is a verification tag.
type Tag uint32

// TSN is a transmission sequence number.
type TSN uint32

// Before compares in serial arithmetic (RFC 9260 §1.6).
func (t TSN) Before(u TSN) bool { return int32(t-u) < 0 }

// After compares in serial arithmetic.
func (t TSN) After(u TSN) bool { return int32(t-u) > 0 }

// SSN is a stream sequence number.
type SSN uint16

// Before compares in serial arithmetic.
func (s SSN) Before(u SSN) bool { return int16(s-u) < 0 }

// Pad rounds a length up to a multiple of four.
func Pad(n int) int { return (n + 3) &^ 3 }

// Packet is a view of a packet that has at least a common header.
type Packet []byte

// ParsePacket checks that b holds a common header.
func ParsePacket(b []byte) (Packet, bool) { return b, len(b) >= HeaderLen }

// SrcPort returns the sender's port.
func (p Packet) SrcPort() uint16 { return be.Uint16(p) }

// DstPort returns the receiver's port.
func (p Packet) DstPort() uint16 { return be.Uint16(p[2:]) }

// Tag returns the verification tag.
func (p Packet) Tag() Tag { return Tag(be.Uint32(p[4:])) }

// Chunks returns the packet's chunks.
func (p Packet) Chunks() Chunks { return Chunks(p[HeaderLen:]) }

// Chunks is the unread part of a packet.
type Chunks []byte

// Next splits off the first chunk. It returns a nil chunk at the end, and at a
// chunk whose length is impossible; only then is rest not empty. The padding of
// the last chunk may be missing.
func (cs Chunks) Next() (c Chunk, rest Chunks) { return split(cs) }

// split cuts one item off a list of chunks, parameters or causes, which all
// have their length in the same place.
func split(b []byte) (item, rest []byte) {
	if len(b) < 4 {
		return nil, b
	}
	n := int(b[2])<<8 | int(b[3])
	if n < 4 || n > len(b) {
		return nil, b
	}
	return b[:n], b[min((n+3)&^3, len(b)):]
}

// Action is what the two high bits of an unknown type ask of the receiver
// (RFC 9260 §3.2 and §3.2.1).
type Action uint8

// Skip reports whether processing goes on after the unknown item.
func (a Action) Skip() bool { return a&2 != 0 }

// Report reports whether the sender wants to hear of it.
func (a Action) Report() bool { return a&1 != 0 }
