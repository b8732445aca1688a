package nats_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/handlertest"
	"github.com/linkset-gw/linkset/handler/nats"
	"github.com/linkset-gw/linkset/internal/swaptest"
)

// failing is a successor that gives up while the old process is paused.
type failing struct{ *nats.Handler }

func (failing) Restore([]byte, []handler.Association) ([]handler.Session, error) {
	return nil, errors.ErrUnsupported
}

func TestTakeOverDeliversEachReplyOnce(t *testing.T) {
	const size = 30000 // enough to overflow the send buffer into the backlog
	s := startServer(t, "")
	h, w := swaptest.New(newBridge(s.url())), s.client()
	c := handlertest.Pair(t, h)
	n, to, sent := c.Network(), replySubject(c, w), 0
	publish := func() {
		for end := sent + 30; sent < end; sent++ {
			w.check(w.Publish(to, numbered(sent, size)))
		}
		w.check(w.Flush())
	}
	c.Stall()
	for _, step := range []struct {
		next    handler.Handler
		problem string
	}{
		{newBridge(s.url()), "<nil>"},
		{must(nats.New(nats.Config{URL: s.url(), Gateway: "renamed"})), "keep that name"},
		{failing{newBridge(s.url())}, "unsupported"},
		{newBridge(s.url()), "<nil>"},
	} {
		publish()
		if err := h.Swap(n, step.next, publish); !strings.Contains(fmt.Sprint(err), step.problem) {
			t.Fatalf("got %v, want %s", err, step.problem)
		}
		n.Settle()
	}
	c.Resume()
	w.expectAnswer(to, string(numbered(sent, 4)), "ok")
	expectInOrder(t, 0, sent+1, atPeer(c))
	if got := replySubject(c, w); got != to {
		t.Errorf("the subject went from %s to %s", to, got)
	}
}

func TestTakeOversInAStreamOfReplies(t *testing.T) {
	t.Parallel()
	s := startServer(t, "")
	h, w := swaptest.New(newBridge(s.url())), s.client()
	c := handlertest.Pair(t, h)
	to, total := replySubject(c, w), make(chan int, 1)
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	go func() {
		sent := 0
		for ; ctx.Err() == nil && sent < 30000; sent++ {
			if _ = w.Publish(to, numbered(sent, 8)); sent%8 == 0 { // a loss shows at the peer
				time.Sleep(time.Millisecond)
			}
		}
		total <- sent
	}()
	for range 4 {
		if err := h.Swap(c.Network(), newBridge(s.url()), nil); err != nil {
			t.Fatal(err)
		}
	}
	stop()
	expectInOrder(t, 0, <-total, atPeer(c))
}

func TestTakeOversUnderLoad(t *testing.T) {
	t.Parallel()
	s := startServer(t, "")
	s.client().echo()
	h := swaptest.New(newBridge(s.url()))
	c, sent := handlertest.Pair(t, h), 0
	for range 5 {
		for end := sent + 500; sent < end; sent++ {
			c.Send(0, 0, numbered(sent, 100))
		}
		if err := h.Swap(c.Network(), newBridge(s.url()), nil); err != nil {
			t.Fatal(err)
		}
	}
	expectInOrder(t, 0, sent, atPeer(c))
}

func TestAWaitingSuccessorDoesNotAnswerForTheOldProcess(t *testing.T) {
	s := startServer(t, "")
	w := s.client()
	c := handlertest.Pair(t, newBridge(s.url()))
	to := replySubject(c, w)
	serve(c.Network(), newBridge(s.url()))
	for range 50 {
		w.expectAnswer(to, "x", "ok")
	}
}

func TestDrainFailsWhileMessagesWaitForTheServer(t *testing.T) {
	t.Parallel()
	s := startJetStream(t)
	r := s.relay()
	h := newStoringBridge(r.url())
	c := handlertest.Pair(t, h)
	r.deaf.Store(true)
	c.Send(0, 0, numbered(0, 4))
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	undo, err := swaptest.Drain(ctx, c.Network(), h)
	if !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("got %v", err)
	}
	c.Send(0, 0, numbered(1, 4))
	undo()
	r.setAway(false)
	awaitMetric(c.Network(), h, "published_total", "", 2)
	expectStored(t, s.client(), "LINKSET", 2)
}

func TestRestoresVersion1AndRefusesOthers(t *testing.T) {
	const sample = `{"version":1,"gateway":"gw","mark":"","associations":{"ID":"old-name"},` +
		`"backlogs":{"old-name":[{"data":"aGVsbG8=","stream":3,"ppid":46,"unordered":false,"label":0}]}}`
	s := startServer(t, "")
	for state, problem := range map[string]string{
		sample: "", "{": "damaged", `{"version":2}`: "version 2", `{"version":1,"gateway":"gw"}`: "no name",
		strings.ReplaceAll(sample, "old-name", "a.>"): "no name",
	} {
		h := swaptest.New(&swaptest.Recorded{State: state})
		c := handlertest.Pair(t, h)
		switch err := h.Swap(c.Network(), newBridge(s.url()), nil); {
		case (err == nil) != (problem == "") || err != nil && !strings.Contains(err.Error(), problem):
			t.Errorf("%s: %v", state, err)
		case err == nil:
			if m := c.Receive(); string(m.Data) != "hello" || m.Stream != 3 || m.PPID != 46 {
				t.Errorf("got %+v", m)
			}
		}
		c.Network().Close()
	}
}
