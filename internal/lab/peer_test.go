package lab_test

import (
	"strings"
	"testing"

	"github.com/linkset-gw/linkset/internal/lab"
)

func TestPeerNoticesDamage(t *testing.T) {
	near, far := lab.Pair(t, lab.Wire{})
	// Two peers that both drive send the same messages, but for the PPID.
	far.StartPeer(lab.PeerOptions{Port: 7, Count: 10, PPID: 1})
	p := near.StartPeer(lab.PeerOptions{Connect: lab.Peer4, Port: 7, Count: 10, PPID: 2})
	if p.Wait() != 1 || !strings.Contains(p.Output(), "PPID 1") {
		t.Error("a wrong message passed")
	}
}
