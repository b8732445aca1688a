package m3ua_test

import (
	"bytes"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/m3ua"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

func withID(id uint32) wire.Builder { return wire.New(wire.ASPUp).Words(wire.TagASPID, id) }

func withMode(mode m3ua.TrafficMode) wire.Builder {
	return wire.New(wire.ASPActive).Words(wire.TagMode, uint32(mode))
}

func TestASPAndASStates(t *testing.T) {
	r := newRig(t, basic(0))
	r.wantState("ases", "msc", "down")
	p := r.dial("msc")
	p.expect()
	p.ask(about(wire.ASPActive, 1), "err unexpected_message rc=1")
	p.ask(wire.New(wire.ASPUp), "asp_up_ack", "ntfy as-inactive rc=1")
	p.ask(wire.New(wire.ASPUp), "asp_up_ack")
	r.wantState("asps", "msc", "inactive")
	p.ask(about(wire.ASPActive, 1), "asp_active_ack rc=1", "ntfy as-active rc=1")
	p.ask(about(wire.ASPActive, 1), "asp_active_ack rc=1")
	r.wantState("asps", "msc", "active")
	p.ask(about(wire.ASPInactive, 1), "asp_inactive_ack rc=1", "ntfy as-pending rc=1")
	p.ask(wire.New(wire.ASPInactive), "asp_inactive_ack")
	r.net.Advance(2*time.Second - time.Millisecond)
	p.expect()
	r.net.Advance(2 * time.Millisecond)
	p.expect("ntfy as-inactive rc=1")
	p.ask(wire.New(wire.ASPDown), "asp_down_ack")
	r.wantState("asps", "msc", "down")
	r.wantState("ases", "msc", "down")
}

func TestASPUpWhileActive(t *testing.T) {
	r := newRig(t, m3ua.DefaultConfig())
	p := r.up("x")
	p.send(register(key(9)))
	p.send(wire.New(wire.ASPActive))
	hush(p)
	p.ask(wire.New(wire.ASPUp), "asp_up_ack", "err unexpected_message")
	p.ask(about(wire.ASPActive, 1), "err invalid_routing_context rc=1")
}

func TestASPDownIsAlwaysAcknowledged(t *testing.T) {
	r := newRig(t, basic(0))
	p := r.dial("msc")
	p.ask(wire.New(wire.ASPDown), "asp_down_ack")
	p.ask(about(wire.ASPDown, 99), "asp_down_ack")
	p.Send(3, wire.PPID, wire.New(wire.ASPDown))
	p.expect("asp_down_ack")
	r.command("block msc")
	p.ask(wire.New(wire.ASPDown), "asp_down_ack")
}

func TestASPIdentifiers(t *testing.T) {
	c := basic(m3ua.Loadshare)
	c.Peers = []m3ua.Peer{{Name: "a", ASPID: new(uint32(10)), OwnASPID: new(uint32(77))}}
	r := newRig(t, c)
	a, b := r.dial("a"), r.dial("b")
	a.ask(wire.New(wire.ASPUp), "err asp_identifier_required")
	a.ask(withID(11), "err invalid_asp_identifier")
	a.ask(withID(10), "asp_up_ack id=77", "ntfy as-inactive rc=2")
	b.ask(withID(10), "err invalid_asp_identifier")
	b.ask(withID(11), "asp_up_ack", "ntfy as-inactive rc=2")

	// The same ASP on a new association replaces the old one.
	r.dial("a").ask(withID(10), "asp_up_ack id=77", "ntfy as-inactive rc=2")
	a.wantUp(false)
	b.expect("ntfy failure rc=2 id=10")
}

func TestSeveralContextsOnOneAssociation(t *testing.T) {
	r := newRig(t, m3ua.Config{AS: []m3ua.AS{server("msc", 1), server("x", 2, "a"), server("y", 3, "a")}})
	msc, a := r.active("msc", 1), r.up("a")
	a.ask(about(wire.ASPActive, 2, 9), "err invalid_routing_context rc=9", "asp_active_ack rc=2", "ntfy as-active rc=2")
	a.ask(transfer(about(wire.DATA, 3), isup(3, 1, 0, "early")), "err unexpected_message rc=3")
	a.ask(about(wire.ASPActive, 3), "asp_active_ack rc=3", "ntfy as-active rc=3", "dava rc=2 3")
	hush(msc)
	msc.data(2, 0, "to x")
	msc.data(3, 0, "to y")
	a.expect("data rc=2 1>2 to x", "data rc=3 1>3 to y")
	a.ask(transfer(wire.New(wire.DATA), isup(3, 1, 0, "which?")), "err missing_parameter")
	a.send(transfer(about(wire.DATA, 3), isup(3, 1, 0, "from y")))
	msc.expect("data rc=1 3>1 from y")
	a.ask(wire.New(wire.ASPInactive), "asp_inactive_ack", "ntfy as-pending rc=2", "ntfy as-pending rc=3")
}

func TestTrafficModeMustAgree(t *testing.T) {
	r := newRig(t, basic(0))
	a, b := r.up("a"), r.up("b")
	a.ask(withMode(4), "err unsupported_traffic_mode rc=2")
	a.ask(withMode(m3ua.Loadshare), "asp_active_ack mode=2", "ntfy as-active rc=2")
	hush(b)
	b.ask(withMode(m3ua.Override), "err unsupported_traffic_mode rc=2")
	b.ask(withMode(m3ua.Loadshare), "asp_active_ack mode=2")
}

func TestNPlusK(t *testing.T) {
	c := basic(m3ua.Loadshare)
	c.AS[1].MinActive = 2
	r := newRig(t, c)
	a, b, spare := r.up("a"), r.up("b"), r.up("c")
	a.ask(wire.New(wire.ASPActive), "asp_active_ack")
	r.wantState("ases", "hlr", "inactive")
	b.ask(wire.New(wire.ASPActive), "asp_active_ack", "ntfy as-active rc=2")
	hush(a, spare)
	a.ask(wire.New(wire.ASPInactive), "asp_inactive_ack", "ntfy insufficient rc=2")
	spare.expect("ntfy insufficient rc=2")
	r.wantState("ases", "hlr", "active")
}

func TestRestartTakesTheASPDown(t *testing.T) {
	r := newRig(t, basic(0))
	msc := r.active("msc", 1)
	a := &peer{Conn: r.host("a").DialFrom(5000, r.gateway, port), r: r, name: "a"}
	a.send(wire.New(wire.ASPUp))
	a.send(wire.New(wire.ASPActive))
	r.wantState("ases", "hlr", "active")
	r.crash("a")
	a.Conn = r.host("a").DialFrom(5000, r.gateway, port)
	r.wantState("asps", "a", "down")
	r.wantState("ases", "hlr", "pending")
	msc.data(2, 0, "kept")
	a.ask(wire.New(wire.ASPUp), "asp_up_ack", "ntfy as-pending rc=2")
	a.ask(wire.New(wire.ASPActive), "asp_active_ack", "ntfy as-active rc=2", "data rc=2 1>2 kept")
}

func TestBeatIsEchoed(t *testing.T) {
	p := newRig(t, basic(0)).dial("msc")
	p.send(wire.New(wire.BEAT).Bytes(wire.TagBeat, []byte("hello")))
	if got := p.take(); len(got) != 1 || got[0].Kind != wire.BEATAck || string(got[0].Beat) != "hello" {
		t.Fatalf("got %+v", got)
	}
}

func TestBeatStartsAfterASPUp(t *testing.T) {
	c := basic(0)
	c.Timers.Beat = time.Second
	r := newRig(t, c)
	p := r.dial("msc")
	r.net.Advance(10 * time.Second)
	p.ask(wire.New(wire.ASPUp), "asp_up_ack", "ntfy as-inactive rc=1")
	for range 5 {
		r.net.Advance(time.Second)
		p.expect("beat")
		p.send(wire.New(wire.BEATAck))
	}
	p.ask(wire.New(wire.ASPDown), "asp_down_ack")
	r.net.Advance(10 * time.Second)
	p.ask(wire.New(wire.ASPUp), "asp_up_ack", "ntfy as-inactive rc=1")
	r.net.Advance(2 * time.Second)
	p.wantUp(true)
	r.net.Advance(time.Second)
	p.wantUp(false)
}

func TestBadMessagesDrawTheirErrors(t *testing.T) {
	c := basic(0)
	c.Variant = m3ua.ITU
	r := newRig(t, c)
	a, p := r.active("a", 2), r.active("msc", 1)
	good := transfer(wire.New(wire.DATA), isup(1, 2, 0, "fine"))
	with := func(b wire.Builder, at int, v byte) []byte {
		b = bytes.Clone(b)
		b[at] = v
		return b
	}
	for _, c := range []struct {
		want   string
		stream uint16
		data   []byte
	}{
		{"invalid_version", 1, with(good, 0, 2)},
		{"unsupported_message_class", 0, append(wire.New(0x0701), make([]byte, 60)...)},
		{"unsupported_message_type", 0, wire.New(0x0309)},
		{"protocol_error", 0, []byte{1, 0, 3}},
		{"protocol_error", 1, with(good, 7, 200)},
		{"parameter_field_error", 1, with(good, 11, 99)},
		{"parameter_field_error", 0, wire.New(wire.ASPActive).Bytes(wire.TagContext, []byte{1})},
		{"missing_parameter", 1, about(wire.DATA, 1)},
		{"unexpected_parameter", 0, wire.New(wire.ASPActive).Words(wire.TagAffected, 1)},
		{"invalid_stream_identifier", 0, good},
		{"invalid_stream_identifier", 2, wire.New(wire.ASPUp)},
		{"invalid_routing_context rc=2", 1, transfer(about(wire.DATA, 2), isup(1, 2, 0, "x"))},
		{"invalid_routing_context rc=5", 0, about(wire.ASPInactive, 5)},
		{"invalid_network_appearance na=4", 1, transfer(wire.New(wire.DATA).Words(wire.TagAppearance, 4), isup(1, 2, 0, "x"))},
		{"invalid_parameter_value", 1, transfer(wire.New(wire.DATA), isup(1, 1<<14, 0, "x"))},
		{"invalid_parameter_value", 0, ssnm(wire.DUPU, 1<<24|2).Words(wire.TagUserCause, 5)},
		{"unexpected_message", 0, wire.New(wire.ASPUpAck)},
		{"unexpected_message", 0, ntfy(wire.ASActive)},
		{"unexpected_message", 0, ssnm(wire.DUNA, 2)},
	} {
		p.Send(c.stream, wire.PPID, c.data)
		got := p.take()
		same(t, "the answer", describeAll(got), "err "+c.want)
		same(t, c.want+": the diagnostic", got[0].Diagnostic, c.data[:min(len(c.data), 40)]...)
		p.send(good)
		a.expectData("fine")
	}
	r.up("spare").ask(wire.New(wire.ASPActive), "err no_configured_as")
}

func TestErrorsAreNotAnswered(t *testing.T) {
	r := newRig(t, basic(0))
	p := r.active("msc", 1)
	p.ask(wire.New(wire.ERR).Words(wire.TagError, uint32(wire.ProtocolError)))
	p.ask(wire.New(wire.ERR))
	r.wantMetric("errors_total protocol_error received", 1)
}

func TestPPIDs(t *testing.T) {
	r := newRig(t, basic(0))
	a, p := r.active("a", 2), r.dial("msc")
	p.Send(0, 0, wire.New(wire.ASPUp))
	p.Send(0, 0, wire.New(wire.ASPActive))
	hush(p)
	p.Send(1, 0, transfer(wire.New(wire.DATA), isup(1, 2, 0, "zero")))
	p.Send(1, 46, transfer(wire.New(wire.DATA), isup(1, 2, 0, "diameter")))
	p.expect("err protocol_error")
	a.expectData("zero")
}

func TestAPeerWithOneStreamCannotBecomeActive(t *testing.T) {
	r := newRig(t, basic(0), func(p *handler.Params) { p.InStreams = 1 })
	r.up("msc").ask(wire.New(wire.ASPActive), "err invalid_stream_identifier")
}

func TestAPeerThatReadsNoAnswersIsAborted(t *testing.T) {
	r := newRig(t, m3ua.DefaultConfig(), smallBuffers)
	p := r.up("x")
	p.Stall()
	beat := handler.Message{Data: wire.New(wire.BEAT).Bytes(wire.TagBeat, make([]byte, 2000)), PPID: wire.PPID}
	for range 2000 {
		_ = p.TrySend(&beat) // fails once the association has ended
		r.net.Advance(time.Millisecond)
	}
	p.wantUp(false)
}
