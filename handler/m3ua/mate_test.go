package m3ua_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/handlertest"
	"github.com/linkset-gw/linkset/handler/m3ua"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

func mated(role m3ua.Role) m3ua.Config {
	c := basic(0)
	c.AS = append(c.AS, m3ua.AS{Name: "mate", Peers: []string{"mate"}, Mate: true, Role: role})
	c.Routes = []m3ua.Route{{DPC: "default", Via: "mate"}}
	return c
}

// matedPair returns two gateways that know the same ASPs. The second dials the
// first, in the given role.
func matedPair(t *testing.T, first, second m3ua.Role) (a, b *rig) {
	a = newRig(t, mated(first))
	b = new(*a)
	b.h = newHandler(t, mated(second))
	peers := []handlertest.NamedPeer{{Name: "mate", Addrs: []netip.Addr{a.gateway.Addr()}, Port: port, Connect: true, Handler: b.h}}
	for _, name := range []string{"msc", "a"} {
		peers = append(peers, handlertest.NamedPeer{Name: name, Addrs: a.addrsOf(name)})
	}
	b.gateway = a.net.Endpoint(handlertest.Config{
		Addrs: a.addrsOf("mate"), Listen: map[uint16]handler.Handler{port: b.h}, Peers: peers, Params: &a.params,
	})
	a.wantState("ases", "mate", "active")
	b.wantState("ases", "mate", "active")
	return a, b
}

func TestMatedPair(t *testing.T) {
	for _, roles := range [][2]m3ua.Role{{m3ua.RoleSGP, m3ua.RoleASP}, {m3ua.RoleASP, m3ua.RoleSGP}} {
		a, b := matedPair(t, roles[0], roles[1])
		msc := a.active("msc", 1)
		hlrAtB := b.active("a", 2)
		msc.expect("drst rc=1 2")
		msc.data(2, 0, "across")
		hlrAtB.expectData("across")
		hlrAtB.data(1, 0, "and back")
		msc.expectData("and back")

		hlrAtA := a.active("a", 2)
		msc.expect("dava rc=1 2")
		msc.data(2, 0, "direct")
		hlrAtA.expectData("direct")

		// What waited in vain at one gateway crosses to the other.
		a.net.Advance(time.Second)
		hlrAtA.Abort("")
		sent := sweep(msc, 2)
		a.net.Advance(2 * time.Second)
		hlrAtB.expectData(sent...)
		msc.expect("drst rc=1 2")

		a.net.Advance(time.Second)
		hlrAtB.Abort("")
		a.net.Advance(3 * time.Second)
		msc.expect("duna rc=1 2")
		crossed := b.balance()["data_received_total"]
		msc.data(2, 0, "nowhere")
		msc.data(99, 0, "unknown")
		msc.expect("duna rc=1 2", "duna rc=1 99")
		b.wantMetric("data_received_total", crossed)
	}
}

// Each gateway believes that its mate still has the destination.
func TestAMateNeverSendsAMessageBack(t *testing.T) {
	a, b := matedPair(t, m3ua.RoleSGP, m3ua.RoleASP)
	msc, hlrAtA, hlrAtB := a.active("msc", 1), a.active("a", 2), b.active("a", 2)
	hlrAtA.Abort("")
	a.net.Advance(time.Millisecond)
	hlrAtB.Abort("")
	sweep(msc, 2)
	a.net.Advance(time.Minute)
	a.wantMetric("data_received_total", 16)
	b.wantMetric("data_discarded_total recovery_expired", 16)

	r := newRig(t, mated(m3ua.RoleSGP))
	mate := r.active("mate", 1)
	mate.send(ssnm(wire.DAVA, 50))
	mate.data(50, 0, "round and round")
	mate.expect("duna 50")
}
