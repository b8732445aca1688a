package shard

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/handler"
)

// pause is a shard's part in a take-over.
type pause struct {
	// on stops packets, timers and deliveries. Mail is still read.
	on bool
	// sealed says that no more messages are accepted; frozen, that the state is
	// being written down, so that what would change it is parked.
	sealed, frozen bool
	parked         []func()
	// stirs counts the requests that may have changed something.
	stirs uint64
}

func (s *shard) stir() {
	s.lively = true
	s.pause.stirs++
}

// change is post for a function that alters what a take-over saves.
func (s *shard) change(f func()) {
	s.post(func() {
		if s.pause.frozen {
			s.pause.parked = append(s.pause.parked, f)
		} else {
			s.stir()
			f()
		}
	})
}

// onAll runs f on every shard at once, and waits.
func (g *Group) onAll(ctx context.Context, f func(*shard)) error {
	done := make(chan struct{})
	one := countdown(len(g.shards), func() { close(done) })
	for _, s := range g.shards {
		s.post(func() {
			f(s)
			one()
		})
	}
	return await(ctx, done)
}

// Drain prepares for Pause while traffic flows. It shuts down the associations
// of handlers that are not portable, and has the others finish their work in
// progress. Resume undoes it, after an error too.
func (g *Group) Drain(ctx context.Context, names Names) error {
	keys := g.keys(names)
	for _, h := range *g.hosts.Load() {
		if _, ok := h.handler.(handler.Portable); !ok {
			if err := g.dismiss(ctx, h, keys[h]); err != nil {
				return err
			}
		}
	}
	for _, h := range *g.hosts.Load() {
		if d, ok := h.handler.(handler.Drainer); ok && !h.leaving.Load() {
			undo, err := d.Drain(ctx)
			if undo != nil {
				g.undo = append(g.undo, undo)
			}
			if err != nil {
				return fmt.Errorf("handler %s did not finish its work in progress: %w", keys[h], err)
			}
		}
	}
	return nil
}

// dismiss ends a handler's associations. Those that have not shut down in half of
// the time left are aborted.
func (g *Group) dismiss(ctx context.Context, h *host, name string) error {
	h.leaving.Store(true)
	patient, cancel := halfway(ctx)
	defer cancel()
	for first := true; ; first = false {
		var left atomic.Int64
		late := patient.Err() != nil
		err := await(ctx, g.sweep(func(c *conn) {
			if c.host != h {
				return
			}
			if left.Add(1); late {
				c.assoc.Abort([]byte("gateway replaced"))
			} else {
				c.assoc.Shutdown()
			}
		}))
		if err == nil && left.Load() == 0 {
			return nil
		}
		if first {
			g.log.Warn("shutting down the associations of a handler that does not support take-over",
				zap.String("handler", name), zap.Int64("associations", left.Load()))
		}
		if err != nil || nap(ctx) != nil {
			return fmt.Errorf("handler %s, which does not support take-over, still holds messages: %w", name, context.Cause(ctx))
		}
	}
}

// Pause stops packets and timers, and waits until all that was asked of shards
// and control goroutines is done. The link's ports are then out of use. Queries
// are still answered. Resume undoes it, after an error too.
func (g *Group) Pause(ctx context.Context) error {
	for _, h := range *g.hosts.Load() {
		h.setPause(true, false)
	}
	err := g.onAll(ctx, func(s *shard) {
		s.pause.on = true
		s.core.mark(unix.F_UNLCK)
	})
	// A packet that was handed on may yet open an association.
	for range maxHops {
		err = errors.Join(err, g.onAll(ctx, func(*shard) {}))
	}
	for inTransit := true; err == nil && inTransit; {
		var some atomic.Bool
		err = g.onAll(ctx, func(s *shard) {
			if s.seal() {
				some.Store(true)
			}
		})
		inTransit = some.Load()
	}
	// Once at rest the shards take no more changes, which would come too late for
	// the handlers' Save. The second rest is for those that slipped in between.
	if err != nil || g.rest(ctx) != nil || g.onAll(ctx, func(s *shard) { s.pause.frozen = true }) != nil || g.rest(ctx) != nil {
		return fmt.Errorf("the shards and handlers did not come to rest: %w", context.Cause(ctx))
	}
	return nil
}

// seal refuses further messages, and reports whether some are still in transit.
func (s *shard) seal() (inTransit bool) {
	s.pause.sealed = true
	sessions := 0
	s.each(func(c *conn) {
		if c.session != nil {
			sessions++
		}
		inTransit = c.transit.Or(transitSealed)&transitMessages != 0 || inTransit
	})
	// A session outlasts its association only to wait for such a message.
	return inTransit || sessions < s.sessions
}

// rest returns once all that was asked of shards and control goroutines is done.
func (g *Group) rest(ctx context.Context) error {
	for last := ^uint64(0); ; {
		barriers := g.barriers.Load()
		now, err := g.activity(ctx)
		if err != nil || now == last && barriers == 0 {
			return err
		}
		last = now
	}
}

// activity returns a count that rises with every request, once those made so far
// are done.
func (g *Group) activity(ctx context.Context) (uint64, error) {
	var total atomic.Uint64
	hosts, done := *g.hosts.Load(), make(chan struct{})
	one := countdown(len(hosts)+len(g.shards), func() { close(done) })
	for _, s := range g.shards {
		s.post(func() {
			total.Add(s.pause.stirs)
			one()
		})
	}
	for _, h := range hosts {
		h.serve(func() {
			total.Add(h.stirs.Load())
			one()
		})
	}
	err := await(ctx, done)
	return total.Load(), err
}

// setPause stops or starts a host's timers, and the functions that its handler
// queues.
func (h *host) setPause(still, held bool) {
	h.mu.Lock()
	if h.still, h.held = still, held; !held {
		h.queue, h.parked = append(h.queue, h.parked...), nil
	}
	h.mu.Unlock()
	h.nudge()
}

// Resume lets a group carry on: the old one after a take-over has failed, or the
// new one, before Run, once it has succeeded. The link must be usable by then.
func (g *Group) Resume() {
	for _, s := range g.shards {
		s.post(s.resume)
	}
	for _, h := range *g.hosts.Load() {
		h.leaving.Store(false)
		// In the queue, so as to follow a Save that had begun when its caller gave up.
		h.serve(func() { h.setPause(false, false) })
	}
	for ; len(g.undo) > 0; g.undo = g.undo[:len(g.undo)-1] {
		g.undo[len(g.undo)-1]()
	}
	ds := &g.dials
	ds.mu.Lock()
	defer ds.mu.Unlock()
	if ds.standby {
		ds.standby = false
		for _, d := range ds.sorted() {
			ds.launch(d)
		}
	}
}

func (s *shard) resume() {
	if !s.pause.on {
		return
	}
	parked := s.pause.parked
	s.pause = pause{}
	s.core.mark(unix.F_WRLCK)
	s.now = s.group.clock.now()
	s.engine.SetTime(s.now)
	for _, f := range parked {
		f()
	}
	// Every association must take messages before any session hears that it may send.
	s.each(func(c *conn) { c.transit.And(^uint64(transitSealed)) })
	r := s.group.rules.Load()
	s.each(func(c *conn) {
		c.review(r)
		if w := c.transit.Load(); w&transitClosed != 0 {
			if c.assoc.State() == assoc.Established {
				c.Shutdown()
			}
		} else if w&transitWanted != 0 && !c.congested && !c.assoc.Full() {
			c.writable()
		}
		c.assoc.Resume()
	})
}
