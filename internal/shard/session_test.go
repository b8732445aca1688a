package shard

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/handler"
)

func TestPanicCostsOneAssociation(t *testing.T) {
	r, far := newRig(t), new(recorder)
	far.onMessage = func(s *recording, _ handler.Context, _ *handler.Message) {
		if s == far.sessions[0] {
			panic("boom")
		}
	}
	server := r.server(1, far)
	h, _ := r.client(clientAddr)
	victim, bystander := r.connect(h), r.connect(h)
	for i := range uint32(3) {
		_, _ = victim.Send(numbered(i, 4)), bystander.Send(numbered(i, 4))
	}
	r.advance(time.Second)
	wantRun(t, "bystander", far.sessions[1].got, 3)
	if victim.down != handler.PeerAbort || !far.sessions[0].closed || bystander.down != 0 {
		t.Errorf("victim %v, its session closed %v, bystander %v", victim.down, far.sessions[0].closed, bystander.down)
	}
	if server.Panics() != 1 || server.dropped(dropNoSession) != 2 || server.logs.FilterMessageSnippet("panicked").Len() != 1 {
		t.Errorf("%d panics, %d drops, log %v", server.Panics(), server.dropped(dropNoSession), server.logs.All())
	}
}

type refuser struct{}

func (refuser) Open(handler.Context, handler.Association) handler.Session { return nil }

func TestOpenMayRefuse(t *testing.T) {
	r := newRig(t)
	server := r.server(1, refuser{})
	h, _ := r.client(clientAddr)
	if near := r.connect(h); near.down != handler.PeerAbort || server.associations() != 0 {
		t.Errorf("down %v, %d left", near.down, server.associations())
	}
}

func TestShutdownDeliversEverything(t *testing.T) {
	r, far := newRig(t), new(recorder)
	server := r.server(2, far)
	h, _ := r.client(clientAddr)
	for range 3 * slice {
		r.connect(h)
	}
	for _, s := range far.sessions {
		_ = s.Send(numbered(0, 3000))
	}
	if err := r.wait(time.Millisecond, server.Shutdown); err != nil {
		t.Fatal(err)
	}
	for _, s := range h.sessions {
		if wantRun(t, "received", s.got, 1); s.down != handler.Shutdown {
			t.Fatalf("ended by %v", s.down)
		}
	}
	h.dial(t, handler.Dial{})
	if r.settle(); len(h.failures) != 1 {
		t.Errorf("a gateway that is shutting down gave these answers: %v", h.failures)
	}
}

func TestShutdownAbortsAtItsDeadline(t *testing.T) {
	r, far := newRig(t), new(recorder)
	server := r.server(1, far)
	h, _ := r.client(clientAddr)
	near := r.connect(h)
	near.hold, far.sessions[0].hold = true, true
	_ = near.Send(numbered(0, 4))
	for range 3 { // more than the peer's window
		_ = far.sessions[0].Send(numbered(0, 1<<20))
		r.advance(time.Second)
	}
	err := r.wait(0, func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, time.Millisecond)
		defer cancel()
		return server.Shutdown(ctx)
	})
	if !errors.Is(err, context.DeadlineExceeded) || near.down != handler.PeerAbort {
		t.Errorf("Shutdown says %v, and the peer saw %v", err, near.down)
	}
	if server.Close(); !far.sessions[0].closed || server.dropped(dropUndelivered) != 1 {
		t.Errorf("closed %v, %d counted as undelivered", far.sessions[0].closed, server.dropped(dropUndelivered))
	}
	state := make(chan assoc.State)
	far.sessions[0].Status(func(s handler.Status) { state <- s.State })
	if got := <-state; got != assoc.Closed {
		t.Errorf("state after Close is %v", got)
	}
}

func TestHostRunsThingsInOrder(t *testing.T) {
	r, far := newRig(t), new(recorder)
	r.server(2, far)
	h, _ := r.client(clientAddr)
	r.connect(h)
	var order []string
	note := func(s string) func() { return func() { order = append(order, s) } }
	far.host.After(2*time.Second, note("late"))
	var cancel func()
	far.host.After(time.Second, func() { note("early")(); cancel() })
	cancel = far.host.After(time.Second, note("cancelled"))
	far.sessions[0].Status(func(handler.Status) { note("request")() })
	far.host.Barrier(note("barrier"))
	far.host.Do(func() { panic("survived") })
	r.advance(3 * time.Second)
	if want := []string{"request", "barrier", "early", "late"}; !slices.Equal(order, want) {
		t.Errorf("order %v, want %v", order, want)
	}
}

func TestVisitSeesEachAssociationOnce(t *testing.T) {
	r, far := newRig(t), new(recorder)
	p := serving(far)
	p.Peers = []Peer{{Name: "known", Addrs: addrs(otherAddr)}}
	server := r.add(3, Config{Policy: p}, serverAddr)
	h, _ := r.client(clientAddr)
	for range 2 * slice {
		r.connect(h)
	}
	known, _ := r.client(otherAddr)
	r.connect(known)
	seen, named := map[handler.ID]int{}, []Entry{}
	err := r.wait(0, func(ctx context.Context) error {
		_, missing := server.Find(ctx, 1<<40)
		found, err := server.Find(ctx, far.sessions[5].ID())
		if !errors.Is(missing, ErrNotFound) || found.Association != far.sessions[5].Association {
			t.Errorf("Find gives %v and %v", missing, found)
		}
		return errors.Join(err,
			server.Visit(ctx, func(e Entry) bool { seen[e.Status.ID]++; return seen[e.Status.ID] == 1 }),
			server.VisitNamed(ctx, func(e Entry) bool { named = append(named, e); return true }))
	})
	if err != nil || len(seen) != 2*slice+1 || len(named) != 1 || named[0].Peer != "known" {
		t.Errorf("%d seen, %d named, %v", len(seen), len(named), err)
	}
}
