package m3ua_test

import (
	"testing"
	"time"

	"github.com/linkset-gw/linkset/handler/m3ua"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

func toward(sg m3ua.AS) m3ua.Config {
	return m3ua.Config{AS: []m3ua.AS{server("msc", 1), sg}, Routes: []m3ua.Route{{DPC: "default", Via: sg.Name}}}
}

func TestRequestsAreRepeatedAfterTAck(t *testing.T) {
	sg := adjacent("sg", 8)
	sg.TrafficMode = m3ua.Loadshare
	c := toward(sg)
	c.Peers = []m3ua.Peer{{Name: "sg", OwnASPID: new(uint32(3))}}
	r := newRig(t, c)
	p := r.dial("sg")
	p.expect("asp_up id=3")
	r.net.Advance(2*time.Second - time.Millisecond)
	p.expect()
	r.net.Advance(2 * time.Millisecond)
	p.expect("asp_up id=3")
	p.ask(wire.New(wire.ASPUpAck), "asp_active rc=8 mode=2")
	r.net.Advance(2 * time.Second)
	p.expect("asp_active rc=8 mode=2")
	p.ask(about(wire.ASPActiveAck, 8))
	r.net.Advance(time.Minute)
	p.ask(wire.New(wire.ASPUp), "err unexpected_message")
	r.wantState("ases", "sg", "active")
}

func TestAnASPReturnsToItsStateAfterUnaskedAcks(t *testing.T) {
	r := newRig(t, toward(adjacent("sg", 8)))
	p := r.upstream("sg", 8)
	p.ask(about(wire.ASPInactiveAck, 8), "asp_active rc=8")
	p.ask(about(wire.ASPActiveAck, 8))
	p.ask(wire.New(wire.ASPUpAck), "err unexpected_message", "asp_active rc=8")
	p.ask(about(wire.ASPActiveAck, 8))
	p.ask(wire.New(wire.ASPDownAck), "asp_up")
	r.wantState("asps", "sg", "down")
}

func TestAStandbyASPFollowsNotify(t *testing.T) {
	sg := adjacent("sg", 8)
	sg.Standby = true
	r := newRig(t, toward(sg))
	p := r.dial("sg")
	p.ask(wire.New(wire.ASPUpAck), "asp_up")
	p.ask(ntfy(wire.ASActive))
	p.ask(ntfy(wire.ASPending), "asp_active rc=8")
	p.ask(about(wire.ASPActiveAck, 8))
	p.ask(ntfy(wire.AlternateASP))
	r.wantState("asps", "sg", "inactive")
	p.ask(ntfy(wire.InsufficientASPs), "asp_active rc=8")
}

func registering() m3ua.Config {
	return toward(m3ua.AS{Name: "sg", Peers: []string{"sg"}, Role: m3ua.RoleASP, Register: &m3ua.Key{DPC: "1", SI: []m3ua.Service{m3ua.ISUP}, OPC: []m3ua.Codes{"50"}}})
}

// answerKey answers the one REG REQ that has arrived.
func (p *peer) answerKey(status wire.RegStatus, context uint32) {
	p.r.t.Helper()
	got := p.take()
	same(p.r.t, "the request", describeAll(got), "reg_req key=[{1 [5] [50]}]")
	p.send(wire.New(wire.RegRsp).Result(wire.Result{ID: got[0].Keys[0].ID, Status: uint32(status), Context: context}))
}

func TestAnASPRegistersAndLeavesInOrder(t *testing.T) {
	r := newRig(t, registering())
	msc, p := r.active("msc", 1), r.dial("sg")
	p.expect("asp_up")
	p.send(wire.New(wire.ASPUpAck))
	p.answerKey(wire.RegNoResources, 0)
	r.net.Advance(2 * time.Second)
	p.answerKey(wire.Registered, 44)
	p.expect("asp_active rc=44")
	p.send(transfer(about(wire.DATA, 44), isup(50, 1, 0, "ahead of the Ack")))
	p.ask(about(wire.ASPActiveAck, 44))
	msc.expectData("ahead of the Ack")
	msc.data(50, 0, "out")
	p.expect("data rc=44 1>50 out")

	r.reload(m3ua.Config{AS: []m3ua.AS{server("msc", 1)}})
	same(t, "on leaving", describeAll(p.confirm()), "asp_inactive rc=44")
	p.ask(about(wire.ASPInactiveAck, 44), "dereg_req rc=44")
	p.ask(wire.New(wire.DeregRsp).Result(wire.Result{Context: 44}), "asp_down")
	p.ask(wire.New(wire.ASPDownAck))
	r.net.Advance(time.Second)
	p.wantUp(false)
}

func ipsp(role m3ua.Role) m3ua.Config {
	far := server("far", 2)
	far.Role = role
	if role == m3ua.RoleIPSPDouble {
		far.OwnRoutingContext = new(uint32(7))
	}
	return m3ua.Config{AS: []m3ua.AS{server("msc", 1), far}}
}

func TestIPSPSingleExchange(t *testing.T) {
	r := newRig(t, ipsp(m3ua.RoleIPSP))
	msc, p := r.active("msc", 1), r.dial("far")
	p.expect("asp_up")
	p.ask(wire.New(wire.ASPUpAck), "ntfy as-inactive rc=2", "asp_active rc=2")
	p.ask(about(wire.ASPActiveAck, 2), "ntfy as-active rc=2")
	p.data(1, 0, "in")
	msc.expectData("in")
	msc.data(2, 0, "out")
	p.expectData("out")

	// Either side may end the exchange, and start it again.
	p.ask(about(wire.ASPInactive, 2), "asp_inactive_ack rc=2", "ntfy as-pending rc=2")
	p.ask(about(wire.ASPActive, 2), "asp_active_ack rc=2", "ntfy as-active rc=2")
	p.send(wire.New(wire.ASPDown))
	hush(p)
	r.net.Advance(time.Minute)
	p.expect()
}

func TestIPSPPassive(t *testing.T) {
	r := newRig(t, ipsp(m3ua.RoleIPSPPassive))
	p := r.dial("far")
	p.ask(wire.New(wire.ASPUp), "asp_up_ack", "ntfy as-inactive rc=2")
	p.ask(wire.New(wire.ASPActive), "asp_active_ack", "ntfy as-active rc=2")
	p.ask(ntfy(wire.ASActive))
	r.active("msc", 1)
	p.data(99, 0, "nowhere")
	p.expect() // an IPSP is sent neither DAVA nor DUNA
}

func TestIPSPDoubleExchange(t *testing.T) {
	r := newRig(t, ipsp(m3ua.RoleIPSPDouble))
	msc, p := r.active("msc", 1), r.dial("far")
	p.ask(wire.New(wire.ASPUpAck), "asp_up", "asp_active rc=7")
	p.ask(about(wire.ASPActiveAck, 7))
	p.ask(transfer(about(wire.DATA, 7), isup(2, 1, 0, "in")))
	msc.expectData("in")
	r.wantState("ases", "far", "down")

	p.ask(wire.New(wire.ASPUp), "asp_up_ack", "ntfy as-inactive rc=2")
	p.ask(about(wire.ASPActive, 2), "asp_active_ack rc=2", "ntfy as-active rc=2")
	msc.data(2, 0, "out")
	p.expect("data rc=2 1>2 out")
}

func TestIPSPRegisters(t *testing.T) {
	c := registering()
	c.AS[1].Role, c.DynamicKeys = m3ua.RoleIPSPDouble, true
	r := newRig(t, c)
	msc, p := r.active("msc", 1), r.dial("sg")
	p.expect("asp_up")
	p.send(wire.New(wire.ASPUpAck))
	p.answerKey(wire.Registered, 44)
	p.ask(about(wire.ASPActiveAck, 44), "asp_active rc=44")
	p.send(transfer(about(wire.DATA, 44), isup(50, 1, 0, "in")))
	msc.expectData("in")

	p.ask(wire.New(wire.ASPUp), "asp_up_ack", "ntfy as-inactive")
	p.ask(register(key(50)), "reg_rsp status=0 rc=2", "ntfy as-inactive rc=2")
	p.ask(about(wire.ASPActive, 2), "asp_active_ack rc=2", "ntfy as-active rc=2")
	msc.data(50, 0, "out")
	p.expect("data rc=2 1>50 out")
}
