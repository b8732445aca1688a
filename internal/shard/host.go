package shard

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/internal/seal"
)

// host is the handler.Host of one handler: its control goroutine and timers.
type host struct {
	seal.Seal
	group   *Group
	handler handler.Handler
	poller  Poller // the handler, if it is one
	wake    chan struct{}
	// done is nil unless the goroutine was launched, and closed when it has ended.
	done chan struct{}

	// leaving refuses associations, because they would not survive a take-over, or
	// because the handler has yet to start.
	leaving atomic.Bool

	mu     sync.Mutex
	queue  []task
	timers timers
	// stirs counts each function of the handler's twice: as it is queued, and when it
	// has run, since it may have asked something of a shard.
	stirs atomic.Uint64
	// still stops the timers. held also parks what the handler queues.
	still, held bool
	parked      []task
	// ended is set once the queue has been emptied for the last time.
	ended bool
}

// task is a function for the control goroutine. One of the gateway's own runs even
// while the handler's are held.
type task struct {
	run func()
	own bool
}

func newHost(g *Group, h handler.Handler) *host {
	poller, _ := h.(Poller)
	return &host{group: g, handler: h, poller: poller, wake: make(chan struct{}, 1)}
}

func (h *host) Shards() int { return len(h.group.shards) }

func (h *host) Now() time.Time { return h.group.clock.date() }

func (h *host) Logger() *zap.Logger { return h.group.log }

func (h *host) Do(f func()) { h.enqueue(task{f, false}) }

func (h *host) serve(f func()) { h.enqueue(task{f, true}) }

func (h *host) enqueue(t task) {
	h.mu.Lock()
	switch {
	case h.ended:
	case t.own:
		h.queue = append(h.queue, t)
	case h.held:
		h.parked = append(h.parked, t)
	default:
		h.queue = append(h.queue, t)
		h.stirs.Add(1)
	}
	h.mu.Unlock()
	h.nudge()
}

func (h *host) nudge() {
	select {
	case h.wake <- struct{}{}:
	default:
	}
}

func (h *host) After(d time.Duration, f func()) (cancel func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	t := h.timers.add(h.group.clock.now()+min(max(d, 0), assoc.Never/2), f)
	if t.index == 0 {
		h.nudge()
	}
	return func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.timers.cancel(t)
	}
}

// Barrier goes round twice: the first round ends the session calls in progress,
// and the second covers what they asked of other shards.
func (h *host) Barrier(f func()) {
	g := h.group
	g.barriers.Add(1)
	g.afterAll(func() {
		g.afterAll(func() {
			h.Do(f)
			g.barriers.Add(-1)
		})
	})
}

func (h *host) Dial(spec handler.Dial) (stop func(), err error) {
	d, err := h.group.newDialer(h, spec)
	if err != nil {
		return nil, err
	}
	d.start()
	return d.stop, nil
}

// step runs what is queued and the timers that are due. It reports whether there
// was anything, and lowers next to the next timer.
func (h *host) step(next *time.Duration) (busy bool) {
	h.mu.Lock()
	queue := h.queue
	h.queue = nil
	h.mu.Unlock()
	for _, t := range queue {
		if h.call(t.run); !t.own {
			h.stirs.Add(1)
		}
	}
	now := h.group.clock.now()
	for range slice {
		f := h.dueTimer(now, next)
		if f == nil {
			break
		}
		h.call(f)
		busy = true
	}
	return busy || len(queue) > 0
}

// dueTimer takes one at a time, because each may cancel the next.
func (h *host) dueTimer(now time.Duration, next *time.Duration) func() {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.still {
		return nil
	}
	f := h.timers.pop(now)
	if f == nil {
		*next = min(*next, h.timers.deadline())
	}
	return f
}

func (h *host) call(f func()) {
	defer func() {
		if v := recover(); v != nil {
			h.group.panics.Add(1)
			h.group.log.Error("a handler panicked on its control goroutine", zap.String("panic", fmt.Sprint(v)), zap.Stack("stack"))
		}
	}()
	f()
}

func (h *host) launch() {
	if h.group.clock.virtual == nil {
		h.done = make(chan struct{})
		go h.run()
	}
}

func (h *host) run() {
	defer close(h.done)
	alarm := time.NewTimer(longestWait)
	defer alarm.Stop()
	for !h.ended { // only this goroutine sets it
		next := assoc.Never
		if !h.step(&next) {
			alarm.Reset(min(next-h.group.clock.now(), longestWait))
			select {
			case <-h.wake:
			case <-alarm.C:
			}
		}
	}
}

// end runs what is queued, and what that queues in turn, then stops the handler.
func (h *host) end() {
	h.mu.Lock()
	h.still = true
	h.mu.Unlock()
	rounds := 0
	var finish func()
	finish = func() {
		h.mu.Lock()
		rounds++
		h.ended = len(h.queue) == 0 || rounds > slice
		h.mu.Unlock()
		if !h.ended {
			h.serve(finish)
		} else if s, ok := h.handler.(handler.Stopper); ok {
			s.Stop()
		}
	}
	if h.serve(finish); h.done != nil {
		<-h.done
		return
	}
	for next := assoc.Never; h.step(&next); {
	}
}

// CountPanic is for package handler's pool, which recovers its own.
func (h *host) CountPanic() { h.group.panics.Add(1) }
