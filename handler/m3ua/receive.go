package m3ua

import (
	"slices"

	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

const (
	// diagnosticLen is how much of a faulty message an ERR quotes (RFC 4666 §3.8.1).
	diagnosticLen = 40
	// maxList is the most routing contexts, point codes or results in one message
	// of ours.
	maxList = 256
)

// receive handles a message that the relay has not taken. Code is its fault, if
// the relay has found one.
func (l *link) receive(in *handler.Message, code wire.Code) {
	m, fault := wire.Parse(in.Data)
	l.spoken++
	if m.Kind != wire.DATA {
		l.h.book.countMessage(inbound, m.Kind)
	}
	switch {
	case in.PPID != wire.PPID && in.PPID != 0:
		code = wire.ProtocolError
	case fault != wire.OK:
		code = fault
	case wrongStream(m.Kind, in.Stream):
		code = wire.InvalidStream
	}
	// ASP Down is acknowledged whatever its parameters and its stream.
	if m.Kind == wire.ASPDown && l.role.answers() && code != wire.InvalidVersion && code != wire.ProtocolError {
		code = wire.OK
	}
	if l.ending {
		l.lastWords(&m, code)
		return
	}
	if code == wire.OK {
		code = l.dispatch(&m)
	}
	if code != wire.OK {
		l.refuse(&m, code, m.Contexts)
	}
}

// wrongStream applies RFC 4666 §1.4.7.
func wrongStream(k wire.Kind, stream uint16) bool {
	switch k {
	case wire.DATA:
		return stream == 0
	case wire.ASPUp, wire.ASPUpAck, wire.ASPDownAck, wire.RegReq, wire.RegRsp, wire.DeregReq, wire.DeregRsp:
		return stream != 0
	}
	return false
}

// lastWords handles what is left to read of an association that has ended.
func (l *link) lastWords(m *wire.Message, code wire.Code) {
	if code == wire.OK && (m.Kind == wire.ASPDown || m.Kind == wire.ASPInactive && m.Contexts == nil) {
		l.view.Store(&view{})
	}
}

// dispatch acts on a sound message, and returns the error that it draws.
func (l *link) dispatch(m *wire.Message) wire.Code {
	switch m.Kind {
	case wire.ERR:
		l.onError(m)
	case wire.BEAT:
		l.send(wire.Reply(wire.BEATAck, m.Raw))
	case wire.BEATAck:
		l.onBeatAck(m)
	case wire.DUNA, wire.DAVA, wire.DRST, wire.SCON, wire.DUPU, wire.DAUD:
		return l.onSSNM(m)
	case wire.ASPUp, wire.ASPDown, wire.ASPActive, wire.ASPInactive, wire.RegReq, wire.DeregReq:
		return l.onRequest(m)
	default:
		return l.onAnswer(m)
	}
	return wire.OK
}

// refuse sends the ERR of RFC 4666 §3.8.1, which never answers another.
func (l *link) refuse(m *wire.Message, code wire.Code, contexts []uint32) {
	if m.Kind == wire.ERR {
		return
	}
	b := wire.New(wire.ERR).Words(wire.TagError, uint32(code))
	switch code {
	case wire.InvalidContext, wire.UnexpectedMessage, wire.ManagementBlocking, wire.UnsupportedMode:
		b = b.Words(wire.TagContext, clip(contexts)...)
	case wire.InvalidAppearance:
		b = b.Optional(wire.TagAppearance, m.Appearance)
	case wire.StatusUnknown:
		b = b.Words(wire.TagContext, clip(contexts)...).Words(wire.TagAffected, clip(m.Affected)...).Optional(wire.TagAppearance, m.Appearance)
	}
	l.advise(b.Bytes(wire.TagDiagnostic, m.Raw[:min(len(m.Raw), diagnosticLen)]))
	l.h.book.countError(outbound, code)
	l.h.log.Warn("M3UA message refused", zap.String("peer", l.name), zap.Stringer("message", m.Kind), zap.Stringer("error", code))
}

func clip(list []uint32) []uint32 { return list[:min(len(list), maxList)] }

// named returns the members that m names, or all if it names none, and the
// routing contexts that no member has. Own chooses the contexts of traffic to us.
func (l *link) named(m *wire.Message, own bool) (members []*member, unknown []uint32) {
	if m.Contexts == nil {
		return slices.Clone(l.members), nil
	}
	byContext := make(map[uint32]*member, len(l.members))
	for _, member := range l.members {
		switch {
		case !own && l.role == RoleIPSPDouble:
			byContext[member.context.Value] = member
		case own && byContext[member.ownContext.Value] != nil:
			// The older is leaving, and the other asks nothing until it has left.
		case member.server.register == "" || member.registered:
			byContext[member.ownContext.Value] = member
		}
	}
	for _, context := range m.Contexts {
		if member, ok := byContext[context]; !ok {
			unknown = append(unknown, context)
		} else if member != nil {
			members, byContext[context] = append(members, member), nil
		}
	}
	return members, unknown
}

// contextsOf lists the routing contexts that the members have.
func contextsOf(members []*member) (list []uint32) {
	for _, m := range members {
		if m.context.Set {
			list = append(list, m.context.Value)
		}
	}
	return list
}
