package nats

import (
	"context"
	"slices"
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
	// helloToken follows it in the subject by which a process says that it has
	// subscribed.
	helloToken = "hello."
	// lateLimit is how long after a take-over a message that the old process acted
	// on may still reach the new one.
	lateLimit = 5 * time.Second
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
	settled atomic.Bool // this process is not, or no longer, taking over
	marked  handoff.Signal

	mu     sync.Mutex
	own    string // the mark that we published
	mark   string // the mark after which we are parking, or empty
	parked []*natsgo.Msg
	cost   int
	// restored is set once we are the successor, which ends its own parking.
	restored bool
	// atMark is recent as it was when the mark came by.
	recent recent
	atMark tail
	// taken counts, by fingerprint, the messages to skip until takenUntil.
	taken      map[uint64]int
	takenUntil time.Time
}

// intercept reports whether msg is a mark, or must not be acted on now.
func (o *handover) intercept(h *Handler, msg *natsgo.Msg) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if mark, ok := strings.CutPrefix(msg.Subject[len(h.txPrefix):], markToken); ok {
		if name, ok := strings.CutPrefix(mark, helloToken); ok {
			o.recent.hello, o.recent.helloAt = name, o.recent.count
		} else if mark == o.own || o.own == "" && !o.settled.Load() {
			o.mark, o.parked, o.cost, o.atMark = mark, nil, 0, o.recent.tail()
			o.marked.Notify()
		}
		return true
	}
	o.recent.add(msg, !o.settled.Load())
	switch {
	case o.wasTaken(msg):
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

// reconcile makes the parked messages, and those to come, exactly the ones that
// the old process did not act on. hello names this process if it has been
// subscribed without a break.
func (o *handover) reconcile(old *tail, hello string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if hello != "" && old.Hello == hello {
		o.taken, o.takenUntil = o.atMark.stillToCome(old), time.Now().Add(lateLimit)
	}
	o.parked = append(o.atMark.missedBy(old), slices.DeleteFunc(o.parked, o.wasTaken)...)
}

// wasTaken reports whether the old process has acted on msg.
func (o *handover) wasTaken(msg *natsgo.Msg) bool {
	if len(o.taken) == 0 || time.Now().After(o.takenUntil) {
		o.taken = nil
		return false
	}
	sum := fingerprint(msg)
	left, taken := o.taken[sum]
	if o.taken[sum] = left - 1; left <= 1 {
		delete(o.taken, sum)
	}
	return taken
}

// carryOn acts on the parked messages and stops parking.
func (o *handover) carryOn(h *Handler) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.settled.Store(true)
	for _, msg := range o.parked {
		h.dispatch(msg)
	}
	o.own, o.mark, o.parked, o.cost, o.atMark = "", "", nil, 0, tail{}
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
