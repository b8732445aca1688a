package m3ua_test

import (
	"errors"
	"fmt"
	"log"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/handlertest"
	"github.com/linkset-gw/linkset/handler/m3ua"
)

// mirror is an application that returns each message to its sender.
type mirror struct{ endpoint *m3ua.Endpoint }

func (m *mirror) Transfer(c handler.Context, t m3ua.Transfer) handler.Verdict {
	t.OPC, t.DPC = t.DPC, t.OPC
	if errors.Is(m.endpoint.Send(c, t), handler.ErrFull) {
		return handler.Hold
	}
	return handler.Taken
}

func (m *mirror) Event(e m3ua.Event) {
	if e.Kind == m3ua.Writable {
		m.endpoint.Resume()
	}
}

// printer is an application that shows what it gets.
type printer struct{}

func (printer) Transfer(_ handler.Context, t m3ua.Transfer) handler.Verdict {
	fmt.Printf("%s from %s\n", t.Data, m3ua.ITU.Format(t.OPC))
	return handler.Taken
}

func (printer) Event(e m3ua.Event) {
	if e.Kind == m3ua.Active {
		fmt.Println("the ASP is active")
	}
}

// An ASP registers at a gateway, and talks to an AS that lives inside it. On a
// real network, give the two handlers to linkset.New.
func Example() {
	gateway, err := m3ua.New(m3ua.Config{DynamicPeers: true, AS: []m3ua.AS{{Name: "mirror", Local: true, DPC: "2-23-3"}}})
	if err != nil {
		log.Fatal(err)
	}
	app := &mirror{}
	if app.endpoint, err = gateway.Attach("mirror", app); err != nil {
		log.Fatal(err)
	}
	app.endpoint.SetActive(true)

	network := handlertest.New(nil)
	defer network.Close()
	host := network.Endpoint(handlertest.Config{Listen: map[uint16]handler.Handler{2905: gateway}})

	asp, err := m3ua.NewASP(m3ua.ASPConfig{
		Gateways: []handler.Dial{{Remote: host.Addrs(), Port: 2905, Reconnect: true}},
		Register: &m3ua.Key{DPC: "2-23-1"},
	}, printer{})
	if err != nil {
		log.Fatal(err)
	}
	network.Endpoint(handlertest.Config{Handlers: []handler.Handler{asp}})
	network.Settle()

	if err := asp.Send(nil, m3ua.Transfer{OPC: 4281, DPC: 4283, SI: m3ua.SCCP, Data: []byte("hello")}); err != nil {
		log.Fatal(err)
	}
	network.Settle()
	// Output:
	// the ASP is active
	// hello from 2-23-3
}
