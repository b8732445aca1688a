// Package sctpnet is SCTP with blocking calls, in the habits of package net:
// listen, accept and dial, then read and write whole messages.
//
// Errors are of type [*net.OpError], but for [io.EOF]. They wrap
// [net.ErrClosed] after a local Close, [os.ErrDeadlineExceeded] past a deadline,
// the context's error, an [*EndError], or an error of package handler. Any
// goroutine may call any method.
package sctpnet

import (
	"context"
	"errors"
	"maps"
	"net"
	"slices"
	"strconv"
	"sync"

	"github.com/linkset-gw/linkset"
	"github.com/linkset-gw/linkset/handler"
)

// Endpoint is where listeners and connections come from.
type Endpoint struct {
	host    handler.Host // set before started is closed
	started chan struct{}
	closed  chan struct{}
	once    sync.Once

	// Set if the endpoint runs its own gateway.
	gateway *linkset.Gateway
	stop    func() error
	reload  sync.Mutex // guards config and served
	config  linkset.Config
	served  map[uint16]bool

	mu        sync.Mutex // shards take it, so it is never held for long
	listeners map[uint16]*Listener
	accepted  map[uint16]int // live connections by port
	conns     map[*Conn]struct{}
	dials     map[string]chan dialResult
	dialed    uint64
}

// Open starts a gateway for the endpoint, which Close stops. The configuration
// needs no listeners or handlers. With IO set to [linkset.UDP] it needs no
// privileges either.
func Open(cfg linkset.Config) (*Endpoint, error) {
	e, h := New()
	cfg.Handlers = append(slices.Clone(cfg.Handlers), h)
	cfg.Listeners = slices.Clone(cfg.Listeners)
	gw, err := linkset.New(cfg)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error, 1)
	e.gateway, e.config, e.served = gw, cfg, map[uint16]bool{}
	e.stop = func() error { cancel(); return <-ended }
	go func() { ended <- gw.Run(ctx) }()
	select {
	case <-gw.Ready():
		return e, nil
	case err := <-ended:
		cancel()
		return nil, err
	}
}

// New returns an endpoint for a gateway that the caller runs, and the handler
// to give to that gateway. The endpoint can listen on the ports that the handler
// serves; until it does, associations to them are aborted.
func New() (*Endpoint, handler.Handler) {
	e := &Endpoint{
		started: make(chan struct{}), closed: make(chan struct{}),
		listeners: map[uint16]*Listener{}, accepted: map[uint16]int{},
		conns: map[*Conn]struct{}{}, dials: map[string]chan dialResult{},
	}
	return e, (*endpointHandler)(e)
}

// UDPPort returns the local encapsulation port of an endpoint from [Open] on
// the udp back end, and otherwise zero.
func (e *Endpoint) UDPPort() uint16 {
	if e.gateway == nil {
		return 0
	}
	return e.gateway.UDPPort()
}

// Close closes every listener and connection. For an endpoint from [Open] it
// then waits, up to the gateway's ShutdownTimeout, until the peers have
// acknowledged what was written.
func (e *Endpoint) Close() error {
	if !e.closeAll() {
		return opError("close", nil, nil, net.ErrClosed)
	}
	if e.stop != nil {
		return e.stop()
	}
	return nil
}

func (e *Endpoint) closeAll() (first bool) {
	e.once.Do(func() {
		first = true
		e.mu.Lock()
		close(e.closed)
		conns := slices.Collect(maps.Keys(e.conns))
		e.mu.Unlock()
		for _, c := range conns {
			_ = c.Close() // its user may have been first
		}
	})
	return first
}

func isClosed(ch <-chan struct{}) bool {
	select {
	case <-ch:
		return true
	default:
		return false
	}
}

// DialOptions are the less usual settings of an outgoing connection.
type DialOptions struct {
	// LocalPort is chosen by the gateway when zero.
	LocalPort uint16
	// Params replaces the gateway's protocol parameters when not nil.
	Params *handler.Params
}

type dialResult struct {
	conn *Conn
	err  error
}

// Dial connects to a peer. The context bounds the handshake alone.
func (e *Endpoint) Dial(ctx context.Context, to Addr) (*Conn, error) {
	return e.DialWith(ctx, to, DialOptions{})
}

// DialWith is Dial with options.
func (e *Endpoint) DialWith(ctx context.Context, to Addr, o DialOptions) (*Conn, error) {
	c, err := e.dial(ctx, to, o)
	if err != nil {
		return nil, opError("dial", nil, to, err)
	}
	return c, nil
}

func (e *Endpoint) dial(ctx context.Context, to Addr, o DialOptions) (*Conn, error) {
	select {
	case <-e.started:
	case <-e.closed:
	case <-ctx.Done():
	}
	if isClosed(e.closed) {
		return nil, net.ErrClosed
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	result := make(chan dialResult, 1)
	e.mu.Lock()
	e.dialed++
	name := "dial-" + strconv.FormatUint(e.dialed, 10)
	e.dials[name] = result
	e.mu.Unlock()
	fail := func(err error) {
		e.mu.Lock()
		defer e.mu.Unlock()
		e.finishDial(name, dialResult{err: err})
	}
	stop, err := e.host.Dial(handler.Dial{
		Name: name, Remote: slices.Clone(to.IPs), Port: to.Port, UDPPort: to.UDPPort,
		LocalPort: o.LocalPort, Params: o.Params, Failed: fail,
	})
	if err != nil {
		fail(err)
		return nil, err
	}
	defer stop()
	select {
	case r := <-result:
		return r.conn, r.err
	case <-ctx.Done():
		fail(ctx.Err())
	case <-e.closed:
		fail(net.ErrClosed)
	}
	r := <-result // the association may have won the race
	return r.conn, r.err
}

// finishDial gives a dial its one result. The caller holds mu.
func (e *Endpoint) finishDial(name string, r dialResult) bool {
	result, ok := e.dials[name]
	if ok {
		delete(e.dials, name)
		result <- r
	}
	return ok
}

// syncPort makes the endpoint's own gateway serve a port for as long as it has
// a listener or accepted connections.
func (e *Endpoint) syncPort(port uint16) error {
	if e.gateway == nil {
		return nil
	}
	e.reload.Lock()
	defer e.reload.Unlock()
	e.mu.Lock()
	want := e.listeners[port] != nil || e.accepted[port] > 0
	e.mu.Unlock()
	if want == e.served[port] || isClosed(e.closed) {
		return nil
	}
	cfg := e.config
	cfg.Listeners = slices.Clone(cfg.Listeners)
	if want {
		cfg.Listeners = append(cfg.Listeners, linkset.Listener{Port: port, Handler: (*endpointHandler)(e)})
	} else {
		cfg.Listeners = slices.DeleteFunc(cfg.Listeners, func(l linkset.Listener) bool { return l.Port == port })
	}
	if err := e.gateway.Reload(cfg); err != nil {
		return err
	}
	e.config, e.served[port] = cfg, want
	return nil
}

// endpointHandler keeps the handler's methods out of Endpoint's.
type endpointHandler Endpoint

func (h *endpointHandler) Start(host handler.Host) error {
	if isClosed(h.started) {
		return errors.New("sctpnet: an endpoint serves one gateway: call New for each")
	}
	h.host = host
	close(h.started)
	return nil
}

func (h *endpointHandler) Stop() { (*Endpoint)(h).closeAll() }

func (h *endpointHandler) Open(_ handler.Context, a handler.Association) handler.Session {
	e, info := (*Endpoint)(h), a.Info()
	c := newConn(e, a)
	e.mu.Lock()
	defer e.mu.Unlock()
	if isClosed(e.closed) {
		return nil
	}
	if !info.Outgoing || !e.finishDial(info.Peer, dialResult{conn: c}) {
		l := e.listeners[info.LocalPort]
		if l == nil || len(l.backlog) == cap(l.backlog) {
			return nil
		}
		c.accepted = true
		e.accepted[info.LocalPort]++
		l.backlog <- c
	}
	e.conns[c] = struct{}{}
	return (*session)(c)
}

// forget runs on the shard when a connection's association has gone.
func (e *Endpoint) forget(c *Conn) {
	e.mu.Lock()
	defer e.mu.Unlock()
	delete(e.conns, c)
	if !c.accepted {
		return
	}
	port := c.local.Port
	if e.accepted[port]--; e.accepted[port] == 0 {
		delete(e.accepted, port)
		if e.listeners[port] == nil && e.gateway != nil && !isClosed(e.closed) {
			go func() { _ = e.syncPort(port) }() // a port that stays served refuses everyone
		}
	}
}
