package m3ua

import (
	"encoding/binary"
	"maps"
	"math/bits"
	"slices"

	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

// changeover moves an AS's traffic from one set of ASPs to another without
// reordering any SLS:
//
//  1. New messages are queued, and the shards finish those that they are sending.
//  2. An ASP that loses an SLS is sent a BEAT on that SLS's stream. Its answer
//     shows that it has read all that came before. An ASP that has failed
//     answers with the messages that it never got, which go to the queue's head.
//  3. Senders are held while the queue drains to the new owners.
//  4. Traffic flows directly again.
type changeover struct {
	// carriers and owners are where messages last went.
	carriers []*target
	owners   *owners
	// targets and heirs are where they should go.
	targets []*target
	heirs   *owners
	// barriers counts the waits of step 1.
	barriers int
	patience timer
	overdue  bool
}

// fence is a BEAT of step 2 that has not been answered.
type fence struct {
	server *server
	target *target
	stream uint32 // a bit of target.used
}

// retarget starts a changeover if the active members have changed.
func (s *server) retarget() {
	var targets []*target
	for _, m := range s.members {
		if m.active && s.state == asActive {
			targets = append(targets, m.target)
		}
	}
	if slices.Equal(targets, s.targets) {
		return
	}
	s.targets, s.heirs = targets, divide(s.owners, targets)
	if s.plan.Load().flow == closed {
		return
	}
	s.publish(queueing)
	s.awaitShards()
}

// awaitShards stops the changeover until no shard is sending by an earlier plan.
func (s *server) awaitShards() {
	s.barriers++
	s.h.quiesce(func() {
		s.barriers--
		s.touch()
	})
}

// divide shares the SLS values evenly among targets, and moves few of them. Each
// run of 16 is balanced by itself, since ITU uses only the first.
func divide(old *owners, targets []*target) *owners {
	if len(targets) == 0 {
		return nil
	}
	if len(targets) == 1 {
		return soleOwner(targets[0])
	}
	next, run := new(owners), maxStreams
	if len(targets) > run {
		run = len(next)
	}
	total := map[*target]int{}
	for first := 0; first < len(next); first += run {
		load := map[*target]int{}
		quota, spare := run/len(targets), run%len(targets)
		// In bit-reversed order, what a target keeps is spread over the run.
		for i := 0; i < run && old != nil; i++ {
			sls := first + int(bits.Reverse8(uint8(i)))*run>>8
			to := old[sls]
			if !slices.Contains(targets, to) || load[to] > quota || load[to] == quota && spare == 0 {
				continue
			}
			if load[to] == quota {
				spare--
			}
			next[sls] = to
			load[to]++
			total[to]++
		}
		for sls := first; sls < first+run; sls++ {
			if next[sls] == nil {
				to := slices.MinFunc(targets, func(a, b *target) int { return (load[a]-load[b])*len(next) + total[a] - total[b] })
				next[sls] = to
				load[to]++
				total[to]++
			}
		}
	}
	return next
}

func soleOwner(to *target) *owners {
	all := new(owners)
	for sls := range all {
		all[sls] = to
	}
	return all
}

// advance takes the changeover as far as it can go now.
func (s *server) advance() {
	if s.barriers > 0 {
		return
	}
	if s.state == asPending {
		s.patience.stop()
		s.publish(queueing)
		return
	}
	if s.owners != s.heirs && !s.handOver() {
		return
	}
	s.endChangeover()
	final := direct
	if len(s.targets) == 0 {
		final = closed
	} else if s.spread() == Broadcast {
		final = fanout
	}
	for len(s.backlog) > 0 || !s.publish(final) {
		s.publish(draining)
		s.collect()
		if final == closed {
			s.reroute()
		} else if !s.drain() {
			return
		}
	}
}

// handOver reports whether the old owners have nothing left that the new ones
// could overtake, or have had their time.
func (s *server) handOver() bool {
	settled := true
	for _, to := range s.carriers {
		l, unconfirmed := to.link, to.used.Load()
		if !l.ending {
			unconfirmed &= s.moving(to)
		}
		if !l.ending && !l.up && !l.ownUp {
			unconfirmed &= to.fenced // an ASP that is down is sent no BEAT
		}
		if l.gone || unconfirmed == 0 {
			continue
		}
		settled = false
		s.fence(to, unconfirmed&^to.fenced)
	}
	switch {
	case settled:
	case s.overdue:
		s.h.book.changeoverTimeouts.Add(1)
		s.h.log.Warn("M3UA traffic moved before the old ASP confirmed its messages, so some may be overtaken; raise timers.changeover to wait longer",
			zap.String("as", s.name))
	case !s.patience.running():
		s.patience.start(s.h, s.h.layout.timers.Changeover, func() {
			s.overdue = true
			s.touch()
		})
	}
	return settled || s.overdue
}

// moving returns the streams on which to carried an SLS that it loses.
func (s *server) moving(to *target) (streams uint32) {
	if s.spread() == Broadcast {
		if len(s.carriers) > 1 {
			return 0
		}
		// What the only ASP has not read would pass to those that join, if it failed.
		return ^uint32(0)
	}
	for sls, owner := range s.owners {
		if owner == to && (s.heirs == nil || s.heirs[sls] != to) {
			streams |= 1 << to.streams[sls%maxStreams]
		}
	}
	return streams
}

func (s *server) fence(to *target, streams uint32) {
	for l := to.link; streams != 0; streams &= streams - 1 {
		stream := bits.TrailingZeros32(streams)
		l.beats++
		s.expect(to, l.beats, 1<<stream)
		l.sendOn(uint16(stream+1), beat(l.beats))
	}
}

// expect has s wait for the answer to a BEAT, or for the link to be gone.
func (s *server) expect(to *target, serial uint64, stream uint32) {
	l := to.link
	if l.fences == nil {
		l.fences = map[uint64]fence{}
	}
	l.fences[serial] = fence{s, to, stream}
	if to.fenced |= stream; !slices.Contains(l.carried, s) {
		l.carried = append(l.carried, s)
	}
}

// fenceAll asks for every confirmation that a changeover may need, ahead of the
// message that takes the ASP down.
func (l *link) fenceAll() {
	for _, m := range l.members {
		if s, to := m.server, m.target; (s.spread() != Broadcast || len(s.carriers) == 1) && slices.Contains(s.carriers, to) {
			l.cork()
			s.fence(to, to.used.Load()&^to.fenced)
		}
	}
}

func beat(serial uint64) wire.Builder {
	return wire.New(wire.BEAT).Bytes(wire.TagBeat, binary.BigEndian.AppendUint64(nil, serial))
}

func (l *link) onBeatAck(m *wire.Message) {
	if len(m.Beat) != 8 {
		return
	}
	serial := binary.BigEndian.Uint64(m.Beat)
	if f, ok := l.fences[serial]; ok {
		delete(l.fences, serial)
		f.target.used.And(^f.stream)
		f.server.touch()
	}
}

// endChangeover makes the heirs the owners. A late answer to a fence would say
// nothing about the traffic that follows, so the fences are forgotten.
func (s *server) endChangeover() {
	for _, to := range s.carriers {
		if to.fenced != 0 {
			to.fenced = 0
			to.link.carried = slices.DeleteFunc(to.link.carried, func(o *server) bool { return o == s })
			maps.DeleteFunc(to.link.fences, func(_ uint64, f fence) bool { return f.target == to })
		}
	}
	s.patience.stop()
	s.carriers, s.owners, s.overdue = s.targets, s.heirs, false
}
