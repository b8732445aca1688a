package m3ua_test

import (
	"bytes"
	"encoding/json"
	"flag"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/handlertest"
	"github.com/linkset-gw/linkset/handler/m3ua"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
	"github.com/linkset-gw/linkset/internal/swaptest"
)

const samplePath = "testdata/state-v1.json"

var writeSample = flag.String("write-sample", "", "`file` for a sample of the present format of the saved state")

// busy is a gateway with something of everything that a take-over carries.
type busy struct {
	*rig
	msc, a, b, guest, near, smsc *peer
	queued                       []string
}

func busyConfig() m3ua.Config {
	c := basic(m3ua.Loadshare)
	c.DynamicPeers = true
	c.AS = append(c.AS, adjacent("near", 8), server("smsc", 3), server("idle", 4))
	c.Routes = []m3ua.Route{{DPC: "50", Via: "near"}, {DPC: "51", Via: "near"}}
	return c
}

func newBusy(t testing.TB) *busy {
	r := newRig(t, busyConfig())
	g := &busy{rig: r, msc: r.active("msc", 1), a: r.active("a", 2), b: r.active("b", 2), guest: r.registered("guest", 9)}
	g.near, g.smsc = r.upstream("near", 8), r.active("smsc", 3)
	g.near.send(ssnm(wire.DAVA, 50))
	g.near.send(ssnm(wire.DUNA, 51))
	r.command("block c")
	g.smsc.send(wire.New(wire.ASPInactive))
	g.queued = sweep(g.msc, 3)
	r.net.Advance(time.Second)
	hush(g.peers()...)
	return g
}

func (g *busy) peers() []*peer { return []*peer{g.msc, g.a, g.b, g.guest, g.near, g.smsc} }

// carriesOn checks that the peers have noticed nothing, and that all works.
func (g *busy) carriesOn() {
	g.t.Helper()
	for _, p := range g.peers() {
		p.expect()
	}
	sweep(g.msc, 2)
	same(g.t, "the SLS values of a", g.a.payloads(), "a", "c", "e", "g", "i", "k", "m", "o")
	g.msc.data(9, 0, "dynamic")
	g.guest.expect("data rc=5 1>9 dynamic")
	g.guest.data(50, 0, "beyond")
	g.guest.data(51, 0, "barred")
	g.near.expect("data rc=8 9>50 beyond")
	g.guest.expect("duna rc=5 51")
	g.dial("c").ask(wire.New(wire.ASPUp), "err management_blocking")
	g.up("other").ask(register(key(10)), "reg_rsp status=0 rc=6", "ntfy as-inactive rc=6")
	g.smsc.send(wire.New(wire.ASPActive))
	g.smsc.expectData(g.queued...)
}

func TestTakeOver(t *testing.T) {
	g := newBusy(t)
	before := g.h.Report()[1:]
	for range 3 {
		g.mustTakeOver(busyConfig())
	}
	for i, table := range g.h.Report()[1:] {
		for j, row := range table.Rows {
			same(t, table.Name, row, before[i].Rows[j]...)
		}
	}
	g.carriesOn()
}

func TestTakeOverKeepsTheTimers(t *testing.T) {
	g := newBusy(t)
	g.mustTakeOver(busyConfig())
	g.net.Advance(time.Second - time.Millisecond)
	g.wantState("ases", "smsc", "pending")
	g.net.Advance(2 * time.Millisecond)
	g.msc.expect("duna rc=1 3")
	g.net.Advance(15 * time.Second)
	g.near.expect("daud rc=8 51")

	r := newRig(t, registering())
	sg := r.dial("sg")
	sg.expect("asp_up")
	r.mustTakeOver(registering())
	r.net.Advance(2 * time.Second)
	sg.expect("asp_up")
	sg.send(wire.New(wire.ASPUpAck))
	r.mustTakeOver(registering())
	sg.answerKey(wire.Registered, 44)
	sg.expect("asp_active rc=44")
}

func TestTakeOverWithAChangedConfig(t *testing.T) {
	g := newBusy(t)
	c := busyConfig()
	c.AS = []m3ua.AS{server("new", 20), c.AS[3], c.AS[2], c.AS[1], c.AS[0]}
	c.AS[3].Peers = []string{"c", "b", "a"}
	g.mustTakeOver(c)
	g.carriesOn()

	hush(g.peers()...)
	c.Routes = append(c.Routes, m3ua.Route{DPC: "60", Via: "hlr"}, m3ua.Route{DPC: "52", Via: "near"})
	g.mustTakeOver(c)
	g.msc.expect("dava rc=1 60")
	g.near.expect("daud rc=8 52")
}

// What comes back from an ASP that fails after a take-over still finds its AS.
func TestTakeOverKeepsTheStampsOfUnsentMessages(t *testing.T) {
	c := basic(0)
	c.ResendUnacknowledged = true
	r := newRig(t, c)
	msc, _, b := r.active("msc", 1), r.active("a", 2), r.up("b")
	r.crash("a")
	sent := sweep(msc, 2)
	c.AS = []m3ua.AS{c.AS[1], c.AS[0]}
	r.mustTakeOver(c)
	r.net.Await(func() bool { return cell(r.h, "ases", "hlr", "state") == "pending" })
	b.send(wire.New(wire.ASPActive))
	b.expectData(sent...)
}

func TestTakeOverRefusesAChangeByName(t *testing.T) {
	g := newBusy(t)
	terms, err := g.h.Terms()
	wantError(t, err, nil)
	for want, change := range map[string]func(*m3ua.Config){
		`AS "hlr" is in use and its routing-context changes`: func(c *m3ua.Config) { c.AS[1].RoutingContext = new(uint32(22)) },
		`AS "hlr" is in use and its traffic-mode changes`:    func(c *m3ua.Config) { c.AS[1].TrafficMode = m3ua.Override },
		`AS "smsc" is in use and is removed`:                 func(c *m3ua.Config) { c.AS = c.AS[:3] },
		`peer "b" is connected and is removed from AS "hlr"`: func(c *m3ua.Config) { c.AS[1].Peers = []string{"a"} },
		`our role toward peer "near" changes`:                func(c *m3ua.Config) { c.AS[2].Role = m3ua.RoleSGP },
		`the asp-id of peer "a"`:                             func(c *m3ua.Config) { c.Peers = []m3ua.Peer{{Name: "a", ASPID: new(uint32(1))}} },
		"dynamic-peers is off":                               func(c *m3ua.Config) { c.DynamicPeers = false },
		"the registered key 0-1-1":                           func(c *m3ua.Config) { c.AS[4].DPC = "9" },
		"variant":                                            func(c *m3ua.Config) { c.Variant = m3ua.ANSI },
	} {
		c := busyConfig()
		change(&c)
		next := newHandler(t, c)
		late := g.takeOver(next)
		for _, err := range []error{next.Accept(terms), late} {
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v\nwant %s", err, want)
			}
		}
	}
	g.carriesOn()
}

func TestTakeOverOfALocalAS(t *testing.T) {
	r := newRig(t, withLocalAS())
	old := attach(t, r.h, &recorder{})
	old.SetActive(true)
	msc, next := r.active("msc", 1), newHandler(t, withLocalAS())
	wantError(t, r.handOver(&successor{Handler: next}, func() {
		wantError(t, old.Send(nil, isup(5, 1, 0, "too late")), handler.ErrFull)
	}), nil)
	sent := sweep(msc, 5)
	r.net.Advance(time.Second)
	u := &recorder{}
	attach(t, next, u).SetActive(true)
	u.expectData(r, sent...)
	r.net.Advance(time.Minute)
	msc.expect()

	// A user that is there first gets its destinations, and may send.
	next, u = newHandler(t, withLocalAS()), &recorder{}
	e := attach(t, next, u)
	e.SetActive(true)
	wantError(t, r.takeOver(next), nil)
	if wantError(t, e.Send(nil, isup(5, 1, 0, "out")), nil); !u.reaches(1) {
		t.Errorf("the events: %v", u.events)
	}
	msc.expect("data rc=1 5>1 out")
}

func TestTakeOverOfAnASP(t *testing.T) {
	r := newRig(t, basic(0))
	msc := r.active("msc", 1)
	newASP := func(u m3ua.User) *m3ua.ASP {
		a, err := m3ua.NewASP(m3ua.ASPConfig{RoutingContext: new(uint32(2))}, u)
		wantError(t, err, nil)
		return a
	}
	swap, u := swaptest.New(newASP(&recorder{})), &recorder{}
	r.net.Endpoint(handlertest.Config{Addrs: r.addrsOf("a"), Peers: []handlertest.NamedPeer{
		{Name: "sg", Addrs: r.gateway.Addrs(), Port: port, Connect: true, Handler: swap},
	}})
	msc.expect("dava rc=1 2")
	next := newASP(u)
	wantError(t, swap.Swap(r.net, next, nil), nil)
	msc.data(2, 0, "in")
	u.expectData(r, "in")
	wantError(t, next.Send(nil, isup(2, 1, 0, "out")), nil)
	msc.expect("data rc=1 2>1 out")
	r.wantMetric("management_messages_total received asp_up", 2)
	if !u.reaches(1) || cell(next, "gateways", "sg", "state") != "active" {
		t.Errorf("the events: %v; the status: %v", u.events, next.Report())
	}
}

func TestAFailedTakeOverLetsLocalUsersSendAgain(t *testing.T) {
	r, u := newRig(t, withLocalAS()), &recorder{}
	msc, e := r.active("msc", 1), attach(t, r.h, u)
	e.SetActive(true)
	damage := func([]handler.Association) []byte { return nil }
	err := r.handOver(&successor{Handler: newHandler(t, withLocalAS()), rewrite: damage}, func() {
		u.events = nil
		wantError(t, e.Send(nil, isup(5, 1, 0, "out")), handler.ErrFull)
	})
	if err == nil {
		t.Fatal("the take-over succeeded")
	}
	u.expect(r, m3ua.Event{Kind: m3ua.Writable})
	wantError(t, e.Send(nil, isup(5, 1, 0, "out")), nil)
	msc.expectData("out")
}

var placeholder = regexp.MustCompile(`900000000\d`)

// restore takes over with a state in which 9000000000 and up stand for the IDs of
// the associations.
func (g *busy) restore(state []byte) error {
	return g.handOver(&successor{Handler: newHandler(g.t, busyConfig()), rewrite: func(open []handler.Association) []byte {
		return placeholder.ReplaceAllFunc(state, func(b []byte) []byte {
			return strconv.AppendUint(nil, uint64(open[int(b[9]-'0')%len(open)].ID()), 10)
		})
	}}, nil)
}

func readSample(t testing.TB) []byte {
	sample, err := os.ReadFile(samplePath)
	wantError(t, err, nil)
	return sample
}

func TestVersion1StateLoads(t *testing.T) {
	g := newBusy(t)
	if *writeSample != "" {
		state, err := g.h.Save()
		wantError(t, err, nil)
		for i, row := range g.h.Report()[0].Rows[:len(g.peers())] {
			id, _ := strconv.ParseUint(row[4], 16, 64)
			state = regexp.MustCompile(`\b`+strconv.FormatUint(id, 10)+`\b`).ReplaceAll(state, []byte("900000000"+strconv.Itoa(i)))
		}
		wantError(t, os.WriteFile(*writeSample, append(bytes.ReplaceAll(state, []byte("},{"), []byte("},\n{")), '\n'), 0o644), nil)
	}
	wantError(t, g.restore(readSample(t)), nil)
	g.carriesOn()
}

func TestANewerOrDamagedStateIsRefused(t *testing.T) {
	g, sample := newBusy(t), readSample(t)
	for want, state := range map[string][]byte{
		"has version 2":          []byte(`{"version": 2, "links": 7}`),
		"has no version":         []byte(`{}`),
		"unexpected end":         sample[:len(sample)/2],
		"0 of the 6 association": []byte(`{"version": 1}`),
		`damaged: AS "hlr"`:      bytes.Replace(sample, []byte(`"owners":[0`), []byte(`"owners":[7`), 1),
	} {
		if err := g.restore(state); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	g.carriesOn()
}

// FuzzRestore checks that whatever state is accepted can carry traffic, and be
// saved again.
func FuzzRestore(f *testing.F) {
	f.Add(readSample(f))
	f.Fuzz(func(t *testing.T, state []byte) {
		if !json.Valid(state) {
			if _, err := newHandler(t, busyConfig()).Restore(state, nil); err == nil {
				t.Fatal("accepted")
			}
			return
		}
		g := newBusy(t)
		if g.restore(state) != nil {
			return
		}
		for _, p := range g.peers() {
			for _, dpc := range []uint32{2, 3, 9, 50} {
				_ = p.TrySend(&handler.Message{Data: transfer(wire.New(wire.DATA), isup(1, dpc, 1, "x")), Stream: 1}) // it may have ended
			}
		}
		g.net.Advance(5 * time.Second)
		g.h.Report()
		_, err := g.h.Save()
		wantError(t, err, nil)
	})
}
