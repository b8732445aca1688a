package lab_test

import (
	"strings"
	"testing"

	"github.com/linkset-gw/linkset/internal/lab"
)

// The two independent stacks check the lab's peer, faults and capture.
func TestUsrsctpAgainstKernel(t *testing.T) {
	t.Parallel()
	near, far := lab.Pair(t, lab.Wire{})
	kernel, capture := far.Boot("eth1"), near.Capture("eth1")
	loss := far.Lose("eth1", 3)
	options := lab.PeerOptions{Port: 7, Timers: lab.Signaling(), Count: 120, Sizes: []int{1, 120, 20_000}, PPID: 1 << 30}
	for addr, ends := range map[string][2]lab.Machine{lab.Peer4: {near, kernel}, lab.Gateway6: {kernel, near}} {
		server := ends[1].StartPeer(lab.PeerOptions{Port: 7, Echo: true, Timers: lab.Signaling()})
		options.Connect = addr
		if r := ends[0].StartPeer(options).Finish(); r.Messages != 120 || r.Bytes != 40*20_121 {
			t.Errorf("to %s: %+v", addr, r)
		}
		server.Kill()
	}
	if loss.Dropped() == 0 {
		t.Error("nothing was lost")
	}
	capture.Judge()
}

func TestPeerNoticesDamage(t *testing.T) {
	near, far := lab.Pair(t, lab.Wire{})
	// Two peers that both drive send the same messages, but for the PPID.
	far.StartPeer(lab.PeerOptions{Port: 7, Count: 10, PPID: 1})
	p := near.StartPeer(lab.PeerOptions{Connect: lab.Peer4, Port: 7, Count: 10, PPID: 2})
	if p.Wait() != 1 || !strings.Contains(p.Output(), "PPID 1") {
		t.Error("a wrong message passed")
	}
}
