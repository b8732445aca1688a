package e2e_test

import (
	"fmt"
	"net/netip"
	"regexp"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
	"github.com/linkset-gw/linkset/internal/admin"
	"github.com/linkset-gw/linkset/internal/lab"
)

func TestPeerOutsideAllowIsRefusedAndLogged(t *testing.T) {
	t.Parallel()
	near, far := twoWires(t)
	g := startEcho(t, near, "afxdp", "--iface", "eth2", "--allow", "192.0.2.0/24")
	outsider := burst(secondGateway4, 1)
	outsider.Bind = []string{secondPeer4}
	far.StartPeer(outsider).Expect("connect: Connection refused")
	g.Expect(fmt.Sprintf("%s.*--allow|--allow.*%[1]s", regexp.QuoteMeta(secondPeer4)))
	if g.drops("not_admitted") == 0 || g.sctp("passive_estabs") != 0 {
		t.Error("the refusal was not counted as one")
	}

	// A peer inside may list an address outside, but nothing goes there.
	probes := far.Drop("eth2", "ip daddr "+secondPeer4+" meta l4proto sctp")
	s := newScript(t, far, lab.Peer4, lab.Gateway4, 5000)
	s.connect(netip.MustParseAddr(secondPeer4))
	g.awaitPath(secondPeer4, "barred", func(p admin.Path) bool { return p.State == "barred" })
	// An address is verified long before the first heartbeat on an idle path.
	if s.receive(codec.TypeHeartbeat, lab.Patience) == nil {
		t.Error("no heartbeat went to the address inside")
	}
	if n := probes.Dropped(); n != 0 {
		t.Errorf("%d packets went to an address outside --allow", n)
	}
}

func TestInitFloodLeavesTrafficFlowing(t *testing.T) {
	inParallel(t, ipBackends, func(t *testing.T, backend string) {
		const flooderAddr, leastInits, mostInits = "192.0.2.66", 30_000, 2_000_000
		near, far, flooder, hub := lab.NewHost(t, "gateway"), lab.NewHost(t, "peer"), lab.NewHost(t, "flooder"), lab.NewHost(t, "switch")
		var ports []string
		for h, addr := range map[*lab.Host]string{near: lab.Gateway4, far: lab.Peer4, flooder: flooderAddr} {
			ports = append(ports, fmt.Sprint("port", len(ports)))
			lab.Connect(lab.End{Host: h, Name: "eth1", Addrs: []string{addr + "/24"}}, lab.End{Host: hub, Name: ports[len(ports)-1]}, lab.Wire{})
		}
		hub.Bridge("br0", ports)
		g := startEcho(t, near, backend)
		p := far.StartPeer(trickle(lab.Gateway4))
		p.Advance(1)

		s := newScript(t, flooder, flooderAddr, lab.Gateway4, 1)
		s.ask(codec.TypeInitAck, scriptOffer(codec.TypeInit))
		from, inits, deadline := p.Progress(), 0, time.Now().Add(lab.Patience)
		for ; inits < leastInits || inits%1000 != 0 || p.Progress() < from+100; inits++ {
			if inits == mostInits || time.Now().After(deadline) {
				t.Fatalf("%d messages came back during %d INITs", p.Progress()-from, inits)
			}
			s.port = uint16(1 + inits%60_000)
			s.send(scriptOffer(codec.TypeInit))
		}
		if n := g.sctp("in_ctrl_chunks"); n < 1000 {
			t.Errorf("only %d of %d INITs reached the engine", n, inits)
		}
		if n := g.Metrics().Sum("linkset_shard_associations"); n != 1 {
			t.Errorf("%d associations after the flood, want 1", n)
		}
		finish(p)
		far.StartPeer(burst(lab.Gateway4, 10)).Finish()
	})
}
