package assoc

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/linkset-gw/linkset/internal/record"
)

// savedVersion rises with any change to what the saver's methods list. Those
// methods must go on reading every earlier version.
const savedVersion = 1

// saver codes an engine's state, in either direction.
type saver struct {
	*record.Coder
	e      *Engine
	params record.Shared[*Params, *Params]
	locals record.Shared[*netip.Addr, []netip.Addr]
}

// Save appends all that another engine needs to carry on in this one's place,
// the key of its cookies included, and changes nothing. Every later release reads
// it. Call it between rounds.
func (e *Engine) Save(b []byte) []byte {
	s := &saver{Coder: record.Writer(b), e: e}
	s.engine()
	s.Count(e.Len())
	for a, at := e.Next(0); a != nil; a, at = e.Next(at) {
		s.association(a)
	}
	return s.Written()
}

// Restore loads what Save returned into a new engine with the same shard index,
// steering and clock. It asks user for the upper layer of each association, in
// the order of [Engine.Next], and calls none of them. Held messages wait for
// [Association.Resume]. After an error, discard the engine and its endpoint.
func (e *Engine) Restore(state []byte, user func(*Association) User) error {
	if len(e.table.slots) > 0 {
		return errors.New("sctp: only a new engine can restore a saved one")
	}
	s := &saver{Coder: record.Reader(state), e: e}
	s.engine()
	e.wheel.now = int64(e.now / tick)
	for n := s.Count(0); n > 0 && s.Err() == nil; n-- {
		a := &Association{e: e}
		a.paths = a.onePath[:0]
		if s.association(a); s.Err() == nil {
			s.Fail(e.reinstate(a))
		}
		if s.Err() == nil {
			a.user = user(a)
		}
	}
	for slot := len(e.table.slots) - 1; slot >= 0; slot-- {
		if e.table.slots[slot] == nil {
			e.table.free = append(e.table.free, slot)
		}
	}
	if s.End() == nil {
		s.Fail(e.Audit())
	}
	if err := s.Err(); err != nil {
		return fmt.Errorf("sctp: cannot restore shard %d: %w", e.shard, err)
	}
	e.RoutesChanged()
	return nil
}

func (s *saver) engine() {
	e := s.e
	s.Version(savedVersion)
	now := e.now
	s.times(&now)
	e.SetTime(now)
	record.Int(s.Coder, &e.table.serial)
	if secret := s.Bytes(e.cookies.secret[:]); s.Reading() && s.Require(len(secret) == len(e.cookies.secret), "the cookie key has a wrong length") {
		e.cookies = cookieJar{secret: [32]byte(secret)}
	}
	var retired []retiredTag
	for _, r := range &e.table.retired {
		if r.tag != 0 {
			retired = append(retired, r)
		}
	}
	record.List(s.Coder, &retired, func(r *retiredTag) {
		record.Int(s.Coder, &r.tag)
		s.times(&r.at)
		e.table.retire(*r)
	})
	var unsent []Datagram
	if !s.Reading() {
		unsent = e.outbox.packets[e.outbox.sent:]
	}
	record.List(s.Coder, &unsent, s.datagram)
}

// datagram codes a control packet that had yet to leave.
func (s *saver) datagram(d *Datagram) {
	data := s.Bytes(d.Data)
	s.Addr(&d.Local)
	s.Addr(&d.Remote)
	record.Int(s.Coder, &d.UDPPort, &d.FragmentAt)
	record.Int(s.Coder, &d.DSCP)
	s.Bool(&d.Adler32)
	o := &s.e.outbox
	if s.Reading() && s.Require(len(data) > 0 && o.fits(1, len(data)), "the outbox overflows") {
		o.add(d, data)
	}
}

// times codes moments and durations, which leave room to add any two.
func (s *saver) times(fields ...*time.Duration) {
	for _, t := range fields {
		record.Int(s.Coder, t)
		s.Require(!s.Reading() || *t >= 0 && *t <= Never/2, "a time is out of range")
	}
}

// sizes codes counts and byte counts, with the same room.
func (s *saver) sizes(fields ...*int) {
	for _, n := range fields {
		record.Int(s.Coder, n)
		s.Require(!s.Reading() || *n >= 0 && *n <= 1<<40, "a size is out of range")
	}
}

// reinstate checks an association that has been read, and gives it back its
// place in the table, the index, the wheel and the ready list.
func (e *Engine) reinstate(a *Association) error {
	if err := a.checkRestored(); err != nil {
		return fmt.Errorf("association %v: %w", a.id, err)
	}
	t, slot := &e.table, a.id.slot()
	// Slots rise, and none lies far beyond what the limit would ever have needed.
	if a.id.Shard() != e.shard || slot < len(t.slots) || e.endpoint.shardOf(a.localTag) != e.shard {
		return fmt.Errorf("association %v is out of place", a.id)
	}
	if slot >= max(e.endpoint.limits.Associations, Limits{}.withDefaults().Associations) || !e.endpoint.reserve(e.shard) {
		return fmt.Errorf("%w (raise the limit)", ErrLimit)
	}
	t.slots = append(t.slots, make([]*Association, slot+1-len(t.slots))...)
	t.slots[slot] = a
	at, scheduled := a.timer.at, a.scheduled
	a.timer.at, a.scheduled = 0, false
	if scheduled {
		a.schedule()
	}
	if a.state == Closed {
		return nil
	}
	if !e.endpoint.claim(a, a.paths) {
		return fmt.Errorf("association %v shares a peer with another", a.id)
	}
	t.link(a)
	a.wake(at)
	return nil
}

// checkRestored covers what Audit and the engine take for granted.
func (a *Association) checkRestored() error {
	n := len(a.paths)
	switch o := a.opening; {
	case n > maxPaths || int(max(a.current, a.primary, a.controlPath, a.rx.sackPath)) >= n:
		return errors.New("no such path")
	case a.state > ShutdownAckSent || a.handshaking() != (o != nil) || a.rx.lingering != (a.state == Closed):
		return errors.New("no such state")
	case o != nil && (o.dialed < 1 || o.dialed > n || len(o.cookie) > maxPeerCookie):
		return errors.New("a bad handshake")
	case len(a.rx.tsns.gaps) > maxGaps || len(a.rx.tsns.duplicates) > maxDuplicates:
		return errors.New("too many gaps or duplicates")
	}
	for i := range a.paths {
		p := &a.paths[i]
		probe := max(p.mtu, p.search.size, p.search.limit, p.search.ceiling)
		if !p.remote.IsValid() || p.cwnd == 0 || p.rto.value == 0 || p.state > PathBarred ||
			p.mtu < minMTU || p.search.size != 0 && p.search.size < minMTU || probe > maxMTU ||
			p.packetSize > p.mtu || p.packetSize < minMTU/2 {
			return fmt.Errorf("a bad path to %v", p.remote)
		}
	}
	return a.checkRestoredChunks()
}
