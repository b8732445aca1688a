package shard

import (
	"context"
	"slices"
	"time"

	"go.uber.org/zap"
)

// abortWait bounds the wait for the ABORTs that end a shutdown which ran out of time.
const abortWait = time.Second

// Shutdown refuses new associations and ends the others gracefully. When ctx ends
// first, it aborts the rest and returns the context's error. The shards run on.
func (g *Group) Shutdown(ctx context.Context) error {
	g.closing.Store(true)
	g.dials.stopIf(func(*dialer) bool { return true })
	err := await(ctx, g.sweep((*conn).Shutdown))
	for _, s := range g.shards {
		emptied := make(chan struct{})
		s.post(func() { s.emptied = emptied })
		if err == nil {
			err = await(ctx, emptied)
		}
	}
	if err == nil {
		return nil
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), abortWait)
	defer cancel()
	if await(grace, g.sweep(func(c *conn) { c.assoc.Abort([]byte("gateway stopped")) })) == nil {
		sent := make(chan struct{})
		g.afterAll(func() { close(sent) }) // in the round after, so the ABORTs have left
		_ = await(grace, sent)
	}
	return err
}

// Close stops the shards, then the handlers. Sessions that remain hear Down and
// Close; their peers hear nothing.
func (g *Group) Close() { g.close(false) }

// Abandon is Close for a group whose associations live on in another: their
// sessions hear nothing more.
func (g *Group) Abandon() { g.close(true) }

func (g *Group) close(abandon bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closed {
		return
	}
	g.closed = true
	g.closing.Store(true)
	for _, s := range g.shards {
		quit := func() {
			if s.quit = true; abandon {
				s.each((*conn).disown)
			}
			s.pause = pause{}
		}
		if g.running.Load() {
			s.post(quit)
		} else {
			quit()
			s.stop()
		}
	}
	g.loops.Wait()
	for _, h := range slices.Backward(*g.hosts.Load()) {
		h.end()
	}
	g.chores.end()
}

// stop ends what is left on a shard whose loop has ended.
func (s *shard) stop() {
	s.each(func(c *conn) {
		if c.assoc != nil {
			c.assoc.Abort(nil)
		}
	})
	for s.readMail() {
	}
	s.each(func(c *conn) {
		if c.deaf = true; c.assoc != nil {
			c.assoc.Resume()
		}
	})
	if n := s.drops[dropUndelivered]; n > 0 {
		s.group.warn("stopped with messages that their handler had not taken", zap.Uint64("messages", n))
	}
	s.stopped.Store(true)
	s.readLateMail()
}

// disown cuts a conn off from its session and its association.
func (c *conn) disown() {
	c.transit.Or(transitClosed)
	c.session, c.assoc, c.down = nil, nil, nil
}

// each visits every association at once, but for one at which Restore failed.
func (s *shard) each(visit func(*conn)) {
	for a, cursor := s.engine.Next(0); a != nil; a, cursor = s.engine.Next(cursor) {
		if a.User() != nil {
			visit(connOf(a))
		}
	}
}
