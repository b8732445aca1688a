package e2e_test

import (
	"sync/atomic"
	"testing"

	"github.com/linkset-gw/linkset/internal/lab"
)

// meeting is one scenario's view of two wires with an independent stack at their
// far end. That stack always sends the messages and checks the echoes.
type meeting struct {
	*testing.T
	near, far *lab.Host
	stack     lab.Machine
	backend   string
	// server is set when the stack listens and the gateway dials.
	server bool
	// port is the stack's own, and new for each scenario.
	port int
}

var (
	meetings   atomic.Int64
	stackRoles = []string{"client", "server"}
)

var scenarios = []struct {
	name string
	run  func(meeting)
}{
	{"ipv4", func(m meeting) { m.smallAndLarge(ipVersions[0]) }},
	{"ipv6", func(m meeting) { m.smallAndLarge(ipVersions[1]) }},
	{"loss", meeting.loss},
	{"restart", meeting.restart},
	{"gateway shuts down", meeting.gatewayShutsDown},
	{"primary cut", func(m meeting) { m.cutEachWire(ipVersion{gateway: secondGateway4, peer: secondPeer4}) }},
	{"primary cut with mixed versions", func(m meeting) { m.cutEachWire(ipVersion{gateway: secondGateway6, peer: secondPeer6}) }},
}

// meet runs every scenario in turn.
func meet(t *testing.T, role, backend string, near, far *lab.Host, stack func(*testing.T) lab.Machine) {
	for _, s := range scenarios {
		t.Run(s.name, func(t *testing.T) {
			s.run(meeting{t, near.For(t), far.For(t), stack(t), backend, role == "server", 3000 + int(meetings.Add(1))})
		})
	}
}

func TestUsrsctp(t *testing.T) {
	inParallel(t, stackRoles, func(t *testing.T, role string) {
		for _, backend := range ipBackends {
			t.Run(backend, func(t *testing.T) {
				t.Parallel()
				near, far := twoWires(t)
				meet(t, role, backend, near, far, func(t *testing.T) lab.Machine { return far.For(t) })
			})
		}
	})
}

func TestLinuxKernel(t *testing.T) {
	t.Parallel()
	near, far := twoWires(t)
	kernel, capture := far.Boot("eth1", "eth2"), far.Capture("eth1")
	for _, role := range stackRoles {
		t.Run(role, func(t *testing.T) {
			meet(t, role, "afxdp", near, far, func(t *testing.T) lab.Machine { return kernel.For(t) })
		})
	}
	capture.Judge()
}

// gateway starts the gateway for a stack that has the given addresses.
func (m meeting) gateway(addrs ...string) echoGateway {
	m.Helper()
	lines := []string{anyTestHost}
	if m.server {
		lines = append(lines, dialing(m.port, m.port+1000, addrs...))
	}
	args := append(patientConfig(m.T, lines...), "--shutdown-timeout", "1m")
	if len(addrs) > 1 {
		args = append(args, "--iface", "eth2")
	}
	return startEcho(m.T, m.near, m.backend, args...)
}

// peer starts the stack on the given addresses, in the meeting's role.
func (m meeting) peer(o lab.PeerOptions, addrs ...string) *lab.Peer {
	m.Helper()
	o.Bind, o.LocalPort, o.Alone = addrs, m.port, true
	if m.server {
		o.Connect, o.Port, o.LocalPort = "", m.port, 0
	}
	return m.stack.StartPeer(o)
}

// start starts both ends, the one that listens first.
func (m meeting) start(o lab.PeerOptions, addrs ...string) (echoGateway, *lab.Peer) {
	m.Helper()
	if m.server {
		p := m.peer(o, addrs...)
		return m.gateway(addrs...), p
	}
	g := m.gateway(addrs...)
	return g, m.peer(o, addrs...)
}

// settle checks the gateway's account of an association that the peer has shut down.
func (m meeting) settle(g echoGateway, r lab.PeerResult) {
	m.Helper()
	lab.Wait(m, "the gateway to count the shutdown", func() bool { return g.sctp("shutdowns") == 1 })
	if in, out := g.sctp("in_messages"), g.sctp("out_messages"); in != r.Sent || out != r.Sent {
		m.Errorf("the gateway counts %d messages in and %d out, want %d", in, out, r.Sent)
	}
}

func (m meeting) smallAndLarge(ip ipVersion) {
	g, p := m.start(burst(ip.gateway, 2*len(everySize), everySize...), ip.peer)
	m.settle(g, p.Finish())
}

func (m meeting) loss() {
	g, p := m.start(trickle(lab.Gateway4, 1, 120, 1400, 120, 9000), lab.Peer4)
	p.Advance(1)
	loss := m.far.Lose("eth1", 3)
	p.Advance(300)
	lab.Wait(m, "the gateway to retransmit", func() bool { return g.sctp("fast_retransmits") > 0 })
	if loss.Dropped() == 0 {
		m.Error("nothing was lost")
	}
	// Nobody is left to repeat a SHUTDOWN COMPLETE once the peer has exited.
	loss.Mend()
	m.settle(g, finish(p))
}

// The peer dies unheard, and comes back on the same port. Its second life would
// notice any message left over from the first.
func (m meeting) restart() {
	g, p := m.start(trickle(lab.Gateway4, 120, 5000), lab.Peer4)
	p.Advance(20)
	cut := m.far.Cut("eth1")
	p.Kill()
	// With no stack there, the far host would answer with ICMP.
	m.far.Drop("eth1", "icmp type destination-unreachable")
	if !m.server {
		// An ABORT for the old association would spare the gateway the restart.
		m.far.Drop("eth1", "sctp chunk abort exists")
	}
	cut.Mend()
	m.peer(burst(lab.Gateway4, 100, 121, 5001), lab.Peer4).Finish()
	if m.server {
		if n := g.sctp("active_estabs"); n != 2 {
			m.Errorf("the gateway connected %d times, want 2", n)
		}
	} else if n := g.sctp("restarts"); n != 1 {
		m.Errorf("the gateway counts %d restarts, want 1", n)
	}
}

// SIGTERM comes while no echo has arrived, and all of them must precede the SHUTDOWN.
func (m meeting) gatewayShutsDown() {
	const count = 10
	o := burst(lab.Gateway4, count, 50)
	o.Hold = true
	block := m.far.Drop("eth1", "ip saddr "+lab.Gateway4+" sctp chunk data exists")
	g, p := m.start(o, lab.Peer4)
	lab.Wait(m, "the gateway to have every message", func() bool { return g.sctp("in_messages") == count })
	g.terminate()
	block.Mend()
	if r := p.Finish(); r.Messages != count {
		m.Errorf("the peer got %d messages back, want %d", r.Messages, count)
	}
	g.Succeed()
}

// The primary's wire is cut, and later the other. With mixed versions the peer's
// only IPv4 address is on the first wire, and it uses that on the second too.
func (m meeting) cutEachWire(second ipVersion) {
	addrs, wires := []string{lab.Peer4, second.peer}, []string{"eth1", "eth2"}
	if second.peer == secondPeer4 {
		// usrsctp reads no routes, so it would send on both wires from one address.
		m.far.Nft(`table ip sources { chain out { type filter hook postrouting priority 0;
			meta l4proto sctp oifname eth1 ip saddr set ` + lab.Peer4 + `
			meta l4proto sctp oifname eth2 ip saddr set ` + secondPeer4 + `; }; }`)
		defer m.far.Nft("delete table ip sources")
	}
	g, p := m.start(trickle(lab.Gateway4, 120, 3000), addrs...)
	g.awaitActive(addrs...)
	p.Expect("^event path " + second.gateway + " up")
	for i, wire := range wires {
		g.awaitCurrent(lab.Peer4)
		p.Advance(20)
		cut := m.far.Cut(wire)
		p.Advance(100)
		g.awaitCurrent(addrs[1-i])
		lab.Wait(m, "the cut to drop something", func() bool { return cut.Dropped() > 0 })
		cut.Mend()
		g.awaitActive(addrs...)
	}
	m.settle(g, finish(p))
}
