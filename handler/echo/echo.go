// Package echo sends every message back to the peer that sent it.
package echo

import (
	"errors"

	"github.com/linkset-gw/linkset/handler"
)

// Handler returns each message on its own stream, with its PPID and in order.
// A peer that does not read its echoes finds our receive window closed. If the
// peer accepts fewer streams than it sends on, the stream number wraps around.
type Handler struct {
	_ byte // distinct handlers need distinct addresses
}

// New returns an echo handler.
func New() *Handler { return new(Handler) }

// Open implements [handler.Handler].
func (*Handler) Open(_ handler.Context, a handler.Association) handler.Session {
	return &session{a}
}

// Save implements [handler.Portable]. There is no state.
func (*Handler) Save() ([]byte, error) { return nil, nil }

// Restore implements [handler.Portable].
func (*Handler) Restore(_ []byte, open []handler.Association) ([]handler.Session, error) {
	sessions := make([]handler.Session, len(open))
	for i, a := range open {
		sessions[i] = &session{a}
	}
	return sessions, nil
}

type session struct{ a handler.Association }

func (s *session) Message(c handler.Context, m *handler.Message) handler.Verdict {
	err := c.Send(s.a, m)
	if err == nil {
		return handler.Taken
	}
	if errors.Is(err, handler.ErrStream) {
		stream := m.Stream
		m.Stream %= uint16(s.a.Info().OutStreams)
		err = c.Send(s.a, m)
		m.Stream = stream
	}
	if errors.Is(err, handler.ErrFull) {
		return handler.Hold
	}
	// Any other error means that the association is closing and takes no more.
	return handler.Taken
}

func (s *session) Event(_ handler.Context, e *handler.Event) {
	if e.Kind == handler.Writable {
		s.a.Resume()
	}
}

func (*session) Close(handler.Context) {}
