package nats

import (
	"context"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	natsgo "github.com/nats-io/nats.go"

	"github.com/linkset-gw/linkset/internal/handoff"
)

const (
	// markToken starts the subject of a mark, under txPrefix.
	markToken = "takeover."
	// parkedCost allows for a parked message's subject and structure.
	parkedCost = 256
	// predecessorLead delays a refusal by a process that has yet to serve anyone.
	// It may be about to take over, and the old process has the true answer.
	predecessorLead = 500 * time.Millisecond
)

// handover divides the workers' messages between two processes. During a
// take-over both receive them all. The old one publishes a mark and acts on
// what comes before it; the new one acts on what comes after. Each parks the
// later messages until it knows which of them carries on.
type handover struct {
	seen    atomic.Uint64 // messages received
	settled atomic.Bool   // this process is not, or no longer, taking over
	marked  handoff.Signal

	mu     sync.Mutex
	own    string // the mark that we published
	mark   string // the mark after which we are parking, or empty
	parked []*natsgo.Msg
	cost   int
	// restored is set once we are the successor, which ends its own parking.
	restored bool
}

// intercept reports whether msg is a mark, or must not be acted on now.
func (o *handover) intercept(h *Handler, msg *natsgo.Msg) bool {
	o.seen.Add(1)
	o.mu.Lock()
	defer o.mu.Unlock()
	if mark, ok := strings.CutPrefix(msg.Subject[len(h.txPrefix):], markToken); ok {
		if mark == o.own || o.own == "" && !o.settled.Load() {
			o.mark, o.parked, o.cost = mark, nil, 0
			o.marked.Notify()
		}
		return true
	}
	switch {
	case o.mark == "":
		return false
	case o.cost >= totalBacklogLimit:
		h.counters.count(dropOverrun)
	default:
		o.parked = append(o.parked, msg)
		o.cost += cap(msg.Data) + parkedCost
	}
	return true
}

// await returns once the mark has come by.
func (o *handover) await(ctx context.Context, mark string) error {
	return o.marked.Await(ctx, func() bool {
		o.mu.Lock()
		defer o.mu.Unlock()
		return o.mark == mark
	})
}

// awaitLull waits a little for a gap in the workers' messages. The server may
// show two subscribers a mark and a simultaneous message in different orders.
func (o *handover) awaitLull() {
	for range 10 {
		seen := o.seen.Load()
		time.Sleep(2 * time.Millisecond)
		if o.seen.Load() == seen {
			return
		}
	}
}

// carryOn acts on the parked messages and stops parking.
func (o *handover) carryOn(h *Handler) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.settled.Store(true)
	for _, msg := range o.parked {
		h.dispatch(msg)
	}
	o.own, o.mark, o.parked, o.cost = "", "", nil, 0
}

// notSuccessor is called for traffic of our own, which shows that any mark
// seen so far was meant for another process. It does not block.
func (o *handover) notSuccessor(h *Handler) {
	if !o.settled.Load() && !o.settled.Swap(true) {
		go func() {
			o.mu.Lock()
			foreign := o.own == "" && o.mark != "" && !o.restored
			o.mu.Unlock()
			if foreign {
				o.carryOn(h)
			}
		}()
	}
}
