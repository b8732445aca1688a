package m3ua

import (
	"slices"

	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

// This file answers the ASPSM and ASPTM requests of a peer (RFC 4666 §4.3.4).

func (l *link) onRequest(m *wire.Message) wire.Code {
	switch {
	case !l.role.answers():
		return wire.UnexpectedMessage
	case m.Kind == wire.ASPUp:
		return l.onUp(m)
	case m.Kind == wire.ASPDown:
		l.onDown()
	case !l.up:
		return wire.UnexpectedMessage
	case m.Kind == wire.ASPActive:
		return l.onActive(m)
	case m.Kind == wire.ASPInactive:
		return l.onInactive(m)
	case m.Kind == wire.RegReq:
		l.onRegister(m)
	default:
		l.onDeregister(m)
	}
	return wire.OK
}

// onUp follows RFC 4666 §4.3.4.1.
func (l *link) onUp(m *wire.Message) wire.Code {
	spec := l.spec()
	switch {
	case l.blocked() && !l.up:
		return wire.ManagementBlocking
	case spec.aspID.Set && !m.ASPID.Set:
		return wire.ASPIDRequired
	case spec.aspID.Set && m.ASPID != spec.aspID, !l.claim(m.ASPID):
		return wire.InvalidASPID
	}
	wasActive := slices.ContainsFunc(l.members, func(m *member) bool { return m.active })
	if wasActive {
		l.standDown()
	}
	l.send(wire.New(wire.ASPUpAck).Optional(wire.TagASPID, spec.ownASPID))
	l.aspID = m.ASPID
	l.comeUp()
	if l.role == RoleIPSP {
		l.ownUp, l.dormant = true, false
	}
	if wasActive {
		return wire.UnexpectedMessage
	}
	return wire.OK
}

func (l *link) comeUp() {
	if !l.up {
		l.up = true
		for _, m := range l.members {
			m.greet()
		}
	}
	l.touch()
}

// claim reports whether id is unique in the link's ASs. The same peer with the
// same identifier has come back before we saw it fail, and replaces itself.
func (l *link) claim(id wire.Optional) bool {
	var ghosts []*link
	for _, m := range l.members {
		for _, o := range m.server.members {
			if !id.Set || o.link == l || !o.link.up || o.link.aspID != id {
				continue
			}
			if l.peer == "" || o.link.peer != l.peer {
				return false
			}
			ghosts = append(ghosts, o.link)
		}
	}
	for _, o := range ghosts {
		if !o.ending {
			o.abort("the ASP has come up on another association")
		}
	}
	return true
}

// standDown makes the peer inactive everywhere and drops its registrations.
func (l *link) standDown() {
	for _, m := range slices.Clone(l.members) {
		if m.deactivate(); m.server.dynamic {
			m.leave()
		} else if l.role == RoleIPSP {
			m.reset()
		}
		m.server.touch()
	}
	l.touch()
}

// onDown follows RFC 4666 §4.3.4.2.
func (l *link) onDown() {
	if l.up {
		l.fenceAll()
	}
	l.standDown()
	l.up = false
	if l.role == RoleIPSP {
		l.ownUp, l.dormant, l.asked = false, true, 0
	}
	l.send(wire.New(wire.ASPDownAck))
}

// onActive follows RFC 4666 §4.3.4.3, and §3.8.1 where the two name different
// errors.
func (l *link) onActive(m *wire.Message) wire.Code {
	if l.blocked() {
		return wire.ManagementBlocking
	}
	if l.dataStreams() == 0 {
		l.h.log.Warn("M3UA peer accepts only stream 0, which cannot carry DATA; give it two inbound streams or more", zap.String("peer", l.name))
		return wire.InvalidStream
	}
	members, code := l.subjects(m)
	var granted, mismatched []*member
	for _, member := range members {
		if member.server.accepts(m.Mode) {
			granted = append(granted, member)
		} else {
			mismatched = append(mismatched, member)
		}
	}
	if mismatched != nil {
		l.refuse(m, wire.UnsupportedMode, contextsOf(mismatched))
	}
	l.acknowledge(wire.New(wire.ASPActiveAck).Optional(wire.TagMode, m.Mode), m, granted)
	for _, member := range granted {
		if member.activate(); l.role == RoleIPSP {
			member.joined, member.standby = true, false
		}
	}
	return code
}

// onInactive follows RFC 4666 §4.3.4.4.
func (l *link) onInactive(m *wire.Message) wire.Code {
	members, code := l.subjects(m)
	for _, member := range members {
		member.yield()
	}
	l.acknowledge(wire.New(wire.ASPInactiveAck), m, members)
	return code
}

// subjects returns the members that an ASPTM request is about, and refuses the
// routing contexts that are not the peer's.
func (l *link) subjects(m *wire.Message) ([]*member, wire.Code) {
	members, unknown := l.named(m, false)
	if unknown != nil {
		l.refuse(m, wire.InvalidContext, unknown)
	} else if len(members) == 0 {
		return nil, wire.NoConfiguredAS
	}
	return slices.DeleteFunc(members, func(m *member) bool { return m.dropped }), wire.OK
}

// acknowledge sends ack for the members, with their routing contexts if the
// request had any.
func (l *link) acknowledge(ack wire.Builder, request *wire.Message, members []*member) {
	if len(members) > 0 && request.Contexts == nil {
		l.send(ack)
		return
	}
	for part := range slices.Chunk(members, maxList) {
		contexts := make([]uint32, len(part))
		for i, m := range part {
			contexts[i] = m.context.Value
		}
		l.send(slices.Clone(ack).Words(wire.TagContext, contexts...))
	}
}

// suspend makes the peer inactive unasked, as in RFC 4666 §4.7.
func (m *member) suspend() {
	if m.active && m.link.role != RoleASP && m.link.role != RoleIPSP {
		m.deactivate()
		m.link.send(wire.New(wire.ASPInactiveAck).Optional(wire.TagContext, m.context))
	}
	m.link.touch()
}

// dismiss takes the member out of its AS, and tells the peer.
func (m *member) dismiss() {
	if m.suspend(); !m.link.role.asks() || m.server.dynamic {
		m.leave()
		return
	}
	m.deactivate()
	m.dropped = true
}
