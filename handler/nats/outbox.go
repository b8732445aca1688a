package nats

import (
	"context"
	"encoding/json"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	natsgo "github.com/nats-io/nats.go"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/internal/handoff"
)

const (
	// batchSize is the most messages published before their memory is released,
	// and with JetStream the most that await an acknowledgement.
	batchSize = 512
	retryWait = 50 * time.Millisecond
	// entryCost allows for the two slices that an entry passes through.
	entryCost = 64
)

// origin is where an entry comes from. Only the publisher calls it.
type origin interface {
	// envelope returns the subject, reply subject and headers for m. The result
	// is valid until the next call.
	envelope(m *handler.Message) *natsgo.Msg
}

// eventSubject is the origin of an event.
type eventSubject string

func (s eventSubject) envelope(*handler.Message) *natsgo.Msg { return &natsgo.Msg{Subject: string(s)} }

type entry struct {
	from origin
	item *handoff.Item // nil once it is finished with
}

// outbox is the queue from the shards to the publisher.
type outbox struct {
	cost, length atomic.Int64 // of the entries that are not finished with
	events       atomic.Int64 // among those entries
	filled       chan struct{}
	shrunk       handoff.Signal

	mu      sync.Mutex
	entries []entry
}

func (o *outbox) put(from origin, m *handler.Message) {
	it := handoff.Copy(m)
	o.cost.Add(int64(it.Cost() + entryCost))
	o.length.Add(1)
	o.mu.Lock()
	o.entries = append(o.entries, entry{from, it})
	first := len(o.entries) == 1
	o.mu.Unlock()
	if first {
		select {
		case o.filled <- struct{}{}:
		default:
		}
	}
}

// take returns all the entries, in exchange for a spent slice.
func (o *outbox) take(spent []entry) []entry {
	o.mu.Lock()
	defer o.mu.Unlock()
	entries := o.entries
	o.entries = spent[:0]
	return entries
}

func (o *outbox) finish(e *entry) {
	o.cost.Add(-int64(e.item.Cost() + entryCost))
	o.length.Add(-1)
	if _, event := e.from.(eventSubject); event {
		o.events.Add(-1)
	}
	e.item.Free()
	*e = entry{}
}

func (o *outbox) awaitEmpty(ctx context.Context) error {
	return o.shrunk.Await(ctx, func() bool { return o.length.Load() == 0 })
}

// announce queues an event, in line with the messages.
func announce[E associationEvent | m3uaEvent](h *Handler, subject string, event E) {
	body, err := json.Marshal(event)
	if err != nil || h.outbox.cost.Load() >= 2*outboxLimit {
		h.counters.drops[dropEvent].Add(1)
		return
	}
	h.outbox.events.Add(1)
	h.outbox.put(eventSubject(subject), &handler.Message{Data: body})
}

// publish is the goroutine that empties the outbox.
func (h *Handler) publish() {
	try := h.publishPlain
	if h.cfg.JetStream {
		try = (&storer{Handler: h}).store
	}
	var entries []entry
	var serial uint64 // of the first entry in the batch
	for {
		select {
		case <-h.outbox.filled:
		case <-h.stop:
			return
		}
		entries = h.outbox.take(entries)
		for rest := entries; len(rest) > 0; {
			n := min(len(rest), batchSize)
			for !h.server.up.Load() || !try(rest[:n], serial) {
				select {
				case <-time.After(retryWait):
				case <-h.stop:
					return
				}
			}
			rest, serial = rest[n:], serial+uint64(n)
			h.outbox.shrunk.Notify()
			if h.outbox.cost.Load() < outboxLimit/2 && h.hasRoom() {
				h.waiters.Wake()
			}
		}
	}
}

// publishPlain reports whether it has finished with the whole batch.
func (h *Handler) publishPlain(batch []entry, _ uint64) bool {
	for i := range batch {
		e := &batch[i]
		if e.item == nil {
			continue
		}
		msg := e.from.envelope(&e.item.Message)
		msg.Data = e.item.Data
		err := h.server.conn.Load().PublishMsg(msg)
		msg.Data = nil
		if !h.settle(e, err) {
			return false
		}
	}
	return true
}

// settle finishes with an entry, unless another attempt might end better.
func (h *Handler) settle(e *entry, err error) bool {
	switch {
	case err == nil:
		if _, event := e.from.(eventSubject); !event {
			h.counters.published.Add(1)
		}
	case errors.Is(err, natsgo.ErrMaxPayload) || tooLargeForStream(err):
		h.counters.drops[dropTooLarge].Add(1)
		h.complain("dropped a message that is too large for NATS: raise max_payload there, or lower max-message here", err)
	default:
		return false
	}
	h.outbox.finish(e)
	return true
}
