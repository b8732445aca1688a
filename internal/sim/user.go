package sim

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/linkset-gw/linkset/core/assoc"
)

// user is the upper layer of one association. It sends its share of messages,
// takes the peer's at its own pace, and then shuts down.
type user struct {
	w *world
	s *shard
	// index is its place in world.users; pair, which of the scenario's
	// associations it serves.
	index, pair int
	id          assoc.ID

	dialed, up, closing, down, released bool
	reason                              assoc.Reason
	// blocked waits for Writable, and stalled for the time to call Resume.
	blocked, stalled bool
	streams          int
	ledger
}

func newUser(s *shard, pair int) *user { return &user{w: s.h.w, s: s, pair: pair} }

func (u *user) attach(a *assoc.Association) {
	for _, other := range u.w.users {
		if other.s.h == u.s.h && other.pair == u.pair && other.open() {
			u.w.failf("%v is still open, and its host opens another with the same peer", other)
		}
	}
	u.id, u.index = a.ID(), len(u.w.users)
	u.w.users = append(u.w.users, u)
	u.w.takeOverSoon(u.s.h)
}

func (u *user) String() string {
	return fmt.Sprintf("user %d (host %d, pair %d)", u.index, u.s.h.index, u.pair)
}

func (u *user) open() bool { return !u.down && !u.s.dead }

func (u *user) association() *assoc.Association { return u.s.engine.Find(u.id) }

// after does something later, unless the association is gone by then.
func (u *user) after(d time.Duration, do func()) {
	u.s.after(d, func() {
		if !u.released {
			do()
		}
	})
}

// Up implements assoc.User.
func (u *user) Up() {
	u.w.logf("%v is up", u)
	if u.up || u.down {
		u.w.failf("%v hears Up out of turn", u)
	}
	if u.dialed && slices.ContainsFunc(u.w.users, func(v *user) bool { return v != u && v.pair == u.pair && v.dialed && v.up && v.open() }) {
		u.w.see("collision")
	}
	out, _ := u.association().Streams()
	u.up, u.streams = true, min(out, u.s.h.side.streams)
	u.burst()
	u.after(u.w.upTo(u.w.scenario.calm), func() { u.finish(10 * ms) })
}

func (u *user) sending() bool { return !u.closing && !u.down && len(u.sent) < u.s.h.side.messages }

// burst sends some messages, and plans the next burst.
func (u *user) burst() {
	for n := 1 + u.w.rng.IntN(pick(u.w, 3, 60)); n > 0; n-- {
		u.send()
	}
	if u.sending() && !u.blocked {
		u.after(u.w.upTo(u.s.h.side.pause), u.burst)
	}
}

func (u *user) send() {
	w, side := u.w, u.s.h.side
	if !u.sending() || u.blocked {
		return
	}
	a := u.association()
	m := u.compose(1+w.rng.IntN(side.size), uint16(w.rng.IntN(u.streams)), w.chance(side.unordered))
	if w.chance(side.options) {
		m.Immediate, m.Lifetime = w.chance(0.5), pick(w, 0, w.upTo(300*ms))
		if w.chance(0.5) {
			m.To = pick(w, a.Addrs()...)
		}
	}
	switch err := a.Send(&m); {
	case err == nil:
		u.record(&m)
	case errors.Is(err, assoc.ErrFull):
		u.blocked = true
	default:
		w.failf("%v: Send: %v", u, err)
	}
}

// checkRefusal fails unless a primitive worked, or came too late.
func (u *user) checkRefusal(err error) {
	if err != nil && (!errors.Is(err, assoc.ErrClosed) || !u.closing) {
		u.w.failf("%v: %v", u, err)
	}
}

// finish shuts down once both ends have nothing left to send. It waits so that
// the shutdown cannot hide a transfer that has stopped.
func (u *user) finish(poll time.Duration) {
	if u.closing || u.down {
		return
	}
	ends, busy := 0, false
	for _, other := range u.w.users {
		if other.pair == u.pair && other.open() {
			ends++
			busy = busy || other.sending() || other.association().Status().SendMemory > 0
		}
	}
	if ends == 2 && busy && !u.s.h.side.hasty {
		u.after(poll, func() { u.finish(poll + poll/2) })
	} else {
		u.association().Shutdown()
	}
}

// Deliver implements assoc.User.
func (u *user) Deliver(m *assoc.Message) bool {
	w := u.w
	if !u.up || u.released {
		w.failf("%v is given a message out of turn", u)
	}
	if !u.stalled && w.now < w.scenario.calm && w.chance(u.s.h.side.stall) {
		u.stalled = true
		lasts := pick(w, w.upTo(5*ms), w.beforeCalm(), w.beforeCalm()+w.upTo(5*time.Second))
		w.logf("%v stalls for %v", u, lasts)
		u.after(lasts, u.resume)
	}
	if u.stalled {
		return false
	}
	u.take(m)
	if w.chance(0.1) {
		u.send()
	}
	return true
}

func (u *user) resume() {
	a := u.association()
	if st := a.Status(); st.Window == 0 && u.w.hosts[1-u.s.h.index].side.size > st.Params.ReceiveWindow {
		u.w.see("window shut on messages larger than it")
	}
	u.stalled = false
	a.Resume()
}

// Notify implements assoc.User.
func (u *user) Notify(e *assoc.Event) {
	if u.w.trace != nil {
		u.w.logf("%v: %v %v %v %v %s", u, e.Kind, e.Reason, e.Addr, e.PathState, e.Detail)
	}
	if u.down || !u.up && e.Kind != assoc.Down {
		u.w.failf("%v hears %v out of turn", u, e.Kind)
	}
	switch e.Kind {
	case assoc.Writable:
		if u.blocked {
			u.blocked = false
			u.burst()
		}
	case assoc.SendFailed:
		u.takeBack(e)
	case assoc.ShuttingDown:
		u.closing = true
		u.w.takeOverSoon(u.s.h)
	case assoc.PeerError:
		u.w.failf("%v hears of error %d", u, e.Cause)
	case assoc.Down:
		u.down, u.reason = true, e.Reason
		u.w.takeOverSoon(u.s.h)
		u.w.see("down: " + e.Reason.String())
		if !u.mayEndBy(e.Reason) {
			u.w.failf("%v ends by %v %q", u, e.Reason, e.Detail)
		}
		if e.Reason != assoc.Shutdown && e.Reason != assoc.Restart {
			u.s.h.redial(u.pair)
		}
	}
}

// mayEndBy reports whether the scenario gives cause for an end.
func (u *user) mayEndBy(r assoc.Reason) bool {
	sc := &u.w.scenario
	switch r {
	case assoc.Shutdown:
		return true
	case assoc.Violation:
		return false
	case assoc.OverLimit:
		return u.s.h.side.memory != 0
	}
	// A cookie left over from a collision may open an association that the peer
	// knows nothing of, once the real one has ended.
	leftover := slices.ContainsFunc(u.w.users[:u.index], func(old *user) bool { return old.pair == u.pair && old.reason == assoc.Shutdown })
	return sc.harsh || leftover && r == assoc.PeerAbort || u.w.result.Seen["down: "+assoc.OverLimit.String()] > 0 || u.stranded()
}

// stranded reports whether one end's only confirmed path has gone dark during the
// shutdown, when heartbeats can no longer confirm another (RFC 9260 §8.3).
func (u *user) stranded() bool {
	for _, other := range u.w.users {
		if other.pair != u.pair || !other.closing || other.released || other.s.dead || !u.w.net.dark {
			continue
		}
		st := other.association().Status()
		if st.SendMemory == 0 && !slices.ContainsFunc(st.Paths, func(p assoc.PathStatus) bool {
			return subnetOf(p.Remote) != 0 && p.State != assoc.PathUnconfirmed
		}) {
			u.w.see("stranded")
		}
	}
	return u.w.result.Seen["stranded"] > 0
}

// Release implements assoc.User.
func (u *user) Release() {
	if !u.down || u.released {
		u.w.failf("%v is released out of turn", u)
	}
	u.released = true
}

func (w *world) describeUsers() string {
	var b strings.Builder
	for _, u := range w.users {
		if !u.released && !u.s.dead {
			st := u.association().Status()
			st.Params = assoc.Params{}
			fmt.Fprintf(&b, "\n%v, blocked %v: %+v", u, u.blocked, st)
		}
	}
	return b.String()
}
