package shard

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/internal/record"
)

// State is a paused group, written down. It holds secrets.
type State struct {
	// Clock is the engines' time.
	Clock    time.Duration
	Handlers []HandlerState
	Shards   []EngineState
}

// HandlerState is what a portable handler saved.
type HandlerState struct {
	Name  string
	State []byte
}

// EngineState is one shard: the engine's own state, and a record for each of its
// associations, in the same order, that joins it to a handler.
type EngineState struct {
	Engine, Sessions []byte
}

// sessionsVersion rises with any change to what conn.saved lists.
const sessionsVersion = 1

// Save writes down a group that Drain and Pause have brought to rest. From now
// until Resume nothing changes in it.
func (g *Group) Save(ctx context.Context, names Names) (*State, error) {
	st := &State{Clock: g.clock.now()}
	keys, index := g.keys(names), map[*host]int{}
	for _, h := range *g.hosts.Load() {
		if p := h.portable(); p != nil {
			saved, err := control(ctx, h, func() ([]byte, error) {
				h.setPause(true, true)
				return p.Save()
			})
			if err != nil {
				return nil, fmt.Errorf("handler %s cannot save its state: %w", keys[h], err)
			}
			index[h] = len(st.Handlers)
			st.Handlers = append(st.Handlers, HandlerState{keys[h], saved})
		}
	}
	st.Shards = make([]EngineState, len(g.shards))
	errs := make([]error, len(g.shards))
	if err := g.onAll(ctx, func(s *shard) { st.Shards[s.index], errs[s.index] = s.save(index) }); err != nil {
		return nil, fmt.Errorf("the shards did not save their state: %w", err)
	}
	return st, errors.Join(errs...)
}

// savedSize is about what an association with empty buffers takes.
const savedSize = 320

func (s *shard) save(index map[*host]int) (EngineState, error) {
	w := record.Writer(make([]byte, 0, 16*s.engine.Len()))
	w.Version(sessionsVersion)
	s.each(func(c *conn) {
		i, ok := index[c.host]
		w.Require(ok, "an association came up for a handler that does not support take-over (try again)")
		record.Int(w, &i)
		c.saved(w, c.session != nil)
	})
	engine := s.engine.Save(make([]byte, 0, s.engine.Memory()+savedSize*(s.engine.Len()+1)))
	return EngineState{engine, w.Written()}, w.Err()
}

// saved codes a conn in either direction, and returns whether it has a session.
func (c *conn) saved(r *record.Coder, open bool) bool {
	w := c.transit.Load()
	closed, wanted := w&transitClosed != 0, w&transitWanted != 0
	r.String(&c.info.Peer)
	r.Bool(&c.info.Outgoing, &c.info.Restarted, &c.up, &c.deaf, &c.congested, &c.ownParams, &open, &closed, &wanted)
	if r.Flag(c.dialer != nil) {
		if r.Reading() {
			c.dialer = &dialer{host: c.host, shard: c.shard, stopped: true}
		}
		d := c.dialer
		r.String(&d.Name)
		record.List(r, &d.Remote, r.Addr)
		record.Int(r, &d.Port, &d.LocalPort, &d.UDPPort)
		r.Bool(&d.Reconnect, &d.configured)
		r.Require(len(d.Remote) > 0, "a dial has no address")
	}
	if r.Reading() && closed {
		c.transit.Or(transitClosed)
	}
	if r.Reading() && wanted {
		c.transit.Or(transitWanted)
	}
	return open
}

// Restore loads a state into a group that was started on Standby. Then call Resume
// and Run, or else Abandon.
func (g *Group) Restore(ctx context.Context, st *State, names Names) error {
	if len(st.Shards) != len(g.shards) {
		return fmt.Errorf("the state has %d shards, and this gateway %d", len(st.Shards), len(g.shards))
	}
	if st.Clock < 0 || st.Clock > assoc.Never/4 {
		return errors.New("the state's clock is out of range")
	}
	g.clock.follow(st.Clock)
	byKey := g.hostsByKey(names)
	open := make([][]*conn, len(g.shards))
	errs := make([]error, len(g.shards))
	var shards sync.WaitGroup
	for i, s := range g.shards {
		shards.Go(func() { open[i], errs[i] = s.restore(st, byKey) })
	}
	shards.Wait()
	if err := cmp.Or(errs...); err != nil {
		return err
	}
	all := slices.Concat(open...)
	for _, saved := range st.Handlers {
		if h := byKey[saved.Name]; h.portable() != nil {
			delete(byKey, saved.Name)
			if err := h.restore(ctx, saved.State, all); err != nil {
				return fmt.Errorf("handler %s: %w", saved.Name, err)
			}
		}
	}
	return nil
}

// restore returns the conns that need a session. The shard is not yet running.
func (s *shard) restore(st *State, hosts map[string]*host) (open []*conn, err error) {
	s.pause = pause{on: true}
	saved := st.Shards[s.index]
	r := record.Reader(saved.Sessions)
	r.Version(sessionsVersion)
	err = s.engine.Restore(saved.Engine, func(a *assoc.Association) assoc.User {
		c := &conn{shard: s, assoc: a}
		var i int
		if record.Int(r, &i); r.Require(i >= 0 && i < len(st.Handlers), "no such handler") {
			if c.host = hosts[st.Handlers[i].Name]; c.host.portable() == nil {
				r.Fail(errNoHeir(st.Handlers[i].Name))
			}
		}
		hasSession := c.saved(r, false)
		opening := a.State() == assoc.CookieWait || a.State() == assoc.CookieEchoed
		if r.Require(c.up != opening && (hasSession && c.up || !hasSession && (c.deaf || c.dialer != nil && !c.up)), "a session does not fit its association") {
			r.Fail(c.reinstate())
		}
		if hasSession {
			open = append(open, c)
		}
		return (*user)(c)
	})
	if err == nil && r.End() != nil {
		err = fmt.Errorf("cannot restore the sessions of shard %d: %w", s.index, r.Err())
	}
	return open, err
}

// reinstate gives a restored conn its ports, and offers it to this process's
// dialers.
func (c *conn) reinstate() error {
	g := c.shard.group
	c.info.LocalPort, _ = c.assoc.Ports()
	if c.up {
		c.describe()
	}
	ended := c.assoc.State() == assoc.Closed
	if ended {
		c.transit.Or(transitClosed)
	}
	if err := g.ports.serveAll([]uint16{c.info.LocalPort}); err != nil || c.dialer == nil {
		return err
	}
	d := c.dialer
	if d.finished = ended; ended {
		return nil
	}
	var err error
	if d.port, err = g.ports.dialFrom(c.info.LocalPort, d.Port); err != nil {
		return err
	}
	if d.conn = c; d.Reconnect {
		g.dials.mu.Lock()
		defer g.dials.mu.Unlock()
		if g.dials.orphans == nil {
			g.dials.orphans = map[dialKey][]*dialer{}
		}
		key := keyOf(d.host, &d.Dial)
		g.dials.orphans[key] = append(g.dials.orphans[key], d)
	}
	return nil
}

func (h *host) restore(ctx context.Context, state []byte, all []*conn) error {
	var open []handler.Association
	for _, c := range all {
		if c.host == h {
			open = append(open, c)
		}
	}
	sessions, err := control(ctx, h, func() ([]handler.Session, error) {
		h.setPause(true, true)
		return h.portable().Restore(state, slices.Clone(open))
	})
	if err != nil {
		return err
	}
	if len(sessions) != len(open) || slices.Contains(sessions, nil) {
		return fmt.Errorf("it did not return a session for each of its %d associations", len(open))
	}
	for i, a := range open {
		c := a.(*conn)
		c.session = sessions[i]
		c.shard.sessions++
	}
	return nil
}
