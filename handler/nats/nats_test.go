package nats_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/handlertest"
	"github.com/linkset-gw/linkset/handler/nats"
)

func serve(n *handlertest.Network, h handler.Handler) *handlertest.Endpoint {
	return n.Endpoint(handlertest.Config{Shards: 2, Listen: map[uint16]handler.Handler{3868: h}})
}

func TestPublishesBytesUnchangedAndReturnsReplies(t *testing.T) {
	s := startServer(t, "")
	in, n := s.client().listen("linkset.rx.>"), handlertest.New(t)
	gw, peer := serve(n, newBridge(s.url())), n.Peer(handlertest.PeerConfig{})
	c := peer.DialFrom(5000, gw, 3868)
	var everyByte []byte
	for b := range 256 {
		everyByte = append(everyByte, byte(b))
	}
	for _, sent := range []handler.Message{
		{Data: everyByte, Stream: 7, PPID: 46},
		{Data: []byte("\r\nPUB linkset.rx.forged 1\r\nx\r\n"), Stream: 7, PPID: 1<<32 - 1},
		{Data: []byte("NATS/1.0 503\r\n\r\n"), Stream: 23, PPID: 1<<32 - 1},
		{Data: bytes.Repeat(everyByte, 1024), Stream: 23, PPID: 1<<32 - 1, Unordered: true},
	} {
		if err := c.TrySend(&sent); err != nil {
			t.Fatal(err)
		}
		m := in.next(n)
		if !regexp.MustCompile(fmt.Sprintf(`^linkset\.rx\.gw\.3868\.[\w-]+\.%d$`, sent.Stream)).MatchString(m.Subject) ||
			m.Header.Get("Linkset-Peer") != peer.Addr().String()+":5000" || m.Header.Get("Linkset-PPID") != fmt.Sprint(sent.PPID) ||
			!bytes.Equal(m.Data, sent.Data) {
			t.Errorf("stream %d: got %s %v with %d bytes", sent.Stream, m.Subject, m.Header, len(m.Data))
		}
		for _, reply := range [][]byte{[]byte("first"), m.Data} {
			if err := m.Respond(reply); err != nil {
				t.Fatal(err)
			}
			if got := c.Receive(); !bytes.Equal(got.Data, reply) || got.Stream != sent.Stream || got.PPID != sent.PPID || got.Unordered != sent.Unordered {
				t.Errorf("stream %d: the reply came on stream %d, PPID %d, with %d bytes", sent.Stream, got.Stream, got.PPID, len(got.Data))
			}
		}
	}
}

type event struct {
	Event, Association, Send, Reason string
	PeerName                         string   `json:"peer_name"`
	PeerAddrs                        []string `json:"peer_addresses"`
	DPC                              int
}

func (in inbox) event(t *testing.T, n *handlertest.Network, kind string) (e event) {
	t.Helper()
	m := in.next(n)
	if err := json.Unmarshal(m.Data, &e); err != nil || e.Event != kind || !strings.HasSuffix(m.Subject, e.Association+"."+kind) {
		t.Fatalf("want event %s, got %s: %s (%v)", kind, m.Subject, m.Data, err)
	}
	return e
}

func TestWorkersHearOfAssociationsAndSendUnprompted(t *testing.T) {
	s := startServer(t, "")
	w := s.client()
	events := w.listen("linkset.event.gw.2905.>")
	c := handlertest.Pair(t, newBridge(s.url()))
	up := events.event(t, c.Network(), "up")
	if !slices.Equal(up.PeerAddrs, []string{"192.0.2.2"}) {
		t.Errorf("up: %+v", up)
	}
	w.expectAnswer(up.Send+".3.46", "unprompted", "ok")
	if m := c.Receive(); string(m.Data) != "unprompted" || m.Stream != 3 || m.PPID != 46 {
		t.Errorf("got %+v", m)
	}
	c.Abort("")
	if down := events.event(t, c.Network(), "down"); down.Association != up.Association || down.Reason != "peer abort" {
		t.Errorf("down: %+v", down)
	}
}

func TestALateReplyNeverReachesALaterAssociation(t *testing.T) {
	s := startServer(t, "")
	w := s.client()
	// Each network is seeded alike, so the second gateway draws the same
	// association IDs as the first.
	var late []string
	for range 2 {
		h, n := newBridge(s.url()), handlertest.New(t)
		gw, gone := serve(n, h), 0
		for range 2 { // the peer restarts, with the same address and port
			peer := n.Peer(handlertest.PeerConfig{Addrs: peerAddrs})
			c := peer.DialFrom(5000, gw, 3868)
			current := replySubject(c, w)
			for _, subject := range late {
				w.expectAnswer(subject, "late", "gone")
				gone++
			}
			w.expectAnswer(current, "timely", "ok")
			if m := c.Receive(); string(m.Data) != "timely" || metric(h, "drops_total", "gone") != gone {
				t.Errorf("got %q, and %d of %d late replies were counted", m.Data, metric(h, "drops_total", "gone"), gone)
			}
			late = append(late, current)
			peer.Close()
		}
		n.Close()
	}
}

func TestMalformedSubjectsAreCounted(t *testing.T) {
	s := startServer(t, "")
	h, w := newBridge(s.url()), s.client()
	c := handlertest.Pair(t, h)
	good := replySubject(c, w)
	to := strings.TrimSuffix(good, ".0.0")
	bad := []string{
		to, to + ".0", to + ".0.0.0", to + ".65536.0", to + ".60000.0", to + ".0.4294967296", to + ".-1.0", to + ".+1.0",
		to + ".0x1.0", to + ".unordered", to + ".0.0.unordered.unordered", to + ".%s.\x1b[2J",
		"linkset.tx.gw.m3ua", "linkset.tx.gw.m3ua.none.1.2.5.0.0.0",
	}
	for _, subject := range bad {
		w.expectAnswer(subject, "x", "invalid")
	}
	w.expectAnswer(good, "", "invalid")
	w.check(w.Publish("linkset.tx.gw.takeover.forged", nil))
	w.check(w.PublishRequest(good, good, []byte("only this")))
	w.expectAnswer(good, "and this", "ok")
	if a, b := c.Receive(), c.Receive(); string(a.Data) != "only this" || string(b.Data) != "and this" {
		t.Errorf("got %q and %q", a.Data, b.Data)
	}
	if got := metric(h, "drops_total", "invalid"); got != len(bad)+1 {
		t.Errorf("%d counted, want %d", got, len(bad)+1)
	}
}

func TestAPeersNameStaysText(t *testing.T) {
	const name = "a.*.> b\r\nLinkset-PPID: 9\r\n\r\n"
	s := startServer(t, "")
	in, n := s.client().listen("linkset.*.*.3868.>"), handlertest.New(t)
	gw := n.Endpoint(handlertest.Config{
		Listen: map[uint16]handler.Handler{3868: newBridge(s.url())}, Peers: []handlertest.NamedPeer{{Name: name, Addrs: peerAddrs}},
	})
	n.Peer(handlertest.PeerConfig{Addrs: peerAddrs}).Dial(gw, 3868).Send(0, 46, []byte("x"))
	if up := in.event(t, n, "up"); up.PeerName != name {
		t.Errorf("up: %+v", up)
	}
	m := in.next(n)
	if strings.Count(m.Subject, ".") != 5 || string(m.Data) != "x" || !slices.Equal(m.Header["Linkset-PPID"], []string{"46"}) ||
		!strings.HasPrefix(m.Header.Get("Linkset-Peer-Name"), "a.*.> b") {
		t.Errorf("got %s %q %q", m.Subject, m.Header, m.Data)
	}
}

func TestCountsWhatNATSCannotDeliver(t *testing.T) {
	s := startServer(t, "max_payload: 1024")
	h := newBridge(s.url())
	c := handlertest.Pair(t, h)
	c.Send(0, 0, []byte("nobody listens"))
	awaitMetric(c.Network(), h, "drops_total", "no_worker", 1)
	s.client().echo()
	c.Send(0, 0, numbered(0, 2000))
	c.Send(0, 0, numbered(1, 100))
	expectInOrder(t, 1, 2, atPeer(c))
	if got := metric(h, "drops_total", "too_large"); got != 1 {
		t.Errorf("%d counted as too large", got)
	}
}

func TestWindowClosesWhileNATSIsAway(t *testing.T) {
	s := startServer(t, "")
	r, in := s.relay(), s.client().listen("linkset.rx.>")
	r.setAway(true)
	h := newBridge(r.url())
	c := handlertest.Pair(t, h)
	for _, when := range []string{"at the start", "later"} {
		sent := fill(t, c, 8000)
		if window, queued := c.Status().PeerWindow, metric(h, "queued_bytes", "nats"); window >= 8000 || queued > 4096 {
			t.Errorf("away %s: the window is %d, and %d bytes are queued", when, window, queued)
		}
		r.setAway(false)
		expectInOrder(t, 0, sent, in.data(c.Network()))
		r.setAway(true)
		awaitMetric(c.Network(), h, "connected", "", 0)
	}
}

func TestWindowClosesWhileNATSIsSlow(t *testing.T) {
	s := startServer(t, "")
	h, in := newBridge(s.url()), s.client().listen("linkset.rx.>")
	c := handlertest.Pair(t, h)
	s.Signal(syscall.SIGSTOP)
	sent := fill(t, c, 32000)
	if window, queued := c.Status().PeerWindow, metric(h, "queued_bytes", "nats"); window >= 32000 || queued > 4<<20+64<<10 {
		t.Errorf("the window is %d, and %d bytes are queued", window, queued)
	}
	s.Signal(syscall.SIGCONT)
	expectInOrder(t, 0, sent, in.data(c.Network()))
}

func TestRepliesWaitForASlowPeerWithinALimit(t *testing.T) {
	const total, size = 400, 60000
	s := startServer(t, "")
	h, w := newBridge(s.url()), s.client()
	c := handlertest.Pair(t, h)
	n, to := c.Network(), replySubject(c, w)
	c.Stall()
	for i := range total - 1 {
		w.check(w.Publish(to, numbered(i, size)))
	}
	w.expectAnswer(to, string(numbered(total, size)), "full")
	if queued := metric(h, "queued_bytes", "peers"); queued < 16<<20 || queued > 17<<20 {
		t.Errorf("%d bytes are queued", queued)
	}
	// A peer that does not read its replies may not ask for more.
	c.Send(0, 0, []byte("more"))
	if n.Advance(time.Second); metric(h, "published_total", "")+metric(h, "queued_bytes", "nats") != 1 {
		t.Error("the request was taken")
	}
	c.Resume()
	expectInOrder(t, 0, total-metric(h, "drops_total", "full"), atPeer(c))
	awaitMetric(n, h, "published_total", "", 2)
	awaitMetric(n, h, "queued_bytes", "peers", 0)
}

func TestTwoGatewaysAndThreeWorkersOfWhichOneStops(t *testing.T) {
	const total = 3000
	s, n := startServer(t, ""), handlertest.New(t)
	leaving, left := s.client().echo()
	_, second := s.client().echo()
	_, third := s.client().echo()
	var conns []*handlertest.Conn
	for _, name := range []string{"east", "west"} {
		gw := serve(n, must(nats.New(nats.Config{URL: s.url(), Gateway: name})))
		for range 2 {
			conns = append(conns, n.Peer(handlertest.PeerConfig{}).Dial(gw, 3868))
		}
	}
	for i := range total {
		conns[i%len(conns)].Send(uint16(i%5), uint32(i), numbered(i, 100))
		if i == total/2 {
			n.Await(func() bool { return left.Load() > 0 })
			if err := leaving.Drain(); err != nil {
				t.Fatal(err)
			}
		}
	}
	seen := map[int]bool{}
	for i := range total {
		m := conns[i%len(conns)].Receive()
		got := numberOf(m.Data)
		if seen[got] || got%len(conns) != i%len(conns) || int(m.Stream) != got%5 || int(m.PPID) != got {
			t.Fatalf("association %d got message %d on stream %d, PPID %d; seen before: %t", i%len(conns), got, m.Stream, m.PPID, seen[got])
		}
		seen[got] = true
	}
	n.Await(func() bool { return !leaving.IsValid() })
	if a, b, c := left.Load(), second.Load(), third.Load(); a+b+c != total || b == 0 || c == 0 {
		t.Errorf("the workers took %d, %d and %d", a, b, c)
	}
}

func TestStopPublishesWhatWasAcknowledged(t *testing.T) {
	s, n := startServer(t, ""), handlertest.New(t)
	in, gw := s.client().listen("linkset.rx.>"), serve(n, newBridge(s.url()))
	c := n.Peer(handlertest.PeerConfig{}).Dial(gw, 3868)
	for i := range 2000 {
		c.Send(0, 0, numbered(i, 100))
	}
	gw.Shutdown()
	expectInOrder(t, 0, 2000, in.data(n))
}

func TestTheManualsPartitionsKeepEachStreamInOrder(t *testing.T) {
	const streams, total = 32, 640
	manual := must(os.ReadFile("../../docs/nats.md"))
	s := startServer(t, string(regexp.MustCompile(`(?s)mappings = \{.*?\n +\}`).Find(manual)))
	in := s.client().listen("work.>")
	c := handlertest.Pair(t, newBridge(s.url()))
	for i := range total {
		c.Send(uint16(i%streams), 0, numbered(i, 4))
	}
	subjects, partitions := map[string]int{}, map[string]bool{}
	for range total {
		m := in.next(c.Network())
		if got := numberOf(m.Data) / streams; got != subjects[m.Subject] {
			t.Fatalf("%s: got message %d, want %d", m.Subject, got, subjects[m.Subject])
		}
		subjects[m.Subject]++
		partitions[strings.Split(m.Subject, ".")[1]] = true
	}
	if len(subjects) != streams || len(partitions) != 3 {
		t.Errorf("%d subjects in %d partitions", len(subjects), len(partitions))
	}
}
