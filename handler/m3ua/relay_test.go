package m3ua_test

import (
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/handlertest"
	"github.com/linkset-gw/linkset/handler/m3ua"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

func TestRelayKeepsTheProtocolData(t *testing.T) {
	r := newRig(t, basic(0))
	msc, a := r.active("msc", 1), r.active("a", 2)
	for _, size := range []int{0, 1, 2, 3, 4, 272, 4096, wire.MaxPayload} {
		sent := transfer(about(wire.DATA, 1), m3ua.Transfer{OPC: 1, DPC: 2, SI: 3, NI: 2, Priority: 1, SLS: 200, Data: []byte(strings.Repeat("x", size))})
		msc.send(sent)
		r.net.Advance(time.Second)
		want, _ := wire.Parse(sent)
		if got := a.take(); len(got) != 1 || !slices.Equal(got[0].ProtocolData, want.ProtocolData) || got[0].Contexts[0] != 2 {
			t.Fatalf("a payload of %d bytes came as %q", size, describeAll(got))
		}
	}
}

func TestRelayBetweenAllShards(t *testing.T) {
	r := newRig(t, m3ua.DefaultConfig())
	var peers []*peer
	for pc := range uint32(6) {
		peers = append(peers, r.registered("x", pc+1))
	}
	shards := map[int]bool{}
	for _, row := range r.h.Report()[0].Rows {
		shards[shardOf(t, row[4])] = true
	}
	if len(shards) != 2 {
		t.Fatalf("the ASPs are on the shards %v", shards)
	}
	for _, from := range peers {
		for _, to := range peers {
			from.data(to.pc, 3, "one")
			from.data(to.pc, 3, "two")
			to.expectData("one", "two")
		}
	}
}

func TestDataFitsTheStreamsOfItsAssociation(t *testing.T) {
	for streams, want := range map[int]int{2: 1, 5: 4, 256: 16} {
		r := newRig(t, basic(0))
		narrow := r.params
		narrow.InStreams = streams
		r.hosts["a"] = r.net.Peer(handlertest.PeerConfig{Addrs: r.addrsOf("a"), Params: &narrow})
		msc, a := r.active("msc", 1), r.active("a", 2)
		used := map[uint16]bool{}
		for sls := range 256 {
			msc.Send(uint16(1+sls%200), wire.PPID, transfer(wire.New(wire.DATA), isup(1, 2, uint8(sls), "x")))
			used[a.Receive().Stream] = true
		}
		if list := slices.Sorted(maps.Keys(used)); len(list) != want || list[0] != 1 || int(list[want-1]) != want {
			t.Errorf("with %d streams, DATA took %v", streams, list)
		}
	}
}

func TestDataFromAnInactiveASPIsNotRelayed(t *testing.T) {
	r := newRig(t, basic(0))
	a, msc := r.active("a", 2), r.dial("msc")
	for _, step := range []wire.Kind{wire.BEAT, wire.ASPUp, wire.ASPDown} {
		msc.send(wire.New(step))
		hush(msc)
		msc.data(2, 0, "no")
		msc.expect("err unexpected_message")
	}
	a.expectData()
	r.wantMetric("data_discarded_total inactive_sender", 3)
}

func TestDataThatIsTooLargeForTheNextHopIsCounted(t *testing.T) {
	r := newRig(t, basic(0), func(p *handler.Params) { p.MaxMessage = 124 })
	msc, a := r.active("msc", 1), r.active("a", 2)
	msc.data(2, 0, strings.Repeat("x", 100)) // fits until it gains a routing context
	msc.data(2, 0, "next")
	a.expectData("next")
	r.wantMetric("data_discarded_total too_large", 1)
}

func TestRoutingKeys(t *testing.T) {
	c := m3ua.Config{AS: []m3ua.AS{server("msc", 1), server("rest", 2), server("sccp", 3), server("near", 4)}}
	c.AS[2].DPC, c.AS[2].SI = "2", []m3ua.Service{m3ua.SCCP}
	c.AS[3].DPC, c.AS[3].OPC = "2", []m3ua.Codes{"0-1-*", "100"}
	r := newRig(t, c)
	msc, rest, sccp, near := r.active("msc", 1), r.active("rest", 2), r.active("sccp", 2), r.active("near", 2)
	for _, c := range []struct {
		opc m3ua.PointCode
		si  m3ua.Service
		to  *peer
	}{{1, m3ua.ISUP, rest}, {1, m3ua.SCCP, sccp}, {8, m3ua.ISUP, near}, {15, m3ua.SCCP, near}, {16, m3ua.ISUP, rest}, {100, m3ua.TUP, near}} {
		msc.transfer(m3ua.Transfer{OPC: c.opc, DPC: 2, SI: c.si, Data: []byte("x")})
		c.to.expectData("x")
	}
}

func TestRoutesByMaskPriorityAndDefault(t *testing.T) {
	r := newRig(t, m3ua.Config{
		AS: []m3ua.AS{server("msc", 1), server("one", 2), server("area", 3), server("backup", 4), server("world", 5)},
		Routes: []m3ua.Route{
			{DPC: "2-23-3", Via: "one"}, {DPC: "2-23-*", Via: "backup", Priority: 5}, {DPC: "2-23-0/11", Via: "area"}, {DPC: "default", Via: "world"},
		},
	})
	const exact, inArea, far = 4283, 4280, 9000
	msc := r.active("msc", 1)
	r.wantState("routes", "default", "unavailable")
	msc.data(far, 0, "early")
	msc.expect("duna rc=1 9000")

	one, area, backup, world := r.active("one", 2), r.active("area", 3), r.active("backup", 4), r.active("world", 5)
	for dpc, to := range map[uint32]*peer{exact: one, inArea: area, far: world} {
		msc.data(dpc, 0, "x")
		to.expectData("x")
	}
	r.net.Advance(time.Second)
	area.Abort("")
	msc.data(inArea, 0, "queued")
	r.net.Advance(3 * time.Second)
	msc.data(inArea, 0, "direct")
	backup.expectData("queued", "direct")

	world.data(far, 0, "back where it came from")
	world.expectData()
}

func TestEqualRoutesShareTheLoad(t *testing.T) {
	r := newRig(t, m3ua.Config{
		AS:     []m3ua.AS{server("msc", 1), server("x", 2), server("y", 3)},
		Routes: []m3ua.Route{{DPC: "50", Via: "x"}, {DPC: "50", Via: "y"}},
	})
	msc, x, y := r.active("msc", 1), r.active("x", 2), r.active("y", 3)
	sweep(msc, 50)
	if a, b := x.payloads(), y.payloads(); len(a) != 8 || len(b) != 8 {
		t.Fatalf("x got %q and y %q", a, b)
	}
	r.net.Advance(time.Second)
	x.Abort("")
	r.net.Advance(3 * time.Second)
	y.expectData(sweep(msc, 50)...)
}

// sweep sends a message with each of the 16 ITU values of SLS.
func sweep(from *peer, dpc uint32) (sent []string) {
	for sls := range uint8(16) {
		sent = append(sent, string('a'+rune(sls)))
		from.data(dpc, sls, sent[sls])
	}
	return sent
}

func TestNetworkAppearancesKeepNetworksApart(t *testing.T) {
	c := m3ua.Config{
		Variant: m3ua.ITU, NetworkAppearance: new(uint32(10)),
		Networks: []m3ua.Network{{Name: "us", Variant: m3ua.ANSI, NetworkAppearance: new(uint32(20))}},
		AS:       []m3ua.AS{server("itu", 1, "a"), server("ansi", 2, "a"), server("x", 3), server("y", 4)},
	}
	c.AS[1].Network, c.AS[3].Network, c.AS[3].DPC, c.AS[1].DPC = "us", "us", "0-0-3", "200-1-1"
	r := newRig(t, c)
	a, x, y := r.active("a", 1), r.active("x", 3), r.active("y", 3)
	hush(a, x)
	from := func(context, appearance, opc uint32) wire.Builder {
		return transfer(about(wire.DATA, context).Words(wire.TagAppearance, appearance), isup(opc, 3, 0, "x"))
	}
	a.ask(from(1, 10, 1))
	a.ask(from(2, 20, 200<<16))
	a.ask(from(1, 20, 1), "err invalid_network_appearance na=20")
	x.expect("data rc=3 na=10 1>3 x")
	y.expect("data rc=4 na=20 13107200>3 x")
	y.data(1, 0, "across")
	y.expect("duna rc=4 1 na=20")
}

func TestScreening(t *testing.T) {
	c := basic(0)
	c.DynamicPeers, c.DynamicScreening = true, []m3ua.Rule{{Action: m3ua.Deny, SI: []m3ua.Service{m3ua.SCCP}}}
	c.Peers = []m3ua.Peer{{Name: "msc", Screening: []m3ua.Rule{
		{Action: m3ua.Deny, DPC: []m3ua.Codes{"9"}},
		{Action: m3ua.Allow, OPC: []m3ua.Codes{"1"}, SI: []m3ua.Service{m3ua.ISUP}},
	}}}
	r := newRig(t, c)
	msc, a, guest := r.active("msc", 1), r.active("a", 2), r.registered("guest", 9)
	msc.data(9, 0, "barred DPC")
	msc.data(2, 0, "allowed")
	msc.transfer(isup(7, 2, 0, "another's OPC"))
	msc.transfer(m3ua.Transfer{OPC: 1, DPC: 2, SI: m3ua.SCCP})
	guest.transfer(m3ua.Transfer{OPC: 9, DPC: 2, SI: m3ua.SCCP})
	guest.data(2, 0, "not denied")
	a.expectData("allowed", "not denied")
	guest.expectData()
	for series, want := range map[string]int{"deny msc 1": 1, "allow msc 2": 1, "deny msc default": 2, "deny  1": 1, "allow  default": 1} {
		r.wantMetric("screening_matches_total "+series, want)
	}
	r.wantMetric("data_discarded_total screened", 4)
}
