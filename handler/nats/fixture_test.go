package nats_test

import (
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	natsgo "github.com/nats-io/nats.go"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/handlertest"
	"github.com/linkset-gw/linkset/handler/nats"
	"github.com/linkset-gw/linkset/internal/lab"
)

func TestMain(m *testing.M) {
	for _, entry := range os.Environ() {
		if name, _, _ := strings.Cut(entry, "="); strings.HasPrefix(name, "NATS_") {
			os.Unsetenv(name)
		}
	}
	m.Run()
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// loopback is this process's own address, so that nothing else takes the port
// of a server while it restarts.
var loopback = fmt.Sprintf("127.%d.%d.%d", 64+os.Getpid()>>16, os.Getpid()>>8&255, os.Getpid()&255)

// server is a real nats-server.
type server struct {
	*lab.Process
	t            testing.TB
	config, port string
}

func startServer(t testing.TB, config string) *server {
	s := &server{t: t, config: filepath.Join(t.TempDir(), "nats.conf"), port: "-1"}
	if err := os.WriteFile(s.config, []byte(config), 0o600); err != nil {
		t.Fatal(err)
	}
	s.start()
	return s
}

func (s *server) start() {
	program := lab.NeedProgram(s.t, "nats-server", "nats-server")
	s.Process = lab.StartLocal(s.t, exec.Command(program, "-c", s.config, "-a", loopback, "-p", s.port))
	s.port = s.Expect(`client connections on [\d.]+:(\d+)\n`)[1]
}

func (s *server) addr() string { return loopback + ":" + s.port }
func (s *server) url() string  { return "nats://" + s.addr() }

// client is a worker's connection.
type client struct {
	*natsgo.Conn
	t testing.TB
}

func (s *server) client(options ...natsgo.Option) client {
	options = append(options, natsgo.Timeout(lab.Patience), natsgo.ReconnectWait(20*time.Millisecond), natsgo.MaxReconnects(-1))
	c := client{must(natsgo.Connect(s.url(), options...)), s.t}
	s.t.Cleanup(c.Close)
	return c
}

func (c client) check(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

// inbox collects what is published to a subject.
type inbox chan *natsgo.Msg

func (c client) listen(subject string) inbox {
	in := make(inbox, 1<<16)
	must(c.ChanSubscribe(subject, in))
	c.check(c.Flush())
	return in
}

func (in inbox) next(n *handlertest.Network) *natsgo.Msg {
	if len(in) == 0 {
		n.Await(func() bool { return len(in) > 0 })
	}
	return <-in
}

// echo joins a queue group that sends every message back, and counts them.
func (c client) echo() (*natsgo.Subscription, *atomic.Int64) {
	count := new(atomic.Int64)
	sub := must(c.QueueSubscribe("linkset.rx.>", "workers", func(m *natsgo.Msg) {
		count.Add(1)
		_ = m.Respond(m.Data) // a loss shows at the peer
	}))
	c.check(c.Flush())
	return sub, count
}

// expectAnswer sends as a request, and checks what the gateway says of it.
func (c client) expectAnswer(subject, data, want string) {
	c.t.Helper()
	if got := string(must(c.Request(subject, []byte(data), lab.Patience)).Data); got != want {
		c.t.Errorf("%s: the gateway says %q, want %q", subject, got, want)
	}
}

// relay stands between a gateway and its server, so that the workers can stay
// connected while the gateway is not.
type relay struct {
	net.Listener
	deaf atomic.Bool // what the server says is lost

	mu    sync.Mutex
	away  bool
	conns []net.Conn
}

func (s *server) relay() *relay {
	r := &relay{Listener: must(net.Listen("tcp", loopback+":0"))}
	s.t.Cleanup(func() { r.Close(); r.setAway(true) })
	go func() {
		for {
			near, err := r.Accept()
			if err != nil {
				return
			}
			r.join(near, s.addr())
		}
	}()
	return r
}

func (r *relay) join(near net.Conn, addr string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	far, err := net.Conn(nil), net.ErrClosed
	if !r.away {
		far, err = net.Dial("tcp", addr)
	}
	if err != nil {
		near.Close()
		return
	}
	r.conns = append(r.conns, near, far)
	pass := func(to io.Writer, from net.Conn) {
		_, _ = io.Copy(to, from) // either end may close
		near.Close()
		far.Close()
	}
	go pass(far, near)
	go pass(unlessDeaf{r, near}, far)
}

type unlessDeaf struct {
	relay *relay
	to    io.Writer
}

func (w unlessDeaf) Write(p []byte) (int, error) {
	if w.relay.deaf.Load() {
		return len(p), nil
	}
	return w.to.Write(p)
}

func (r *relay) url() string { return "nats://" + r.Addr().String() }

// setAway cuts the connections, and says whether to refuse new ones.
func (r *relay) setAway(away bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, c := range r.conns {
		c.Close()
	}
	r.away, r.conns = away, nil
	r.deaf.Store(false)
}

var peerAddrs = []netip.Addr{netip.MustParseAddr("198.51.100.1")}

func newBridge(url string) *nats.Handler { return must(nats.New(nats.Config{URL: url, Gateway: "gw"})) }

// metric returns the series of linkset_nats_NAME that has the label, if any.
func metric(h *nats.Handler, name, label string) int {
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(h)
	for _, family := range must(registry.Gather()) {
		for _, m := range family.Metric {
			if family.GetName() == "linkset_nats_"+name && (label == "" || m.Label[0].GetValue() == label) {
				return int(m.GetCounter().GetValue() + m.GetGauge().GetValue())
			}
		}
	}
	panic("no metric " + name + " " + label)
}

func awaitMetric(n *handlertest.Network, h *nats.Handler, name, label string, want int) {
	n.Await(func() bool { return metric(h, name, label) == want })
}

// numbered returns a message of a given size that starts with i.
func numbered(i, size int) []byte {
	b := make([]byte, size)
	binary.BigEndian.PutUint32(b, uint32(i))
	return b
}

func numberOf(data []byte) int { return int(binary.BigEndian.Uint32(data)) }

// fill sends numbered messages until the peer can send no more, and returns how
// many it has sent.
func fill(t *testing.T, c *handlertest.Conn, size int) (sent int) {
	for before := -1; before != sent; c.Network().Advance(time.Second) {
		for before = sent; c.TrySend(&handler.Message{Data: numbered(sent, size)}) == nil; sent++ {
			if sent*size > 128<<20 {
				t.Fatal("the window never closes")
			}
		}
	}
	return sent
}

// expectInOrder checks that next returns the messages numbered from first up to end.
func expectInOrder(t *testing.T, first, end int, next func() []byte) {
	t.Helper()
	for want := first; want < end; want++ {
		if got := numberOf(next()); got != want {
			t.Fatalf("got message %d, want %d", got, want)
		}
	}
}

func atPeer(c *handlertest.Conn) func() []byte { return func() []byte { return c.Receive().Data } }

func (in inbox) data(n *handlertest.Network) func() []byte {
	return func() []byte { return in.next(n).Data }
}

// replySubject sends one message to learn where replies to the peer go.
func replySubject(c *handlertest.Conn, w client) string {
	sub := must(w.SubscribeSync("linkset.rx.>"))
	w.check(w.Flush())
	c.Send(0, 0, []byte("hello"))
	c.Network().Await(func() bool {
		waiting, _, _ := sub.Pending()
		return waiting > 0
	})
	m := must(sub.NextMsg(lab.Patience))
	w.check(sub.Unsubscribe())
	return m.Reply
}

// status returns a cell of the bridge's table in "gateway status".
func status(h *nats.Handler, column string) string {
	table := h.Report()[0]
	return table.Rows[0][slices.Index(table.Columns, column)]
}
