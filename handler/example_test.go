package handler_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/echo"
	"github.com/linkset-gw/linkset/handler/handlertest"
)

// shouter is an inline handler that answers in capitals.
type shouter struct{}

func (shouter) Open(_ handler.Context, a handler.Association) handler.Session { return &shout{a} }

type shout struct{ assoc handler.Association }

func (s *shout) Message(c handler.Context, m *handler.Message) handler.Verdict {
	reply := handler.Message{Data: bytes.ToUpper(m.Data), Stream: m.Stream, PPID: m.PPID}
	if errors.Is(c.Send(s.assoc, &reply), handler.ErrFull) {
		return handler.Hold // and the receive window closes
	}
	return handler.Taken
}

func (s *shout) Event(_ handler.Context, e *handler.Event) {
	if e.Kind == handler.Writable {
		s.assoc.Resume()
	}
}

func (*shout) Close(handler.Context) {}

func Example() {
	peer := handlertest.Pair(nil, shouter{})
	defer peer.Network().Close()
	peer.Send(0, 0, []byte("hello"))
	fmt.Printf("%s\n", peer.Receive().Data)
	// Output: HELLO
}

// directory is a pooled handler: its look-up could be a database query.
type directory map[string]string

func (d directory) Open(_ context.Context, a *handler.PooledAssociation) handler.PooledSession {
	return &query{d, a}
}

type query struct {
	directory directory
	assoc     *handler.PooledAssociation
}

func (q *query) Message(ctx context.Context, m *handler.Message) {
	reply := handler.Message{Data: []byte("at " + q.directory[string(m.Data)]), Stream: m.Stream, PPID: m.PPID}
	if err := q.assoc.SendWait(ctx, &reply); err != nil {
		q.assoc.Abort(err.Error())
	}
}

func (*query) Event(context.Context, *handler.Event) {}
func (*query) Close(context.Context)                 {}

func ExampleNewPool() {
	peer := handlertest.Pair(nil, handler.NewPool(directory{"hlr": "2-23-3"}, handler.PoolOptions{}))
	defer peer.Network().Close()
	peer.Send(0, 0, []byte("hlr"))
	fmt.Printf("%s\n", peer.Receive().Data)
	// Output: at 2-23-3
}

func ExampleNewMux() {
	peer := handlertest.Pair(nil, handler.NewMux(map[uint32]handler.Handler{46: shouter{}}, echo.New()))
	defer peer.Network().Close()
	peer.Send(0, 46, []byte("hello"))
	peer.Send(0, 47, []byte("hello"))
	fmt.Printf("%s %s\n", peer.Receive().Data, peer.Receive().Data)
	// Output: HELLO hello
}
