// Package m3ua is an M3UA signaling gateway (RFC 4666): a [handler.Handler] that
// relays MTP transfers between application servers and adjacent gateways.
//
// A Go program takes part in the traffic as a [User], either inside the gateway
// ([Handler.Attach]) or as an [ASP] of a gateway elsewhere.
package m3ua

// Shards run relay.go and table.go on immutable data. All changes of state happen
// on the control goroutine: it marks the links and ASs that it has touched, and
// settle then brings them up to date and publishes the result.

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/tally"
)

// Handler is the gateway. It is also a [handler.Reporter], a [handler.Commander]
// and a prometheus.Collector, and its associations survive a take-over.
type Handler struct {
	// Start sets these.
	host  handler.Host
	log   *zap.Logger
	lanes []*lane
	// everyPeer, if set, is the peer's name for every association.
	everyPeer string

	// The parts of the layout that shards read.
	dynamicPeers, resend atomic.Bool
	queueLimit           atomic.Int64

	book book

	// outside counts the calls of Send in progress that are not on a shard, by
	// the parity of the era in which they began.
	era        atomic.Uint32
	outside    [2]atomic.Int32
	spareLanes sync.Pool
	// paused has those calls wait at pause, during a take-over.
	paused atomic.Bool
	pause  gate

	// mu guards the newest layout, and the work that waits for Start.
	mu      sync.Mutex
	newest  *layout
	started bool
	early   []func()

	// The rest belongs to the control goroutine.
	lane     *lane
	layout   *layout
	networks []*network // as layout.networks
	// links and configured are changed under book.mu, for Collect.
	links      []*link
	configured []*server          // as layout.servers
	servers    map[uint32]*server // all, by id
	dynamic    map[uint32]*server // by routing context
	informed   map[*server]bool   // those that have told us something
	blocked    map[string]bool

	configuredContexts        map[uint32]bool
	lastServerID, lastContext uint32

	staleServers []*server
	staleLinks   []*link
	// quiet waits for the next barrier.
	quiet     []func()
	inBarrier bool
	restoring bool
	stopped   bool
	// settled, if set, runs after each change.
	settled func()
}

// New returns a gateway, or the first fault in c, as [Config.Validate] does.
func New(c Config) (*Handler, error) {
	l, err := compile(&c)
	if err != nil {
		return nil, err
	}
	h := &Handler{
		newest: l, lane: newLane(tally.Shared),
		servers: map[uint32]*server{}, dynamic: map[uint32]*server{}, informed: map[*server]bool{}, blocked: map[string]bool{},
	}
	return h, nil
}

// Start implements [handler.Starter].
func (h *Handler) Start(host handler.Host) error {
	h.mu.Lock()
	if h.started {
		h.mu.Unlock()
		return errors.New("m3ua: the handler has been started before; make a new one for each gateway")
	}
	h.host, h.log, h.started = host, host.Logger(), true
	for shard := range host.Shards() {
		h.lanes = append(h.lanes, newLane(tally.Slot(shard)))
	}
	first, early := h.newest, h.early
	h.early = nil
	h.mu.Unlock()

	h.book.open(host.Shards())
	h.apply(first)
	for _, f := range early {
		f()
	}
	h.settle()
	return nil
}

// Stop implements [handler.Stopper]. It discards what is still queued.
func (h *Handler) Stop() {
	h.stopped = true
	lost := 0
	for _, s := range h.servers {
		s.collect()
		for i := range s.backlog {
			h.book.release(&s.backlog[i], stopped)
		}
		lost += len(s.backlog)
		s.backlog = nil
		s.depth.Store(0)
	}
	for _, l := range h.links {
		l.view.Store(&view{})
	}
	if lost > 0 && !h.paused.Load() { // else the next process has them
		h.log.Warn("M3UA stopped with messages queued for ASs that had no active ASP", zap.Int("discarded", lost))
	}
}

// Open implements [handler.Handler].
func (h *Handler) Open(_ handler.Context, a handler.Association) handler.Session {
	if info := a.Info(); info.Peer == "" && !h.dynamicPeers.Load() {
		h.book.refused.Add(1)
		h.log.Warn("M3UA refused a peer that is not configured; add it to peers, or set m3ua.dynamic-peers", zap.Stringer("address", info.Remote[0]))
		return nil
	}
	l := h.newLink(a)
	l.exclusively(l.arrive)
	return l
}

// do runs f on the control goroutine.
func (h *Handler) do(f func()) {
	h.host.Do(func() {
		f()
		h.settle()
	})
}

// doOrDefer is do for callers that may come before Start.
func (h *Handler) doOrDefer(f func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.started {
		h.do(f)
	} else {
		h.early = append(h.early, f)
	}
}

// settle ends each piece of control work.
func (h *Handler) settle() {
	for len(h.staleServers)+len(h.staleLinks) > 0 {
		for len(h.staleServers) > 0 {
			s := h.staleServers[0]
			h.staleServers, s.stale = h.staleServers[1:], false
			s.update()
		}
		links := h.staleLinks
		h.staleLinks = nil
		for _, l := range links {
			l.stale = false
			l.update()
		}
	}
	if h.settled != nil {
		h.settled()
	}
	if len(h.quiet) > 0 && !h.inBarrier {
		waiting := h.quiet
		h.quiet, h.inBarrier = nil, true
		h.barrier(h.era.Add(1)-1, waiting)
	}
}

// quiesce runs f once nobody is sending by what was published before the present
// piece of work ends.
func (h *Handler) quiesce(f func()) { h.quiet = append(h.quiet, f) }

func (h *Handler) barrier(era uint32, waiting []func()) {
	h.host.Barrier(func() {
		if h.outside[era%2].Load() != 0 {
			h.barrier(era, waiting)
			return
		}
		for _, f := range waiting {
			f()
		}
		h.inBarrier = false
		h.settle()
	})
}

// enter makes barriers wait for a goroutine that is no shard, until it takes one
// from the counter returned.
func (h *Handler) enter() *atomic.Int32 {
	for {
		era := h.era.Load()
		count := &h.outside[era%2]
		if count.Add(1); h.era.Load() == era {
			return count
		}
		count.Add(-1)
	}
}

// timer runs a function on the control goroutine, to which it belongs.
type timer struct {
	cancel func()
	due    time.Time
}

func (t *timer) running() bool { return t.cancel != nil }

func (t *timer) start(h *Handler, d time.Duration, f func()) {
	t.stop()
	t.due = h.host.Now().Add(d)
	t.cancel = h.host.After(d, func() {
		if t.cancel = nil; !h.stopped {
			f()
			h.settle()
		}
	})
}

func (t *timer) stop() {
	if t.cancel != nil {
		t.cancel()
		t.cancel = nil
	}
}
