package assoc_test

import (
	"fmt"
	"log"
	"net/netip"

	"github.com/linkset-gw/linkset/core/assoc"
)

// host is all that one engine needs from its owner.
type host struct {
	engine *assoc.Engine
	addrs  []netip.Addr
	params assoc.Params
	// sent stands in for the network, and so needs no checksums.
	sent []assoc.Datagram
}

func newHost(addr string, seed byte) *host {
	h := &host{addrs: []netip.Addr{netip.MustParseAddr(addr)}, params: assoc.SignalingParams()}
	// A real owner takes Secret and Seed from crypto/rand.
	endpoint := assoc.NewEndpoint(assoc.EndpointConfig{Secret: [32]byte{seed}})
	h.engine = assoc.New(assoc.Config{Endpoint: endpoint, Seed: [32]byte{seed}, Upper: h, Routes: h})
	return h
}

// Routes
func (h *host) Route(netip.Addr) (assoc.Route, bool) {
	return assoc.Route{Local: h.addrs[0], MTU: 1500}, true
}
func (h *host) Addrs() []netip.Addr { return h.addrs }

// Upper
func (h *host) Admit(uint16, netip.AddrPort) *assoc.Params       { return &h.params }
func (h *host) Allowed(uint16, netip.AddrPort, netip.Addr) bool  { return true }
func (h *host) Accept(*assoc.Association, assoc.User) assoc.User { return h }

// User
func (h *host) Up()                   { fmt.Println(h.addrs[0], "is up") }
func (h *host) Notify(e *assoc.Event) { fmt.Println(h.addrs[0], "hears", e.Kind) }
func (h *host) Release()              {}

func (h *host) Deliver(m *assoc.Message) bool {
	fmt.Printf("%v gets %q on stream %d\n", h.addrs[0], m.Data, m.Stream)
	return true
}

// Sink
func (h *host) Buffer(size int) []byte { return make([]byte, size) }
func (h *host) Send(d *assoc.Datagram) { h.sent = append(h.sent, *d) }

// round is one turn of the owner's loop. A real one begins with SetTime.
func (h *host) round(peer *host) {
	for _, d := range peer.sent {
		d.Local, d.Remote = d.Remote, d.Local
		h.engine.Input(&d)
	}
	peer.sent = nil
	h.engine.Expire()
	h.engine.Output(h)
}

// Two engines open an association and pass one message.
func ExampleEngine() {
	client, server := newHost("192.0.2.1", 1), newHost("192.0.2.2", 2)
	a, err := client.engine.Connect(assoc.Dial{Remote: server.addrs, LocalPort: 5000, RemotePort: 2905, Params: &client.params}, client)
	if err != nil {
		log.Fatal(err)
	}
	for a.State() != assoc.Established {
		server.round(client)
		client.round(server)
	}
	if err := a.Send(&assoc.Message{Data: []byte("hello"), Stream: 1}); err != nil {
		log.Fatal(err)
	}
	client.round(server)
	server.round(client)
	// Output:
	// 192.0.2.2 is up
	// 192.0.2.1 is up
	// 192.0.2.2 gets "hello" on stream 1
}
