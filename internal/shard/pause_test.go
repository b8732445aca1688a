package shard

import (
	"bytes"
	"context"
	"errors"
	"net/netip"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/internal/lab"
)

// keeper is a recorder that supports take-over.
type keeper struct {
	recorder
	onSave func()
}

func (k *keeper) Save() ([]byte, error) {
	if k.onSave != nil {
		k.onSave()
	}
	return nil, nil
}

func (k *keeper) Restore(_ []byte, open []handler.Association) (sessions []handler.Session, _ error) {
	for _, a := range open {
		sessions = append(sessions, k.Open(nil, a))
	}
	return sessions, nil
}

func oneName(handler.Handler) string { return "keeper" }

func (r *rig) save(g *testGroup) (st *State) {
	r.t.Helper()
	err := r.wait(0, func(ctx context.Context) (err error) {
		if err = g.Pause(ctx); err == nil {
			st, err = g.Save(ctx, oneName)
		}
		return err
	})
	if err != nil {
		r.t.Fatal(err)
	}
	return st
}

// A function may be counted as queued in one look, and run only after the shards
// have answered the next.
func TestPauseWaitsForWhatALateFunctionAsks(t *testing.T) {
	r, k := newRig(t), new(keeper)
	server := r.server(1, k)
	s, h := server.shards[0], server.hostOf(k)
	var finished, early atomic.Bool
	// look returns once Pause has asked the host, and the shard has answered.
	look := func() {
		lab.Wait(t, "a look at the host", func() bool {
			h.mu.Lock()
			asked := len(h.queue) > 0
			h.mu.Unlock()
			s.round()
			return asked
		})
	}
	h.Do(func() {
		look()
		h.Do(func() {
			look()
			h.Barrier(func() { h.Do(func() { finished.Store(true) }) })
		})
	})
	paused := make(chan error, 1)
	go func() {
		err := server.Pause(t.Context())
		early.Store(!finished.Load())
		paused <- err
	}()
	for next := time.Duration(0); len(paused) == 0; runtime.Gosched() {
		// The barrier is slow: Pause has time to return before each of its steps.
		if !h.step(&next) {
			time.Sleep(time.Millisecond)
			s.round()
		}
	}
	if err := <-paused; err != nil || early.Load() {
		t.Errorf("Pause says %v, with a barrier under way: %t", err, early.Load())
	}
}

func TestPauseWaitsForTheLastMessagesOfAnEndedAssociation(t *testing.T) {
	r, k := newRig(t), new(keeper)
	server := r.server(1, k)
	h, _ := r.client(clientAddr)
	near, m := r.connect(h), numbered(0, 4)
	// A sender is caught between the acceptance of its message and the mailbox.
	c := k.sessions[0].Association.(*conn)
	if err := c.transit.reserve(cost(m)); err != nil {
		t.Fatal(err)
	}
	near.Abort("")
	r.settle()
	err := r.wait(0, func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, 50*time.Millisecond)
		defer cancel()
		return server.Pause(ctx)
	})
	if !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("Pause says %v while a session waits for a message and for Down", err)
	}
	c.shard.post(func() { c.arrived(m) })
	if r.save(server); len(k.sessions[0].returned) != 1 || !k.sessions[0].closed {
		t.Errorf("%d messages came back; closed: %t", len(k.sessions[0].returned), k.sessions[0].closed)
	}
}

func TestNoSessionIsCalledOnceItsHandlerHasSaved(t *testing.T) {
	r, k := newRig(t), new(keeper)
	server := r.server(1, k)
	h, _ := r.client(clientAddr)
	near := r.connect(h)
	k.onSave = func() { k.sessions[0].Abort("by an operator, just then") }
	if r.save(server); len(k.sessions[0].events) != 0 {
		t.Errorf("after Save the session heard %v", k.sessions[0].events)
	}
	server.Resume()
	if r.settle(); near.down != handler.PeerAbort {
		t.Errorf("after Resume the peer saw %v", near.down)
	}
}

func TestAbandonAfterARestoreThatFailedHalfway(t *testing.T) {
	r, second := newRig(t), netip.MustParseAddr("192.0.2.3")
	server := r.server(1, new(keeper))
	for _, addr := range addrs(clientAddr, second) {
		h, _ := r.client(addr)
		h.dial(t, handler.Dial{LocalPort: 9})
	}
	r.settle()
	st := r.save(server)
	st.Shards[0].Engine = bytes.ReplaceAll(st.Shards[0].Engine, second.AsSlice(), clientAddr.AsSlice())
	heir := r.add(1, Config{Policy: serving(new(keeper)), Standby: true}, otherAddr)
	if err := heir.Restore(t.Context(), st, oneName); err == nil || !strings.Contains(err.Error(), "shares a peer") {
		t.Errorf("Restore says %v", err)
	}
	heir.Abandon()
}
