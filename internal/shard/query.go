package shard

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/io/link"
)

// Stats is one shard's figures.
type Stats struct {
	Counters assoc.Counters
	// Drops counts what the shard lost before or after the engine, by reason.
	Drops                []link.Counter
	Associations, Memory int
	// Busy is the time spent in rounds that had work.
	Busy time.Duration
	// Handoffs counts the packets that it passed to the shard that owns them.
	Handoffs uint64
	// Core is the one that it is pinned to, or -1.
	Core int
}

// Stats asks each shard, so an answer also proves that they are all alive.
func (g *Group) Stats(ctx context.Context) ([]Stats, error) {
	all := make([]Stats, len(g.shards))
	for i, s := range g.shards {
		var err error
		if all[i], err = ask(ctx, s.post, s.stats); err != nil {
			return nil, fmt.Errorf("shard %d does not answer: %w", i, err)
		}
	}
	return all, nil
}

func (s *shard) stats() Stats {
	st := Stats{
		Counters: s.engine.Counters(), Associations: s.engine.Len(), Memory: s.engine.Memory(),
		Busy: s.busy, Handoffs: s.handoffs, Core: s.core.number,
	}
	for reason, n := range s.drops {
		st.Drops = append(st.Drops, link.Counter{Name: dropNames[reason], Drop: true, Value: n})
	}
	return st
}

// Panics counts the panics of handlers so far.
func (g *Group) Panics() uint64 { return g.panics.Load() }

// Entry describes an association.
type Entry struct {
	Status handler.Status
	// Peer is its handler.Info.Peer.
	Peer     string
	Outgoing bool
	Handler  handler.Handler
	// Association steers it. Until it has come up, only Shutdown and Abort work.
	Association handler.Association
}

func (c *conn) entry() Entry {
	return Entry{c.assoc.Status(), c.info.Peer, c.info.Outgoing, c.host.handler, c}
}

// Visit shows f each association, on the caller's goroutine, until it returns
// false. The shards work on between one slice of them and the next.
func (g *Group) Visit(ctx context.Context, f func(Entry) bool) error { return g.visit(ctx, false, f) }

// VisitNamed is Visit for the associations that have a peer's name. It is cheap
// however many others there are.
func (g *Group) VisitNamed(ctx context.Context, f func(Entry) bool) error {
	return g.visit(ctx, true, f)
}

// page is a slice of a walk. The cursor is negative after the last.
type page struct {
	entries []Entry
	cursor  int
}

func (g *Group) visit(ctx context.Context, namedOnly bool, f func(Entry) bool) error {
	for _, s := range g.shards {
		for cursor := 0; cursor >= 0; {
			from := cursor
			p, err := ask(ctx, s.post, func() page { return s.page(from, namedOnly) })
			if err != nil {
				return fmt.Errorf("shard %d does not answer: %w", s.index, err)
			}
			for _, e := range p.entries {
				if !f(e) {
					return nil
				}
			}
			cursor = p.cursor
		}
	}
	return nil
}

func (s *shard) page(cursor int, namedOnly bool) (p page) {
	for n := 0; n < 4*slice && len(p.entries) < slice/2; n++ {
		var a *assoc.Association
		if a, cursor = s.engine.Next(cursor); a == nil || s.quit {
			cursor = -1
			break
		}
		if c := connOf(a); !namedOnly || c.info.Peer != "" {
			p.entries = append(p.entries, c.entry())
		}
	}
	p.cursor = cursor
	return p
}

// ErrNotFound is the error of Find.
var ErrNotFound = errors.New("no such association")

// Find describes one association.
func (g *Group) Find(ctx context.Context, id handler.ID) (Entry, error) {
	if id.Shard() >= len(g.shards) {
		return Entry{}, ErrNotFound
	}
	s := g.shards[id.Shard()]
	e, err := ask(ctx, s.post, func() (e Entry) {
		if a := s.engine.Find(id); a != nil && !s.quit {
			e = connOf(a).entry()
		}
		return e
	})
	if err == nil && e.Association == nil {
		err = ErrNotFound
	}
	return e, err
}

// Control runs f on a handler's control goroutine and waits for it. If ctx ends
// first, f may still be running, but will not start.
func (g *Group) Control(ctx context.Context, h handler.Handler, f func()) error {
	host := g.hostOf(h)
	if host == nil {
		return fmt.Errorf("a handler of type %T is not part of this gateway", h)
	}
	_, err := control(ctx, host, func() (bool, error) {
		f()
		return true, nil
	})
	return err
}
