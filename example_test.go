package linkset_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"

	"github.com/linkset-gw/linkset"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/echo"
)

// caller sends one message on its association and passes the answer on.
type caller struct{ answers chan string }

func (h caller) Open(c handler.Context, a handler.Association) handler.Session {
	if err := c.Send(a, &handler.Message{Data: []byte("hello")}); err != nil {
		return nil
	}
	return h
}

func (h caller) Message(_ handler.Context, m *handler.Message) handler.Verdict {
	h.answers <- string(m.Data) // a session must not block: there is room for the one answer
	return handler.Taken
}

func (caller) Event(handler.Context, *handler.Event) {}
func (caller) Close(handler.Context)                 {}

// One gateway echoes on port 7, and another dials it. Over UDP on loopback,
// neither needs privileges.
func Example() {
	start := func(c linkset.Config) *linkset.Gateway {
		c.IO, c.UDPPort = linkset.UDP, linkset.AnyUDPPort
		g, err := linkset.New(c)
		if err != nil {
			log.Fatal(err)
		}
		go func() { _ = g.Run(context.Background()) }()
		return g
	}
	server := start(linkset.Config{Listeners: []linkset.Listener{{Port: 7, Handler: echo.New()}}})
	defer server.Close()

	h := caller{make(chan string, 1)}
	client := start(linkset.Config{Peers: []linkset.Peer{{
		Name: "server", Addrs: []netip.Addr{netip.MustParseAddr("127.0.0.1")}, Port: 7, UDPPort: server.UDPPort(),
		Connect: true, Handler: h,
	}}})
	defer client.Close()

	fmt.Println(<-h.answers)
	// Output: hello
}
