package main

import (
	"context"
	"encoding/binary"

	"github.com/linkset-gw/linkset/handler"
)

// M3UA message classes and types (RFC 4666 §3.1.2), as class<<8 | type.
const (
	payloadData = 0x0101

	tagProtocolData = 0x0210
	serviceISUP     = 5
)

// acks has the answers that keep a feed sending, as the receiving side of an
// IPSP pair: to ASP Up, ASP Down, Heartbeat, ASP Active and ASP Inactive.
var acks = map[uint16]uint16{0x0301: 0x0304, 0x0302: 0x0305, 0x0303: 0x0306, 0x0401: 0x0403, 0x0402: 0x0404}

var be = binary.BigEndian

// feed is one association.
type feed struct {
	recorder *recorder
	assoc    *handler.PooledAssociation
}

func (f *feed) Message(ctx context.Context, m *handler.Message) {
	b := m.Data
	if len(b) < 8 || b[0] != 1 {
		f.recorder.count("malformed")
		return
	}
	kind := be.Uint16(b[2:])
	if ack, ok := acks[kind]; ok {
		// An acknowledgement may repeat the parameters of its request.
		reply := handler.Message{Data: append([]byte(nil), b...), PPID: 3}
		be.PutUint16(reply.Data[2:], ack)
		_ = f.assoc.SendWait(ctx, &reply) // it fails only when the feed has gone
	} else if kind == payloadData {
		f.data(ctx, parameter(b[8:], tagProtocolData))
	}
}

// data takes a routing label and a user part's message (RFC 4666 §3.3.1).
func (f *feed) data(ctx context.Context, b []byte) {
	if len(b) < 12 {
		f.recorder.count("malformed")
		return
	}
	if b[8] != serviceISUP {
		return
	}
	m, ok := parseISUP(b[12:])
	if !ok {
		f.recorder.count("malformed")
		return
	}
	m.opc, m.dpc = be.Uint32(b), be.Uint32(b[4:])
	f.recorder.observe(ctx, m)
}

func (*feed) Event(context.Context, *handler.Event) {}
func (*feed) Close(context.Context)                 {}

// parameter returns the value of the first parameter with a tag, or nil.
func parameter(b []byte, tag uint16) []byte {
	for len(b) >= 4 {
		size := int(be.Uint16(b[2:]))
		if size < 4 || size > len(b) {
			break
		}
		if be.Uint16(b) == tag {
			return b[4:size]
		}
		b = b[min((size+3)&^3, len(b)):]
	}
	return nil
}
