package m3ua_test

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/handlertest"
	"github.com/linkset-gw/linkset/handler/m3ua"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

// peer is the scripted end of an association. What it receives is compared as
// text: see describe.
type peer struct {
	*handlertest.Conn
	r    *rig
	name string
	// pc is the OPC of its DATA.
	pc uint32
}

// dial connects from the configured peer of that name, or else from an unknown one.
func (r *rig) dial(name string) *peer {
	r.t.Helper()
	return &peer{Conn: r.host(name).Dial(r.gateway, port), r: r, name: name}
}

// up returns an inactive ASP that has nothing left to read.
func (r *rig) up(name string) *peer {
	r.t.Helper()
	p := r.dial(name)
	p.send(wire.New(wire.ASPUp))
	p.expectAmong("asp_up_ack")
	return p
}

// active returns an active ASP that has nothing left to read.
func (r *rig) active(name string, pc uint32) *peer {
	r.t.Helper()
	p := r.up(name)
	p.pc = pc
	p.send(wire.New(wire.ASPActive))
	p.expectAmong("asp_active_ack")
	return p
}

// upstream returns a gateway that has let us become active. Our DAUD, if any, is
// left to read.
func (r *rig) upstream(name string, context uint32) *peer {
	r.t.Helper()
	p := r.dial(name)
	p.expect("asp_up")
	p.send(wire.New(wire.ASPUpAck))
	p.expect(fmt.Sprint("asp_active rc=", context))
	p.send(about(wire.ASPActiveAck, context))
	return p
}

// hush drops what the peers have been sent, and answers BEAT.
func hush(peers ...*peer) {
	for _, p := range peers {
		p.confirm()
	}
}

func about(k wire.Kind, contexts ...uint32) wire.Builder {
	return wire.New(k).Words(wire.TagContext, contexts...)
}

func ssnm(k wire.Kind, affected ...uint32) wire.Builder {
	return wire.New(k).Words(wire.TagAffected, affected...)
}

func ntfy(status uint32) wire.Builder { return wire.New(wire.NTFY).Words(wire.TagStatus, status) }

func key(dpc uint32) wire.Key { return wire.Key{ID: 7, Groups: []wire.Group{{DPC: dpc}}} }

func register(k wire.Key) wire.Builder { return wire.New(wire.RegReq).Key(k) }

// transfer adds the Protocol Data parameter to a DATA message.
func transfer(b wire.Builder, t m3ua.Transfer) wire.Builder {
	v := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, uint32(t.OPC)), uint32(t.DPC))
	return b.Bytes(wire.TagProtocolData, append(append(v, byte(t.SI), t.NI, t.Priority, t.SLS), t.Data...))
}

func isup(opc, dpc uint32, sls uint8, text string) m3ua.Transfer {
	return m3ua.Transfer{OPC: m3ua.PointCode(opc), DPC: m3ua.PointCode(dpc), SI: m3ua.ISUP, SLS: sls, Data: []byte(text)}
}

func (p *peer) send(b wire.Builder) {
	p.r.t.Helper()
	stream := uint16(0)
	if wire.KindOf(b) == wire.DATA {
		stream = 1
	}
	p.Send(stream, wire.PPID, b)
}

func (p *peer) transfer(t m3ua.Transfer) {
	p.r.t.Helper()
	p.send(transfer(wire.New(wire.DATA), t))
}

func (p *peer) data(dpc uint32, sls uint8, text string) {
	p.r.t.Helper()
	p.transfer(isup(p.pc, dpc, sls, text))
}

// take returns what has arrived, which must be sound M3UA on a proper stream.
func (p *peer) take() (list []wire.Message) {
	p.r.t.Helper()
	for _, in := range p.Take() {
		m, code := wire.Parse(in.Data)
		if code != wire.OK || in.PPID != wire.PPID || len(in.Data)%4 != 0 || m.Kind != wire.BEAT && (m.Kind == wire.DATA) == (in.Stream == 0) {
			p.r.t.Fatalf("%s got %x with PPID %d on stream %d: %v", p.name, in.Data, in.PPID, in.Stream, code)
		}
		list, p.r.heard = append(list, m), append(p.r.heard, in.Data)
	}
	return list
}

// confirm answers each BEAT, and returns all else that has arrived.
func (p *peer) confirm() (rest []wire.Message) {
	p.r.t.Helper()
	for list := p.take(); len(list) > 0; list = p.take() {
		for _, m := range list {
			if m.Kind != wire.BEAT {
				rest = append(rest, m)
			} else {
				_ = p.TrySend(&handler.Message{Data: wire.Reply(wire.BEATAck, m.Raw), PPID: wire.PPID}) // fails once the association has ended
			}
		}
	}
	return rest
}

// expect fails unless exactly these messages have arrived.
func (p *peer) expect(want ...string) {
	p.r.t.Helper()
	same(p.r.t, p.name+" got", describeAll(p.take()), want...)
}

func (p *peer) expectAmong(want string) {
	p.r.t.Helper()
	if got := describeAll(p.take()); !slices.Contains(got, want) {
		p.r.t.Fatalf("%s got %q, without %q", p.name, got, want)
	}
}

// ask sends a message and expects the answers.
func (p *peer) ask(b wire.Builder, want ...string) {
	p.r.t.Helper()
	p.send(b)
	p.expect(want...)
}

// payloads is confirm for the user data of the DATA alone.
func (p *peer) payloads() (list []string) {
	p.r.t.Helper()
	for _, m := range p.confirm() {
		if m.Kind == wire.DATA {
			list = append(list, string(wire.ProtocolData(m.ProtocolData).Payload()))
		}
	}
	return list
}

func (p *peer) expectData(want ...string) {
	p.r.t.Helper()
	same(p.r.t, p.name+" got the DATA", p.payloads(), want...)
}

func (p *peer) wantUp(want bool) {
	p.r.t.Helper()
	if e, down := p.Down(); down == want {
		p.r.t.Fatalf("the association of %s: down is %t (%v %q)", p.name, down, e.Reason, e.Detail)
	}
}

func describeAll(list []wire.Message) (texts []string) {
	for _, m := range list {
		texts = append(texts, describe(m))
	}
	return texts
}

var statusNames = map[uint32]string{
	0x10002: "as-inactive", 0x10003: "as-active", 0x10004: "as-pending",
	0x20001: "insufficient", 0x20002: "alternate", 0x20003: "failure",
}

// describe writes a message as its kind and its parameters, but for the
// diagnostic and the heartbeat data.
func describe(m wire.Message) string {
	words := []string{m.Kind.String()}
	add := func(format string, args ...any) { words = append(words, fmt.Sprintf(format, args...)) }
	if m.Error.Set {
		add("%v", wire.Code(m.Error.Value))
	}
	if m.Status.Set {
		add("%s", statusNames[m.Status.Value])
	}
	for _, context := range m.Contexts {
		add("rc=%d", context)
	}
	for _, pc := range m.Affected {
		add("%s", strings.TrimSuffix(fmt.Sprintf("%d/%d", pc&0xffffff, pc>>24), "/0"))
	}
	for i, o := range []wire.Optional{m.Appearance, m.Mode, m.ASPID, m.Congestion, m.Correlation} {
		if o.Set {
			add("%s=%d", []string{"na", "mode", "id", "level", "correlation"}[i], o.Value)
		}
	}
	if m.UserCause.Set {
		add("user=%d cause=%d", m.UserCause.Value&0xffff, m.UserCause.Value>>16)
	}
	for _, k := range m.Keys {
		add("key=%v", k.Groups)
	}
	for _, r := range m.Results {
		add("status=%d rc=%d", r.Status, r.Context)
	}
	if d := wire.ProtocolData(m.ProtocolData); d != nil {
		add("%d>%d %s", d.OPC(), d.DPC(), d.Payload())
	}
	return strings.Join(words, " ")
}
