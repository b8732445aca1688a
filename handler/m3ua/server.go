package m3ua

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/handler/m3ua/internal/route"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

// asState is the state of an AS (RFC 4666 §4.3.2).
type asState uint8

const (
	asDown asState = iota
	asInactive
	asActive
	asPending
)

var asStateNames = []string{"down", "inactive", "active", "pending"}

func (s asState) String() string { return enumName(s, asStateNames) }

// status is the NTFY for a state other than down.
func (s asState) status() uint32 { return wire.ASInactive + uint32(s-asInactive) }

// server is an application server.
type server struct {
	// Any goroutine may use these.
	plan atomic.Pointer[plan]
	serverID
	h   *Handler
	net *network
	// turn is where senders wait for the next plan, and room for a shorter queue.
	turn, room  gate
	untagged    [256 / 32]atomic.Uint32 // by SLS
	correlation atomic.Uint32
	depth       atomic.Int64 // of inbox and backlog
	// shownState and shownActive are for the metrics.
	shownState, shownActive atomic.Int32

	// mu guards inbox and each change of plan.
	mu    sync.Mutex
	inbox []entry

	// The rest belongs to the control goroutine.
	id               uint32
	spec             *serverSpec
	dynamic, retired bool
	// withdrawn keeps us from asking to be active.
	withdrawn bool
	stale     bool
	state     asState
	adopted   TrafficMode
	members   []*member
	recovery  timer // T(r)
	backlog   []entry
	changeover
	hearsay
}

// member is the place of one link in one AS.
type member struct {
	link   *link
	server *server
	// context marks traffic to the peer, and ownContext traffic to us. They
	// differ in the double exchange only.
	context, ownContext wire.Optional
	// active says that the peer takes traffic.
	active bool
	target *target
	request
}

func (h *Handler) newServer(spec *serverSpec, net *network) *server {
	s := &server{id: h.freeServerID(), serverID: spec.serverID, h: h, net: net, spec: spec}
	s.turn.h, s.room.h, s.room.changed = h, h, func() {}
	s.forget()
	s.plan.Store(&plan{server: s})
	h.servers[s.id] = s
	return s
}

// maxServerID is the most that a stamp holds.
const maxServerID = 1<<31 - 1

func (h *Handler) freeServerID() uint32 {
	for {
		if h.lastServerID = h.lastServerID%maxServerID + 1; h.servers[h.lastServerID] == nil {
			return h.lastServerID
		}
	}
}

// serverByID returns a stand-in for an AS that is no more.
func (h *Handler) serverByID(id uint32) *server { return cmp.Or(h.servers[id], anyASP) }

// spread is how traffic is divided among the active members. Toward a gateway
// the configured mode is one that we ask of it, and we use all its SGPs.
func (s *server) spread() TrafficMode {
	if s.role == RoleASP {
		return Loadshare
	}
	if s.local {
		return cmp.Or(s.mode, Loadshare)
	}
	return cmp.Or(s.mode, s.adopted, Override)
}

// accepts reports whether a peer may ask for this mode, and adopts it if the AS
// has none yet (RFC 4666 §4.3.4.3).
func (s *server) accepts(mode wire.Optional) bool {
	if !mode.Set {
		return true
	}
	if mode.Value < uint32(Override) || mode.Value > uint32(Broadcast) {
		return false
	}
	if s.mode == 0 && s.adopted == 0 && s.countActive() == 0 {
		s.adopted = TrafficMode(mode.Value)
	}
	return s.spread() == TrafficMode(mode.Value)
}

func (s *server) countActive() (n int) {
	for _, m := range s.members {
		if m.active {
			n++
		}
	}
	return n
}

func (s *server) join(l *link) *member {
	m := &member{link: l, server: s, context: s.context, ownContext: s.context}
	if s.role == RoleIPSPDouble {
		m.ownContext = s.ownContext
	}
	m.standby = s.spec.standby
	s.members, l.members = append(s.members, m), append(l.members, m)
	s.touch()
	l.touch()
	return m
}

func (m *member) leave() {
	m.deactivate()
	is := func(o *member) bool { return o == m }
	m.server.members = slices.DeleteFunc(m.server.members, is)
	m.link.members = slices.DeleteFunc(m.link.members, is)
	m.server.touch()
	m.link.touch()
}

// activate starts traffic to the member.
func (m *member) activate() {
	s := m.server
	if m.active {
		return
	}
	if s.spread() == Override {
		for _, o := range s.members {
			if o.active {
				o.yield()
				o.notify(wire.AlternateASP, m.link.aspID)
			}
		}
	}
	m.active = true
	m.aim()
	for i := range s.untagged {
		s.untagged[i].Store(^uint32(0))
	}
	s.touch()
	m.link.touch()
}

// aim gives the member a target with its present routing context.
func (m *member) aim() {
	if m.target == nil || m.target.context != m.context {
		m.target = m.server.newTarget(m.link, m.context)
	}
}

func (s *server) newTarget(l *link, context wire.Optional) *target {
	to := &target{assoc: l.assoc, user: l.user, sent: l.sent, head: wire.NewHead(s.net.appearance, context), link: l, context: context}
	for sls := range to.streams {
		to.streams[sls] = uint8(sls % max(l.dataStreams(), 1))
	}
	return to
}

// deactivate stops traffic to the member. What we send it next waits until the
// shards have stopped too (RFC 4666 §4.3.4.4).
func (m *member) deactivate() {
	if !m.active {
		return
	}
	m.active = false
	m.link.cork()
	m.server.touch()
	m.link.touch()
}

// yield is deactivate by another's choice, which a local user, or we in the
// single exchange, must not undo at once.
func (m *member) yield() {
	m.deactivate()
	if m.link.role == RoleIPSP || m.link.user != nil {
		m.joined, m.standby = false, true
	}
}

// notify sends a NTFY, unless the member is down or we are its ASP.
func (m *member) notify(status uint32, about wire.Optional) {
	if l := m.link; l.up && l.role.answers() {
		l.send(wire.New(wire.NTFY).Words(wire.TagStatus, status).Optional(wire.TagASPID, about).Optional(wire.TagContext, m.context))
	}
}

// greet tells a member that has just come up how the AS stands, unless its
// coming changes that (RFC 4666 §4.3.4.5).
func (m *member) greet() {
	if s := m.server; s.state != asDown {
		m.notify(s.state.status(), wire.Optional{})
	}
	m.server.touch()
}

// touch has update called before the control goroutine turns to other work.
func (s *server) touch() {
	if !s.stale {
		s.stale, s.h.staleServers = true, append(s.h.staleServers, s)
	}
}

func (s *server) update() {
	s.restate()
	s.retarget()
	s.advance()
	if s.dynamic && len(s.members) == 0 && s.state == asDown {
		s.retire()
	}
	if s.retired && s.plan.Load().flow == closed {
		s.forget() // one that never opened has not closed either
		delete(s.h.servers, s.id)
	}
}

// restate runs the state machine of RFC 4666 §4.3.2.
func (s *server) restate() {
	active, next := s.countActive(), asDown
	switch {
	case s.retired:
	case active >= s.spec.minActive, active > 0 && s.state >= asActive:
		next = asActive
	case s.state == asActive:
		next = asPending
		s.recovery.start(s.h, s.spec.recovery, s.touch)
	case s.recovery.running():
		next = asPending
	case slices.ContainsFunc(s.members, func(m *member) bool { return m.link.present() }):
		next = asInactive
	}
	if before := int(s.shownActive.Swap(int32(active))); next == asActive && active < min(before, s.spec.minActive) {
		for _, m := range s.members {
			if !m.active {
				m.notify(wire.InsufficientASPs, wire.Optional{})
			}
		}
	}
	if next == s.state {
		return
	}
	s.setState(next)
	s.h.log.Info("M3UA AS changed state", zap.String("as", s.name), zap.Stringer("state", next))
	if next != asPending {
		s.recovery.stop()
	}
	if next == asDown {
		s.adopted = 0
		return
	}
	for _, m := range s.members {
		m.notify(next.status(), wire.Optional{})
		if next == asPending && m.link.user != nil {
			m.standby = false
			m.link.volunteer()
		}
	}
}

func (s *server) setState(state asState) {
	s.state = state
	s.shownState.Store(int32(state))
}

// retire takes the AS out of the tables. It lives on until its queue is empty.
func (s *server) retire() {
	if s.retired {
		return
	}
	s.retired = true
	s.net.unbind(s)
	if s.dynamic {
		delete(s.h.dynamic, s.context.Value)
		s.h.book.dynamicKeys.Add(-1)
	}
	for _, m := range slices.Clone(s.members) {
		m.dismiss()
	}
	s.touch()
}

// publish gives the shards a new plan, and reports false in place of letting
// traffic flow past messages that have been queued meanwhile.
func (s *server) publish(f flow) bool { return s.replan(func(flow) flow { return f }) }

// republish renews the plan and leaves its flow alone.
func (s *server) republish() { s.replan(func(f flow) flow { return f }) }

func (s *server) replan(choose func(flow) flow) bool {
	p := &plan{id: s.id, server: s, learned: s.learned, owners: s.owners, targets: s.carriers}
	for _, to := range s.carriers {
		p.level = max(p.level, to.link.level)
	}
	if len(s.carriers) == 1 {
		p.sole = s.carriers[0]
	}

	s.mu.Lock()
	old := s.plan.Load()
	p.flow = choose(old.flow)
	blocked := p.flow != old.flow && p.flow < queueing && len(s.inbox) > 0
	same := p.flow == old.flow && p.id == old.id && p.level == old.level && p.learned == old.learned &&
		p.owners == old.owners && slices.Equal(p.targets, old.targets)
	if !blocked && !same {
		s.plan.Store(p)
	}
	s.mu.Unlock()
	if blocked || same {
		return !blocked
	}

	s.turn.open()
	if p.flow != queueing {
		s.room.open()
	}
	for _, to := range old.targets {
		to.link.gate.wake(false)
	}
	if (p.flow == closed) != (old.flow == closed) {
		s.net.reconsider(s, s.reaches())
		s.opened(p.flow != closed)
	}
	return true
}

// reaches lists the destinations that s is a way to.
func (s *server) reaches() []route.Range {
	list := slices.Clip(s.spec.routes)
	for _, k := range s.spec.keys {
		list = append(list, route.Range{First: uint32(k.dpc)})
	}
	return list
}
