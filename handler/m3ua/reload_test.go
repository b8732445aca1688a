package m3ua_test

import (
	"testing"
	"time"

	"github.com/linkset-gw/linkset/handler/m3ua"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

func TestAReloadLeavesUntouchedASPsAlone(t *testing.T) {
	r := newRig(t, basic(0))
	a, msc := r.active("a", 2), r.active("msc", 1)
	hush(a)
	r.reload(basic(0))
	a.expect()
	msc.expect()

	c := basic(0)
	c.Routes = []m3ua.Route{{DPC: "50", Via: "hlr"}}
	c.AS = append(c.AS, server("extra", 3, "msc"))
	r.reload(c)
	a.expect()
	msc.expect("ntfy as-inactive rc=3", "dava rc=1 50")
	msc.data(50, 0, "by the new route")
	a.expectData("by the new route")

	r.reload(basic(0))
	msc.expect("duna rc=1 50")
}

func TestAFaultyReloadChangesNothing(t *testing.T) {
	r := newRig(t, basic(0))
	a, msc := r.active("a", 2), r.active("msc", 1)
	c := basic(0)
	c.AS[1].DPC, c.Routes = "7", []m3ua.Route{{DPC: "50", Via: "nobody"}}
	if _, err := r.h.Prepare(c); err == nil {
		t.Fatal("a route to nowhere is accepted")
	}
	c.Routes = nil
	if _, err := r.h.Prepare(c); err != nil { // and never committed
		t.Fatal(err)
	}
	msc.data(2, 0, "as before")
	a.expectData("as before")
}

func TestAReloadThatChangesAnAS(t *testing.T) {
	r := newRig(t, basic(0))
	a, msc := r.active("a", 2), r.active("msc", 1)
	hush(a)
	c := basic(0)
	c.AS[1].RoutingContext = new(uint32(22))
	r.reload(c)
	a.expect("asp_inactive_ack rc=2", "ntfy as-inactive rc=22")
	msc.expect("duna rc=1 2")
	a.send(about(wire.ASPActive, 22))
	msc.data(2, 0, "again")
	a.expectAmong("data rc=22 1>2 again")
}

func TestAReloadPassesAQueueToTheNewOwner(t *testing.T) {
	c := basic(0)
	c.AS = append(c.AS, server("next", 3))
	r := newRig(t, c)
	msc, next := r.active("msc", 1), r.active("next", 3)
	r.active("a", 2).Abort("")
	sent := sweep(msc, 2)
	c.AS = []m3ua.AS{c.AS[0], c.AS[2]}
	c.AS[1].DPC = "2"
	r.reload(c)
	next.expectData(sent...)
}

func TestAReloadTakesBackWhatDynamicPeersHad(t *testing.T) {
	c := basic(0)
	c.DynamicPeers = true
	r := newRig(t, c)
	kept, ousted := r.registered("x", 8), r.registered("y", 9)
	hush(kept)
	c.AS[0].DPC = "9"
	r.reload(c)
	ousted.expect("asp_inactive_ack rc=4")
	kept.expect("duna rc=3 9")
	r.reload(basic(0))
	r.net.Advance(time.Second)
	kept.wantUp(false)
}

func TestAReloadChangesScreening(t *testing.T) {
	r := newRig(t, basic(0))
	a, msc := r.active("a", 2), r.active("msc", 1)
	c := basic(0)
	c.Peers = []m3ua.Peer{{Name: "msc", Screening: []m3ua.Rule{{Action: m3ua.Deny}}}}
	r.reload(c)
	msc.data(2, 0, "barred")
	r.reload(c)
	r.wantMetric("screening_matches_total deny msc 1", 1)
	a.expectData()
}

func TestReloadReplacesAnASOfOursUnderTheSameContext(t *testing.T) {
	c := m3ua.Config{AS: []m3ua.AS{adjacent("stp", 9)}}
	r := newRig(t, c)
	stp := r.upstream("stp", 9)
	c.AS[0].TrafficMode = m3ua.Loadshare
	r.reload(c)
	stp.expect("asp_inactive rc=9")
	stp.ask(about(wire.ASPInactiveAck, 9), "asp_active rc=9 mode=2")
	stp.ask(about(wire.ASPActiveAck, 9))
	r.wantState("ases", "stp", "active")
}

func TestARemovedGatewayThatNeverCameUpIsForgotten(t *testing.T) {
	c := basic(0)
	c.AS, c.Routes = append(c.AS, adjacent("stp", 9)), []m3ua.Route{{DPC: "50", Via: "stp"}}
	r := newRig(t, c)
	msc := r.active("msc", 1)
	r.reload(basic(0))
	msc.ask(ssnm(wire.DAUD, 2<<24|48), "duna rc=1 48/2") // not split around 50
}
