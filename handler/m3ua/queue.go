package m3ua

import (
	"bytes"
	"slices"

	"github.com/linkset-gw/linkset/handler/m3ua/internal/tally"
)

const (
	// maxQueuedBytes bounds the queues of all ASs together. Messages that come
	// back from a failed ASP have been accepted, and are kept whatever the bounds.
	maxQueuedBytes = 256 << 20
	// entryCost is about the memory of an entry, beside its payload.
	entryCost = 128
	// drainBatch is the most entries sent before other control work has a turn.
	drainBatch = 1024
)

// entry is a message that waits for an AS.
type entry struct {
	Transfer
	stamp stamp
	// In a broadcast AS, owed lists the ASPs that have yet to get their copy, and
	// served tells that another has had one.
	owed        []*target
	served      bool
	correlation uint32
}

// keep counts e as queued and gives it a payload of its own.
func (b *book) keep(e entry) entry {
	b.queued.Add(1)
	b.queuedBytes.Add(int64(len(e.Data) + entryCost))
	e.Data = bytes.Clone(e.Data)
	return e
}

// release counts e as no longer queued.
func (b *book) release(e *entry, f fate) {
	if f != passed {
		b.discarded[f].Add(tally.Shared)
	}
	b.queued.Add(-1)
	b.queuedBytes.Add(-int64(len(e.Data) + entryCost))
}

// copyDone counts the fate of a broadcast copy. The last one stands for the
// message itself.
func (b *book) copyDone(slot int, f fate, last bool) {
	if !last {
		b.copies.Add(slot)
	}
	if f != passed {
		b.discarded[f].Add(slot)
	}
}

// enqueue keeps t while the flow is queueing. Any goroutine may call it.
func (s *server) enqueue(t *Transfer, st stamp) (fate, *gate) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.plan.Load().flow != queueing {
		return held, &s.turn
	}
	if s.depth.Load() >= s.h.queueLimit.Load() || s.h.book.queuedBytes.Load() >= maxQueuedBytes {
		return queueFull, &s.room
	}
	s.inbox = append(s.inbox, s.h.book.keep(entry{Transfer: *t, stamp: st}))
	s.depth.Add(1)
	return passed, nil
}

// postpone keeps e, and holds the messages after it. Any goroutine may call it.
func (s *server) postpone(e entry) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.inbox = append(s.inbox, s.h.book.keep(e))
	s.depth.Add(1)
	if p := *s.plan.Load(); p.flow == fanout {
		p.flow = draining
		s.plan.Store(&p)
		s.h.do(s.touch)
	}
}

// The other methods belong to the control goroutine.

// collect moves what the shards have queued to the end of the backlog.
func (s *server) collect() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.backlog, s.inbox = append(s.backlog, s.inbox...), nil
}

// adopt takes over entries that are older than any that s has.
func (s *server) adopt(entries []entry) {
	if f := s.plan.Load().flow; f == direct || f == fanout {
		s.publish(draining)
	}
	s.backlog = slices.Concat(entries, s.backlog)
	s.depth.Add(int64(len(entries)))
	s.touch()
}

// drain sends the backlog in order, and reports whether it is empty. If not,
// something will touch s again.
func (s *server) drain() bool {
	for n := 0; len(s.backlog) > 0; n++ {
		if n == drainBatch {
			s.h.do(s.touch)
			return false
		}
		e := &s.backlog[0]
		var f fate
		if s.spread() == Broadcast {
			f = s.sendCopies(e)
		} else {
			f = s.sendEntry(e, s.owners[e.SLS], e.stamp)
		}
		if f == held {
			return false
		}
		s.h.book.release(e, f)
		s.depth.Add(-1)
		*e, s.backlog = entry{}, s.backlog[1:]
	}
	s.backlog = nil
	return true
}

func (s *server) sendEntry(e *entry, to *target, st stamp) fate {
	err := to.send(nil, s.h.lane, &e.Transfer, st, e.correlation)
	if err == nil {
		return passed
	}
	f, g := to.refusal(err, s)
	if g == nil || g.sheds(e.Priority) {
		return f
	}
	g.wait(nil, g.openings.Load())
	return held
}

func (s *server) sendCopies(e *entry) fate {
	e.owed = slices.DeleteFunc(e.owed, func(to *target) bool { return !slices.Contains(s.targets, to) })
	if e.served && len(e.owed) == 0 {
		return broadcastCopy
	}
	if !e.served {
		e.owed = slices.Clone(s.targets)
		if id := s.correlate(e.SLS); id != 0 {
			e.correlation = id
		}
	}
	for {
		st := e.stamp
		if e.served || len(e.owed) > 1 {
			st |= oneOfMany
		}
		f := s.sendEntry(e, e.owed[0], st)
		if f == held || len(e.owed) == 1 {
			return f
		}
		s.h.book.copyDone(tally.Shared, f, false)
		e.owed, e.served = e.owed[1:], true
	}
}

// reroute empties the backlog of an AS that is closing, into other ways if there
// are any. The senders are held meanwhile, so that the order stays.
func (s *server) reroute() {
	var (
		heirs []*server
		moved = map[*server][]entry{}
	)
	for _, e := range s.backlog {
		if e.served {
			s.h.book.release(&e, broadcastCopy)
			continue
		}
		q := query{skip: s}
		q.ask(&e.Transfer, s.h.serverByID(e.stamp.from()))
		p := s.net.table.Load().find(&q)
		if p == nil {
			s.h.book.release(&e, recoveryExpired)
			continue
		}
		if moved[p.server] == nil {
			heirs = append(heirs, p.server)
		}
		moved[p.server] = append(moved[p.server], entry{Transfer: e.Transfer, stamp: newStamp(p.id, e.stamp.from())})
	}
	s.depth.Add(-int64(len(s.backlog)))
	s.backlog = nil
	for _, heir := range heirs {
		heir.adopt(moved[heir])
	}
}

// requeue puts the messages that came back from a failed ASP at the head of
// their ASs' queues.
func (h *Handler) requeue(entries []entry) {
	var ids []uint32
	byServer := map[uint32][]entry{}
	for _, e := range entries {
		id := e.stamp.to()
		if byServer[id] == nil {
			ids = append(ids, id)
		}
		byServer[id] = append(byServer[id], e)
	}
	for _, id := range ids {
		if s := h.servers[id]; s != nil {
			s.adopt(byServer[id])
			continue
		}
		for _, e := range byServer[id] {
			h.book.release(&e, noRoute)
		}
	}
}
