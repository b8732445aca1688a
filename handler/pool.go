package handler

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/panjf2000/ants/v2"
	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/internal/handoff"
)

// PooledHandler is an upper layer whose calls run on a pool of goroutines and
// may block. [NewPool] turns it into a [Handler]. It may also implement
// [Starter], [Stopper], [Reporter], [Commander], [PooledPortable], [Negotiator],
// [Drainer] and prometheus.Collector.
//
// The context of every call ends only when a stopping gateway has waited
// [PoolOptions.StopTimeout] for the pool. It outlives the association, because
// messages that were acknowledged still deserve to be processed.
type PooledHandler interface {
	// Open returns before any call to its session starts. To refuse the
	// association, return nil: it is aborted.
	Open(ctx context.Context, a *PooledAssociation) PooledSession
}

// PooledSession receives what happens on one association. A panic in it aborts
// that association and no other; only Close is called after that.
type PooledSession interface {
	// Message is called in order for each stream, but at the same time for
	// different streams. The message is borrowed until the call returns.
	Message(ctx context.Context, m *Message)
	// Event is called in line with the messages of stream 0, but for Down, which
	// waits for all messages. While the session is far behind, it misses
	// Congested, Writable, PathChanged and PeerError.
	Event(ctx context.Context, e *Event)
	// Close is the last call, and overlaps with no other.
	Close(ctx context.Context)
}

// PooledPortable is [Portable] for a [PooledHandler]. The pool is idle during
// both calls.
type PooledPortable interface {
	Save() ([]byte, error)
	Restore(state []byte, open []*PooledAssociation) ([]PooledSession, error)
}

// PooledAssociation is an [Association] on which a goroutine can wait.
type PooledAssociation struct {
	Association
	room handoff.Room
}

// SendWait is Send, but waits for room in place of returning [ErrFull]. Do not
// call it on a shard.
func (a *PooledAssociation) SendWait(ctx context.Context, m *Message) error {
	return a.room.Send(a.Association, m, func(changed <-chan struct{}) error {
		select {
		case <-changed:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	})
}

// PoolOptions size a pool. A field that is not positive takes its default.
type PoolOptions struct {
	// Workers is the most calls in progress at a time. The default is 256.
	Workers int
	// Lanes is the most calls in progress for one association: stream n runs in
	// lane n modulo Lanes. With 1, a session needs no lock. The default is 16.
	Lanes int
	// Queue is the memory, by real cost, in an association's waiting messages
	// past which its receive window starts to close. The default is 256 KiB.
	Queue int
	// Memory is the same for all associations together. Past it, each may still
	// have one message of up to 2 KiB in the pool, so that stuck associations do
	// not stop the others. The default is 256 MiB.
	Memory int
	// StopTimeout is how long a stopping gateway waits for the queued messages
	// before it cancels the context. The default is 5 s.
	StopTimeout time.Duration
}

// NewPool returns a handler that copies messages off the shards and passes them
// to h on a pool of goroutines. It is [Portable] if h is [PooledPortable].
func NewPool(h PooledHandler, o PoolOptions) Handler {
	p := &pool{user: h, opts: PoolOptions{
		Workers:     positiveOr(o.Workers, 256),
		Lanes:       min(positiveOr(o.Lanes, 16), 1<<16),
		Queue:       positiveOr(o.Queue, 256<<10),
		Memory:      positiveOr(o.Memory, 256<<20),
		StopTimeout: positiveOr(o.StopTimeout, 5*time.Second),
	}}
	adopt(&p.wrapped, h)
	p.work = p.runLanes
	if user, ok := h.(PooledPortable); ok {
		return &portablePool{p, user}
	}
	return p
}

func positiveOr[T int | time.Duration](v, fallback T) T {
	if v > 0 {
		return v
	}
	return fallback
}

type pool struct {
	wrapped
	user PooledHandler
	opts PoolOptions

	host    Host
	ctx     context.Context
	cancel  context.CancelFunc
	workers *ants.Pool
	work    func() // runLanes, bound once

	used     atomic.Int64 // cost of all items, queued or in a call
	draining atomic.Bool
	waiters  handoff.Waiters // held by Memory or by a drain
	starved  atomic.Int64    // ready lanes that no worker is on its way to
	idle     handoff.Signal

	mu         sync.Mutex
	head, tail *lane // ready to run
	lanes      int   // ready or running
	running    int   // workers
}

func (p *pool) Start(h Host) error {
	// The pool counts its workers itself and queues what they cannot take: at
	// its own limit, ants would block the shard or refuse the task.
	workers, err := ants.NewPool(0)
	if err != nil {
		return fmt.Errorf("handler pool: %w", err)
	}
	if s, ok := p.user.(Starter); ok {
		if err := s.Start(h); err != nil {
			workers.Release()
			return err
		}
	}
	p.host, p.workers = h, workers
	p.ctx, p.cancel = context.WithCancel(context.Background())
	return nil
}

func (p *pool) Stop() {
	if p.workers == nil {
		return
	}
	err := p.awaitIdleFor(p.opts.StopTimeout)
	p.cancel()
	if err != nil {
		p.host.Logger().Warn("pooled handler is still busy, cancelling its context", zap.Duration("waited", p.opts.StopTimeout))
		err = p.awaitIdleFor(time.Second)
	}
	if err != nil {
		p.host.Logger().Error("pooled handler ignores its context, stopping without it", zap.Int64("queued_bytes", p.used.Load()))
		p.workers.Release()
	} else {
		_ = p.workers.ReleaseTimeout(time.Second) // the workers are idle and end by themselves
	}
	if s, ok := p.user.(Stopper); ok {
		s.Stop()
	}
}

func (p *pool) Open(_ Context, a Association) Session {
	s := p.newSession(a)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.wake(s.lane(0))
	return s
}

// schedule makes a lane ready, and finds it a worker if the limit allows.
func (p *pool) schedule(l *lane) {
	p.mu.Lock()
	p.push(l)
	p.lanes++
	hire := p.running < p.opts.Workers
	if hire {
		p.running++
	}
	p.starved.Store(int64(p.lanes - p.running))
	p.mu.Unlock()
	if hire && p.workers.Submit(p.work) != nil {
		go p.work() // Stop has given up on a handler that is now finishing
	}
}

func (p *pool) push(l *lane) {
	if p.tail == nil {
		p.head = l
	} else {
		p.tail.next = l
	}
	p.tail = l
}

// runLanes is a worker. It ends when no lane is ready.
func (p *pool) runLanes() {
	p.mu.Lock()
	for p.head != nil {
		l := p.head
		if p.head, l.next = l.next, nil; p.head == nil {
			p.tail = nil
		}
		p.mu.Unlock()
		more := l.session.run(l)
		p.mu.Lock()
		if more {
			p.push(l)
		} else {
			p.lanes--
			p.starved.Store(int64(p.lanes - p.running))
		}
	}
	p.running--
	p.mu.Unlock()
	p.idle.Notify()
}

func (p *pool) awaitIdle(ctx context.Context) error {
	var lanes int
	err := p.idle.Await(ctx, func() bool {
		p.mu.Lock()
		defer p.mu.Unlock()
		lanes = p.lanes
		return lanes == 0
	})
	if err != nil {
		return fmt.Errorf("pooled handler is still busy on %d streams: %w", lanes, err)
	}
	return nil
}

func (p *pool) awaitIdleFor(d time.Duration) error {
	ctx, cancel := context.WithTimeout(context.Background(), d)
	defer cancel()
	return p.awaitIdle(ctx)
}
