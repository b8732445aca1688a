package m3ua

import (
	"slices"
	"time"

	"github.com/linkset-gw/linkset/handler/m3ua/internal/route"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

const (
	// noticeInterval is the least time between two like answers to one sender's
	// DATA, and maxNotices the most answers of all sorts in that time.
	noticeInterval = time.Second
	maxNotices     = 32
	// congestionLife is how long a peer's SCON holds unless it is repeated.
	congestionLife = 3 * time.Second
	// maxAudit bounds the destinations in one periodic DAUD, and in the answer to
	// the ranges of a DAUD that is not a mate's.
	maxAudit = 1024
	// maxLearned bounds the nodes, of 160 bytes, of what one AS has told us.
	maxLearned = 1 << 18
)

// notice is a reason to answer DATA. It lies above the DPC in link.notices.
type notice uint32

const (
	noticeUnreachable notice = (iota + 1) << route.Bits
	noticeCongested
)

// remark has the control goroutine answer t, unless it has lately done so. Only
// that goroutine can keep the answer in order with a DAVA. Any goroutine may call.
func (l *link) remark(why notice, in *ingress, t *Transfer) {
	word := uint32(why) | uint32(t.DPC)
	free := -1
	for i := range l.notices {
		if v := l.notices[i].Load(); v == word {
			return
		} else if v == 0 {
			free = i
		}
	}
	if free >= 0 && l.notices[free].CompareAndSwap(0, word) {
		var q query
		q.ask(t, in.from)
		l.answerLater(free, why, in, q)
	}
}

// answerLater is apart from remark so that only an answer allocates.
func (l *link) answerLater(slot int, why notice, in *ingress, q query) {
	l.h.do(func() {
		l.h.host.After(noticeInterval, func() { l.notices[slot].Store(0) })
		if i := slices.IndexFunc(l.members, func(m *member) bool { return m.server == in.from }); i >= 0 {
			l.members[i].answer(why, q)
		}
	})
}

// answer sends the SCON, DUNA or DUPU that a message has drawn, if it still holds.
func (m *member) answer(why notice, q query) {
	l, n, contexts := m.link, m.server.net, contextsOf([]*member{m})
	t := n.table.Load()
	p := t.find(&q)
	switch state, _ := t.status(q.dpc, q.from); {
	case p != nil:
		if level := p.congestion(q.dpc); why == noticeCongested && level > 0 {
			n.advise(l, contexts, Event{Kind: Congestion, DPC: q.dpc, Level: level})
		}
	case l.role != RoleSGP && !m.server.mate:
		// RFC 4666 §3.4: an ASP or an IPSP sends only SCON and DAUD.
	case state == prohibited:
		n.tell(l, contexts, &news{prohibited: {{First: uint32(q.dpc)}}})
	default:
		e := Event{Kind: UserUnavailable, DPC: q.dpc, User: q.si, Cause: wire.Unequipped}
		if q.detour {
			e.Cause = wire.Inaccessible
		}
		n.advise(l, contexts, e)
	}
}

// hearsay is what an AS has told us about the destinations that it leads to.
type hearsay struct {
	learned route.States
	// auditing runs until the first audit counts as unanswered, and then until
	// each periodic one, which goes on from auditFrom.
	auditing  timer
	auditFrom uint32
	abating   timer
}

// audited reports whether a route over s is unavailable until s confirms it.
// Other gateways than a mate may not understand a DAUD for a range.
func (s *server) audited(r route.Range) bool {
	return !s.local && (s.mate || s.gateway() && r.Mask == 0)
}

// suspect marks the routes that need an audit, and returns them.
func (s *server) suspect(routes []route.Range) []route.Range {
	routes = slices.DeleteFunc(slices.Clone(routes), func(r route.Range) bool { return !s.audited(r) })
	for _, r := range routes {
		s.learned = s.learned.With(r, reachBits, uint8(unaudited))
	}
	s.h.noteLearned(s)
	return routes
}

// forget drops all that s has told us.
func (s *server) forget() {
	s.auditing.stop()
	s.abating.stop()
	s.learned = route.States{}
	if !s.retired {
		s.suspect(s.spec.routes)
	}
	s.h.noteLearned(s)
}

func (h *Handler) noteLearned(s *server) {
	if s.learned.Empty() {
		delete(h.informed, s)
	} else {
		h.informed[s] = true
	}
}

// opened is called when s starts or stops being a way to anywhere.
func (s *server) opened(open bool) {
	if !open {
		s.forget()
	} else if s.gateway() && !s.local && !s.h.restoring {
		s.audit(slices.DeleteFunc(slices.Clone(s.spec.routes), func(r route.Range) bool { return !s.audited(r) }))
	}
}

// audit asks about routes, and takes those that draw no answer within T(ack) as
// available: RFC 4666 §4.5.3 lets a gateway keep silent.
func (s *server) audit(routes []route.Range) {
	s.sendAudit(routes)
	s.resumeAudit()
}

// resumeAudit waits for the answers to an audit that has been sent.
func (s *server) resumeAudit() {
	s.auditing.start(s.h, s.h.layout.timers.Ack, func() {
		var silent []route.Range
		for run := range s.learned.Runs(route.All) {
			if reach(run.Value&reachBits) == unaudited {
				silent = slices.AppendSeq(silent, route.Cover(run.First, run.End))
			}
		}
		s.learn(silent, reachBits, uint8(available))
		s.auditAgainLater()
	})
}

func (s *server) sendAudit(spans []route.Range) {
	if i := slices.IndexFunc(s.members, func(m *member) bool { return m.active }); i >= 0 {
		for _, b := range s.net.ssnm(wire.DAUD, contextsOf(s.members[i:i+1]), spans) {
			s.members[i].link.send(b)
		}
	}
}

func (s *server) auditAgainLater() {
	if !s.gateway() || s.learned.Empty() || s.auditing.running() {
		return
	}
	s.auditing.start(s.h, s.h.layout.timers.Audit, func() {
		var spans []route.Range
		from := s.auditFrom
		s.auditFrom = 0
		for run := range s.learned.Runs(route.All) {
			if run.End <= from || reach(run.Value&reachBits) == available {
				continue
			}
			if len(spans) >= maxAudit {
				s.auditFrom = run.First
				break
			}
			spans = s.appendAudit(spans, run)
		}
		s.sendAudit(spans)
		s.auditAgainLater()
	})
}

// appendAudit names a short run by its point codes, as RFC 4666 §3.4.3 advises.
func (s *server) appendAudit(spans []route.Range, run route.Run) []route.Range {
	if s.mate || run.End-run.First > maxList {
		return slices.AppendSeq(spans, route.Cover(run.First, run.End))
	}
	for pc := run.First; pc < run.End; pc++ {
		spans = append(spans, route.Range{First: pc})
	}
	return spans
}

// learn records some bits of the state of the spans, and returns those that changed.
func (s *server) learn(spans []route.Range, bits, value uint8) (changed []route.Range) {
	for _, r := range spans {
		next := s.learned.With(r, bits, value)
		if next.Size() > max(s.learned.Size(), maxLearned+4*len(s.spec.routes)) && value != 0 {
			s.h.book.suppressed.Add(1)
		} else if next != s.learned {
			s.learned, changed = next, append(changed, r)
		}
	}
	if changed != nil {
		s.h.noteLearned(s)
		s.republish()
		if bits == reachBits {
			s.net.reconsider(s, changed)
		}
	}
	return changed
}

// onSSNM follows RFC 4666 §4.5.2 and §4.5.3.
func (l *link) onSSNM(m *wire.Message) wire.Code {
	if !l.up && !l.ownUp {
		return wire.UnexpectedMessage
	}
	members, unknown := l.named(m, true)
	if unknown != nil {
		l.refuse(m, wire.InvalidContext, unknown)
		return wire.OK
	}
	n := l.networkFor(m.Appearance)
	if len(members) > 0 && !m.Appearance.Set {
		n = members[0].server.net
	}
	had := len(members)
	members = slices.DeleteFunc(members, func(m *member) bool { return m.server.net != n })
	if n == nil || had > 0 && len(members) == 0 {
		return wire.InvalidAppearance
	}
	spans := make([]route.Range, len(m.Affected))
	for i, word := range m.Affected {
		var ok bool
		if spans[i], ok = n.rangeOf(word); !ok {
			return wire.InvalidValue
		}
	}
	switch m.Kind {
	case wire.DAUD:
		return l.onAudit(m, n, members, spans)
	case wire.SCON:
		return onCongestion(m, members, spans)
	case wire.DUPU:
		return onUserUnavailable(m, members, spans)
	}
	// Only a peer that leads beyond itself has destinations to report on.
	members = slices.DeleteFunc(members, func(m *member) bool { return !m.server.gateway() && len(m.server.spec.routes) == 0 })
	if len(members) == 0 {
		return wire.UnexpectedMessage
	}
	for _, member := range members {
		member.server.learn(spans, reachBits, uint8(slices.Index(reachKinds[:], m.Kind)))
		member.server.auditAgainLater()
	}
	return wire.OK
}

func (l *link) onAudit(m *wire.Message, n *network, members []*member, spans []route.Range) wire.Code {
	from := anyASP
	if len(members) > 0 {
		from = members[0].server
	}
	if l.role == RoleASP && !from.mate {
		return wire.UnexpectedMessage
	}
	if len(members) == 0 && !l.h.layout.dynamicKeys {
		return wire.StatusUnknown
	}
	var (
		states news
		jams   []Event
		budget = len(spans) + maxAudit
	)
	for _, span := range spans {
		for r := range n.pieces(span, route.States{}) {
			if budget--; budget < 0 && !from.mate {
				return wire.StatusUnknown
			}
			state, level := n.table.Load().status(PointCode(r.First), from)
			if states[state] = append(states[state], r); level > 0 {
				jams = append(jams, Event{Kind: Congestion, DPC: PointCode(r.First), Mask: r.Mask, Level: level})
			}
		}
	}
	contexts := clip(contextsOf(members))
	for _, e := range jams {
		n.advise(l, contexts, e)
	}
	n.tell(l, contexts, &states)
	return wire.OK
}

func onCongestion(m *wire.Message, members []*member, spans []route.Range) wire.Code {
	level := uint8(1)
	if m.Congestion.Set {
		level = uint8(m.Congestion.Value)
	}
	if level >= priorities {
		return wire.InvalidValue
	}
	for _, member := range members {
		s := member.server
		served := slices.DeleteFunc(slices.Clone(spans), func(r route.Range) bool { return !member.speaksFor(r) })
		for _, r := range s.learn(served, levelBits, level<<levelShift) {
			s.pass(Event{Kind: Congestion, DPC: PointCode(r.First), Mask: r.Mask, Level: level}, m.Concerned)
		}
		if len(served) > 0 {
			s.abating.start(s.h, congestionLife, s.abate)
		}
	}
	return wire.OK
}

func (s *server) abate() { s.learn([]route.Range{route.All}, levelBits, 0) }

func onUserUnavailable(m *wire.Message, members []*member, spans []route.Range) wire.Code {
	user := m.UserCause.Value & 0xffff
	if len(spans) != 1 || m.Affected[0]>>24 != 0 || user > uint32(maxService) {
		return wire.InvalidValue
	}
	if i := slices.IndexFunc(members, func(m *member) bool { return m.speaksFor(spans[0]) }); i >= 0 {
		e := Event{Kind: UserUnavailable, DPC: PointCode(spans[0].First), User: Service(user), Cause: uint16(m.UserCause.Value >> 16)}
		members[i].server.pass(e, wire.Optional{})
	}
	return wire.OK
}

// speaksFor reports whether the member may tell others about a destination.
func (m *member) speaksFor(r route.Range) bool {
	s := m.server
	return m.active && (r.Mask == 0 || len(s.spec.routes) > 0) && s.net.table.Load().serves(s, PointCode(r.First))
}

// pass hands on a status that s has reported, to the AS of the concerned point
// code if there is one and otherwise to all. It never goes from mate to mate.
func (s *server) pass(e Event, concerned wire.Optional) {
	t := s.net.table.Load()
	for l, contexts := range s.net.listeners(s, func(o *server) bool {
		return (!s.mate || !o.mate) && (!concerned.Set || t.serves(o, PointCode(route.Around(concerned.Value, 0).First)))
	}) {
		s.net.advise(l, contexts, e)
	}
}
