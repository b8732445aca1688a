package shard

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/handler"
)

func addrs(list ...netip.Addr) []netip.Addr { return list }

func TestPeerOutsideAllowIsRefusedAndLoggedOnce(t *testing.T) {
	r := newRig(t)
	server := r.server(1, new(recorder))
	h, _ := r.client(otherAddr)
	h.dial(t, handler.Dial{Reconnect: true})
	r.advance(30 * time.Second)
	lines := server.logs.FilterMessageSnippet("--allow").All()
	if len(h.sessions) != 0 || len(h.failures) < 5 || len(lines) != 1 || lines[0].ContextMap()["peer"] != otherAddr.String() {
		t.Errorf("%d associations, %d failures, log %v", len(h.sessions), len(h.failures), lines)
	}
}

func TestListedAddressesNeedPermission(t *testing.T) {
	r, far := newRig(t), new(recorder)
	second, taken := netip.MustParseAddr("192.0.2.3"), netip.MustParseAddr("192.0.2.4")
	p := serving(far)
	p.Peers = []Peer{{Name: "absent", Addrs: addrs(taken)}}
	r.add(1, Config{Policy: p}, serverAddr)
	h := new(recorder)
	r.add(1, Config{Policy: Policy{Handlers: []handler.Handler{h}}}, clientAddr, second, taken, otherAddr)
	r.connect(h)
	r.advance(5 * time.Second)
	got := map[netip.Addr]handler.PathState{}
	for _, path := range far.sessions[0].Association.(*conn).assoc.Status().Paths {
		got[path.Remote] = path.State
	}
	if len(got) != 4 || got[second] != handler.PathActive || got[taken] != handler.PathBarred || got[otherAddr] != handler.PathBarred {
		t.Errorf("paths are %v", got)
	}
}

func TestSetPolicyTouchesOnlyWhatChanged(t *testing.T) {
	r, far := newRig(t), new(recorder)
	p := serving(far)
	p.Peers = []Peer{{Name: "known", Addrs: addrs(otherAddr)}}
	server := r.add(2, Config{Policy: p}, serverAddr)
	dynamic, _ := r.client(clientAddr)
	known, _ := r.client(otherAddr)
	gone, kept := r.connect(dynamic), r.connect(known)

	bad := p
	bad.Allow, bad.Params.RTOMin = nil, 0
	if err := server.SetPolicy(bad); err == nil {
		t.Fatal("invalid parameters were taken")
	}
	if r.advance(time.Second); gone.down != 0 {
		t.Fatal("a refused policy took effect")
	}
	faster := assoc.SignalingParams()
	faster.RTOMin = 50 * time.Millisecond
	p.Allow, p.Peers[0].Params = nil, &faster
	if err := server.SetPolicy(p); err != nil {
		t.Fatal(err)
	}
	r.advance(time.Second)
	if params := far.sessions[1].Association.(*conn).assoc.Params(); gone.down != handler.Shutdown || kept.down != 0 || *params != faster {
		t.Errorf("dynamic peer: %v; known peer: %v, RTO.Min %v", gone.down, kept.down, params.RTOMin)
	}
}

func TestConfiguredPeerIsDialedUntilRemoved(t *testing.T) {
	r, h := newRig(t), new(recorder)
	p := Policy{Params: assoc.SignalingParams(), Peers: []Peer{{Name: "hub", Addrs: addrs(serverAddr), Port: 7, LocalPort: 9, Connect: true, Handler: h}}}
	client := r.add(2, Config{Policy: p}, clientAddr)
	r.advance(time.Minute) // nobody there yet
	far := new(recorder)
	r.server(1, far)
	r.advance(2 * lastBackOff)
	far.sessions[0].Abort("")
	r.advance(2 * lastBackOff)
	if err := client.SetPolicy(p); err != nil {
		t.Fatal(err)
	}
	if r.advance(time.Minute); len(far.sessions) != 2 || far.sessions[1].Info().RemotePort != 9 || h.sessions[1].Info().Peer != "hub" || h.sessions[1].down != 0 {
		t.Fatalf("%d associations", len(far.sessions))
	}
	p.Peers = nil
	if err := client.SetPolicy(p); err != nil {
		t.Fatal(err)
	}
	if r.advance(time.Minute); len(far.sessions) != 2 || far.sessions[1].down != handler.Shutdown || len(client.ports.served) != 0 {
		t.Errorf("%d associations, the last ended by %v; ports %v", len(far.sessions), far.sessions[1].down, client.ports.served)
	}
}

func TestRedialsBackOffAndStop(t *testing.T) {
	r := newRig(t)
	r.server(1, new(recorder))
	h, client := r.client(otherAddr)
	stop := h.dial(t, handler.Dial{Reconnect: true})
	r.advance(time.Second)
	early := len(h.failures)
	r.advance(10 * time.Minute)
	if late := len(h.failures); early < 4 || early > 6 || late < 60 || late > 130 {
		t.Errorf("%d attempts in the first second and %d in ten minutes", early, late)
	}
	stop()
	r.settle()
	h.failures = nil
	if r.advance(time.Minute); len(h.failures) != 0 || len(client.ports.served) != 0 || len(client.ports.dialing) != 0 {
		t.Errorf("after stop: %d attempts, ports %v", len(h.failures), client.ports.served)
	}
}

func TestPortLingersAfterItsLastUseOnOneTimer(t *testing.T) {
	r := newRig(t)
	r.server(1, new(recorder))
	h, client := r.client(clientAddr)
	for range 9 {
		r.advance(time.Second)
		r.connect(h).Shutdown()
	}
	r.advance(portLinger - time.Second)
	if ports, timers := len(client.ports.served), len(client.chores.timers.heap); ports != 1 || timers != 1 {
		t.Errorf("%d ports are served, with %d timers", ports, timers)
	}
	if r.advance(portLinger + 2*time.Second); len(client.ports.served) != 0 {
		t.Errorf("ports %v are still served", client.ports.served)
	}
}

func TestTwoSidesThatDialEachOtherShareOneAssociation(t *testing.T) {
	r, a, b := newRig(t), new(recorder), new(recorder)
	towards := func(addr netip.Addr, h handler.Handler) Config {
		return Config{Policy: Policy{Peers: []Peer{{Name: "mate", Addrs: addrs(addr), Port: 7, LocalPort: 7, Connect: true, Handler: h}}}}
	}
	r.add(3, towards(clientAddr, a), serverAddr)
	r.add(2, towards(serverAddr, b), clientAddr)
	if r.advance(time.Minute); len(a.sessions) != 1 || len(b.sessions) != 1 || a.sessions[0].down != 0 {
		t.Errorf("%d and %d associations", len(a.sessions), len(b.sessions))
	}
}

func TestRestartFindsItsShard(t *testing.T) {
	r, far := newRig(t), new(recorder)
	server := r.server(4, far)
	const peers = 8
	for range 2 {
		h, client := r.client(clientAddr)
		for port := range uint16(peers) {
			h.dial(t, handler.Dial{LocalPort: 100 + port})
		}
		r.settle()
		client.link.Close()
	}
	var handoffs uint64
	for _, s := range server.shards {
		handoffs += s.handoffs
	}
	if len(far.sessions) != 2*peers || server.associations() != peers || handoffs == 0 {
		t.Fatalf("%d sessions, %d associations, %d hand-offs", len(far.sessions), server.associations(), handoffs)
	}
	for i, s := range far.sessions {
		if old := i < peers; (s.down == handler.Restart) != old || s.Info().Restarted == old {
			t.Errorf("session %d: down %v, restarted %v", i, s.down, s.Info().Restarted)
		}
	}
}

func TestChecksums(t *testing.T) {
	for _, c := range []struct {
		server, client Checksum
		dropped        drop
	}{
		{CRC32c, Adler32, dropAdler32}, {Adler32, CRC32c, dropCRC32c},
		{Adler32, Adler32, dropCount}, {Auto, Adler32, dropCount}, {Auto, CRC32c, dropCount}, {Adler32, Auto, dropCount},
	} {
		t.Run(fmt.Sprint(c.server, c.client), func(t *testing.T) {
			r, h := newRig(t), new(recorder)
			server := r.add(1, Config{Policy: serving(new(recorder)), Checksum: c.server}, serverAddr)
			r.add(1, Config{Policy: Policy{Handlers: []handler.Handler{h}}, Checksum: c.client}, clientAddr)
			h.dial(t, handler.Dial{})
			r.advance(time.Minute)
			if c.dropped == dropCount {
				if len(h.sessions) != 1 || h.sessions[0].down != 0 {
					t.Errorf("no association: %v", h.failures)
				}
			} else if n, lines := server.dropped(c.dropped), server.logs.FilterMessageSnippet("--checksum").Len(); len(h.sessions) != 0 || n < 2 || lines != 1 {
				t.Errorf("%d associations, %d drops, %d lines of log", len(h.sessions), n, lines)
			}
		})
	}
}

func TestRestartGetsNoPeerPastTheRules(t *testing.T) {
	for name, ban := range map[string]func(*testGroup, Policy){
		"no longer allowed": func(g *testGroup, p Policy) {
			if p.Allow = nil; g.SetPolicy(p) != nil {
				t.Fatal("the policy is refused")
			}
		},
		"its handler is leaving": func(g *testGroup, p Policy) { g.hostOf(p.Listeners[0].Handler).leaving.Store(true) },
	} {
		r, far := newRig(t), new(recorder)
		server := r.server(1, far)
		h, client := r.client(clientAddr)
		h.dial(t, handler.Dial{LocalPort: 9})
		r.settle()
		client.link.Close()
		ban(server, serving(far))
		r.settle()
		h, _ = r.client(clientAddr)
		h.dial(t, handler.Dial{LocalPort: 9})
		if r.advance(time.Minute); len(far.sessions) != 1 || server.associations() != 0 {
			t.Errorf("%s: %d sessions were opened, and %d associations remain", name, len(far.sessions), server.associations())
		}
	}
}

// slowStarter dials as it starts, and then takes its time.
type slowStarter struct {
	recorder
	r     *rig
	early int
}

func (h *slowStarter) Start(host handler.Host) error {
	h.host = host
	h.dial(h.r.t, handler.Dial{})
	h.r.advance(time.Second)
	h.early = len(h.sessions)
	return nil
}

func TestHandlerAddedLaterStartsBeforeItOpens(t *testing.T) {
	r := newRig(t)
	r.server(1, new(recorder))
	_, client := r.client(clientAddr)
	h := &slowStarter{r: r}
	if err := client.SetPolicy(Policy{Params: assoc.SignalingParams(), Handlers: []handler.Handler{h}}); err != nil {
		t.Fatal(err)
	}
	if r.advance(time.Second); h.early != 0 || len(h.sessions) != 1 {
		t.Errorf("%d associations during Start, and %d in all", h.early, len(h.sessions))
	}
}
