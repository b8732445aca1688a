package nats_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/nats-io/nats.go/jetstream"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/handlertest"
	"github.com/linkset-gw/linkset/handler/nats"
	"github.com/linkset-gw/linkset/internal/lab"
)

func startJetStream(t *testing.T) *server {
	return startServer(t, fmt.Sprintf("jetstream { store_dir: %q }", t.TempDir()))
}

func newStoringBridge(url string) *nats.Handler {
	return must(nats.New(nats.Config{URL: url, Gateway: "gw", JetStream: true}))
}

// expectStored checks that a stream has the numbered messages, each once and in
// order, and returns the last.
func expectStored(t *testing.T, w client, name string, total int) (last jetstream.Msg) {
	t.Helper()
	stream := must(must(jetstream.New(w.Conn, jetstream.WithDefaultTimeout(lab.Patience))).Stream(t.Context(), name))
	if got := stream.CachedInfo().State.Msgs; got != uint64(total) {
		t.Errorf("the stream has %d messages, want %d", got, total)
	}
	consumer := must(stream.CreateConsumer(t.Context(), jetstream.ConsumerConfig{Durable: "test", AckPolicy: jetstream.AckNonePolicy}))
	messages := must(consumer.Messages())
	defer messages.Stop()
	expectInOrder(t, 0, total, func() []byte {
		last = must(messages.Next(jetstream.NextMaxWait(lab.Patience)))
		return last.Data()
	})
	return last
}

func TestJetStreamHasEachMessageOnceAfterTheServerIsKilled(t *testing.T) {
	t.Parallel()
	const total = 30_000
	s := startJetStream(t)
	h := newStoringBridge(s.url())
	c := handlertest.Pair(t, h)
	n, sent := c.Network(), 0
	loadUntil := func(stored int) {
		n.Await(func() bool {
			for end := min(sent+2000, stored+total/6, total); sent < end; sent++ {
				if c.TrySend(&handler.Message{Data: numbered(sent, 100), Stream: 2, PPID: 46}) != nil {
					break
				}
			}
			return metric(h, "published_total", "") >= stored
		})
	}
	for _, stored := range []int{total / 3, 2 * total / 3} {
		loadUntil(stored)
		s.Kill()
		awaitMetric(n, h, "connected", "", 0)
		s.start()
	}
	loadUntil(total)
	if got := metric(h, "connects_total", ""); got < 2 {
		t.Errorf("%d connections", got)
	}

	w := s.client()
	last := expectStored(t, w, "LINKSET", total)
	w.expectAnswer(last.Headers().Get("Linkset-Reply"), "reply", "ok")
	if m := c.Receive(); string(m.Data) != "reply" || m.Stream != 2 || m.PPID != 46 {
		t.Errorf("got %+v", m)
	}
}

func TestJetStreamHoldsAMessageUntilItIsAcknowledged(t *testing.T) {
	t.Parallel()
	s := startJetStream(t)
	r, w := s.relay(), s.client()
	must(must(jetstream.New(w.Conn)).CreateStream(t.Context(), jetstream.StreamConfig{
		Name: "OWN", Subjects: []string{"linkset.rx.gw.>"}, MaxMsgSize: 1000,
	}))
	h, in := newStoringBridge(r.url()), w.listen("linkset.rx.>")
	c := handlertest.Pair(t, h)
	n := c.Network()
	c.Send(0, 0, numbered(-1, 2000))
	c.Send(0, 0, numbered(0, 100))
	awaitMetric(n, h, "published_total", "", 1)
	in.next(n)
	in.next(n)

	r.deaf.Store(true)
	c.Send(0, 0, numbered(1, 100))
	first := in.next(n)
	if stored, queued := metric(h, "published_total", ""), metric(h, "queued_bytes", "nats"); stored != 1 || queued == 0 {
		t.Errorf("with no acknowledgement, %d count as stored and %d bytes are held", stored, queued)
	}
	r.setAway(false)
	if id := first.Header.Get("Nats-Msg-Id"); id == "" || id != in.next(n).Header.Get("Nats-Msg-Id") {
		t.Errorf("the second attempt does not have the id %q", id)
	}
	awaitMetric(n, h, "published_total", "", 2)
	expectStored(t, w, "OWN", 2)
	if got := metric(h, "drops_total", "too_large"); got != 1 {
		t.Errorf("%d counted as too large", got)
	}
}

func TestStopLogsLostMessagesButNotEvents(t *testing.T) {
	s := startJetStream(t)
	for lost := range 2 {
		r, n := s.relay(), handlertest.New(t)
		core, log := observer.New(zap.ErrorLevel)
		h := newStoringBridge(r.url())
		gw := n.Endpoint(handlertest.Config{Listen: map[uint16]handler.Handler{3868: h}, Logger: zap.New(core)})
		c := n.Peer(handlertest.PeerConfig{}).Dial(gw, 3868)
		r.deaf.Store(true)
		for range lost {
			c.Send(0, 0, []byte("never acknowledged"))
		}
		r.setAway(true)
		awaitMetric(n, h, "connected", "", 0)
		n.Close() // which queues a down event
		if log.Len() != lost || log.FilterField(zap.Int64("lost", 1)).Len() != lost {
			t.Errorf("with %d lost: %v", lost, log.All())
		}
	}
}

func TestWindowClosesUntilTheServerHasJetStream(t *testing.T) {
	t.Parallel()
	s := startServer(t, "")
	h := newStoringBridge(s.url())
	c := handlertest.Pair(t, h)
	sent := fill(t, c, 32000)
	c.Network().Await(func() bool { return status(h, "problem") != "" })
	s.Kill()
	other := startJetStream(t)
	other.Kill()
	other.port = s.port
	other.start()
	awaitMetric(c.Network(), h, "published_total", "", sent)
	expectStored(t, other.client(), "LINKSET", sent)
	c.Network().Await(func() bool { return status(h, "problem") == "" })
}

func TestAFullStreamHoldsMessagesAndShowsInTheStatus(t *testing.T) {
	t.Parallel()
	s := startJetStream(t)
	w := s.client()
	js := must(jetstream.New(w.Conn, jetstream.WithDefaultTimeout(lab.Patience)))
	config := jetstream.StreamConfig{Name: "SMALL", Subjects: []string{"linkset.rx.>"}, MaxMsgs: 1, Discard: jetstream.DiscardNew}
	must(js.CreateStream(t.Context(), config))
	h := newStoringBridge(s.url())
	c := handlertest.Pair(t, h)
	c.Send(0, 0, numbered(0, 4))
	c.Send(0, 0, numbered(1, 4))
	c.Network().Await(func() bool { return strings.Contains(status(h, "problem"), "maximum messages") })
	config.MaxMsgs = 2
	must(js.UpdateStream(t.Context(), config))
	c.Network().Await(func() bool { return status(h, "problem") == "" })
	expectStored(t, w, "SMALL", 2)
}
