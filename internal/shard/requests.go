package shard

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/linkset-gw/linkset/io/link"
)

// post has the shard call f. Any goroutine may call it.
func (s *shard) post(f func()) {
	l := s.mail.claim()
	l.kind, l.call = letterCall, f
	s.send(l)
}

// postPacket hands on a packet, unless the ring is full.
func (s *shard) postPacket(p *link.Packet, adler32 bool, hops uint8) bool {
	l := s.mail.tryClaim()
	if l == nil {
		return false
	}
	l.kind, l.packet, l.adler32, l.hops = letterPacket, *p, adler32, hops
	l.packet.Data = l.keep(p.Data)
	s.send(l)
	return true
}

func (s *shard) send(l *letter) {
	s.mail.publish(l)
	if s.sleeping.Load() && s.sleeping.Swap(false) {
		s.port.Wake()
		select {
		case s.nudge <- struct{}{}:
		default:
		}
	} else if s.stopped.Load() {
		go s.readLateMail()
	}
}

func (s *shard) readMail() bool { return s.mail.read(s.open) }

// readLateMail answers what is asked of a shard that has stopped.
func (s *shard) readLateMail() {
	s.late.Lock()
	defer s.late.Unlock()
	for s.readMail() {
	}
}

func (s *shard) open(l *letter) {
	switch l.kind {
	case letterCall:
		l.call()
	case letterSend:
		s.stir()
		l.conn.arrived(&l.message)
	case letterResume:
		s.stir()
		l.conn.resume()
	case letterPacket:
		if !s.quit && !s.pause.sealed {
			s.admitPacket(&l.packet, l.adler32, l.hops)
		}
	}
}

// ask runs f by way of post and returns its answer. If ctx ends first, f either
// has begun or never will.
func ask[T any](ctx context.Context, post func(func()), f func() T) (T, error) {
	answer := make(chan T, 1)
	var taken atomic.Bool
	post(func() {
		if !taken.Swap(true) {
			answer <- f()
		}
	})
	select {
	case v := <-answer:
		return v, nil
	case <-ctx.Done():
		taken.Store(true)
		var none T
		return none, context.Cause(ctx)
	}
}

// countdown returns a function that calls done at its n-th call.
func countdown(n int, done func()) func() {
	var left atomic.Int64
	left.Store(int64(n))
	return func() {
		if left.Add(-1) == 0 {
			done()
		}
	}
}

// afterAll calls done, on some shard, once each has read its earlier mail.
func (g *Group) afterAll(done func()) {
	one := countdown(len(g.shards), done)
	for _, s := range g.shards {
		s.post(one)
	}
}

// sweep calls visit for every association, on its shard. The channel is closed
// at the end.
func (g *Group) sweep(visit func(*conn)) <-chan struct{} {
	done := make(chan struct{})
	one := countdown(len(g.shards), func() { close(done) })
	for _, s := range g.shards {
		s.sweep(visit, one)
	}
	return done
}

func await(ctx context.Context, done <-chan struct{}) error {
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// halfway returns a context that ends when half of ctx's time has passed.
func halfway(ctx context.Context) (context.Context, context.CancelFunc) {
	if deadline, ok := ctx.Deadline(); ok {
		return context.WithTimeout(ctx, time.Until(deadline)/2)
	}
	return context.WithCancel(ctx)
}

// nap spaces out the looks at something that gives no signal.
func nap(ctx context.Context) error {
	select {
	case <-time.After(5 * time.Millisecond):
	case <-ctx.Done():
	}
	return context.Cause(ctx)
}
