package nats_test

import (
	"context"
	"fmt"
	"net/netip"
	"testing"
	"time"

	natsgo "github.com/nats-io/nats.go"

	"github.com/linkset-gw/linkset"
	"github.com/linkset-gw/linkset/handler"
)

const requestSize = 120

// window keeps a number of requests in flight until all are answered.
type window struct {
	size, total    int
	sent, answered int
	start          time.Time
	took           chan time.Duration
}

// open returns how many requests to send at first.
func (w *window) open() int {
	w.start, w.sent = time.Now(), min(w.size, w.total)
	return w.sent
}

// answer reports whether to send another request.
func (w *window) answer() bool {
	if w.answered++; w.answered == w.total {
		w.took <- time.Since(w.start)
	}
	w.sent++
	return w.sent <= w.total
}

// requester is an SCTP peer that drives a window.
type requester struct {
	*window
	assoc handler.Association
}

func (r *requester) Open(c handler.Context, a handler.Association) handler.Session {
	r.assoc = a
	for range r.open() {
		must(0, c.Send(a, &handler.Message{Data: make([]byte, requestSize)}))
	}
	return r
}

func (r *requester) Message(c handler.Context, m *handler.Message) handler.Verdict {
	if r.answer() {
		must(0, c.Send(r.assoc, m))
	}
	return handler.Taken
}

func (*requester) Event(handler.Context, *handler.Event) {}
func (*requester) Close(handler.Context)                 {}

func runGateway(c linkset.Config) (port uint16, stop func()) {
	c.IO, c.UDPPort, c.Shards = linkset.UDP, linkset.AnyUDPPort, 1
	g := must(linkset.New(c))
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error)
	go func() { ended <- g.Run(ctx) }()
	return g.UDPPort(), func() { cancel(); must(0, <-ended) }
}

func throughBridge(s *server, w *window) time.Duration {
	port, stopBridge := runGateway(linkset.Config{Listeners: []linkset.Listener{{Port: 3868, Handler: newBridge(s.url())}}})
	defer stopBridge()
	_, stopPeer := runGateway(linkset.Config{Peers: []linkset.Peer{{
		Name: "bridge", Addrs: []netip.Addr{netip.MustParseAddr("127.0.0.1")}, Port: 3868, UDPPort: port,
		Connect: true, Handler: &requester{window: w},
	}}})
	defer stopPeer()
	return <-w.took
}

// throughNATS pipelines its requests, which is faster than Conn.Request.
func throughNATS(s *server, w *window) time.Duration {
	c, inbox, data := s.client(), natsgo.NewInbox(), make([]byte, requestSize)
	defer c.Close()
	request := func() { must(0, c.PublishRequest("linkset.rx.plain", inbox, data)) }
	first := w.open()
	must(c.Subscribe(inbox, func(*natsgo.Msg) {
		if w.answer() {
			request()
		}
	}))
	for range first {
		request()
	}
	return <-w.took
}

// BenchmarkBridge is for profiles: both SCTP ends and the worker share its
// process. The bench program has the comparison between separate processes.
func BenchmarkBridge(b *testing.B) {
	s := startServer(b, "")
	s.client().echo()
	for _, size := range []int{1, 64, 512} {
		b.Run(fmt.Sprint("window=", size), func(b *testing.B) {
			run := func(through func(*server, *window) time.Duration) float64 {
				return through(s, &window{size: size, total: b.N, took: make(chan time.Duration, 1)}).Seconds()
			}
			plain, bridge := run(throughNATS), run(throughBridge)
			b.ReportMetric(float64(b.N)/bridge, "replies/s")
			b.ReportMetric(plain/bridge, "of-plain")
		})
	}
}
