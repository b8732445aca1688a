package sim

import (
	"bytes"
	"math/rand/v2"

	"github.com/linkset-gw/linkset/core/assoc"
)

const (
	maxMessage = 40_000
	// A PPID holds the sender's index above serialBits bits of serial number.
	serialBits = 20
)

// noise is what messages are cut from, each at an offset of its own.
var noise = func() []byte {
	b := make([]byte, 1<<16+maxMessage)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b) // it does not fail
	return b
}()

func content(ppid uint32, size int) []byte { return noise[ppid*2654435761>>16:][:size] }

// ledger is what became of the messages that one user sent.
type ledger struct {
	sent []entry
	// lastOrdered has, for each stream, one more than the serial number of the
	// last ordered message on it.
	lastOrdered [64]int32
	// peer is the user at the other end, once a message has shown who that is.
	peer *user
	// lastReturned is one more than the last serial number that an end gave back.
	lastReturned int
}

type entry struct {
	size int32
	// follows is what lastOrdered was when this ordered message was sent.
	follows   int32
	stream    uint16
	unordered bool
	delivered bool
	// returned is set by SendFailed; unsent, if that said that none of it left.
	returned, unsent bool
}

func (u *user) compose(size int, stream uint16, unordered bool) assoc.Message {
	ppid := uint32(u.index<<serialBits | len(u.sent))
	return assoc.Message{Data: content(ppid, size), PPID: ppid, Stream: stream, Unordered: unordered, Context: uint64(ppid)}
}

func (u *user) record(m *assoc.Message) {
	e := entry{size: int32(len(m.Data)), stream: m.Stream, unordered: m.Unordered}
	if !m.Unordered {
		e.follows, u.lastOrdered[m.Stream] = u.lastOrdered[m.Stream], int32(len(u.sent)+1)
	}
	u.sent = append(u.sent, e)
}

// identify finds a message's sender and entry, and checks that it is intact.
func (w *world) identify(m *assoc.Message) (from *user, serial int, e *entry) {
	index, serial := int(m.PPID>>serialBits), int(m.PPID&(1<<serialBits-1))
	if index < len(w.users) && serial < len(w.users[index].sent) {
		from = w.users[index]
		e = &from.sent[serial]
		if e.stream == m.Stream && e.unordered == m.Unordered && bytes.Equal(m.Data, content(m.PPID, int(e.size))) {
			return from, serial, e
		}
	}
	w.failf("message %d of user %d is not as it was sent", serial, index)
	return nil, 0, nil
}

// take checks a message that has arrived.
func (u *user) take(m *assoc.Message) {
	w := u.w
	from, serial, e := w.identify(m)
	if e == nil {
		return
	}
	if u.peer == nil && from.peer == nil && from.pair == u.pair && from.s.h != u.s.h {
		u.peer, from.peer = from, u
	}
	before := e.follows
	for before != 0 && from.sent[before-1].unsent {
		before = from.sent[before-1].follows
	}
	switch {
	case u.peer != from:
		w.failf("%v is given message %d of %v, which is not its peer", u, serial, from)
	case e.delivered:
		w.failf("message %d of %v arrives twice", serial, from)
	case e.unsent:
		w.failf("message %d of %v arrives, though it came back unsent", serial, from)
	case before != 0 && !from.sent[before-1].delivered:
		w.failf("message %d of %v overtakes message %d", serial, from, before-1)
	case serial == 1<<16:
		w.see("SSN wrap")
	}
	e.delivered = true
}

// takeBack checks a message that has come back.
func (u *user) takeBack(ev *assoc.Event) {
	w := u.w
	from, serial, e := w.identify(&ev.Message)
	switch {
	case e == nil:
		return
	case from != u || e.returned || ev.Message.Context != uint64(ev.Message.PPID):
		w.failf("%v is given back message %d of %v, or is given it twice", u, serial, from)
	case e.delivered && !ev.Sent:
		w.failf("message %d of %v comes back unsent, though it arrived", serial, u)
	case ev.Expired:
		w.see("expired")
	case serial < u.lastReturned || ev.Reason == assoc.Shutdown:
		w.failf("message %d of %v comes back out of turn, after %v", serial, u, ev.Reason)
	default:
		u.lastReturned = serial + 1
	}
	e.returned, e.unsent = true, !ev.Sent
}

// checkFate fails for a message that neither arrived nor came back. Only a crash
// excuses that: of the sender, or of a receiver that held messages.
func (u *user) checkFate() {
	if u.s.dead && !u.down {
		return
	}
	for _, other := range u.w.users {
		if (other == u.peer || u.peer == nil && other.pair == u.pair && other.s.h != u.s.h) && other.s.dead && other.stalled {
			return
		}
	}
	for serial, e := range u.sent {
		if !e.delivered && !e.returned {
			u.w.failf("message %d of %v is lost", serial, u)
		}
	}
}
