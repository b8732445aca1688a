package m3ua_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/linkset-gw/linkset/handler/m3ua"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

func TestBlockAndUnblock(t *testing.T) {
	r := newRig(t, basic(m3ua.Loadshare))
	msc, a, b := r.active("msc", 1), r.active("a", 2), r.active("b", 2)
	r.command("block a")
	a.expect("asp_inactive_ack rc=2")
	r.wantState("asps", "a", "inactive, blocked")
	b.expectData(sweep(msc, 2)...)
	a.ask(about(wire.ASPActive, 2), "err management_blocking rc=2")
	r.command("block c")
	r.dial("c").ask(wire.New(wire.ASPUp), "err management_blocking")
	r.command("unblock a")
	a.ask(about(wire.ASPActive, 2), "asp_active_ack rc=2")
}

func TestBlockADynamicPeerByItsAddress(t *testing.T) {
	r := newRig(t, m3ua.DefaultConfig())
	p := r.registered("x", 9)
	r.command("block " + r.host("x").Addr().String())
	p.expect("asp_inactive_ack rc=1", "ntfy as-pending rc=1")
	r.dial("x").ask(wire.New(wire.ASPUp), "err management_blocking")
}

func TestBlockAGateway(t *testing.T) {
	r := newRig(t, toward(adjacent("sg", 8)))
	p := r.upstream("sg", 8)
	r.command("block sg")
	p.expect("asp_inactive rc=8")
	p.ask(about(wire.ASPInactiveAck, 8))
	r.command("unblock sg")
	p.expect("asp_active rc=8")
}

func TestExplainARoute(t *testing.T) {
	r, _, near, _ := beyondRig(t)
	near.send(ssnm(wire.DUNA, 50))
	for line, want := range map[string]string{
		"route 0-6-2 sls=3": "0-6-2 (50) goes to AS far, and with SLS 3 to far\n" +
			"  route 0-6-2 via near, priority 0: the peer sent DUNA\n" +
			"  route 0-6-2 via far, priority 1: chosen; the AS is active\n",
		"route 1":            "0-0-1 (1) goes to AS msc, and with SLS 0 to msc\n  key 0-0-1 of AS msc: chosen; the AS is active\n",
		"route 51 from=near": "0-6-3 (51) is unreachable\n  route 0-6-3 via near, priority 0: it would turn the message back\n",
		"route 0x63":         "0-12-3 (99) is unreachable\n  no routing key or route covers it\n",
	} {
		if got := r.command(line); got != want {
			t.Errorf("%s:\n%s\nwant\n%s", line, got, want)
		}
	}
}

func TestFaultyCommands(t *testing.T) {
	r := newRig(t, basic(0))
	for line, want := range map[string]string{
		"block": "takes one ASP", "block nobody": `no ASP is named "nobody"`, "route": "a point code is missing",
		"route 9-9-9": "is no ITU point code", "route 1 sls=256": "is no SLS", "route 1 si=x": "is no service indicator",
		"route 1 via=x": "is not understood", "route 1 from=x": "no AS is named", "route 1 network=x": "no network is named",
	} {
		words := strings.Fields(line)
		if _, err := r.h.Command(words[0], words[1:]); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %q", line, err, want)
		}
	}
	if _, err := r.h.Command("other", nil); !errors.Is(err, errors.ErrUnsupported) {
		t.Error(err)
	}
}

func TestReport(t *testing.T) {
	r := newRig(t, basic(m3ua.Loadshare))
	msc, _, _ := r.active("msc", 1), r.active("a", 2), r.up("b")
	sweep(msc, 2)
	for _, c := range [][4]string{
		{"asps", "msc", "received", "16"}, {"asps", "a", "sent", "16"}, {"asps", "b", "state", "inactive"}, {"asps", "c", "state", "down"},
		{"asps", "a", "as", "hlr"}, {"ases", "hlr", "mode", "loadshare"}, {"ases", "hlr", "active", "a"}, {"ases", "hlr", "context", "2"},
		{"routes", "0-0-2", "via", "hlr"}, {"routes", "0-0-2", "state", "available"},
	} {
		if got := cell(r.h, c[0], c[1], c[2]); got != c[3] {
			t.Errorf("%v: got %q", c, got)
		}
	}
}

func TestMetricsAreBoundedAndClean(t *testing.T) {
	c := basic(0)
	c.DynamicPeers = true
	r := newRig(t, c)
	visit := func(pc uint32) {
		p := r.registered("x", pc)
		p.send(wire.New(wire.Kind(0x0500 + pc)))
		p.send(wire.New(wire.ERR).Words(wire.TagError, pc))
		p.data(pc+1000, 0, "x")
	}
	visit(100)
	visit(101)
	series := len(read(t, r.h))
	for pc := range uint32(20) {
		visit(102 + pc)
	}
	if got := len(read(t, r.h)); got != series {
		t.Errorf("%d series became %d", series, got)
	}
	if problems, err := testutil.CollectAndLint(r.h); err != nil || len(problems) > 0 {
		t.Error(problems, err)
	}

	// The count of a configured peer outlasts its association.
	msc := r.active("msc", 1)
	msc.data(100, 0, "x")
	msc.Abort("")
	r.net.Advance(time.Second)
	r.wantMetric("peer_data_received_total msc", 1)
	r.wantMetric("peer_state msc down", 1)
}

func TestMetricsBeforeStart(t *testing.T) {
	if m := read(t, newHandler(t, basic(0))); m["data_received_total"] != 0 || len(m) == 0 {
		t.Error(m)
	}
}
