package handlertest

import (
	"errors"
	"net/netip"
	"strconv"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/internal/handoff"
)

// PeerConfig describes a scripted endpoint. Addrs and Params are as in [Config].
type PeerConfig struct {
	Addrs  []netip.Addr
	Params *handler.Params
	// Listen has the ports on which the peer accepts associations.
	Listen []uint16
}

// Peer is an endpoint whose upper layer is the test.
type Peer struct {
	*Endpoint
	host     handler.Host
	incoming []*Conn
	dialed   map[string]*Conn
}

// Peer adds a scripted endpoint.
func (n *Network) Peer(c PeerConfig) *Peer {
	n.t.Helper()
	p := &Peer{dialed: map[string]*Conn{}}
	h := (*peerHandler)(p)
	cfg := Config{Addrs: c.Addrs, Params: c.Params, Handlers: []handler.Handler{h}, Listen: map[uint16]handler.Handler{}}
	for _, port := range c.Listen {
		cfg.Listen[port] = h
	}
	p.Endpoint = n.Endpoint(cfg)
	return p
}

// Dial sets up an association, or fails the test. One that the far handler
// refuses comes up and is then aborted: see [Conn.Down].
func (p *Peer) Dial(to *Endpoint, port uint16) *Conn {
	p.net.t.Helper()
	return p.DialFrom(0, to, port)
}

// DialFrom is Dial from a given local port.
func (p *Peer) DialFrom(localPort uint16, to *Endpoint, port uint16) *Conn {
	p.net.t.Helper()
	name, c := strconv.Itoa(len(p.dialed)), &Conn{net: p.net}
	p.dialed[name] = c
	var failure error
	_, err := p.host.Dial(handler.Dial{
		Name: name, Remote: to.Addrs(), Port: port, LocalPort: localPort,
		Failed: func(err error) { failure = err },
	})
	p.net.await("the handshake", func() bool { return err != nil || failure != nil || c.assoc != nil })
	if c.assoc == nil {
		p.net.t.Fatalf("handlertest: dial %v port %d: %v", to.Addr(), port, errors.Join(err, failure))
	}
	return c
}

// Accept returns the next association that another endpoint has set up.
func (p *Peer) Accept() *Conn {
	p.net.t.Helper()
	p.net.await("an association", func() bool { return len(p.incoming) > 0 })
	c := p.incoming[0]
	p.incoming = p.incoming[1:]
	return c
}

type peerHandler Peer

func (p *peerHandler) Start(h handler.Host) error {
	p.host = h
	return nil
}

func (p *peerHandler) Open(_ handler.Context, a handler.Association) handler.Session {
	c := p.dialed[a.Info().Peer]
	if c == nil || c.assoc != nil {
		c = &Conn{net: p.net}
		p.incoming = append(p.incoming, c)
	}
	c.assoc = a
	return (*session)(c)
}

// Conn is a scripted peer's end of an association. It keeps all that arrives.
type Conn struct {
	net      *Network
	assoc    handler.Association
	stalled  bool
	messages []handler.Message
	events   []handler.Event
	down     *handler.Event
}

// Network returns the network that the association is on.
func (c *Conn) Network() *Network { return c.net }

// Info returns what was fixed when the association came up.
func (c *Conn) Info() *handler.Info { return c.assoc.Info() }

// Send sends a message and settles the network. It waits for room in the send
// buffer, and fails the test on any other error.
func (c *Conn) Send(stream uint16, ppid uint32, data []byte) {
	c.net.t.Helper()
	m := handler.Message{Data: data, Stream: stream, PPID: ppid}
	err := handler.ErrFull
	c.net.await("room in the send buffer", func() bool {
		if errors.Is(err, handler.ErrFull) {
			err = c.TrySend(&m)
		}
		return !errors.Is(err, handler.ErrFull)
	})
	if err != nil {
		c.net.t.Fatalf("handlertest: send: %v", err)
	}
	c.net.Settle()
}

// TrySend queues a message, which leaves when the network next runs.
func (c *Conn) TrySend(m *handler.Message) error { return c.assoc.Send(m) }

// Receive returns the next message, and lets time pass until there is one. It
// fails the test if none can come.
func (c *Conn) Receive() handler.Message {
	c.net.t.Helper()
	if len(c.messages) == 0 {
		c.net.await("a message", func() bool { return len(c.messages) > 0 || c.down != nil })
	}
	if len(c.messages) == 0 {
		c.net.t.Fatalf("handlertest: no message: the association is down (%v %q)", c.down.Reason, c.down.Detail)
	}
	m := c.messages[0]
	c.messages = c.messages[1:]
	return m
}

// Take settles the network, and removes and returns the messages that have
// arrived. No time passes.
func (c *Conn) Take() []handler.Message {
	c.net.Settle()
	taken := c.messages
	c.messages = nil
	return taken
}

// Events is Take for events.
func (c *Conn) Events() []handler.Event {
	c.net.Settle()
	taken := c.events
	c.events = nil
	return taken
}

// Down settles the network, and returns the Down event if there has been one.
func (c *Conn) Down() (handler.Event, bool) {
	if c.net.Settle(); c.down == nil {
		return handler.Event{}, false
	}
	return *c.down, true
}

// Status returns a snapshot of this end.
func (c *Conn) Status() handler.Status {
	var status handler.Status
	c.net.Settle()
	c.assoc.Status(func(s handler.Status) { status = s })
	c.net.Settle()
	return status
}

// Stall stops taking messages, so that the receive window closes as it fills.
func (c *Conn) Stall() { c.stalled = true }

// Resume undoes Stall and settles the network.
func (c *Conn) Resume() {
	c.stalled = false
	c.assoc.Resume()
	c.net.Settle()
}

// Shutdown begins a graceful end and settles the network. Time may have to pass
// before the association is down.
func (c *Conn) Shutdown() {
	c.assoc.Shutdown()
	c.net.Settle()
}

// Abort ends the association and settles the network.
func (c *Conn) Abort(reason string) {
	c.assoc.Abort(reason)
	c.net.Settle()
}

type session Conn

func (s *session) Message(_ handler.Context, m *handler.Message) handler.Verdict {
	if s.stalled {
		return handler.Hold
	}
	kept := *m
	kept.Data = append([]byte(nil), m.Data...)
	s.messages = append(s.messages, kept)
	return handler.Taken
}

func (s *session) Event(_ handler.Context, e *handler.Event) {
	kept := handoff.CopyEvent(e).Event
	s.events = append(s.events, *kept)
	if e.Kind == handler.Down {
		s.down = kept
	}
}

func (*session) Close(handler.Context) {}
