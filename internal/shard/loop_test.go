package shard

import (
	"runtime"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/io/link"
)

func TestABacklogIsAnsweredInBundles(t *testing.T) {
	r := newRig(t)
	server := r.server(1, &recorder{onMessage: func(s *recording, c handler.Context, m *handler.Message) {
		if err := c.Send(s.Association, m); err != nil {
			t.Error(err)
		}
	}})
	h, client := r.client(clientAddr)
	for range link.Batch {
		r.connect(h)
	}
	// Each batch has one packet of each association.
	for n := range uint32(backlogBatches) {
		for _, s := range h.sessions {
			if err := s.Send(numbered(n, 100)); err != nil {
				t.Fatal(err)
			}
		}
		client.Step()
	}
	packets := 0
	server.SetTap(func(batch []link.Packet, outbound bool) {
		if outbound {
			packets += len(batch)
		}
	})
	if r.settle(); packets != len(h.sessions) {
		t.Errorf("%d packets for %d associations", packets, len(h.sessions))
	}
	for _, s := range h.sessions {
		wantRun(t, "echoes", s.got, backlogBatches)
	}
}

// Goroutines that come and go keep other threads looking for work, so that some
// yields end on another thread.
func TestYieldKeepsTheCore(t *testing.T) {
	var running sync.WaitGroup
	running.Go(func() {
		c := core{number: allowedCores[0]}
		if err := c.pin(); err != nil {
			t.Error(err)
			return
		}
		for range 2000 {
			running.Go(runtime.Gosched)
			before := c.thread
			c.yield()
			var now, left unix.CPUSet
			if err := unix.SchedGetaffinity(0, &now); err != nil || now != *setOf(c.number) || c.thread != unix.Gettid() {
				t.Errorf("the goroutine may run on %d cores (%v)", now.Count(), err)
				return
			}
			if before != c.thread && unix.SchedGetaffinity(before, &left) == nil && left.Count() != len(allowedCores) {
				t.Errorf("the thread that it left has %d cores", left.Count())
				return
			}
		}
	})
	running.Wait()
}
