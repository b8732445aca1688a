package shard

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/internal/seal"
	"github.com/linkset-gw/linkset/io/link"
)

const (
	// spinFor is how long a shard keeps polling after a message, because another
	// is then likely and a wake-up costs tens of microseconds. Heartbeats earn no
	// spinning, so idle associations cost next to nothing.
	spinFor = 100 * time.Microsecond
	// starvedWait bounds the sleep of a shard that waits for transmit buffers.
	starvedWait = time.Millisecond
	longestWait = time.Minute
	// slice is how many associations or timers one request deals with, so that a
	// walk over all of them never holds up packets.
	slice = 256
	// backlogBatches is how many full batches a round reads before it sends. One
	// batch spread over many associations leaves each too little to fill a packet,
	// and a shard that is behind catches up only by bundling.
	backlogBatches = 4
)

// shard is one engine and its port. Only its own goroutine uses the fields above
// mail. It is the handler.Context of its sessions.
type shard struct {
	seal.Seal
	group  *Group
	index  int
	core   core
	engine *assoc.Engine
	port   link.Port
	now    time.Duration
	// lively is set by work that makes more work likely.
	lively bool
	in     inbound
	out    outbound
	event  handler.Event // scratch

	timers   timers
	retired  []*dialer
	jitter   *rand.Rand
	refusals refusalLog
	drops    [dropCount]uint64
	handoffs uint64
	busy     time.Duration
	// sessions counts the sessions that have yet to hear Close.
	sessions int
	// emptied, if not nil, is closed when the last association has gone.
	emptied chan struct{}
	quit    bool
	pause   pause

	mail     mailbox
	sleeping atomic.Bool
	// nudge wakes a paused shard, which may not use its port.
	nudge chan struct{}
	// Once stopped is set, whoever holds late reads the mail.
	stopped atomic.Bool
	late    sync.Mutex
}

func newShard(g *Group, index int, port link.Port, seed uint64) *shard {
	s := &shard{group: g, index: index, core: core{number: -1}, nudge: make(chan struct{}, 1), port: port, jitter: rand.New(rand.NewPCG(seed, 0))}
	s.out.shard = s
	s.mail.init()
	return s
}

// Shard implements handler.Context.
func (s *shard) Shard() int { return s.index }

func (s *shard) run() {
	var spinUntil, yieldAt time.Duration
	for worked := false; !s.quit; {
		before := s.now
		busy := s.round()
		if worked {
			s.busy += s.now - before
		}
		if s.now >= yieldAt {
			yieldAt = s.now + yieldEvery
			s.core.yield()
		}
		if s.lively {
			s.lively, spinUntil = false, s.now+spinFor
		}
		if worked = busy; !busy && (s.now >= spinUntil || s.pause.on) {
			s.sleep()
		}
	}
	s.stop()
}

// round is the way of a packet. It reports whether anything happened.
func (s *shard) round() (busy bool) {
	if s.pause.on {
		return s.readMail()
	}
	n := s.port.Receive(s.in.packets[:])
	s.now = s.group.clock.now()
	s.engine.SetTime(s.now)
	for batches := 1; n > 0; batches++ {
		busy = true
		if s.input(s.in.packets[:n]); n < link.Batch || batches == backlogBatches {
			break
		}
		n = s.port.Receive(s.in.packets[:])
	}
	busy = s.readMail() || busy
	if s.quit {
		return true
	}
	s.engine.Expire()
	for range slice {
		f := s.timers.pop(s.now)
		if f == nil {
			break
		}
		f()
	}
	s.poll()
	busy = s.output() || busy
	if s.emptied != nil && s.engine.Len() == 0 && s.sessions == 0 && !s.out.starved {
		close(s.emptied)
		s.emptied = nil
	}
	// What the sessions asked for during Expire and Output is still in the mail.
	return busy || s.mail.pending()
}

func (s *shard) deadline() time.Duration {
	if s.pause.on {
		return assoc.Never
	}
	return min(s.engine.Deadline(), s.timers.deadline())
}

func (s *shard) sleep() {
	wait := min(s.deadline()-s.now, longestWait)
	if s.out.starved {
		wait = min(wait, starvedWait)
	}
	s.sleeping.Store(true)
	switch {
	case s.mail.pending():
	case s.pause.on:
		<-s.nudge
	case wait > 0:
		s.port.Wait(wait)
	}
	s.sleeping.Store(false)
}

// sweep calls visit for each association, a slice of them in each round, and
// then done.
func (s *shard) sweep(visit func(*conn), done func()) {
	cursor := 0
	var step func()
	step = func() {
		for range slice {
			var a *assoc.Association
			if a, cursor = s.engine.Next(cursor); a == nil || s.quit {
				done()
				return
			}
			visit(connOf(a))
		}
		s.post(step)
	}
	s.post(step)
}
