package load

import (
	"encoding/binary"

	"github.com/linkset-gw/linkset/core/codec"
)

// The generator writes and reads DATA itself. That checks the gateway by code of
// another making, and costs less than relaying does, so the gateway sets the pace.

// What it needs of RFC 4666 §3.1 and §3.2. A kind is a class and a type.
const (
	m3uaPPID     = 3
	m3uaHeader   = 8
	kindData     = 0x0101
	kindRegister = 0x0902 // the response
	tagContext   = 0x0006
	tagResult    = 0x0208
	tagProtocol  = 0x0210
	labelLen     = 12
)

var be = binary.BigEndian

// label is the part of a routing label that the generator varies.
type label struct {
	opc, dpc     uint32
	service, sls uint8
}

// transfer is a DATA message with a routing context (RFC 4666 §3.3.1).
type transfer []byte

// The offsets in a transfer.
const (
	contextAt = m3uaHeader + 4
	labelAt   = contextAt + 4 + 4
	payloadAt = labelAt + labelLen
)

// newTransfer leaves the context and the label to address.
func newTransfer(payload []byte) transfer {
	t := make(transfer, codec.Pad(payloadAt+len(payload)))
	be.PutUint64(t, (1<<24|kindData)<<32|uint64(len(t)))
	be.PutUint32(t[contextAt-4:], tagContext<<16|8)
	be.PutUint32(t[labelAt-4:], tagProtocol<<16|uint32(4+labelLen+len(payload)))
	copy(t[payloadAt:], payload)
	return t
}

func (t transfer) address(context uint32, l label) {
	head := (*[payloadAt]byte)(t)
	be.PutUint32(head[contextAt:], context)
	be.PutUint64(head[labelAt:], uint64(l.opc)<<32|uint64(l.dpc))
	be.PutUint32(head[labelAt+8:], uint32(l.service)<<24|uint32(l.sls))
}

// readLabel splits a Protocol Data parameter of at least labelLen bytes.
func readLabel(p []byte) (_ label, payload []byte) {
	return label{be.Uint32(p), be.Uint32(p[4:]), p[8], p[11]}, p[labelLen:]
}

// split returns a message's kind and parameters, or zero if its header is wrong.
func split(m []byte) (kind uint16, parameters []byte) {
	if len(m) < m3uaHeader || m[0] != 1 || codec.Pad(int(be.Uint32(m[4:]))) != codec.Pad(len(m)) {
		return 0, nil
	}
	return be.Uint16(m[2:]), m[m3uaHeader:]
}

// parameter returns the value of the first with that tag, or nil.
func parameter(list []byte, tag uint16) []byte {
	for len(list) >= 4 {
		size := int(be.Uint16(list[2:]))
		if size < 4 || size > len(list) {
			break
		}
		if be.Uint16(list) == tag {
			return list[4:size]
		}
		list = list[min(codec.Pad(size), len(list)):]
	}
	return nil
}
