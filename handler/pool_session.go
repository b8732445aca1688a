package handler

import (
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/internal/handoff"
)

const (
	// smallMessage is the size of the one message that an association may have
	// in a pool whose memory others have used up.
	smallMessage = 2 << 10
	// maxEvents bounds the waiting events that a peer can provoke at will.
	maxEvents = 32
)

// poolSession is the inline session in front of a PooledSession.
type poolSession struct {
	pool   *pool
	assoc  PooledAssociation
	user   PooledSession // written before opened is set
	failed atomic.Bool   // refused, or panicked

	mu     sync.Mutex
	lanes  []*lane
	busy   int // lanes that are ready or running
	cost   int // of the items, queued or in a call
	events int // among those items
	held   bool
	opened bool
	closed bool          // by the shard: nothing more is queued
	down   *handoff.Item // kept back until the lanes are empty
}

// lane is a queue that one worker at a time serves.
type lane struct {
	session *poolSession
	queue   handoff.Queue // under session.mu, as is busy
	busy    bool
	next    *lane // under pool.mu
}

func (p *pool) newSession(a Association) *poolSession {
	return &poolSession{pool: p, assoc: PooledAssociation{Association: a}}
}

func (s *poolSession) lane(stream uint16) *lane {
	i := int(stream) % s.pool.opts.Lanes
	for len(s.lanes) <= i {
		s.lanes = append(s.lanes, nil)
	}
	if s.lanes[i] == nil {
		s.lanes[i] = &lane{session: s}
	}
	return s.lanes[i]
}

func (s *poolSession) wake(l *lane) {
	if !l.busy {
		l.busy = true
		s.busy++
		s.pool.schedule(l)
	}
}

func (s *poolSession) enqueue(stream uint16, it *handoff.Item) {
	l := s.lane(stream)
	l.queue.Push(it)
	s.cost += it.Cost()
	s.pool.used.Add(int64(it.Cost()))
	if s.opened {
		s.wake(l)
	}
}

func (s *poolSession) Message(_ Context, m *Message) Verdict {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.cost >= s.pool.opts.Queue {
		s.held = true
		return Hold
	}
	if s.poolIsFull(m) {
		s.pool.waiters.Add(s.assoc.Association)
		if s.poolIsFull(m) {
			s.held = true
			return Hold
		}
	}
	s.enqueue(m.Stream, handoff.Copy(m))
	return Taken
}

func (s *poolSession) poolIsFull(m *Message) bool {
	p := s.pool
	return p.draining.Load() ||
		p.used.Load() >= int64(p.opts.Memory) && (s.cost > 0 || len(m.Data) > smallMessage)
}

func (s *poolSession) Event(_ Context, e *Event) {
	s.assoc.room.Observe(e)
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case e.Kind == Down:
		s.down = handoff.CopyEvent(e)
	case e.Kind == SendFailed, e.Kind == ShuttingDown, s.events < maxEvents:
		s.events++
		s.enqueue(0, handoff.CopyEvent(e))
	}
}

func (s *poolSession) Close(Context) {
	s.pool.waiters.Remove(s.assoc.Association)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	s.wake(s.lane(0))
}

// run serves a lane on a worker. It reports whether the lane has more to do and
// only gives way to others that lack a worker.
func (s *poolSession) run(l *lane) (more bool) {
	s.mu.Lock()
	if !s.opened {
		s.mu.Unlock()
		s.open()
		s.mu.Lock()
		s.opened = true
		for _, other := range s.lanes {
			if other != nil && other.queue.Peek() != nil {
				s.wake(other)
			}
		}
	}
	for it := l.queue.Pop(); it != nil; it = l.queue.Pop() {
		s.mu.Unlock()
		s.deliver(it)
		if s.pool.used.Add(-int64(it.Cost())) < int64(s.pool.opts.Memory) && !s.pool.draining.Load() {
			s.pool.waiters.Wake()
		}
		s.mu.Lock()
		s.release(it)
		if l.queue.Peek() != nil && s.pool.starved.Load() > 0 {
			s.mu.Unlock()
			return true
		}
	}
	l.busy = false
	s.busy--
	last := s.closed && s.busy == 0
	s.mu.Unlock()
	if last {
		s.finish()
	}
	return false
}

func (s *poolSession) release(it *handoff.Item) {
	s.cost -= it.Cost()
	if it.Event != nil {
		s.events--
	}
	it.Free()
	if s.held && s.cost <= s.pool.opts.Queue/2 {
		s.held = false
		s.assoc.Resume()
	}
}

func (s *poolSession) open() {
	defer s.survive()
	if s.user = s.pool.user.Open(s.pool.ctx, &s.assoc); s.user == nil {
		s.fail("refused")
	}
}

func (s *poolSession) deliver(it *handoff.Item) {
	defer s.survive()
	switch {
	case s.failed.Load():
	case it.Event != nil:
		s.user.Event(s.pool.ctx, it.Event)
	default:
		s.user.Message(s.pool.ctx, &it.Message)
	}
}

func (s *poolSession) finish() {
	defer s.survive()
	if s.down != nil {
		s.deliver(s.down)
	}
	if s.user != nil {
		s.user.Close(s.pool.ctx)
	}
}

func (s *poolSession) survive() {
	if v := recover(); v != nil {
		s.pool.host.Logger().Error("pooled handler panicked, aborting its association",
			zap.Stringer("association", s.assoc.ID()), zap.Any("panic", v), zap.Stack("stack"))
		countPanic(s.pool.host)
		s.fail("handler failed")
	}
}

// countPanic adds to the gateway's count of panics, which Host does not offer.
func countPanic(h Host) {
	switch h := h.(type) {
	case muxHost:
		countPanic(h.Host)
	case interface{ CountPanic() }:
		h.CountPanic()
	}
}

func (s *poolSession) fail(reason string) {
	s.failed.Store(true)
	s.assoc.Abort(reason)
}
