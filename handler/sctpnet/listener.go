package sctpnet

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"syscall"
)

const (
	// backlog is how many connections may wait for Accept. More are aborted.
	backlog = 1024

	firstDynamicPort = 49152
	portAttempts     = 16
)

// Listener accepts connections on one port.
type Listener struct {
	endpoint *Endpoint
	addr     Addr
	backlog  chan *Conn // filled under endpoint.mu
	closed   chan struct{}
}

// Listen accepts connections on an SCTP port. A second listener on the port
// gets [syscall.EADDRINUSE]. For port 0, an endpoint from [Open] chooses one.
func (e *Endpoint) Listen(port uint16) (l *Listener, err error) {
	if port != 0 || e.gateway == nil {
		return e.listen(port)
	}
	for range portAttempts {
		if l, err = e.listen(firstDynamicPort + rand.N[uint16](1<<16-firstDynamicPort)); err == nil {
			break
		}
	}
	return l, err
}

func (e *Endpoint) listen(port uint16) (*Listener, error) {
	l := &Listener{e, Addr{Port: port, UDPPort: e.UDPPort()}, make(chan *Conn, backlog), make(chan struct{})}
	var err error
	e.mu.Lock()
	switch {
	case isClosed(e.closed):
		err = net.ErrClosed
	case port == 0:
		err = errors.New("name a port on which the gateway serves this endpoint")
	case e.listeners[port] != nil:
		err = syscall.EADDRINUSE
	default:
		e.listeners[port] = l
	}
	e.mu.Unlock()
	if err == nil {
		if err = e.syncPort(port); err != nil {
			_ = l.Close() // the first error says more
		}
	}
	if err != nil {
		return nil, opError("listen", nil, l.addr, err)
	}
	return l, nil
}

// Accept waits for the next connection.
func (l *Listener) Accept(ctx context.Context) (*Conn, error) {
	err := net.ErrClosed
	if !isClosed(l.closed) && !isClosed(l.endpoint.closed) {
		select {
		case c := <-l.backlog:
			return c, nil
		case <-ctx.Done():
			err = ctx.Err()
		case <-l.closed:
		case <-l.endpoint.closed:
		}
	}
	return nil, opError("accept", nil, l.addr, err)
}

// Addr returns the listener's [Addr].
func (l *Listener) Addr() net.Addr { return l.addr }

// Close stops listening, and aborts the connections that were not accepted.
// Those that were stay up.
func (l *Listener) Close() error {
	e := l.endpoint
	e.mu.Lock()
	open := e.listeners[l.addr.Port] == l
	if open {
		delete(e.listeners, l.addr.Port)
		close(l.closed)
	}
	e.mu.Unlock()
	if !open {
		return opError("close", nil, l.addr, net.ErrClosed)
	}
	for {
		select {
		case c := <-l.backlog:
			c.Abort("listener closed")
		default:
			if err := e.syncPort(l.addr.Port); err != nil {
				return opError("close", nil, l.addr, err)
			}
			return nil
		}
	}
}

// NetListener returns a view that accepts each connection as [Conn.NetConn].
func (l *Listener) NetListener(stream uint16, ppid uint32) net.Listener {
	return netListener{l, stream, ppid}
}

type netListener struct {
	*Listener
	stream uint16
	ppid   uint32
}

func (l netListener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept(context.Background())
	if err != nil {
		return nil, err
	}
	return c.NetConn(l.stream, l.ppid), nil
}
