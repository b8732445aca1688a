package nats

import (
	"errors"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	natsgo "github.com/nats-io/nats.go"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/m3ua"
	"github.com/linkset-gw/linkset/internal/handoff"
)

// target is an association or an application server.
type target interface {
	handoff.Sender
	handoff.Resumer
}

// downlink carries the workers' messages to one target, and keeps in order
// those for which it has no room.
type downlink struct {
	h  *Handler
	to target

	backedUp atomic.Bool
	mu       sync.Mutex
	backlog  handoff.Queue
}

// take moves a message from the target into the outbox, or holds it. A target
// that does not read its replies may not ask for more.
func (d *downlink) take(from origin, m *handler.Message) handler.Verdict {
	d.h.handover.notSuccessor(d.h)
	if d.backedUp.Load() || !d.h.admit(d.to) {
		return handler.Hold
	}
	d.h.outbox.put(from, m)
	return handler.Taken
}

func (d *downlink) send(m *handler.Message) outcome {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.backlog.Peek() == nil {
		if result := d.try(m); result != dropFull {
			return result
		}
	} else if d.backlog.Cost() >= backlogLimit || d.h.backlog.Load() >= totalBacklogLimit {
		return dropFull
	}
	d.keep(m)
	return accepted
}

func (d *downlink) keep(m *handler.Message) {
	it := handoff.Copy(m)
	d.backlog.Push(it)
	d.h.backlog.Add(int64(it.Cost()))
	d.backedUp.Store(true)
}

func (d *downlink) try(m *handler.Message) outcome {
	switch err := d.to.Send(m); {
	case err == nil:
		d.h.counters.sent.Add(1)
		return accepted
	case errors.Is(err, handler.ErrFull):
		return dropFull
	case errors.Is(err, handler.ErrClosed):
		return dropGone
	case errors.Is(err, m3ua.ErrUnreachable), errors.Is(err, m3ua.ErrInactive), errors.Is(err, m3ua.ErrOverload):
		return dropUnreachable
	default:
		return dropInvalid
	}
}

// flush sends as much of the backlog as the target takes or refuses for good.
func (d *downlink) flush() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for it := d.backlog.Peek(); it != nil; it = d.backlog.Peek() {
		result := d.try(&it.Message)
		if result == dropFull {
			return
		}
		d.h.counters.count(result)
		d.h.backlog.Add(-int64(it.Cost()))
		d.backlog.Pop().Free()
	}
	if d.backedUp.Swap(false) {
		d.to.Resume()
	}
}

// receive runs on the subscription's goroutine, for each message under txPrefix.
func (h *Handler) receive(msg *natsgo.Msg) {
	if !h.handover.intercept(h, msg) {
		h.dispatch(msg)
	}
}

func (h *Handler) dispatch(msg *natsgo.Msg) {
	if len(msg.Data) == 0 && msg.Header.Get("Status") == "503" {
		// The server's own reply to a message that nobody subscribes to.
		h.counters.count(dropNoWorker)
		return
	}
	result := h.route(strings.TrimPrefix(msg.Subject, h.txPrefix), msg.Data)
	h.counters.count(result)
	// An answer under tx would be taken for a message to a peer.
	if msg.Reply == "" || strings.HasPrefix(msg.Reply, "linkset.tx.") {
		return
	}
	conn, to := h.server.conn.Load(), msg.Reply
	answer := func() { _ = conn.Publish(to, []byte(outcomeNames[result])) } // or the request times out
	if result == accepted || h.handover.settled.Load() {
		answer()
	} else {
		time.AfterFunc(predecessorLead, answer)
	}
}

// route sends data where the end of its subject says.
func (h *Handler) route(address string, data []byte) outcome {
	name, rest, _ := strings.Cut(address, ".")
	if name == m3uaToken {
		return h.routeTransfer(rest, data)
	}
	rest, unordered := strings.CutSuffix(rest, "."+unorderedToken)
	var n [2]uint32
	if !parseNumbers(rest, n[:]) || n[0] > 0xffff || len(data) == 0 {
		return dropInvalid
	}
	h.mu.RLock()
	s := h.sessions[name]
	h.mu.RUnlock()
	if s == nil {
		return dropGone
	}
	return s.send(&handler.Message{Data: data, Stream: uint16(n[0]), PPID: n[1], Unordered: unordered})
}

// parseNumbers reads exactly len(into) decimal tokens.
func parseNumbers(tokens string, into []uint32) bool {
	more := true
	for i := range into {
		var token string
		token, tokens, more = strings.Cut(tokens, ".")
		n, err := strconv.ParseUint(token, 10, 32)
		if err != nil {
			return false
		}
		into[i] = uint32(n)
	}
	return !more
}
