package sim

import (
	"net/netip"
	"time"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/core/codec"
)

// maxHops is the most hand-offs that a packet may need: to the shard of the
// association, and on again each time that has ended or moved meanwhile.
const maxHops = 3

// shard is the loop around one engine.
type shard struct {
	h      *host
	index  int
	engine *assoc.Engine
	inbox  []packet
	// wake is the time of its next round.
	wake time.Duration
	// dead is set when its host has crashed.
	dead   bool
	buffer []byte
}

func (s *shard) newEngine(endpoint *assoc.Endpoint) *assoc.Engine {
	w := s.h.w
	c := assoc.Config{Endpoint: endpoint, Shard: s.index, Seed: w.key(), Upper: s, Routes: s.h}
	if w.scenario.tsnWrap {
		c.InitialTSN = func() codec.TSN { return -codec.TSN(w.rng.IntN(60)) }
	}
	e := assoc.New(c)
	e.SetTime(w.now)
	return e
}

// rouse asks for a round soon. Packets that arrive before then form a batch.
func (s *shard) rouse() { s.wake = min(s.wake, s.h.w.now+s.h.w.upTo(handOffTime)) }

func (s *shard) receive(p packet) {
	s.inbox = append(s.inbox, p)
	if len(s.inbox) == 1 {
		s.rouse()
	}
}

// after calls the engine later, as the shard's goroutine would between rounds.
func (s *shard) after(d time.Duration, do func()) {
	w := s.h.w
	w.after(d, func() {
		if !s.dead {
			s.engine.SetTime(w.now)
			do()
			s.rouse()
		}
	})
}

func (s *shard) round() {
	w, e := s.h.w, s.engine
	e.SetTime(w.now)
	for i := range s.inbox {
		s.input(&s.inbox[i])
	}
	s.inbox = s.inbox[:0]
	e.Expire()
	more := e.Output(s)
	if s.wake = max(e.Deadline(), w.now); more {
		s.wake = min(s.wake, w.now+handOffTime/5)
	}
	s.audit()
	if w.afterRound != nil {
		w.afterRound(s)
	}
}

func (s *shard) input(p *packet) {
	w := s.h.w
	var owner int
	if p.icmp != nil {
		owner = s.engine.InputICMP(*p.icmp)
	} else {
		owner = s.engine.Input(&p.Datagram)
	}
	if owner == assoc.Consumed {
		return
	}
	w.see("hand-off")
	if p.hops++; p.hops > maxHops || owner == s.index {
		w.failf("shard %d hands a packet to shard %d, hop %d", s.index, owner, p.hops)
		return
	}
	s.h.shards[owner].receive(*p)
}

// audit checks the engine's own invariants, and the bounds on its memory that
// docs/conformance.md states.
func (s *shard) audit() {
	w, side, e := s.h.w, s.h.side, s.engine
	if err := e.Audit(); err != nil {
		w.failf("host %d shard %d: %v", s.h.index, s.index, err)
	}
	// A buffer is at most half as large again as its message. Each direction may
	// run over by a message, and one more is being put together in twice its size.
	out, in := side.size*2+256, w.hosts[1-s.h.index].side.size*7+1024
	bound := e.Len() * (side.params.SendBuffer*5/4 + out + 4*side.params.ReceiveWindow + in)
	if e.Memory() > bound {
		w.failf("host %d shard %d holds %d bytes, past its bound of %d", s.h.index, s.index, e.Memory(), bound)
	}
}

// Buffer implements assoc.Sink.
func (s *shard) Buffer(size int) []byte {
	if s.h.w.chance(s.h.side.starve) {
		return nil
	}
	if size > len(s.buffer) {
		s.buffer = make([]byte, size)
	}
	return s.buffer[:size]
}

// Send implements assoc.Sink.
func (s *shard) Send(d *assoc.Datagram) { s.h.w.net.send(s.h, d) }

// Admit implements assoc.Upper.
func (s *shard) Admit(uint16, netip.AddrPort) *assoc.Params { return &s.h.side.params }

// Allowed implements assoc.Upper.
func (s *shard) Allowed(uint16, netip.AddrPort, netip.Addr) bool { return true }

// Accept implements assoc.Upper.
func (s *shard) Accept(a *assoc.Association, before assoc.User) assoc.User {
	if old, ok := before.(*user); ok && old.reason != assoc.Restart {
		s.h.w.failf("%v is replaced, but ended by %v", old, old.reason)
	}
	u := newUser(s, pairOf(a))
	u.attach(a)
	return u
}
