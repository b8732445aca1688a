package m3ua

import (
	"bytes"
	"cmp"
	"net/netip"
	"slices"
	"sync/atomic"

	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/tally"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

// link is the other end of one association, or a local user. It is the
// association's session.
type link struct {
	// Any goroutine may use these.

	// busy holds the peer's messages while the control goroutine has one of them.
	// That keeps their order, and bounds the control queue.
	busy           atomic.Bool
	view           atomic.Pointer[view]
	h              *Handler
	lane           *lane // of the association's shard
	received, sent tally.Counter
	assoc          handler.Association
	user           User
	// peer is the configured name, if any, and name is for people.
	peer, name string
	gate       gate
	notices    [maxNotices]atomic.Uint32
	waits      atomic.Int32 // the gates that it waits at
	shown      atomic.Int32 // an aspState, for the metrics

	// returned belongs to the shard.
	returned []entry

	// The rest belongs to the control goroutine.
	role    Role
	members []*member
	// carried lists the ASs that wait for the link to be gone.
	carried []*server
	// up says that the peer has sent ASP Up, or in the single exchange answered ours.
	up    bool
	aspID wire.Optional
	// ending says that no more can be sent, and gone that all has come back.
	ending, gone bool
	stale        bool
	// home names a local user's AS, and willing says that it wants traffic.
	home     string
	willing  bool
	halfFull bool
	level    uint8 // of congestion

	outbox      []letter
	outboxBytes int
	corks       int

	beats   uint64
	fences  map[uint64]fence
	pulse   timer // T(beat)
	heard   uint64
	spoken  uint64 // management messages from the peer
	silence int
	asker
}

// aspState is the state of an ASP (RFC 4666 §4.3.1): its best in any AS.
type aspState uint8

const (
	aspDown aspState = iota
	aspInactive
	aspActive
)

var aspStateNames = asStateNames[:asPending]

func (s aspState) String() string { return enumName(s, aspStateNames) }

func (h *Handler) newLink(a handler.Association) *link {
	l := &link{h: h, assoc: a}
	l.gate.h, l.gate.changed = h, l.gauge
	l.view.Store(&view{})
	if a != nil {
		info := a.Info()
		l.lane, l.peer = h.lanes[a.ID().Shard()], cmp.Or(h.everyPeer, info.Peer)
		l.name = cmp.Or(info.Peer, l.address().String())
		l.received, l.sent = tally.New(len(h.lanes)), tally.New(len(h.lanes))
	}
	return l
}

func (l *link) address() netip.AddrPort {
	info := l.assoc.Info()
	return netip.AddrPortFrom(info.Remote[0], info.RemotePort)
}

// escalate passes a message to the control goroutine, with its fault if the
// relay has found one.
func (l *link) escalate(m *handler.Message, code wire.Code) handler.Verdict {
	if wire.KindOf(m.Data) == wire.DATA {
		f := invalid
		if code == wire.UnexpectedMessage {
			f = inactiveSender
		}
		l.received.Add(l.lane.slot)
		l.h.book.discarded[f].Add(l.lane.slot)
	}
	own := handler.Message{Data: bytes.Clone(m.Data), Stream: m.Stream, PPID: m.PPID}
	l.exclusively(func() { l.receive(&own, code) })
	return handler.Taken
}

// exclusively holds the peer's messages until f has run and taken effect.
func (l *link) exclusively(f func()) {
	l.busy.Store(true)
	l.h.host.Do(func() {
		f()
		l.h.settle()
		l.busy.Store(false)
		l.assoc.Resume()
	})
}

// Event runs on the shard.
func (l *link) Event(_ handler.Context, e *handler.Event) {
	switch e.Kind {
	case handler.Congested:
		l.h.do(func() {
			l.halfFull = true
			l.gauge()
		})
	case handler.Writable:
		l.h.do(l.writable)
	case handler.SendFailed:
		l.takeBack(e)
	case handler.ShuttingDown:
		l.h.do(func() { l.end("shutdown", false) })
	case handler.Down:
		returned, reason := l.returned, e.Reason
		l.returned = nil
		l.h.do(func() {
			l.end(reason.String(), reason != handler.Shutdown)
			l.gone = true
			l.h.requeue(returned)
			l.touchCarried()
		})
	}
}

// takeBack keeps a DATA message that the peer has not acknowledged.
func (l *link) takeBack(e *handler.Event) {
	var d wire.Data
	st, b := stamp(e.Message.Context), &l.h.book
	if st == 0 || !d.Parse(e.Message.Data) {
		return
	}
	b.returned.Add(l.lane.slot)
	if e.Sent {
		b.unacknowledged.Add(l.lane.slot)
	}
	switch {
	case st&oneOfMany != 0:
		b.discarded[broadcastCopy].Add(l.lane.slot)
	case e.Sent && !l.h.resend.Load():
		b.discarded[unacknowledged].Add(l.lane.slot)
	default:
		back := entry{stamp: st}
		back.read(d.Protocol)
		l.returned = append(l.returned, b.keep(back))
	}
}

// Close runs on the shard.
func (l *link) Close(handler.Context) { l.h.do(l.close) }

// The other methods belong to the control goroutine.

// arrive takes in a new association.
func (l *link) arrive() {
	h := l.h
	// The Down of an association that has restarted may still be on its way.
	if l.assoc.Info().Restarted {
		for _, o := range h.links {
			if o.assoc != nil && o.assoc.Info().LocalPort == l.assoc.Info().LocalPort &&
				o.address().Port() == l.address().Port() && slices.Contains(o.assoc.Info().Remote, l.address().Addr()) {
				o.end(handler.Restart.String(), true)
			}
		}
	}
	h.enlist(l)
	l.role = l.spec().role
	l.configure()
}

func (h *Handler) enlist(l *link) {
	h.book.mu.Lock()
	defer h.book.mu.Unlock()
	h.links = append(h.links, l)
}

// end takes the ASP down because its association is ending. Its view stays, for
// the DATA that we have acknowledged and not yet relayed.
func (l *link) end(why string, failed bool) {
	if l.ending {
		return
	}
	wasUp := l.present()
	l.ending, l.up, l.ownUp, l.outbox = true, false, false, nil
	l.pulse.stop()
	l.retry.stop()
	if l.user == nil { // update tells a user
		l.shown.Store(int32(aspDown))
	}
	for _, m := range slices.Clone(l.members) {
		m.leave()
		for _, o := range m.server.members {
			if failed && wasUp {
				o.notify(wire.ASPFailure, l.aspID)
			}
		}
	}
	l.gate.open()
	if wasUp {
		l.h.log.Info("M3UA peer is down", zap.String("peer", l.name), zap.String("why", why))
	}
}

// abort ends the association.
func (l *link) abort(why string) {
	l.h.log.Warn("M3UA association aborted", zap.String("peer", l.name), zap.String("why", why))
	l.assoc.Abort(why)
	l.end(why, true)
}

// touchCarried touches the ASs that may be waiting for l in a changeover.
func (l *link) touchCarried() {
	for _, s := range l.carried {
		s.touch()
	}
}

// close forgets the link, once no shard can still be counting for it.
func (l *link) close() {
	l.end("closed", false)
	l.gone = true
	l.touchCarried()
	l.h.quiesce(func() { l.h.delist(l) })
}

// spec returns the options of the peer.
func (l *link) spec() *peerSpec {
	if p := l.h.layout.peers[l.peer]; p != nil && l.user == nil {
		return p
	}
	return &peerSpec{}
}

// present reports whether the ASP at either end is up.
func (l *link) present() bool { return l.up || l.role == RoleASP && l.ownUp }

func (l *link) blocked() bool {
	return l.h.blocked[l.name] || l.assoc != nil && l.peer == "" && l.h.blocked[l.address().Addr().String()]
}

// dataStreams is the number of streams that can carry DATA.
func (l *link) dataStreams() int {
	if l.assoc == nil {
		return 1
	}
	return min(l.assoc.Info().OutStreams-1, maxStreams)
}

// touch has update called before the control goroutine turns to other work.
func (l *link) touch() {
	if !l.stale {
		l.stale, l.h.staleLinks = true, append(l.h.staleLinks, l)
	}
}

// update publishes the link's view and starts what its state calls for.
func (l *link) update() {
	if l.ending && l.user == nil {
		return
	}
	l.drive()
	var contexts []ingress
	state := aspDown
	if l.present() {
		state = aspInactive
	}
	for _, m := range l.members {
		if m.active {
			state = aspActive
		}
		if m.server.register == "" || m.registered {
			contexts = append(contexts, newIngress(m.ownContext.Value, m.listening(), m.server))
		}
	}
	l.show(contexts)
	l.keepPulse()

	before := aspState(l.shown.Swap(int32(state)))
	switch {
	case before == state, l.user == nil && l.h.restoring:
	case l.user == nil:
		l.h.log.Info("M3UA ASP changed state", zap.String("peer", l.name), zap.Stringer("state", state))
	case state == aspActive:
		l.user.Event(Event{Kind: Active})
		l.members[0].server.net.brief(l.members[0])
	case before == aspActive:
		l.user.Event(Event{Kind: Inactive})
	}
}

// show publishes the link's view.
func (l *link) show(contexts []ingress) {
	slices.SortFunc(contexts, func(a, b ingress) int { return cmp.Compare(a.context, b.context) })
	v := &view{contexts: contexts, implied: onlyActive(contexts)}
	v.active = slices.ContainsFunc(contexts, func(in ingress) bool { return in.active })
	if l.user == nil {
		v.screen = l.h.book.screenOf(l.peer)
	}
	l.view.Store(v)
}

func onlyActive(contexts []ingress) (only *ingress) {
	for i := range contexts {
		if contexts[i].active && only != nil {
			return nil
		} else if contexts[i].active {
			only = &contexts[i]
		}
	}
	return only
}

// wake offers the link's held message again.
func (l *link) wake() {
	if l.user == nil {
		l.assoc.Resume()
	} else if !l.ending {
		// The user may send at once, and should find all changes in place.
		l.h.do(func() { l.user.Event(Event{Kind: Writable}) })
	}
}

func (l *link) writable() {
	l.halfFull = false
	l.flush()
	l.gate.open()
}

// gauge works out the congestion level: 1 when the send buffer is half full, 2
// when senders are held and 3 when messages are discarded.
func (l *link) gauge() {
	before := l.level
	switch {
	case l.gate.shed.Load() > 0:
		l.level = 3
	case l.gate.isShut():
		l.level = 2
	case l.halfFull:
		l.level = 1
	default:
		l.level = 0
	}
	if l.level == 3 && before != 3 {
		l.h.log.Warn("M3UA peer has been full for too long: discarding its traffic by priority until it reads again", zap.String("peer", l.name))
	}
	for _, m := range l.members {
		if m.active {
			m.server.republish()
			m.server.touch()
		}
	}
}
