package nats_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/handlertest"
	"github.com/linkset-gw/linkset/handler/m3ua"
	"github.com/linkset-gw/linkset/handler/nats"
)

// exchange is an MTP user that keeps what it is told.
type exchange struct {
	transfers []m3ua.Transfer
	active    bool
	paused    bool // point code 200
}

func (x *exchange) Transfer(_ handler.Context, t m3ua.Transfer) handler.Verdict {
	t.Data = append([]byte(nil), t.Data...)
	x.transfers = append(x.transfers, t)
	return handler.Taken
}

func (x *exchange) Event(e m3ua.Event) {
	x.active = x.active || e.Kind == m3ua.Active
	if e.Concerns(200) {
		x.paused = e.Kind == m3ua.Pause
	}
}

func newRelay() *m3ua.Handler {
	return must(m3ua.New(m3ua.Config{DynamicPeers: true, AS: []m3ua.AS{{Name: "hlr", Local: true, DPC: "200"}}}))
}

func TestWorkersServeAnASWhileNATSIsConnected(t *testing.T) {
	s, n := startServer(t, ""), handlertest.New(t)
	r, w := s.relay(), s.client()
	in, events := w.listen("linkset.rx.>"), w.listen("linkset.event.gw.m3ua.hlr.pause")
	h, relay := must(nats.New(nats.Config{URL: r.url(), Gateway: "gw", AS: []string{"hlr"}})), newRelay()
	w.check(h.ServeAS(relay))
	gw := n.Endpoint(handlertest.Config{Shards: 2, Listen: map[uint16]handler.Handler{2905: relay}, Handlers: []handler.Handler{h}})
	x := new(exchange)
	asp := must(m3ua.NewASP(m3ua.ASPConfig{Gateways: []handler.Dial{{Remote: gw.Addrs(), Port: 2905}}, Register: &m3ua.Key{DPC: "100"}}, x))
	far := n.Endpoint(handlertest.Config{Handlers: []handler.Handler{asp}})
	n.Await(func() bool { return x.active })

	query := m3ua.Transfer{OPC: 100, DPC: 200, SI: 3, NI: 2, Priority: 1, SLS: 9, Data: []byte("query")}
	ask := func() {
		t.Helper()
		w.check(asp.Send(nil, query))
		m := in.next(n)
		if m.Subject != "linkset.rx.gw.m3ua.hlr.9" || m.Reply != "linkset.tx.gw.m3ua.hlr.200.100.3.2.1.9" || string(m.Data) != "query" ||
			m.Header.Get("Linkset-OPC") != "100" || m.Header.Get("Linkset-DPC") != "200" || m.Header.Get("Linkset-SI") != "3" {
			t.Fatalf("got %s, reply to %s, %v %q", m.Subject, m.Reply, m.Header, m.Data)
		}
		x.transfers = nil
		w.check(m.Respond([]byte("answer")))
		n.Await(func() bool { return len(x.transfers) > 0 })
		if got := x.transfers[0]; got.OPC != 200 || got.DPC != 100 || got.SI != 3 || got.NI != 2 || got.SLS != 9 || string(got.Data) != "answer" {
			t.Errorf("got %+v", got)
		}
	}
	ask()
	w.expectAnswer("linkset.tx.gw.m3ua.hlr.200.100.5.0.0.1", "unprompted", "ok")
	w.expectAnswer("linkset.tx.gw.m3ua.hlr.200.999.5.0.0.1", "x", "unreachable")
	w.expectAnswer("linkset.tx.gw.m3ua.hlr.200.100.261.0.0.1", "x", "invalid")
	w.expectAnswer("linkset.tx.gw.m3ua.hlr.200.4294967295.5.0.0.1", "x", "invalid")
	n.Await(func() bool { return len(x.transfers) == 2 })

	r.setAway(true)
	n.Await(func() bool { return x.paused })
	if err := asp.Send(nil, query); !errors.Is(err, m3ua.ErrUnreachable) {
		t.Errorf("sending while NATS is away: %v", err)
	}
	r.setAway(false)
	n.Await(func() bool { return !x.paused })
	ask()

	far.Shutdown()
	for events.event(t, n, "pause").DPC != 100 {
		continue
	}
}

func TestAnASMustExist(t *testing.T) {
	h := must(nats.New(nats.Config{AS: []string{"hlr", "vlr"}}))
	if err := h.ServeAS(newRelay()); err == nil || !strings.Contains(err.Error(), `as.1: m3ua: no local AS is named "vlr"`) {
		t.Errorf("got %v", err)
	}
}
