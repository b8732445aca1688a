package shard

import (
	"slices"
	"sync/atomic"

	"github.com/linkset-gw/linkset/handler"
)

// transit accounts for the messages that go to an association by mail. One word
// holds their number, the budget that they use, and the flags below, so that a
// sender and the shard always agree on whether a message was accepted.
type transit struct{ atomic.Uint64 }

const (
	transitOne      = 1
	transitMessages = 1<<24 - 1
	transitByte     = 1 << 24
	transitBytes    = 1<<60 - transitByte
	// transitClosed refuses every message from now on.
	transitClosed = 1 << 63
	// transitWanted says that a sender was refused, and is owed a Writable event.
	transitWanted = 1 << 62
	// transitSealed makes the buffer look full while the shards are paused.
	transitSealed = 1 << 61

	// transitBudget is what senders may have on the way, or beyond a full send
	// buffer, before they get ErrFull. A message costs letterCost more than its
	// length.
	transitBudget = 256 << 10 * transitByte
	letterCost    = 128
)

func cost(m *handler.Message) uint64 { return uint64(len(m.Data)+letterCost) * transitByte }

// Send implements handler.Context.
func (s *shard) Send(to handler.Association, m *handler.Message) error {
	// The direct way is open only while it cannot overtake a message in the mail.
	if c, ok := to.(*conn); ok && c.shard == s && c.transit.Load()&(transitMessages|transitClosed) == 0 {
		return c.assoc.Send(m)
	}
	return to.Send(m)
}

func (c *conn) Send(m *handler.Message) error {
	switch {
	case c.transit.Load()&transitClosed != 0:
		return handler.ErrClosed
	case len(m.Data) == 0:
		return handler.ErrEmpty
	case len(m.Data) > int(c.maxMessage.Load()):
		return handler.ErrTooLarge
	case int(m.Stream) >= c.info.OutStreams:
		return handler.ErrStream
	case m.To.IsValid() && !slices.Contains(c.info.Remote, m.To):
		return handler.ErrAddress
	}
	if err := c.transit.reserve(cost(m)); err != nil {
		return err
	}
	l := c.shard.mail.claim()
	l.kind, l.conn, l.message = letterSend, c, *m
	l.message.Data = l.keep(m.Data)
	c.shard.send(l)
	return nil
}

func (t *transit) reserve(cost uint64) error {
	for {
		switch w := t.Load(); {
		case w&transitClosed != 0:
			return handler.ErrClosed
		case w&transitBytes >= transitBudget || w&transitSealed != 0:
			if t.CompareAndSwap(w, w|transitWanted) {
				return handler.ErrFull
			}
		case t.CompareAndSwap(w, w+cost+transitOne):
			return nil
		}
	}
}

// arrived takes a message out of the mail, on the shard.
func (c *conn) arrived(m *handler.Message) {
	c.owed += cost(m)
	if c.assoc == nil || c.assoc.Queue(m) != nil {
		ev := handler.Event{Kind: handler.SendFailed, Message: *m, Reason: handler.Shutdown}
		if c.down != nil {
			ev.Reason = c.down.Reason
		}
		c.notify(&ev)
	}
	var credit uint64
	if c.assoc != nil && !c.assoc.Full() { // else the engine's Writable returns it
		credit, c.owed = c.owed, 0
	}
	switch w := c.transit.Add(-(credit + transitOne)); {
	case c.down != nil && w&transitMessages == 0:
		c.finishDown()
	case w&(transitWanted|transitClosed|transitSealed) == transitWanted && w&transitBytes <= transitBudget/2 && !c.congested:
		c.writable()
	}
}

// writable tells the session that there is room, and makes it so.
func (c *conn) writable() {
	c.transit.Add(-c.owed)
	c.transit.And(^uint64(transitWanted))
	c.owed, c.congested = 0, false
	c.shard.event = handler.Event{Kind: handler.Writable}
	c.notify(&c.shard.event)
}
