package shard

import (
	"fmt"
	"slices"

	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/handler"
)

// user is a conn as the engine sees it: it passes the engine's calls on to the
// session.
type user conn

func (u *user) Up() {
	c := (*conn)(u)
	c.describe()
	c.up, c.shard.lively = true, true
	if c.noteUp(); c.dialer != nil {
		c.dialer.connected()
	}
	if c.open(); c.session != nil {
		c.shard.sessions++
	} else if !c.deaf {
		c.deaf = true
		c.Abort("refused")
	}
}

// describe fills in what the handshake settled.
func (c *conn) describe() {
	c.id = c.assoc.ID()
	c.info.LocalPort, c.info.RemotePort = c.assoc.Ports()
	c.info.OutStreams, c.info.InStreams = c.assoc.Streams()
	c.info.Remote = c.assoc.Addrs()
	c.maxMessage.Store(int32(c.assoc.Params().MaxMessage))
}

func (c *conn) open() {
	defer c.survive()
	c.session = c.host.handler.Open(c.shard, c)
}

func (u *user) Deliver(m *handler.Message) (taken bool) {
	c := (*conn)(u)
	c.shard.lively = true
	switch {
	case c.down != nil || c.shard.pause.on:
		return false
	case c.deaf && c.shard.quit:
		c.shard.drops[dropUndelivered]++
	case c.deaf:
		c.shard.drops[dropNoSession]++
	default:
		// This is survive, less the two calls that it costs when all goes well.
		returned := false
		defer func() {
			if returned {
				return
			}
			if v := recover(); v != nil {
				c.panicked(fmt.Sprint(v))
			}
			taken = true
		}()
		taken = c.session.Message(c.shard, m) != handler.Hold
		returned = true
		return taken
	}
	return true
}

func (u *user) Notify(ev *handler.Event) {
	c := (*conn)(u)
	switch ev.Kind {
	case handler.Congested:
		c.congested = true
	case handler.Writable:
		c.writable()
		return
	case handler.SendFailed:
		if !ev.Expired {
			c.transit.Or(transitClosed)
		}
	case handler.ShuttingDown:
		c.transit.Or(transitClosed)
	case handler.PathChanged:
		c.notePath(ev)
	case handler.Down:
		if c.noteDown(ev); c.dialer != nil {
			c.dialer.ended(c, ev)
		}
		if c.transit.Or(transitClosed)&transitMessages != 0 {
			c.down = new(*ev)
			c.down.Detail = slices.Clone(ev.Detail)
			return
		}
	}
	c.notify(ev)
}

func (c *conn) notify(ev *handler.Event) {
	if c.session != nil {
		defer c.survive()
		c.session.Event(c.shard, ev)
	}
}

// finishDown reports the end, now that every accepted message has come back.
func (c *conn) finishDown() {
	ev := c.down
	c.down = nil
	if c.notify(ev); c.assoc != nil {
		c.assoc.Resume()
	} else {
		c.close()
	}
}

func (u *user) Release() {
	c := (*conn)(u)
	c.shard.group.ports.drop(c.info.LocalPort)
	if c.assoc = nil; c.down == nil {
		c.close()
	}
}

func (c *conn) close() {
	if session := c.session; session != nil {
		c.session = nil
		c.shard.sessions--
		defer c.survive()
		session.Close(c.shard)
	}
}

// survive, deferred, turns a handler's panic into the end of this association.
// The session still hears Down and Close, to let go of what it holds.
func (c *conn) survive() {
	if v := recover(); v != nil {
		c.panicked(fmt.Sprint(v))
	}
}

func (c *conn) panicked(value string) {
	c.shard.group.panics.Add(1)
	if c.deaf {
		return
	}
	c.deaf = true
	c.Abort("handler failed")
	c.Resume()
	c.note(zap.ErrorLevel, "a handler panicked, so its association is aborted", zap.String("panic", value), zap.Stack("stack"))
}
