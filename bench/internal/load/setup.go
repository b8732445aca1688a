package load

import (
	"errors"

	"github.com/linkset-gw/linkset/handler"
)

// setups is the work of [Setup]. One association stays up, to give the generator
// its shard; each of the others is a message of the one flow.
type setups struct {
	g        *Generator
	anchored bool
	// closed counts the associations that have ended.
	closed uint64
	next   handler.Dial
}

func newSetups(g *Generator) (*setups, error) {
	if g.o.Associations != 1 || g.o.LocalPort != 0 {
		return nil, errors.New("mode setup chooses its own associations and local ports: give a window or a rate")
	}
	return &setups{g: g, next: g.dial(0)}, nil
}

func (*setups) flows() int { return 1 }

func (s *setups) start() error { return s.send(nil, 0, 0) }

func (s *setups) send(handler.Context, int, uint64) error {
	_, err := s.g.host.Dial(s.next)
	return err
}

func (s *setups) open(_ handler.Context, a handler.Association) handler.Session {
	if s.anchored {
		a.Shutdown()
	} else {
		s.anchored = true
		s.g.up.Add(1)
	}
	return s
}

func (*setups) Message(handler.Context, *handler.Message) handler.Verdict { return handler.Taken }

func (s *setups) Event(_ handler.Context, e *handler.Event) {
	if e.Kind != handler.Down {
		return
	}
	if e.Reason != handler.Shutdown || !s.g.arrived(0, s.closed) {
		s.g.ended(e)
	}
	s.closed++
}

func (*setups) Close(handler.Context) {}
