package cli_test

import (
	"errors"

	"github.com/linkset-gw/linkset/cli"
	"github.com/linkset-gw/linkset/handler"
)

// greeter answers every message with its text. It is also its section of the
// config file, and every association's session has a copy.
type greeter struct {
	Text string `yaml:"text"`
	peer handler.Association
}

func (g greeter) Open(_ handler.Context, a handler.Association) handler.Session {
	return greeter{g.Text, a}
}

func (g greeter) Message(c handler.Context, m *handler.Message) handler.Verdict {
	answer := handler.Message{Data: []byte("hello " + g.Text), PPID: m.PPID}
	if errors.Is(c.Send(g.peer, &answer), handler.ErrFull) {
		return handler.Hold
	}
	return handler.Taken
}

func (g greeter) Event(handler.Context, *handler.Event) { g.peer.Resume() }
func (g greeter) Close(handler.Context)                 {}

// This is a whole program. It has the gateway's flags, config file, metrics and
// subcommands, and reads "greeter: {text: world}" from the file.
func Example() {
	cli.Main(cli.Plugin[greeter]{
		Name: "greeter",
		Port: 7000,
		New:  func(g greeter, _ cli.Env) (handler.Handler, error) { return g, nil },
	})
}
