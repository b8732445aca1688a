package m3ua_test

import (
	"testing"
	"time"

	"github.com/linkset-gw/linkset/handler/m3ua"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

func TestOthersHearADestinationComeAndGo(t *testing.T) {
	r := newRig(t, basic(0))
	msc, idle := r.active("msc", 1), r.up("spare")
	a := r.active("a", 2)
	msc.expect("dava rc=1 2")
	a.send(wire.New(wire.ASPDown))
	msc.expect()
	r.net.Advance(2 * time.Second)
	msc.expect("duna rc=1 2")
	idle.expect()
}

func TestDUNAIsLimitedInRate(t *testing.T) {
	r := newRig(t, basic(0))
	msc := r.active("msc", 1)
	sweep(msc, 2)
	msc.expect("duna rc=1 2")
	r.net.Advance(time.Second)
	sweep(msc, 2)
	msc.expect("duna rc=1 2")
	for dpc := range uint32(1000) {
		msc.data(100+dpc, 0, "scan")
	}
	if got := len(msc.take()); got != 31 {
		t.Errorf("%d DUNA for 1,000 destinations", got)
	}
	r.wantMetric("data_discarded_total no_route", 1032)
}

func TestDUPUForAUserThatIsNotThere(t *testing.T) {
	c := m3ua.Config{AS: []m3ua.AS{server("msc", 1), server("sccp", 2), server("isup", 3)}}
	c.AS[1].SI, c.AS[2].SI, c.AS[2].DPC = []m3ua.Service{m3ua.SCCP}, []m3ua.Service{m3ua.ISUP}, "2"
	r := newRig(t, c)
	r.active("sccp", 2)
	msc := r.active("msc", 1)
	msc.data(2, 0, "x")
	msc.expect("dupu rc=1 2 user=5 cause=2")
	r.net.Advance(time.Second)
	msc.transfer(m3ua.Transfer{OPC: 1, DPC: 2, SI: m3ua.TUP})
	msc.expect("dupu rc=1 2 user=4 cause=1")
}

// beyond has two adjacent gateways: near leads to 50 and 51, and far backs it up
// for 50.
func beyond() m3ua.Config {
	return m3ua.Config{
		AS:     []m3ua.AS{server("msc", 1), adjacent("near", 8), adjacent("far", 9)},
		Routes: []m3ua.Route{{DPC: "50", Via: "near"}, {DPC: "51", Via: "near"}, {DPC: "50", Via: "far", Priority: 1}},
	}
}

func TestRoutesOverAGatewayStartUnavailable(t *testing.T) {
	r := newRig(t, beyond())
	msc, near := r.active("msc", 1), r.upstream("near", 8)
	near.expect("daud rc=8 50 51")
	msc.data(50, 0, "early")
	msc.expect("duna rc=1 50")
	near.send(ssnm(wire.DAVA, 50))
	msc.expect("dava rc=1 50")
	msc.data(50, 0, "now")
	near.expect("data rc=8 1>50 now")

	// A gateway need not answer.
	r.net.Advance(2 * time.Second)
	msc.expect("dava rc=1 51")
}

func beyondRig(t *testing.T) (r *rig, msc, near, far *peer) {
	r = newRig(t, beyond())
	msc, near, far = r.active("msc", 1), r.upstream("near", 8), r.upstream("far", 9)
	r.net.Advance(3 * time.Second)
	hush(msc, near, far)
	return r, msc, near, far
}

func TestDUNAAndDAVAAreObeyed(t *testing.T) {
	r, msc, near, far := beyondRig(t)
	near.send(ssnm(wire.DUNA, 1<<24|50))
	msc.expect("drst rc=1 50", "duna rc=1 51")
	msc.data(50, 0, "detour")
	far.expectData("detour")
	r.net.Advance(10 * time.Second)
	near.expect("daud rc=8 50 51")
	near.send(ssnm(wire.DAVA, 50, 51))
	msc.expect("dava rc=1 50 51")
	msc.data(50, 0, "back")
	r.net.Advance(time.Minute)
	near.expect("data rc=8 1>50 back")
}

func TestDRSTIsObeyed(t *testing.T) {
	c := beyond()
	c.Routes[2].Priority = 0
	r := newRig(t, c)
	msc, near, far := r.active("msc", 1), r.upstream("near", 8), r.upstream("far", 9)
	r.net.Advance(3 * time.Second)
	hush(msc)
	near.send(ssnm(wire.DRST, 50, 51))
	msc.expect("drst rc=1 51")
	far.expectData(sweep(msc, 50)...)
	near.expectData(sweep(msc, 51)...)
}

func TestSCONAndDUPUArePassedOn(t *testing.T) {
	r, msc, near, far := beyondRig(t)
	near.send(ssnm(wire.SCON, 51).Words(wire.TagCongestion, 2))
	near.send(ssnm(wire.DUPU, 51).Words(wire.TagUserCause, 1<<16|5))
	far.send(ssnm(wire.SCON, 51)) // which is no way to 51
	msc.expect("scon rc=1 51 level=2", "dupu rc=1 51 user=5 cause=1")
	msc.ask(ssnm(wire.DAUD, 51), "scon rc=1 51 level=2", "dava rc=1 51")
	msc.data(51, 0, "x")
	msc.expect("scon rc=1 51 level=2")
	r.net.Advance(4 * time.Second)
	msc.ask(ssnm(wire.DAUD, 51), "dava rc=1 51")
}

func TestSCONHasNoLevelInITU(t *testing.T) {
	c := basic(0)
	c.Variant = m3ua.ITU
	r := newRig(t, c)
	a, msc := r.active("a", 2), r.active("msc", 1)
	a.send(ssnm(wire.SCON, 2))
	msc.expect("scon rc=1 2")
}

func TestDAUD(t *testing.T) {
	r, msc, near, _ := beyondRig(t)
	near.send(ssnm(wire.DUNA, 50))
	hush(msc)
	msc.ask(ssnm(wire.DAUD, 50, 51, 999), "dava rc=1 51", "drst rc=1 50", "duna rc=1 999")
	msc.ask(ssnm(wire.DAUD, 3<<24|48), "dava rc=1 51", "drst rc=1 50", "duna rc=1 48/1 52/2")
	r.up("spare").ask(ssnm(wire.DAUD, 50), "err destination_status_unknown 50")
	near.ask(ssnm(wire.DAUD, 1), "err unexpected_message")
}

func TestALostGatewayTakesItsRoutesAlong(t *testing.T) {
	r, msc, near, far := beyondRig(t)
	near.Abort("")
	r.net.Advance(time.Millisecond)
	msc.expect("drst rc=1 50", "duna rc=1 51")
	msc.data(50, 0, "x")
	far.expectData("x")
}
