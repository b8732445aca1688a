package m3ua_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/handler/m3ua"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

// registered returns an active ASP with a key of its own.
func (r *rig) registered(name string, pc uint32) *peer {
	r.t.Helper()
	p := r.up(name)
	p.pc = pc
	p.send(register(key(pc)))
	p.send(wire.New(wire.ASPActive))
	p.expectAmong("asp_active_ack")
	return p
}

func TestRegistration(t *testing.T) {
	r := newRig(t, m3ua.DefaultConfig())
	from, p := r.registered("from", 5), r.up("x")
	p.ask(register(key(9)), "reg_rsp status=0 rc=2", "ntfy as-inactive rc=2")
	p.ask(register(key(9)), "reg_rsp status=12 rc=2")
	p.ask(about(wire.ASPActive, 2), "asp_active_ack rc=2", "ntfy as-active rc=2")
	from.expect("dava rc=1 9")
	from.data(9, 0, "hello")
	p.expect("data rc=2 5>9 hello")

	p.ask(about(wire.DeregReq, 2, 1, 50), "dereg_rsp status=5 rc=2 status=4 rc=1 status=2 rc=50")
	p.send(wire.New(wire.ASPInactive))
	r.net.Advance(3 * time.Second)
	hush(p)
	p.ask(about(wire.DeregReq, 2), "dereg_rsp status=0 rc=2")
	from.expect("duna rc=1 9")
	r.wantMetric("dynamic_keys", 1)
}

func TestSeveralKeysInOneRequest(t *testing.T) {
	p := newRig(t, m3ua.DefaultConfig()).up("x")
	second := key(10)
	second.ID = 8
	p.send(register(key(9)).Key(second))
	same(t, "results", p.take()[0].Results, wire.Result{ID: 7, Context: 1}, wire.Result{ID: 8, Context: 2})
}

func TestASecondASPJoinsARegisteredKey(t *testing.T) {
	r := newRig(t, m3ua.DefaultConfig())
	first, second := r.registered("x", 9), r.up("y")
	second.ask(register(key(9)), "reg_rsp status=0 rc=1", "ntfy as-active rc=1")
	second.ask(wire.New(wire.ASPActive), "asp_active_ack")
	first.expect("ntfy alternate rc=1")
}

func TestRefusedRegistrations(t *testing.T) {
	c := basic(0)
	c.DynamicPeers, c.Variant, c.MaxDynamicKeys = true, m3ua.ITU, 2
	c.Routes = []m3ua.Route{{DPC: "30", Via: "msc"}}
	r := newRig(t, c)
	p := r.up("x")
	p.send(register(wire.Key{Mode: wire.Some(2), Groups: []wire.Group{{DPC: 9, Services: []byte{5}}}}))
	p.send(register(key(10)))
	hush(p)
	for _, c := range []struct {
		want wire.RegStatus
		key  wire.Key
	}{
		{wire.RegDenied, key(2)},
		{wire.RegDenied, wire.Key{Groups: []wire.Group{{DPC: 2, Services: []byte{3}}}}},
		{wire.RegDenied, wire.Key{Groups: []wire.Group{{DPC: 20}, {DPC: 2, OPCs: []uint32{1}}}}},
		{wire.RegDenied, key(30)},
		{wire.RegInvalidDPC, key(1 << 14)},
		{wire.RegInvalidAppearance, wire.Key{Appearance: wire.Some(3), Groups: key(20).Groups}},
		{wire.RegInvalidKey, wire.Key{}},
		{wire.RegInvalidKey, wire.Key{Groups: []wire.Group{{DPC: 20, Services: []byte{16}}}}},
		{wire.RegNotUnique, key(9)},
		{wire.RegUnsupportedMode, wire.Key{Mode: wire.Some(1), Groups: []wire.Group{{DPC: 9, Services: []byte{5}}}}},
		{wire.RegChangeRefused, wire.Key{Context: wire.Some(3), Groups: key(20).Groups}},
		{wire.RegNoResources, key(20)},
	} {
		p.ask(register(c.key), fmt.Sprintf("reg_rsp status=%d rc=0", c.want))
	}
	r.wantMetric("registrations_total permission_denied", 4)
}

func TestOnlyConfiguredPeersAndKeysGetIn(t *testing.T) {
	r := newRig(t, basic(0))
	r.dial("stranger").wantUp(false)
	r.wantMetric("refused_associations_total", 1)
	p := r.up("msc")
	p.ask(register(key(9)), "reg_rsp status=7 rc=0")
	p.ask(register(key(2)), "reg_rsp status=5 rc=0")
	p.ask(register(key(1)), "reg_rsp status=12 rc=1")
	p.ask(about(wire.DeregReq, 1), "dereg_rsp status=3 rc=1")
	p.ask(about(wire.ASPActive, 2), "err invalid_routing_context rc=2")
	if r.logs.FilterMessageSnippet("M3UA is open").Len() != 0 {
		t.Error("a closed gateway says that it is open")
	}
}

func TestAnOpenGatewaySaysSo(t *testing.T) {
	r := newRig(t, m3ua.DefaultConfig())
	if r.logs.FilterMessageSnippet("may register any point code").Len() != 1 {
		t.Errorf("the log has %v", r.logs.All())
	}
}

func TestARegisteredKeyOutlastsItsASPByTheRecoveryTime(t *testing.T) {
	r := newRig(t, m3ua.DefaultConfig())
	from := r.registered("from", 5)
	r.registered("x", 9).Abort("")
	from.data(9, 0, "kept")
	again := r.up("x")
	again.ask(register(key(9)), "reg_rsp status=0 rc=2", "ntfy as-pending rc=2")
	again.send(wire.New(wire.ASPActive))
	again.expectData("kept")
	again.Abort("")
	r.net.Advance(3 * time.Second)
	r.wantMetric("dynamic_keys", 1)
}

// One DAVA for each AS, naming all of a peer's contexts, would overflow its outbox.
func TestManyKeysBecomeActiveAtOnce(t *testing.T) {
	const keys = 800
	r := newRig(t, m3ua.DefaultConfig())
	var asps []*peer
	for i, name := range []string{"x", "y"} {
		p, request := r.up(name), wire.New(wire.RegReq)
		for pc := range keys {
			request = request.Key(key(uint32(1 + i*keys + pc)))
		}
		p.send(request)
		p.send(wire.New(wire.ASPActive))
		asps = append(asps, p)
	}
	r.net.Advance(time.Second)
	heard := map[uint32]bool{}
	for _, m := range asps[0].take() {
		for _, pc := range m.Affected {
			heard[pc] = m.Kind == wire.DAVA
		}
	}
	asps[0].wantUp(true)
	asps[1].wantUp(true)
	for pc := uint32(keys + 1); pc <= 2*keys; pc++ {
		if !heard[pc] {
			t.Fatalf("the first ASP has no DAVA for %d", pc)
		}
	}
}
