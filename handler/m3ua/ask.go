package m3ua

import (
	"slices"

	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

// This file sends our own requests, as an ASP or an IPSP (RFC 4666 §4.3.4, §4.4).

// asker is the state of our requests on a link.
type asker struct {
	// ownUp says that our ASP Up has been answered.
	ownUp bool
	// asked is ASP Up or ASP Down while that waits for its answer.
	asked wire.Kind
	// dormant says that an IPSP has gone down, and it is for it to come up again.
	dormant bool
	// leaving has the link go down and shut down once it has left its ASs.
	leaving bool
	retry   timer // T(ack)
	overdue bool
}

// request is the state of our requests for one AS.
type request struct {
	// asked is the request that waits for its answer, or 0.
	asked wire.Kind
	// registered and joined say that our REG REQ and our ASP Active were granted.
	registered, joined bool
	// standby leaves the traffic to another ASP until the peer is short of them.
	standby bool
	// dropped has the member deregister and leave.
	dropped bool
}

// reset forgets what the peer has granted.
func (m *member) reset() {
	m.asked, m.registered = 0, false
	m.part()
}

// part records that we are no longer active at the peer.
func (m *member) part() {
	if m.joined = false; m.link.role != RoleIPSPDouble {
		m.deactivate()
	}
	m.link.touch()
}

// listening reports whether DATA from the peer is relayed. DATA takes other
// streams than the answers to our requests, and may pass them either way.
func (m *member) listening() bool {
	switch inFlux := m.asked == wire.ASPActive || m.asked == wire.ASPInactive; m.link.role {
	case RoleASP:
		return m.link.ownUp && (m.joined || inFlux || !m.link.blocked())
	case RoleIPSPDouble:
		return m.joined || inFlux || m.server.dynamic && m.active
	default:
		return m.active || inFlux
	}
}

// drive sends the next request that the link's state calls for.
func (l *link) drive() {
	if !l.role.asks() {
		return
	}
	dropping := slices.ContainsFunc(l.members, func(m *member) bool { return m.dropped })
	for _, m := range slices.Clone(l.members) {
		if m.dropped && !l.ownUp {
			m.leave()
		} else if l.ownUp && !m.server.dynamic && (m.asked == 0 || l.overdue) {
			m.drive(dropping)
		}
	}
	switch done := l.leaving && !slices.ContainsFunc(l.members, func(m *member) bool { return m.dropped }); {
	case done && !l.ownUp:
		l.assoc.Shutdown()
	case l.asked != 0 && !l.overdue:
	case done:
		l.ask(&l.asked, wire.New(wire.ASPDown))
	case !l.ownUp && !l.dormant:
		l.ask(&l.asked, wire.New(wire.ASPUp).Optional(wire.TagASPID, l.spec().ownASPID))
	default:
		l.asked = 0
	}
	l.overdue = false
}

// drive waits with new keys while old ones are being dropped, since the peer
// would find that they clash.
func (m *member) drive(dropping bool) {
	l, s := m.link, m.server
	wanted := !m.dropped && !m.standby && !s.withdrawn && !l.blocked() && l.dataStreams() > 0
	mode := wire.Optional{Value: uint32(s.mode), Set: s.mode != 0}
	switch {
	case m.asked == wire.ASPInactive, !wanted && (m.joined || m.asked == wire.ASPActive):
		m.part()
		l.ask(&m.asked, wire.New(wire.ASPInactive).Optional(wire.TagContext, m.ownContext))
	case m.dropped && m.registered:
		l.ask(&m.asked, wire.New(wire.DeregReq).Words(wire.TagContext, m.ownContext.Value))
	case m.dropped:
		m.leave()
	case !dropping && s.register != "" && !m.registered:
		k := wire.Key{ID: s.id, Mode: mode, Appearance: s.net.appearance, Groups: []wire.Group{s.spec.registerKey.group()}}
		l.ask(&m.asked, wire.New(wire.RegReq).Key(k))
	case !dropping && wanted && !m.joined:
		l.ask(&m.asked, wire.New(wire.ASPActive).Optional(wire.TagMode, mode).Optional(wire.TagContext, m.ownContext))
	default:
		m.asked = 0
	}
}

func (l *link) ask(asked *wire.Kind, request wire.Builder) {
	*asked = wire.KindOf(request)
	l.advise(request) // T(ack) makes up for a loss
	l.awaitAnswer()
}

func (l *link) awaitAnswer() {
	l.retry.start(l.h, l.h.layout.timers.Ack, func() {
		l.overdue = true
		l.touch()
	})
}

func (l *link) onAnswer(m *wire.Message) wire.Code {
	if m.Kind == wire.NTFY && l.role != RoleSGP {
		l.onNotify(m)
		return wire.OK
	}
	if !l.role.asks() || !l.ownUp && m.Kind != wire.ASPUpAck && m.Kind != wire.ASPDownAck {
		return wire.UnexpectedMessage
	}
	l.touch()
	switch m.Kind {
	case wire.ASPUpAck:
		return l.onUpAck(m)
	case wire.ASPDownAck:
		// Unasked, it has drive start again from ASP Up (RFC 4666 §4.3.4.2).
		l.ownUp, l.asked = false, 0
		l.up = l.up && l.role == RoleIPSPDouble
		l.resetRequests()
	case wire.RegRsp, wire.DeregRsp:
		for _, r := range m.Results {
			l.onResult(m.Kind, r)
		}
	default:
		return l.onTrafficAck(m)
	}
	return wire.OK
}

func (l *link) resetRequests() {
	for _, m := range l.members {
		m.reset()
		m.server.touch()
	}
}

// onUpAck follows RFC 4666 §4.3.4.1.
func (l *link) onUpAck(m *wire.Message) wire.Code {
	expected := l.asked == wire.ASPUp
	l.ownUp, l.dormant, l.asked = true, false, 0
	if m.ASPID.Set {
		l.aspID = m.ASPID
	}
	if l.role == RoleIPSP {
		l.comeUp()
	}
	for _, member := range l.members {
		member.server.touch()
	}
	if expected || !slices.ContainsFunc(l.members, func(m *member) bool { return m.joined }) {
		return wire.OK
	}
	l.resetRequests()
	return wire.UnexpectedMessage
}

func (l *link) onTrafficAck(m *wire.Message) wire.Code {
	members, unknown := l.named(m, true)
	if unknown != nil {
		l.refuse(m, wire.InvalidContext, unknown)
	}
	if m.Kind == wire.ASPActiveAck {
		for _, member := range members {
			if member.asked != wire.ASPActive {
				continue
			}
			if member.asked, member.joined = 0, true; l.role != RoleIPSPDouble {
				member.activate()
			}
		}
		return wire.OK
	}
	// Unasked, an ASP Inactive Ack has drive ask to be active again (§4.3.4.4).
	asked := slices.ContainsFunc(members, func(m *member) bool { return m.asked == wire.ASPInactive })
	for _, member := range members {
		if member.asked == wire.ASPInactive {
			member.asked = 0
		} else if !asked || m.Contexts != nil {
			member.part()
		}
	}
	return wire.OK
}

func (l *link) onResult(kind wire.Kind, r wire.Result) {
	for _, m := range l.members {
		switch status := wire.RegStatus(r.Status); {
		case kind == wire.DeregRsp && m.asked == wire.DeregReq && m.ownContext.Value == r.Context:
			m.asked, m.registered = 0, false
		case kind != wire.RegRsp || m.asked != wire.RegReq || m.server.id != r.ID:
		case status == wire.Registered || status == wire.RegAlready:
			m.asked, m.registered, m.ownContext = 0, true, wire.Some(r.Context)
			if l.role != RoleIPSPDouble {
				m.context = m.ownContext
			}
		default:
			l.h.log.Warn("M3UA peer refused our routing key; trying again",
				zap.String("peer", l.name), zap.String("key", m.server.register), zap.Stringer("why", status))
		}
	}
}

// onNotify follows RFC 4666 §4.3.4.5.
func (l *link) onNotify(m *wire.Message) {
	members, _ := l.named(m, true)
	for _, member := range members {
		switch m.Status.Value {
		case wire.AlternateASP:
			member.part()
			member.standby = true
		case wire.ASPending, wire.InsufficientASPs:
			// An IPSP that has just made itself inactive reports this too.
			member.standby = member.standby && l.role == RoleIPSP && !member.server.spec.standby
		}
	}
	l.touch()
}

func (l *link) onError(m *wire.Message) {
	code := wire.Code(m.Error.Value)
	l.h.book.countError(inbound, code)
	l.h.log.Warn("M3UA peer reported an error", zap.String("peer", l.name), zap.Stringer("error", code),
		zap.Stringer("about", wire.KindOf(m.Diagnostic)), zap.Uint32s("routing_contexts", clip(m.Contexts)))
	if code != wire.InvalidContext && code != wire.NoConfiguredAS {
		return
	}
	// The peer does not know the AS: there is nothing to leave, and a key must be
	// registered anew.
	members, _ := l.named(m, true)
	for _, member := range members {
		switch member.asked {
		case wire.ASPInactive:
			member.asked = 0
			l.touch()
		case wire.ASPActive:
			member.registered = false
		}
	}
}
