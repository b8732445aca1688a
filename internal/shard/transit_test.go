package shard

import (
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/handler"
)

func TestSendIsBoundedAndWritableFollows(t *testing.T) {
	r, far := newRig(t), new(recorder)
	r.server(1, far)
	h, _ := r.client(clientAddr)
	near := r.connect(h)
	far.sessions[0].hold = true

	var sent uint32
	fill := func() (accepted int) {
		for ; near.Send(numbered(sent, 1000)) == nil; sent++ {
			accepted++
		}
		return accepted
	}
	for fill() > 0 {
		r.advance(time.Millisecond)
	}
	p := handler.SignalingParams()
	if most := (p.SendBuffer + p.ReceiveWindow + 2*(256<<10)) / 1000; int(sent) > most || sent < 1000 {
		t.Fatalf("%d messages were accepted for a stalled peer, want at most %d", sent, most)
	}
	if err := near.Send(numbered(0, 4)); !errors.Is(err, handler.ErrFull) {
		t.Fatalf("Send says %v", err)
	}
	near.events, far.sessions[0].hold = nil, false
	far.sessions[0].Resume()
	if r.advance(time.Second); !slices.Contains(near.events, handler.Writable) || fill() == 0 {
		t.Fatalf("no room after the peer caught up; events %v", near.events)
	}
	r.advance(time.Second)
	wantRun(t, "received", far.sessions[0].got, int(sent))
}

func TestMessagesInTheMailComeBackBeforeDown(t *testing.T) {
	r, far := newRig(t), new(recorder)
	server := r.server(1, far)
	h, _ := r.client(clientAddr)
	near := r.connect(h)
	near.hold = true
	if err := far.sessions[0].Send(numbered(0, 4)); err != nil {
		t.Fatal(err)
	}
	r.settle()
	far.sessions[0].Abort("enough")
	server.Step() // the ABORT is read in the same round as the mail, and before it
	for i := range uint32(10) {
		if err := near.Send(numbered(i, 4)); err != nil {
			t.Fatal(err)
		}
	}
	near.hold = false
	r.settle()
	wantRun(t, "returned", near.returned, 10)
	wantRun(t, "held", near.got, 1)
	if last := near.events[len(near.events)-1]; last != handler.Down || near.detail != "enough" || !near.closed {
		t.Errorf("events %v, detail %q, closed %v", near.events, near.detail, near.closed)
	}
	if err := near.Send(numbered(0, 4)); !errors.Is(err, handler.ErrClosed) {
		t.Errorf("Send after the end says %v", err)
	}
}

func TestDirectSendDoesNotOvertakeTheMail(t *testing.T) {
	r, far := newRig(t), new(recorder)
	far.onMessage = func(s *recording, c handler.Context, _ *handler.Message) {
		if err := errors.Join(c.Send(s.Association, numbered(0, 4)), s.Send(numbered(1, 4)), c.Send(s.Association, numbered(2, 4))); err != nil {
			t.Error(err)
		}
	}
	r.server(1, far)
	h, _ := r.client(clientAddr)
	near := r.connect(h)
	_ = near.Send(numbered(0, 4))
	r.settle()
	wantRun(t, "answers", near.got, 3)
}

func TestSendRefusesBadMessagesAtOnce(t *testing.T) {
	r := newRig(t)
	r.server(1, new(recorder))
	h, _ := r.client(clientAddr)
	near := r.connect(h)
	for want, m := range map[error]handler.Message{
		handler.ErrEmpty:    {},
		handler.ErrTooLarge: {Data: make([]byte, handler.SignalingParams().MaxMessage+1)},
		handler.ErrStream:   {Data: []byte{1}, Stream: uint16(near.Info().OutStreams)},
		handler.ErrAddress:  {Data: []byte{1}, To: netip.MustParseAddr("192.0.2.99")},
	} {
		if err := near.Send(&m); !errors.Is(err, want) {
			t.Errorf("Send says %v, want %v", err, want)
		}
	}
}
