package nats

import (
	"context"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	natsgo "github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"go.uber.org/zap"
)

const (
	dialTimeout   = 2 * time.Second
	reconnectWait = 250 * time.Millisecond
	// A server that says nothing is given up after about silenceLimit.
	silenceLimit = 15 * time.Second
)

// connection is our link to NATS. The client library holds its lock while it
// writes to a slow server, so shards, reports and metrics never call it.
type connection struct {
	conn    atomic.Pointer[natsgo.Conn]
	stream  jetstream.JetStream // nil for plain NATS
	replies atomic.Pointer[natsgo.Subscription]
	up      atomic.Bool
	socket  atomic.Pointer[net.Conn]

	changing sync.Mutex             // orders changes of up
	problem  atomic.Pointer[string] // the latest, scrubbed
}

// Dial keeps the socket, since only closing it ends a blocked write.
func (c *connection) Dial(network, address string) (net.Conn, error) {
	socket, err := net.DialTimeout(network, address, dialTimeout)
	if err == nil {
		c.socket.Store(&socket)
	}
	return socket, err
}

func (h *Handler) connect() error {
	c := &h.server
	changed := func(conn *natsgo.Conn) { h.connectionChanged(conn) }
	failed := func(conn *natsgo.Conn, err error) {
		h.complain("cannot reach NATS: receive windows stay closed until it is back", err)
		h.connectionChanged(conn)
	}
	conn, err := natsgo.Connect(h.cfg.URL, append([]natsgo.Option{
		natsgo.Name("linkset " + h.cfg.Gateway), natsgo.SetCustomDialer(c), natsgo.Timeout(dialTimeout),
		natsgo.RetryOnFailedConnect(true), natsgo.MaxReconnects(-1), natsgo.IgnoreAuthErrorAbort(),
		natsgo.ReconnectWait(reconnectWait), natsgo.ReconnectJitter(reconnectWait/2, reconnectWait),
		natsgo.ReconnectBufSize(-1), // what cannot be sent stays in the outbox
		natsgo.PingInterval(silenceLimit / 3), natsgo.MaxPingsOutstanding(2),
		natsgo.FlusherTimeout(silenceLimit), natsgo.ReconnectOnFlusherError(),
		natsgo.SkipSubjectValidation(), natsgo.NoCallbacksAfterClientClose(),
		natsgo.ConnectHandler(changed), natsgo.ReconnectHandler(changed),
		natsgo.DisconnectErrHandler(failed), natsgo.ReconnectErrHandler(failed),
		natsgo.ClosedHandler(func(conn *natsgo.Conn) { failed(conn, conn.LastError()) }),
		natsgo.ErrorHandler(func(_ *natsgo.Conn, _ *natsgo.Subscription, err error) {
			h.complain("NATS reports an error: check the credentials and their permissions", err)
		}),
	}, h.cfg.options...)...)
	if err == nil {
		c.conn.Store(conn)
		if err = h.subscribe(conn); err != nil {
			c.conn.Store(nil)
			conn.Close()
		}
	}
	if err != nil {
		return fmt.Errorf("nats %v: %s", h.cfg.servers, h.cfg.scrub(err))
	}
	if conn.IsConnected() {
		// A take-over counts on the server knowing our subscription.
		_ = conn.FlushTimeout(dialTimeout) // a failure shows as a disconnection
	}
	h.connectionChanged(conn)
	return nil
}

func (h *Handler) subscribe(conn *natsgo.Conn) error {
	sub, err := conn.Subscribe(h.txPrefix+">", h.receive)
	if err != nil {
		return err
	}
	// This fails while the server is away, and a take-over then does without it.
	_ = conn.Publish(h.txPrefix+markToken+helloToken+h.nonce, nil)
	if h.cfg.JetStream {
		if h.server.stream, err = jetstream.New(conn, jetstream.WithPublishAsyncTimeout(ackTimeout)); err != nil {
			return err
		}
	}
	h.server.replies.Store(sub)
	return sub.SetPendingLimits(pendingMessages, pendingBytes)
}

// connectionChanged brings everything into line with the connection's state.
func (h *Handler) connectionChanged(conn *natsgo.Conn) {
	c := &h.server
	c.changing.Lock()
	defer c.changing.Unlock()
	up := conn.IsConnected() && c.replies.Load() != nil
	if c.up.Swap(up) == up {
		return
	}
	if up {
		h.counters.connects.Add(1)
		c.problem.Store(nil)
		h.log.Info("connected to NATS", zap.String("server", conn.ConnectedAddr()), zap.String("gateway", h.cfg.Gateway))
	}
	for _, as := range h.servers {
		as.endpoint.SetActive(up)
	}
	h.waiters.Wake()
}

// complain logs a problem, unless it is the same as the last.
func (h *Handler) complain(what string, err error) {
	text := h.cfg.scrub(err)
	if last := h.server.problem.Swap(&text); last == nil || *last != text {
		h.log.Warn(what, zap.Strings("servers", h.cfg.servers), zap.String("error", text))
	}
}

// disconnect gives the outbox time to empty, and ends the publisher.
func (h *Handler) disconnect() {
	c := &h.server
	ctx, cancel := context.WithTimeout(context.Background(), stopTimeout)
	defer cancel()
	keep := context.AfterFunc(ctx, func() {
		if socket := c.socket.Load(); socket != nil {
			(*socket).Close()
		}
	})
	defer keep()
	if c.up.Load() && h.outbox.awaitEmpty(ctx) == nil {
		_ = c.conn.Load().FlushWithContext(ctx) // there is no second chance
	}
	close(h.stop)
	c.conn.Load().Close()
	h.running.Wait()
	c.up.Store(false)
}
