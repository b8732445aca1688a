package e2e_test

import (
	"net/http"
	"syscall"
	"testing"

	"github.com/linkset-gw/linkset/internal/lab"
)

// terminate sends SIGTERM, and returns once every association is shutting down.
func (g echoGateway) terminate() {
	g.t.Helper()
	g.Signal(syscall.SIGTERM)
	lab.Wait(g.t, "the shutdown to begin", func() bool {
		for _, a := range g.associations() {
			if a.State == "established" {
				return false
			}
		}
		return true
	})
}

func hasXDP(h *lab.Host, iface string) bool {
	xdp := h.Link(iface).Attrs().Xdp
	return xdp != nil && xdp.Attached
}

func holdAfter(count int, addr string) lab.PeerOptions {
	o := burst(addr, count)
	o.Hold = true
	return o
}

func TestSIGTERMShutsDownAndLeavesNoProgram(t *testing.T) {
	t.Parallel()
	near, far := twoWires(t)
	g := startEcho(t, near, "afxdp", "--iface", "eth2", "--shutdown-timeout", "1m")
	var peers []*lab.Peer
	for i, addr := range []string{lab.Gateway4, lab.Gateway6, secondGateway4} {
		o := holdAfter(20, addr)
		o.LocalPort = 5000 + i
		peers = append(peers, far.StartPeer(o))
		peers[i].Expect("^holding$")
	}
	if !hasXDP(near, "eth1") || !hasXDP(near, "eth2") {
		t.Fatal("an interface has no XDP program")
	}
	if code := g.Stop(); code != 0 {
		t.Errorf("exit code %d", code)
	}
	for _, p := range peers {
		p.Finish()
	}
	if hasXDP(near, "eth1") || hasXDP(near, "eth2") {
		t.Error("an XDP program is left")
	}
}

func TestSIGTERMAbortsAtTheDeadline(t *testing.T) {
	inParallel(t, ipBackends, func(t *testing.T, backend string) {
		near, far := lab.Pair(t, lab.Wire{})
		// Nothing but the deadline can end this shutdown in time.
		g := startEcho(t, near, backend, append(configFlag(t, anyTestHost), "--profile", "rfc", "--shutdown-timeout", "3s")...)
		p := far.StartPeer(holdAfter(5, lab.Gateway4))
		p.Expect("^holding$")
		far.Drop("eth1", "sctp chunk shutdown exists")
		g.Signal(syscall.SIGTERM)
		lab.Wait(t, "/readyz to fail", func() bool {
			status, _ := g.Get("/readyz")
			return status == http.StatusServiceUnavailable
		})
		g.Succeed()
		if r := p.Result(); r.End != "abort" {
			t.Errorf("the peer saw %q, want an abort", r.End)
		}
		if hasXDP(near, "eth1") {
			t.Error("an XDP program is left")
		}
	})
}
