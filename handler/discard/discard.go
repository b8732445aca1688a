// Package discard acknowledges every message and does nothing with it.
package discard

import "github.com/linkset-gw/linkset/handler"

// Handler takes messages as fast as they come and never sends one.
type Handler struct {
	_ byte // distinct handlers need distinct addresses
}

// New returns a discard handler.
func New() *Handler { return new(Handler) }

// Open implements [handler.Handler].
func (*Handler) Open(handler.Context, handler.Association) handler.Session { return session{} }

// Save implements [handler.Portable]. There is no state.
func (*Handler) Save() ([]byte, error) { return nil, nil }

// Restore implements [handler.Portable].
func (*Handler) Restore(_ []byte, open []handler.Association) ([]handler.Session, error) {
	sessions := make([]handler.Session, len(open))
	for i := range sessions {
		sessions[i] = session{}
	}
	return sessions, nil
}

type session struct{}

func (session) Message(handler.Context, *handler.Message) handler.Verdict { return handler.Taken }
func (session) Event(handler.Context, *handler.Event)                     {}
func (session) Close(handler.Context)                                     {}
