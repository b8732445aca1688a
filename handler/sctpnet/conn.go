package sctpnet

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/internal/handoff"
)

// readAhead is the memory, by real cost, in a connection's unread messages past
// which its receive window starts to close.
const readAhead = 256 << 10

// Conn is one association.
type Conn struct {
	endpoint      *Endpoint
	assoc         handler.Association
	local, remote Addr
	accepted      bool

	readBy, writeBy deadline
	room            handoff.Room
	readable        handoff.Signal
	closed          chan struct{} // by our user, under mu
	down            chan struct{} // the association has ended, and end is set
	end             EndError

	mu       sync.Mutex
	inbox    handoff.Queue
	held     bool
	complete bool // nothing more will enter inbox
}

// EndError says that an association ended other than gracefully.
type EndError struct {
	Reason handler.Reason
	// Detail is the content of the ABORT's first cause: the peer's own bytes.
	Detail []byte
	// Unacknowledged returns, in order, the messages written that the peer may
	// not have. Those whose Lifetime ran out earlier are not among them.
	Unacknowledged []handler.Message
}

func (e *EndError) Error() string {
	if len(e.Detail) > 0 {
		return fmt.Sprintf("association ended: %v: %.200q", e.Reason, e.Detail)
	}
	return "association ended: " + e.Reason.String()
}

func newConn(e *Endpoint, a handler.Association) *Conn {
	info := a.Info()
	return &Conn{
		endpoint: e, assoc: a,
		local: Addr{Port: info.LocalPort}, remote: Addr{IPs: info.Remote, Port: info.RemotePort},
		closed: make(chan struct{}), down: make(chan struct{}),
	}
}

// ReadMessage waits for the next message, whose Data belongs to the caller.
// Every message that was acknowledged to the peer comes before the error that
// tells of the end, which is [io.EOF] after a graceful shutdown.
func (c *Conn) ReadMessage(ctx context.Context) (handler.Message, error) {
	it, err := c.next(ctx)
	if err != nil {
		return handler.Message{}, err
	}
	m := it.Message
	m.Data = bytes.Clone(m.Data)
	it.Free()
	return m, nil
}

func (c *Conn) next(ctx context.Context) (*handoff.Item, error) {
	var changed <-chan struct{}
	for {
		if err := c.check(ctx, &c.readBy); err != nil {
			return nil, c.fail("read", err)
		}
		it, complete := c.pop()
		switch {
		case it != nil:
			return it, nil
		case complete && c.end.Reason == handler.Shutdown:
			return nil, io.EOF
		case complete:
			return nil, c.fail("read", &c.end)
		case changed == nil:
			changed = c.readable.Next()
		default:
			if err := c.wait(ctx, &c.readBy, changed); err != nil {
				return nil, c.fail("read", err)
			}
			changed = nil
		}
	}
}

func (c *Conn) pop() (it *handoff.Item, complete bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	it = c.inbox.Pop()
	if c.held && c.inbox.Cost() <= readAhead/2 {
		c.held = false
		c.assoc.Resume()
	}
	return it, c.complete
}

// WriteMessage copies a message into the send buffer, and waits for room there
// if it must. After an error, none of the message was sent.
func (c *Conn) WriteMessage(ctx context.Context, m handler.Message) error {
	err := c.check(ctx, &c.writeBy)
	if err == nil {
		err = c.room.Send(c.assoc, &m, func(changed <-chan struct{}) error {
			return c.wait(ctx, &c.writeBy, changed)
		})
	}
	switch {
	case err == nil:
		return nil
	case isClosed(c.closed):
		err = net.ErrClosed
	case isClosed(c.down) && c.end.Reason != handler.Shutdown:
		err = &c.end
	}
	return c.fail("write", err)
}

// Shutdown ends the association gracefully, and returns nil once the peer has
// acknowledged all that was written. Messages can still be read afterwards.
// SCTP has no half-close: the peer can write no more either.
func (c *Conn) Shutdown(ctx context.Context) error {
	c.assoc.Shutdown()
	select {
	case <-c.down:
	case <-ctx.Done():
		return c.fail("shutdown", ctx.Err())
	}
	if c.end.Reason != handler.Shutdown {
		return c.fail("shutdown", &c.end)
	}
	return nil
}

// Close starts a graceful shutdown and returns at once. What was written is
// still delivered; what is unread is discarded.
func (c *Conn) Close() error {
	if !c.release() {
		return c.fail("close", net.ErrClosed)
	}
	c.assoc.Shutdown()
	return nil
}

// Abort is Close, but ends the association at once and tells the peer why.
func (c *Conn) Abort(reason string) {
	c.release()
	c.assoc.Abort(reason)
}

func (c *Conn) release() (first bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if isClosed(c.closed) {
		return false
	}
	close(c.closed)
	c.inbox = handoff.Queue{}
	c.assoc.Resume()
	return true
}

// Association gives access to the stream counts, the paths and the status.
func (c *Conn) Association() handler.Association { return c.assoc }

// LocalAddr returns our [Addr].
func (c *Conn) LocalAddr() net.Addr { return c.local }

// RemoteAddr returns the peer's [Addr].
func (c *Conn) RemoteAddr() net.Addr { return c.remote }

// SetDeadline sets both deadlines, as in [net.Conn].
func (c *Conn) SetDeadline(t time.Time) error { return c.setDeadlines(t, &c.readBy, &c.writeBy) }

// SetReadDeadline bounds reads, those in progress too. Zero means no bound.
func (c *Conn) SetReadDeadline(t time.Time) error { return c.setDeadlines(t, &c.readBy) }

// SetWriteDeadline bounds writes, those in progress too. Zero means no bound.
func (c *Conn) SetWriteDeadline(t time.Time) error { return c.setDeadlines(t, &c.writeBy) }

type deadline struct {
	at    atomic.Pointer[time.Time] // nil for none
	moved handoff.Signal
}

func (c *Conn) setDeadlines(t time.Time, deadlines ...*deadline) error {
	if isClosed(c.closed) {
		return c.fail("set", net.ErrClosed)
	}
	at := &t
	if t.IsZero() {
		at = nil
	}
	for _, d := range deadlines {
		d.at.Store(at)
		d.moved.Notify()
	}
	return nil
}

func (c *Conn) fail(op string, err error) error { return opError(op, c.local, c.remote, err) }

// check returns what forbids an operation to go on.
func (c *Conn) check(ctx context.Context, d *deadline) error {
	if isClosed(c.closed) {
		return net.ErrClosed
	}
	if at := d.at.Load(); at != nil && time.Until(*at) <= 0 {
		return os.ErrDeadlineExceeded
	}
	return ctx.Err()
}

// wait returns nil once changed is closed, unless check fails first.
func (c *Conn) wait(ctx context.Context, d *deadline, changed <-chan struct{}) error {
	for {
		moved := d.moved.Next()
		if err := c.check(ctx, d); err != nil {
			return err
		}
		var expired <-chan time.Time
		if at := d.at.Load(); at != nil {
			expired = time.After(time.Until(*at))
		}
		select {
		case <-changed:
			return nil
		case <-moved:
		case <-expired:
		case <-c.closed:
		case <-ctx.Done():
		}
	}
}

// session is the connection as its shard sees it.
type session Conn

func (s *session) Message(_ handler.Context, m *handler.Message) handler.Verdict {
	s.mu.Lock()
	defer s.mu.Unlock()
	if isClosed(s.closed) {
		return handler.Taken
	}
	if s.inbox.Cost() >= readAhead {
		s.held = true
		return handler.Hold
	}
	s.inbox.Push(handoff.Copy(m))
	s.readable.Notify()
	return handler.Taken
}

func (s *session) Event(_ handler.Context, e *handler.Event) {
	switch {
	case e.Kind == handler.SendFailed && !e.Expired:
		m := e.Message
		m.Data = bytes.Clone(m.Data)
		s.end.Unacknowledged = append(s.end.Unacknowledged, m)
	case e.Kind == handler.Down:
		s.end.Reason, s.end.Detail = e.Reason, bytes.Clone(e.Detail)
		close(s.down)
	}
	s.room.Observe(e)
}

func (s *session) Close(c handler.Context) {
	if !isClosed(s.down) {
		s.Event(c, &handler.Event{Kind: handler.Down, Reason: handler.LocalAbort})
	}
	s.mu.Lock()
	s.complete = true
	s.mu.Unlock()
	s.readable.Notify()
	s.endpoint.forget((*Conn)(s))
}
