package m3ua

import (
	"fmt"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/tally"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

// Endpoint is a [User]'s place in a local AS, where it counts as one ASP. Any
// goroutine may call it, and no method blocks.
type Endpoint struct{ link *link }

// Attach makes u an inactive member of the AS of that name, which must be
// configured as local. Several users may share an AS, by its traffic mode.
func (h *Handler) Attach(as string, u User) (*Endpoint, error) {
	h.mu.Lock()
	current := h.newest
	h.mu.Unlock()
	if i, ok := current.serverIndex[as]; !ok || !current.servers[i].local {
		var locals []string
		for _, s := range current.servers {
			if s.local {
				locals = append(locals, s.name)
			}
		}
		return nil, fmt.Errorf("m3ua: no local AS is named %q (%s); add it to m3ua.as with local: true", as, listing(locals))
	}
	if u == nil {
		return nil, fmt.Errorf("m3ua: the user for AS %q is nil", as)
	}
	l := h.newLink(nil)
	l.user, l.home, l.name, l.up = u, as, "local:"+as, true
	h.doOrDefer(func() {
		l.received, l.sent = tally.New(len(h.lanes)), tally.New(len(h.lanes))
		h.enlist(l)
		l.configure()
	})
	return &Endpoint{l}, nil
}

// Send copies a message and routes it. Inside [User.Transfer], or any other call
// from a shard of the same gateway, pass that call's Context; elsewhere pass nil.
// [handler.ErrFull] is followed by a Writable event. Send allocates nothing.
func (e *Endpoint) Send(c handler.Context, t Transfer) error {
	l, h := e.link, e.link.h
	if c == nil {
		defer h.enter().Add(-1)
		if opened := h.pause.openings.Load(); h.paused.Load() && h.pause.wait(l, opened) {
			return handler.ErrFull
		}
	}
	in := l.view.Load().implied
	switch {
	case in == nil:
		return ErrInactive
	case !in.net.fits(&t):
		return ErrLabel
	case len(t.Data) > wire.MaxPayload:
		return handler.ErrTooLarge
	}
	var ln *lane
	if c != nil {
		ln = h.lanes[c.Shard()]
	} else {
		if ln, _ = h.spareLanes.Get().(*lane); ln == nil {
			ln = newLane(tally.Shared)
		}
		defer h.spareLanes.Put(ln)
	}
	switch l.forward(c, ln, in, &t) {
	case passed:
		l.received.Add(ln.slot)
		return nil
	case held:
		return handler.ErrFull
	case noRoute:
		return ErrUnreachable
	case tooLarge:
		return handler.ErrTooLarge
	}
	return ErrOverload
}

// SetActive starts or stops traffic, as ASP Active and ASP Inactive do. An
// Active or Inactive event follows the change.
func (e *Endpoint) SetActive(active bool) {
	l := e.link
	l.h.doOrDefer(func() {
		l.willing = active
		for _, m := range l.members {
			m.standby = false
		}
		l.volunteer()
		l.gate.open()
	})
}

// volunteer makes a local user active if it wants to be and may.
func (l *link) volunteer() {
	for _, m := range l.members {
		if !l.willing || l.blocked() {
			m.deactivate()
		} else if !m.standby {
			m.activate()
		}
	}
}

// Resume offers again the messages for which the user has returned [handler.Hold].
func (e *Endpoint) Resume() { e.link.h.doOrDefer(e.link.writable) }

// Close leaves the AS for good. Calls of Transfer that have begun may finish later.
func (e *Endpoint) Close() { e.link.h.doOrDefer(e.link.close) }
