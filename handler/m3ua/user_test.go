package m3ua_test

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/handlertest"
	"github.com/linkset-gw/linkset/handler/m3ua"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

// recorder is a user that keeps all that it gets.
type recorder struct {
	holding  bool
	payloads []string
	events   []m3ua.Event
}

func (u *recorder) Transfer(_ handler.Context, t m3ua.Transfer) handler.Verdict {
	if u.holding {
		return handler.Hold
	}
	u.payloads = append(u.payloads, string(t.Data))
	return handler.Taken
}

func (u *recorder) Event(e m3ua.Event) { u.events = append(u.events, e) }

func (u *recorder) expect(r *rig, want ...m3ua.Event) {
	r.t.Helper()
	r.net.Settle()
	same(r.t, "the user's events", u.events, want...)
	u.events = nil
}

func (u *recorder) expectData(r *rig, want ...string) {
	r.t.Helper()
	r.net.Settle()
	same(r.t, "the user's transfers", u.payloads, want...)
	u.payloads = nil
}

func withLocalAS() m3ua.Config {
	c := basic(0)
	c.Variant, c.AS = m3ua.ITU, append(c.AS, m3ua.AS{Name: "app", Local: true, DPC: "5"})
	return c
}

func attach(t testing.TB, h *m3ua.Handler, u m3ua.User) *m3ua.Endpoint {
	t.Helper()
	e, err := h.Attach("app", u)
	if err != nil {
		t.Fatal(err)
	}
	return e
}

func wantError(t testing.TB, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func TestLocalAS(t *testing.T) {
	r, u := newRig(t, withLocalAS()), &recorder{}
	msc, e := r.active("msc", 1), attach(t, r.h, u)
	wantError(t, e.Send(nil, isup(5, 1, 0, "early")), m3ua.ErrInactive)
	e.SetActive(true)
	u.expect(r, m3ua.Event{Kind: m3ua.Active}, m3ua.Event{Kind: m3ua.Resume, DPC: 1})
	msc.expect("dava rc=1 5")

	msc.data(5, 0, "in")
	u.expectData(r, "in")
	wantError(t, e.Send(nil, isup(5, 1, 0, "out")), nil)
	msc.expect("data rc=1 5>1 out")
	wantError(t, e.Send(nil, isup(5, 1<<14, 0, "x")), m3ua.ErrLabel)
	wantError(t, e.Send(nil, isup(5, 1, 0, strings.Repeat("x", 1<<16))), handler.ErrTooLarge)
	wantError(t, e.Send(nil, isup(5, 2, 0, "x")), m3ua.ErrUnreachable)
	msc.send(ssnm(wire.SCON, 1))
	u.expect(r, m3ua.Event{Kind: m3ua.Pause, DPC: 2}, m3ua.Event{Kind: m3ua.Congestion, DPC: 1, Level: 1})

	u.holding = true
	sent := sweep(msc, 5)
	u.holding = false
	e.Resume()
	u.expectData(r, sent...)

	e.Close()
	u.expect(r, m3ua.Event{Kind: m3ua.Inactive})
	r.net.Advance(3 * time.Second)
	msc.expectAmong("duna rc=1 5")
	if _, err := r.h.Attach("hlr", u); err == nil || !strings.Contains(err.Error(), "have app") {
		t.Error(err)
	}
}

func TestLocalUsersShareTheLoad(t *testing.T) {
	r, x, y := newRig(t, withLocalAS()), &recorder{}, &recorder{}
	attach(t, r.h, x).SetActive(true)
	attach(t, r.h, y).SetActive(true)
	sweep(r.active("msc", 1), 5)
	if len(x.payloads) != 8 || len(y.payloads) != 8 {
		t.Errorf("%q and %q", x.payloads, y.payloads)
	}
}

func TestALocalSenderIsHeldBack(t *testing.T) {
	r, u := newRig(t, withLocalAS(), smallBuffers), &recorder{}
	msc, e := r.active("msc", 1), attach(t, r.h, u)
	e.SetActive(true)
	msc.Stall()
	var err error
	big, sent := isup(5, 1, 0, strings.Repeat("x", 1000)), -1
	for ; err == nil; sent++ {
		r.net.Settle()
		err = e.Send(nil, big)
	}
	wantError(t, err, handler.ErrFull)
	u.events = nil
	r.net.Advance(2100 * time.Millisecond)
	wantError(t, e.Send(nil, big), m3ua.ErrOverload)
	big.Priority = 3
	wantError(t, e.Send(nil, big), handler.ErrFull)
	u.events = nil
	msc.Resume()
	r.net.Advance(time.Second)
	if got := len(msc.payloads()); got != sent || !slices.Contains(u.events, m3ua.Event{Kind: m3ua.Writable}) {
		t.Errorf("%d of %d messages came; the events: %v", got, sent, u.events)
	}
}

// runASP starts an ASP that dials the rig's gateway from the address of a peer.
func (r *rig) runASP(name string, c m3ua.ASPConfig, u m3ua.User) *m3ua.ASP {
	r.t.Helper()
	c.Gateways = append(c.Gateways, handler.Dial{Remote: []netip.Addr{r.gateway.Addr()}, Port: port, Reconnect: true})
	a, err := m3ua.NewASP(c, u)
	if err != nil {
		r.t.Fatal(err)
	}
	r.net.Endpoint(handlertest.Config{Addrs: r.addrsOf(name), Handlers: []handler.Handler{a}, Params: &r.params})
	r.net.Settle()
	return a
}

func (u *recorder) reaches(pc m3ua.PointCode) (reachable bool) {
	for _, e := range u.events {
		if e.Concerns(pc) && (e.Kind == m3ua.Pause || e.Kind == m3ua.Resume) {
			reachable = e.Kind == m3ua.Resume
		}
	}
	return reachable
}

func TestASP(t *testing.T) {
	r, u := newRig(t, basic(0)), &recorder{}
	msc := r.active("msc", 1)
	a := r.runASP("a", m3ua.ASPConfig{RoutingContext: new(uint32(2))}, u)
	if !slices.Contains(u.events, m3ua.Event{Kind: m3ua.Active}) || !u.reaches(1) {
		t.Fatalf("the events: %v", u.events)
	}
	wantError(t, a.Send(nil, isup(2, 1, 0, "out")), nil)
	msc.expectData("out")
	msc.data(2, 0, "in")
	u.expectData(r, "in")

	u.events = nil
	msc.send(wire.New(wire.ASPInactive))
	r.net.Advance(2 * time.Second)
	hush(msc)
	u.expect(r, m3ua.Event{Kind: m3ua.Pause, DPC: 1})
	wantError(t, a.Send(nil, isup(2, 1, 0, "x")), m3ua.ErrUnreachable)
	msc.send(wire.New(wire.ASPActive))
	if r.net.Settle(); !u.reaches(1) {
		t.Fatalf("the events: %v", u.events)
	}

	a.SetActive(false)
	r.wantState("asps", "a", "inactive")
	a.SetActive(true)
	r.wantState("asps", "a", "active")
	a.Close()
	r.net.Advance(time.Minute)
	r.wantMetric("management_messages_total received asp_down", 1)
	if u.reaches(1) || cell(r.h, "asps", "a", "address") != "-" {
		t.Errorf("after Close, the events: %v; the status: %v", u.events, r.h.Report())
	}
}

func TestAStandbyASPTakesThePendingQueue(t *testing.T) {
	r, u := newRig(t, basic(m3ua.Override)), &recorder{}
	msc, a := r.active("msc", 1), r.active("a", 2)
	r.runASP("b", m3ua.ASPConfig{RoutingContext: new(uint32(2)), Standby: true}, u)
	r.wantState("asps", "b", "inactive")
	a.Abort("")
	u.expectData(r, sweep(msc, 2)...)
}

func TestAnASPOutlastsItsGateway(t *testing.T) {
	c := m3ua.DefaultConfig()
	r, u := newRig(t, c), &recorder{}
	r.runASP("spare", m3ua.ASPConfig{Register: &m3ua.Key{DPC: "9"}}, u)
	r.gateway.Close()
	r.h = newHandler(t, c)
	r.gateway = r.net.Endpoint(handlertest.Config{Addrs: r.gateway.Addrs(), Listen: map[uint16]handler.Handler{port: r.h}})
	r.net.Advance(time.Minute)
	r.registered("x", 1).data(9, 0, "again")
	u.expectData(r, "again")
}

func TestAFaultyASPConfig(t *testing.T) {
	_, err := m3ua.NewASP(m3ua.ASPConfig{Register: &m3ua.Key{DPC: "9-9-9"}}, &recorder{})
	if err == nil || !strings.HasPrefix(err.Error(), "m3ua: ASP: register.dpc:") {
		t.Error(err)
	}
}
