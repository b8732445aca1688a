package shard

import (
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/internal/seal"
)

// conn joins an association to its session. It is the handler.Association that
// any goroutine may call; as a *user it is the engine's upper layer.
type conn struct {
	seal.Seal
	shard   *shard
	transit transit

	// The shard's own. assoc is nil once the engine has released it, and session
	// before Open and after Close.
	assoc   *assoc.Association
	session handler.Session
	// deaf makes the session miss all further messages.
	deaf bool
	// congested is set from a Congested event until the next Writable.
	congested bool
	// up tells that the handshake succeeded.
	up bool
	// ownParams tells that the handler, not the policy, chose the parameters.
	ownParams bool
	// owed is the budget of messages that reached a full send buffer.
	owed uint64
	// down is the Down event while it waits for messages in transit to come back.
	down   *handler.Event
	dialer *dialer
	host   *host

	id         handler.ID
	info       handler.Info
	maxMessage atomic.Int32
	resuming   atomic.Bool
}

func connOf(a *assoc.Association) *conn { return (*conn)(a.User().(*user)) }

func (c *conn) ID() handler.ID { return c.id }

func (c *conn) Info() *handler.Info { return &c.info }

func (c *conn) Resume() {
	if !c.resuming.Swap(true) {
		l := c.shard.mail.claim()
		l.kind, l.conn = letterResume, c
		c.shard.send(l)
	}
}

func (c *conn) resume() {
	if c.resuming.Store(false); c.assoc != nil && !c.shard.pause.on {
		c.assoc.Resume()
	}
}

// request has the shard call f, if the association is still there by then.
func (c *conn) request(f func(a *assoc.Association)) {
	c.shard.change(func() {
		if c.assoc != nil {
			f(c.assoc)
		}
	})
}

func (c *conn) Shutdown() {
	c.transit.Or(transitClosed)
	c.request((*assoc.Association).Shutdown)
}

func (c *conn) Abort(reason string) {
	c.transit.Or(transitClosed)
	c.request(func(a *assoc.Association) { a.Abort([]byte(reason)) })
}

// requestOnPath leaves the engine no error to give but that the association has
// ended, or that the path is barred; the request then does nothing.
func (c *conn) requestOnPath(remote netip.Addr, f func(*assoc.Association, netip.Addr) error) error {
	remote = remote.Unmap()
	if c.transit.Load()&transitClosed != 0 {
		return handler.ErrClosed
	}
	if !slices.Contains(c.info.Remote, remote) {
		return handler.ErrAddress
	}
	c.request(func(a *assoc.Association) { _ = f(a, remote) })
	return nil
}

func (c *conn) SetPrimary(remote netip.Addr) error {
	return c.requestOnPath(remote, (*assoc.Association).SetPrimary)
}

func (c *conn) Heartbeat(remote netip.Addr) error {
	return c.requestOnPath(remote, (*assoc.Association).Heartbeat)
}

func (c *conn) SetPathOptions(remote netip.Addr, o handler.PathOptions) error {
	return c.requestOnPath(remote, func(a *assoc.Association, remote netip.Addr) error { return a.SetPathOptions(remote, o) })
}

func (c *conn) SetParams(p handler.Params) error {
	if err := p.Validate(); err != nil {
		return err
	}
	if c.transit.Load()&transitClosed != 0 {
		return handler.ErrClosed
	}
	c.maxMessage.Store(int32(p.MaxMessage))
	c.request(func(*assoc.Association) {
		c.ownParams = true
		c.setParams(&p)
	})
	return nil
}

func (c *conn) setParams(p *assoc.Params) {
	if c.assoc.SetParams(p) == nil {
		c.maxMessage.Store(int32(p.MaxMessage))
	}
}

func (c *conn) Status(done func(handler.Status)) {
	c.shard.post(func() {
		defer c.survive()
		if c.assoc != nil {
			done(c.assoc.Status())
		} else {
			done(handler.Status{ID: c.id, LocalPort: c.info.LocalPort, RemotePort: c.info.RemotePort})
		}
	})
}
