package m3ua

import (
	"sync"
	"sync/atomic"
)

// priorities is the number of message priorities.
const priorities = 4

// gate is where senders wait for room. Only a sender that is about to be held
// takes its lock.
type gate struct {
	h *Handler
	// changed, if set, makes the gate a timed one: each congestion time that it
	// stays shut, it gives up on one more priority. It runs on the control
	// goroutine when the gate shuts, sheds or opens.
	changed func()

	openings atomic.Uint32
	// shed is the number of priorities, from the lowest, that no longer wait.
	shed atomic.Uint32

	mu      sync.Mutex
	shut    bool
	waiting []*link
	listed  map[*link]bool

	timer timer // control goroutine
}

func (g *gate) sheds(priority uint8) bool { return uint32(min(priority, priorities-1)) < g.shed.Load() }

// wait has l, which may be nil, woken later. It fails if the gate has opened
// since the caller read openings.
func (g *gate) wait(l *link, openings uint32) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.openings.Load() != openings {
		return false
	}
	if l != nil && !g.listed[l] {
		if g.listed == nil {
			g.listed = map[*link]bool{}
		}
		g.listed[l], g.waiting = true, append(g.waiting, l)
		l.waits.Add(1)
	}
	if !g.shut && g.changed != nil {
		g.h.do(g.startClock)
	}
	g.shut = true
	return true
}

// The other methods belong to the control goroutine.

func (g *gate) isShut() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.shut
}

func (g *gate) startClock() {
	if g.isShut() && !g.timer.running() && g.shed.Load() == 0 {
		g.timer.start(g.h, g.h.layout.timers.Congestion, g.tick)
		g.changed()
	}
}

func (g *gate) tick() {
	if g.shed.Add(1) < priorities {
		g.timer.start(g.h, g.h.layout.timers.Congestion, g.tick)
	}
	g.changed()
	g.wake(false)
}

// open ends the shortage.
func (g *gate) open() {
	g.timer.stop()
	g.shed.Store(0)
	g.wake(true)
	if g.changed != nil {
		g.changed()
	}
}

// wake has all senders try again.
func (g *gate) wake(open bool) {
	g.mu.Lock()
	g.openings.Add(1)
	waiting := g.waiting
	g.waiting, g.shut = nil, g.shut && !open
	clear(g.listed)
	g.mu.Unlock()
	for _, l := range waiting {
		l.waits.Add(-1)
		l.wake()
	}
}
