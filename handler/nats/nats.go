// Package nats hands messages to workers on other machines through NATS, and
// sends what they publish back to the peers. Its subjects are:
//
//	linkset.rx.GATEWAY.PORT.ASSOCIATION.STREAM       a message from a peer
//	linkset.tx.GATEWAY.ASSOCIATION.STREAM.PPID       a message to a peer
//	linkset.event.GATEWAY.PORT.ASSOCIATION.up|down
//
// and for an M3UA application server:
//
//	linkset.rx.GATEWAY.m3ua.AS.SLS
//	linkset.tx.GATEWAY.m3ua.AS.OPC.DPC.SI.NI.PRIORITY.SLS
//	linkset.event.GATEWAY.m3ua.AS.KIND
//
// While NATS is away or slow, the receive windows close. Plain NATS delivers at
// most once; see [Config.JetStream]. docs/nats.md is the manual for workers.
package nats

import (
	"crypto/rand"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/internal/handoff"
)

// Memory is counted by real cost.
const (
	// outboxLimit is what may wait for NATS before receive windows close. Events
	// cannot be held back, and may take as much again.
	outboxLimit = 4 << 20
	// backlogLimit is what may wait for room in one association's send buffer,
	// and totalBacklogLimit in all. Plain NATS cannot slow a publisher down, so
	// past them messages are dropped.
	backlogLimit      = 16 << 20
	totalBacklogLimit = 128 << 20
	// pendingMessages and pendingBytes bound what the client library has read
	// from the server and we have yet to look at.
	pendingMessages = 1 << 17
	pendingBytes    = 32 << 20

	// stopTimeout is how long Stop waits for the outbox to empty.
	stopTimeout = 5 * time.Second
)

// Handler is the bridge. It implements [handler.Handler], [handler.Reporter],
// [handler.Portable], [handler.Negotiator], [handler.Drainer] and
// prometheus.Collector.
type Handler struct {
	cfg *settings
	// nonce is this process's alone. It starts the names of its associations and
	// the ids of its messages, which therefore never recur.
	nonce    string
	txPrefix string

	host     handler.Host
	started  time.Time
	log      *zap.Logger
	server   connection
	outbox   outbox
	counters counters
	handover handover
	backlog  atomic.Int64 // cost of all the backlogs
	draining atomic.Bool
	waiters  handoff.Waiters // held by the outbox, the connection or a drain
	stop     chan struct{}
	running  sync.WaitGroup

	mu       sync.RWMutex
	sessions map[string]*session // by their name in subjects
	servers  map[string]*applicationServer
}

// New checks the configuration. The handler connects when the gateway starts
// it, and keeps trying for as long as it runs.
func New(c Config) (*Handler, error) {
	cfg, err := resolve(c)
	if err != nil {
		return nil, err
	}
	return &Handler{
		cfg: cfg, nonce: strings.ToLower(rand.Text()[:10]), txPrefix: "linkset.tx." + cfg.Gateway + ".",
		outbox: outbox{filled: make(chan struct{}, 1)}, stop: make(chan struct{}), log: zap.NewNop(),
		sessions: map[string]*session{}, servers: map[string]*applicationServer{},
	}, nil
}

// Start implements [handler.Starter]. A server that is away is no error.
func (h *Handler) Start(host handler.Host) error {
	if len(h.servers) != len(h.cfg.AS) {
		return &keyError{"as", "there is no M3UA gateway to serve: give the m3ua handler a port or a peer"}
	}
	h.host, h.log = host, host.Logger()
	if err := h.connect(); err != nil {
		return err
	}
	h.started = time.Now()
	h.running.Go(h.publish)
	return nil
}

// Stop implements [handler.Stopper].
func (h *Handler) Stop() {
	if h.server.conn.Load() == nil {
		return
	}
	h.draining.Store(true)
	for _, as := range h.servers {
		as.endpoint.Close()
	}
	h.disconnect()
	if lost := h.outbox.length.Load() - h.outbox.events.Load(); lost > 0 {
		h.log.Error("stopping with messages that NATS has not taken", zap.Int64("lost", lost))
	}
}

// admit reports whether a message may enter the outbox. If not, from is resumed
// when one may.
func (h *Handler) admit(from handoff.Resumer) bool {
	if h.hasRoom() {
		return true
	}
	h.waiters.Add(from)
	return h.hasRoom()
}

func (h *Handler) hasRoom() bool {
	return h.server.up.Load() && !h.draining.Load() && h.outbox.cost.Load() < outboxLimit
}
