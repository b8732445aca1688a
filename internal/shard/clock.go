package shard

import (
	"container/heap"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/core/assoc"
)

// clock is the engines' time: CLOCK_MONOTONIC, which a process that takes over
// shares, or else virtual time.
type clock struct {
	virtual func() time.Duration
	base    time.Time
	atBase  atomic.Int64
}

// virtualEpoch is the date at which virtual time is zero.
var virtualEpoch = time.Date(2000, time.January, 1, 0, 0, 0, 0, time.UTC)

func newClock(virtual func() time.Duration) *clock {
	var ts unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &ts) // Linux always has this clock
	c := &clock{virtual: virtual, base: time.Now()}
	c.atBase.Store(ts.Nano())
	return c
}

// follow sets the clock to a time just read on another, if the two disagree, as
// they do between time namespaces.
func (c *clock) follow(then time.Duration) {
	if ahead := c.now() - then; ahead < 0 || ahead > time.Minute {
		c.atBase.Add(-int64(ahead))
	}
}

func (c *clock) now() time.Duration {
	if c.virtual != nil {
		return c.virtual()
	}
	return time.Duration(c.atBase.Load()) + time.Since(c.base)
}

func (c *clock) date() time.Time {
	if c.virtual != nil {
		return virtualEpoch.Add(c.virtual())
	}
	return time.Now()
}

// timer is a function to run at a time.
type timer struct {
	at    time.Duration
	order uint64
	index int // in the heap, or -1
	run   func()
}

// timers is a queue of timers; those with one deadline keep their order.
type timers struct {
	heap  timerHeap
	added uint64
}

func (q *timers) add(at time.Duration, f func()) *timer {
	q.added++
	t := &timer{at: at, order: q.added, run: f}
	heap.Push(&q.heap, t)
	return t
}

func (q *timers) cancel(t *timer) {
	if t != nil && t.index >= 0 {
		heap.Remove(&q.heap, t.index)
	}
}

func (q *timers) deadline() time.Duration {
	if len(q.heap) == 0 {
		return assoc.Never
	}
	return q.heap[0].at
}

// pop removes a timer that is due and returns its function, or nil.
func (q *timers) pop(now time.Duration) func() {
	if q.deadline() > now {
		return nil
	}
	t := q.heap[0]
	q.cancel(t)
	return t.run
}

type timerHeap []*timer

func (h timerHeap) Len() int { return len(h) }

func (h timerHeap) Less(i, j int) bool {
	return h[i].at < h[j].at || h[i].at == h[j].at && h[i].order < h[j].order
}

func (h timerHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *timerHeap) Push(x any) {
	t := x.(*timer)
	t.index, *h = len(*h), append(*h, t)
}

func (h *timerHeap) Pop() any {
	last := len(*h) - 1
	t := (*h)[last]
	(*h)[last], *h, t.index = nil, (*h)[:last], -1
	return t
}
