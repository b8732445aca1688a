package e2e_test

import (
	"testing"

	"github.com/linkset-gw/linkset/internal/lab"
)

func TestRepliesComeFromTheAddressContacted(t *testing.T) {
	inParallel(t, ipBackends, func(t *testing.T, backend string) {
		const extra4, extra6 = "192.0.2.11", "2001:db8:1::11"
		near, far := twoWires(t)
		near.AddAddrs("eth1", extra4+"/24", extra6+"/64")
		startEcho(t, near, backend, "--iface", "eth2")
		port := uint16(5000)
		// The way back to the peer is eth1, whichever interface has the address.
		for from, all := range map[string][]string{
			lab.Peer4: {lab.Gateway4, extra4, secondGateway4},
			lab.Peer6: {lab.Gateway6, extra6, secondGateway6},
		} {
			for _, to := range all {
				port++
				s := newScript(t, far, from, to, port)
				s.connect()
				s.converse()
			}
		}
	})
}

// The gateway's timeouts are long and counted, so it is the link's state that
// moves the traffic.
func TestLinkDownFailsOverAtOnceAndSwitchesBack(t *testing.T) {
	inParallel(t, ipBackends, func(t *testing.T, backend string) {
		near, far := twoWires(t)
		slow := configFlag(t, anyTestHost, "sctp: {rto-initial: 5s, rto-min: 5s, rto-max: 5s}")
		g := startEcho(t, near, backend, append(slow, "--iface", "eth2")...)
		o := trickle(lab.Gateway4, 120, 3000)
		o.Bind = []string{lab.Peer4, secondPeer6}
		p := far.StartPeer(o)
		g.awaitActive(lab.Peer4, secondPeer6)
		p.Expect("^event path " + secondGateway6 + " up")
		// First the interface is taken down, and then it loses its carrier.
		for _, h := range []*lab.Host{near, far} {
			g.awaitCurrent(lab.Peer4)
			p.Advance(20)
			timeouts := g.sctp("t3_timeouts")
			h.SetUp("eth1", false)
			p.Advance(100)
			g.awaitCurrent(secondPeer6)
			if n := g.sctp("t3_timeouts") - timeouts; n != 0 {
				t.Errorf("eth1 down in %s: the failover took %d timeouts", h.Name, n)
			}
			h.SetUp("eth1", true)
		}
		g.awaitCurrent(lab.Peer4)
		far.Cut("eth2")
		p.Advance(20)
		finish(p)
	})
}
