package nats

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"time"

	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/internal/handoff"
)

const (
	stateVersion = 1
	// markTimeout is how long a new process waits for the old one's mark.
	markTimeout = time.Second
	// overlap is the least time for which both processes are subscribed before the
	// mark. A message that the server was routing when the new one subscribed goes
	// to the old one alone, and must get there first.
	overlap = 500 * time.Millisecond
)

type savedState struct {
	Version      int                   `json:"version"`
	Gateway      string                `json:"gateway"`
	Mark         string                `json:"mark"`
	Tail         tail                  `json:"tail"`
	Associations map[handler.ID]string `json:"associations"`
	// Backlogs are keyed by the name of an association, or by "m3ua.AS".
	Backlogs map[string][]savedMessage `json:"backlogs"`
}

type savedMessage struct {
	Data      []byte `json:"data"`
	Stream    uint16 `json:"stream"`
	PPID      uint32 `json:"ppid"`
	Unordered bool   `json:"unordered"`
	Label     uint64 `json:"label"`
}

// terms is what a successor must agree with.
type terms struct {
	Gateway string `json:"gateway"`
}

// Terms implements [handler.Negotiator].
func (h *Handler) Terms() ([]byte, error) { return json.Marshal(terms{h.cfg.Gateway}) }

// Accept implements [handler.Negotiator]. The gateway's name may not change.
func (h *Handler) Accept(old []byte) error {
	var t terms
	if err := json.Unmarshal(old, &t); err != nil {
		return fmt.Errorf("nats: the running gateway's terms are damaged: %w", err)
	}
	if err := h.acceptName(t.Gateway); err != nil {
		return err
	}
	time.Sleep(overlap - time.Since(h.started)) // the old process serves meanwhile
	return nil
}

func (h *Handler) acceptName(old string) error {
	if old != h.cfg.Gateway {
		return &keyError{"gateway", fmt.Sprintf("workers know the associations under %q: keep that name, or restart", old)}
	}
	return nil
}

// Drain implements [handler.Drainer]. It fails if messages are waiting for a
// server that is away.
func (h *Handler) Drain(ctx context.Context) (undo func(), err error) {
	h.draining.Store(true)
	undo = func() {
		h.handover.carryOn(h)
		h.draining.Store(false)
		h.waiters.Wake()
	}
	if err = handoff.AwaitBarrier(ctx, h.host.Barrier); err == nil {
		err = h.outbox.awaitEmpty(ctx)
	}
	if err != nil {
		return undo, fmt.Errorf("nats: %d messages still wait for the server; try again when it is back: %w", h.outbox.length.Load(), err)
	}
	if !h.server.up.Load() {
		return undo, nil
	}
	o, mark := &h.handover, rand.Text()
	o.mu.Lock()
	o.own = mark
	o.mu.Unlock()
	if err = h.server.conn.Load().Publish(h.txPrefix+markToken+mark, nil); err == nil {
		err = o.await(ctx, mark)
	}
	if err != nil {
		return undo, fmt.Errorf("nats: the server did not pass on a message to %s>; check that we may publish there: %w", h.txPrefix, err)
	}
	return undo, nil
}

// downlinks returns every downlink by its key in the saved state.
func (h *Handler) downlinks() map[string]*downlink {
	h.mu.RLock()
	defer h.mu.RUnlock()
	all := make(map[string]*downlink, len(h.sessions)+len(h.servers))
	for name, s := range h.sessions {
		all[name] = &s.downlink
	}
	for name, as := range h.servers {
		all[m3uaToken+"."+name] = &as.downlink
	}
	return all
}

// Save implements [handler.Portable].
func (h *Handler) Save() ([]byte, error) {
	state := savedState{
		Version: stateVersion, Gateway: h.cfg.Gateway,
		Associations: map[handler.ID]string{}, Backlogs: map[string][]savedMessage{},
	}
	h.handover.mu.Lock()
	state.Mark, state.Tail = h.handover.own, h.handover.atMark
	h.handover.mu.Unlock()
	for name, d := range h.downlinks() {
		if a, ok := d.to.(handler.Association); ok {
			state.Associations[a.ID()] = name
		}
		d.mu.Lock()
		for it := range d.backlog.All() {
			state.Backlogs[name] = append(state.Backlogs[name],
				savedMessage{append([]byte(nil), it.Data...), it.Stream, it.PPID, it.Unordered, it.Context})
		}
		d.mu.Unlock()
	}
	return json.Marshal(state)
}

// Restore implements [handler.Portable]. Associations keep their subjects.
func (h *Handler) Restore(saved []byte, open []handler.Association) ([]handler.Session, error) {
	var state savedState
	switch err := json.Unmarshal(saved, &state); {
	case err != nil:
		return nil, fmt.Errorf("nats: saved state is damaged: %w", err)
	case state.Version != stateVersion:
		return nil, fmt.Errorf("nats: saved state has version %d, and this release reads %d", state.Version, stateVersion)
	}
	if err := h.acceptName(state.Gateway); err != nil {
		return nil, err
	}
	if state.Mark != "" {
		ctx, cancel := context.WithTimeout(context.Background(), markTimeout)
		defer cancel()
		if !h.server.up.Load() || h.handover.await(ctx, state.Mark) != nil {
			h.log.Warn("taking over without the old process's NATS traffic: replies on their way may be lost", zap.Strings("servers", h.cfg.servers))
		} else if h.counters.connects.Load() == 1 {
			h.handover.reconcile(&state.Tail, h.nonce)
		} else {
			h.handover.reconcile(&state.Tail, "")
		}
	}
	h.handover.mu.Lock()
	h.handover.restored = true
	h.handover.mu.Unlock()
	sessions := make([]handler.Session, len(open))
	for i, a := range open {
		name := state.Associations[a.ID()]
		if name == "" || name != asToken(name) {
			return nil, fmt.Errorf("nats: saved state has no name for association %v", a.ID())
		}
		sessions[i] = h.newSession(a, name)
	}
	// What came before the mark was the old process's to deliver.
	h.counters.drops[dropGone].Store(0)
	h.counters.drops[dropUnreachable].Store(0)
	for name, d := range h.downlinks() {
		d.mu.Lock()
		for _, m := range state.Backlogs[name] {
			d.keep(&handler.Message{Data: m.Data, Stream: m.Stream, PPID: m.PPID, Unordered: m.Unordered, Context: m.Label})
		}
		d.mu.Unlock()
	}
	// Nothing is sent until the shards run: M3UA may not have its routes back yet.
	h.host.Barrier(func() {
		for _, d := range h.downlinks() {
			d.flush()
		}
		h.handover.carryOn(h)
	})
	return sessions, nil
}
