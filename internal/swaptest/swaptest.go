// Package swaptest replaces a handler under its live associations, by the steps
// of a take-over, so that a test can check the handler's part of one alone.
package swaptest

import (
	"context"
	"slices"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/handlertest"
)

// Handler stands in front of the handler that is serving now.
type Handler struct {
	current  handler.Handler
	host     handler.Host
	sessions []*session
}

// New returns a handler that starts with first.
func New(first handler.Handler) *Handler { return &Handler{current: first} }

// Start implements [handler.Starter].
func (h *Handler) Start(host handler.Host) error {
	h.host = host
	return h.start(h.current)
}

func (h *Handler) start(inner handler.Handler) error {
	if s, ok := inner.(handler.Starter); ok {
		return s.Start(h.host)
	}
	return nil
}

// Stop implements [handler.Stopper].
func (h *Handler) Stop() { stop(h.current) }

func stop(inner handler.Handler) {
	if s, ok := inner.(handler.Stopper); ok {
		s.Stop()
	}
}

type session struct {
	handler.Session
	owner *Handler
	assoc handler.Association
}

// Open implements [handler.Handler].
func (h *Handler) Open(c handler.Context, a handler.Association) handler.Session {
	s := &session{h.current.Open(c, a), h, a}
	if s.Session == nil {
		return nil
	}
	h.sessions = append(h.sessions, s)
	return s
}

func (s *session) Close(c handler.Context) {
	s.owner.sessions = slices.DeleteFunc(s.owner.sessions, func(other *session) bool { return other == s })
	s.Session.Close(c)
}

// Drain drains a handler, if it is a Drainer, while the network runs.
func Drain(ctx context.Context, n *handlertest.Network, h handler.Handler) (undo func(), err error) {
	if d, ok := h.(handler.Drainer); ok {
		done := make(chan struct{}, 1)
		go func() {
			undo, err = d.Drain(ctx)
			done <- struct{}{}
		}()
		n.Await(func() bool { return len(done) > 0 })
		<-done
	}
	return undo, err
}

// Swap hands the associations to next. It calls paused, if that is not nil,
// between Save and Restore. After an error the old handler carries on.
func (h *Handler) Swap(n *handlertest.Network, next handler.Handler, paused func()) error {
	if err := h.start(next); err != nil {
		return err
	}
	var undo func()
	err := negotiate(h.current, next)
	if err == nil {
		undo, err = Drain(context.Background(), n, h.current)
	}
	if err == nil {
		err = h.move(next, paused)
	}
	if err == nil {
		h.current, next = next, h.current
	} else if undo != nil {
		undo()
	}
	stop(next)
	return err
}

func negotiate(current, next handler.Handler) error {
	from, offers := current.(handler.Negotiator)
	to, asks := next.(handler.Negotiator)
	if !offers || !asks {
		return nil
	}
	terms, err := from.Terms()
	if err != nil {
		return err
	}
	return to.Accept(terms)
}

func (h *Handler) move(next handler.Handler, paused func()) error {
	state, err := h.current.(handler.Portable).Save()
	if err != nil {
		return err
	}
	if paused != nil {
		paused()
	}
	var open []handler.Association
	for _, s := range h.sessions {
		open = append(open, s.assoc)
	}
	restored, err := next.(handler.Portable).Restore(state, open)
	if err != nil {
		return err
	}
	for i, s := range h.sessions {
		s.Session = restored[i]
		s.assoc.Resume()
	}
	return nil
}
