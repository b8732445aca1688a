package m3ua

import (
	"errors"
	"sync/atomic"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/route"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/tally"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

// This file is the way of a DATA message. It runs on shards, and on the
// goroutines of local users. It reads three things that the control goroutine
// replaces whole: the sender's view, the network's table and the AS's plan.

// fate is what became of a message: one of two, or a reason to discard it.
type fate uint8

const (
	passed fate = iota // sent or queued
	held
	noRoute
	inactiveSender
	screened
	invalid
	tooLarge
	congested
	queueFull
	recoveryExpired
	unacknowledged
	broadcastCopy
	stopped
	fates
)

func (f fate) String() string {
	return enumName(f, []string{"passed", "held", "no_route", "inactive_sender", "screened", "invalid", "too_large",
		"congestion", "queue_full", "recovery_expired", "unacknowledged", "broadcast_copy", "stopped"})
}

// lane is the scratch space of one shard, or of one call from elsewhere.
type lane struct {
	slot int // of a tally.Counter
	buf  []byte
	out  handler.Message
	_    [64]byte
}

func newLane(slot int) *lane {
	return &lane{slot: slot, buf: make([]byte, 512), out: handler.Message{PPID: wire.PPID}}
}

// view is what a sender may send.
type view struct {
	// contexts is sorted by context. One that has no number counts as 0.
	contexts []ingress
	// implied is the entry for DATA with no routing context, if there is one.
	implied *ingress
	active  bool // some context is
	screen  *screen
}

// ingress is one routing context of a sender.
type ingress struct {
	context uint32
	active  bool
	id      uint32 // of from
	from    *server
	net     *network
}

func newIngress(context uint32, active bool, from *server) ingress {
	return ingress{context, active, from.id, from, from.net}
}

// admit finds the context of d, or the error that d draws.
func (v *view) admit(d *wire.Data) (*ingress, wire.Code) {
	in := v.implied
	if d.Context.Set && (in == nil || in.context != d.Context.Value) {
		in = v.search(d.Context.Value)
	}
	switch {
	case in != nil && in.active:
	case in != nil || !v.active:
		return nil, wire.UnexpectedMessage
	case d.Context.Set:
		return nil, wire.InvalidContext
	default:
		return nil, wire.MissingParameter
	}
	if d.Appearance.Set && d.Appearance != in.net.appearance {
		return nil, wire.InvalidAppearance
	}
	return in, wire.OK
}

func (v *view) search(context uint32) *ingress {
	for list := v.contexts; len(list) > 0; {
		switch mid := len(list) / 2; {
		case list[mid].context == context:
			return &list[mid]
		case list[mid].context < context:
			list = list[mid+1:]
		default:
			list = list[:mid]
		}
	}
	return nil
}

// flow is what an AS does with new messages.
type flow uint8

const (
	// closed makes the AS no way to anywhere.
	closed flow = iota
	// direct sends each message to the owner of its SLS.
	direct
	// fanout sends it to every target.
	fanout
	// queueing keeps it, while the AS is pending or an SLS changes owner.
	queueing
	// draining holds the sender until the queue is empty.
	draining
)

// owners gives each SLS its ASP.
type owners [256]*target

// plan is how an AS takes messages at present.
type plan struct {
	flow  flow
	level uint8 // of congestion
	id    uint32
	// sole is the only target, if there is just one.
	sole    *target
	owners  *owners
	server  *server
	learned route.States
	targets []*target
}

func (p *plan) congestion(dpc PointCode) uint8 {
	return max(p.level, p.learned.Get(uint32(dpc))>>levelShift)
}

// maxStreams is the most streams that carry DATA: one for each ITU SLS.
const maxStreams = 16

// target is one ASP as a destination of one AS.
type target struct {
	assoc handler.Association
	user  User // in place of assoc
	sent  tally.Counter
	// used has a bit for each stream, from stream 1, whose DATA the ASP has not
	// confirmed. Shards write it once per stream.
	used    atomic.Uint32
	streams [maxStreams]uint8 // by SLS, less one
	head    wire.Head
	link    *link
	context wire.Optional
	// fenced has the streams for which a confirmation has been asked. It belongs
	// to the control goroutine.
	fenced uint32
}

// stamp rides with a message through the send buffer, to say where it belongs
// if it comes back. It is never 0.
type stamp uint64

// oneOfMany marks a broadcast copy that other ASPs were sent too.
const oneOfMany stamp = 1

func newStamp(to, from uint32) stamp { return stamp(from)<<32 | stamp(to)<<1 }
func (s stamp) to() uint32           { return uint32(s) >> 1 }
func (s stamp) from() uint32         { return uint32(s >> 32) }

// send hands t to the ASP. A correlation of 0 is none.
func (to *target) send(c handler.Context, ln *lane, t *Transfer, st stamp, correlation uint32) (err error) {
	if to.user != nil {
		if to.user.Transfer(c, *t) == handler.Hold {
			return handler.ErrFull
		}
		to.sent.Add(ln.slot)
		return nil
	}
	if need := len(t.Data) + wire.DataOverhead; need > len(ln.buf) {
		ln.buf = make([]byte, 2*need)
	}
	b := to.head.Put(ln.buf, uint32(t.OPC), uint32(t.DPC), wire.Label(uint8(t.SI), t.NI, t.Priority, t.SLS), t.Data)
	if correlation != 0 {
		b = b.Words(wire.TagCorrelation, correlation)
	}
	stream := to.streams[t.SLS%maxStreams]
	if bit := uint32(1) << (stream % maxStreams); to.used.Load()&bit == 0 {
		to.used.Or(bit)
	}
	// RFC 4666 §1.4.7: DATA never takes stream 0.
	ln.out.Data, ln.out.Stream, ln.out.Context = b, uint16(stream)+1, uint64(st)
	if c != nil {
		err = c.Send(to.assoc, &ln.out)
	} else {
		err = to.assoc.Send(&ln.out)
	}
	if err == nil {
		to.sent.Add(ln.slot)
	}
	return err
}

// refusal sorts an error of send: the gate to wait at, or else the fate.
func (to *target) refusal(err error, s *server) (fate, *gate) {
	switch {
	case errors.Is(err, handler.ErrFull):
		return congested, &to.link.gate
	case errors.Is(err, handler.ErrClosed):
		// The messages that this ASP never got are on their way back, and must
		// leave again before this one.
		return held, &s.turn
	}
	return tooLarge, nil
}

// read fills t in place: to copy a struct whose bytes have just been written
// stalls the processor.
func (t *Transfer) read(p wire.ProtocolData) {
	si, ni, priority, sls := p.Rest()
	t.OPC, t.DPC, t.Data = PointCode(p.OPC()), PointCode(p.DPC()), p.Payload()
	t.SI, t.NI, t.Priority, t.SLS = Service(si), ni, priority, sls
}

// Message relays DATA, and passes all else to the control goroutine.
func (l *link) Message(c handler.Context, m *handler.Message) handler.Verdict {
	if l.busy.Load() {
		return handler.Hold
	}
	var d wire.Data
	if !d.Parse(m.Data) || m.Stream == 0 || m.PPID != wire.PPID && m.PPID != 0 {
		return l.escalate(m, wire.OK)
	}
	v := l.view.Load()
	in, code := v.admit(&d)
	if in == nil {
		return l.escalate(m, code)
	}
	var t Transfer
	if t.read(d.Protocol); !in.net.fits(&t) {
		return l.escalate(m, wire.InvalidValue)
	}
	ln, f, rule := l.lane, screened, 0
	if v.screen != nil {
		rule = v.screen.decide(&t)
	}
	if v.screen == nil || v.screen.rules[rule].action == Allow {
		if f = l.forward(c, ln, in, &t); f == held {
			return handler.Hold
		}
	}
	if v.screen != nil {
		v.screen.hits[rule].Add(ln.slot)
	}
	l.received.Add(ln.slot)
	if f != passed {
		l.h.book.discarded[f].Add(ln.slot)
	}
	return handler.Taken
}

// forward routes a message from l. After held, l is woken.
func (l *link) forward(c handler.Context, ln *lane, in *ingress, t *Transfer) fate {
	var (
		last   *gate
		opened uint32
	)
	for {
		var q query
		q.ask(t, in.from)
		p := in.net.table.Load().find(&q)
		if p == nil {
			l.remark(noticeUnreachable, in, t)
			return noRoute
		}
		if p.congestion(t.DPC) != 0 {
			l.remark(noticeCongested, in, t)
		}
		var (
			f fate
			g *gate
		)
		if st := newStamp(p.id, in.id); p.flow == direct {
			to := p.sole
			if to == nil {
				to = p.owners[t.SLS]
			}
			err := to.send(c, ln, t, st, 0)
			if err == nil {
				return passed
			}
			f, g = to.refusal(err, p.server)
		} else {
			f, g = p.divert(c, ln, t, st)
		}
		if g == nil || g.sheds(t.Priority) {
			return f
		}
		// Wait only if the gate has not opened since before the attempt that
		// failed. That takes a second attempt, and keeps the first one cheap.
		if g == last && g.wait(l, opened) {
			return held
		}
		last, opened = g, g.openings.Load()
	}
}

// divert takes a message for an AS whose flow is not direct.
func (p *plan) divert(c handler.Context, ln *lane, t *Transfer, st stamp) (fate, *gate) {
	switch p.flow {
	case fanout:
		p.broadcast(c, ln, t, st)
		return passed, nil
	case queueing:
		return p.server.enqueue(t, st)
	}
	return held, &p.server.turn
}

// broadcast sends t to every target. It cannot be held once one has it, so the
// copies that find no room are queued.
func (p *plan) broadcast(c handler.Context, ln *lane, t *Transfer, st stamp) {
	s := p.server
	e := entry{Transfer: *t, stamp: st, correlation: s.correlate(t.SLS)}
	if len(p.targets) > 1 {
		st |= oneOfMany
	}
	for i, to := range p.targets {
		f := passed
		if err := to.send(c, ln, t, st, e.correlation); err != nil {
			var g *gate
			if f, g = to.refusal(err, s); g != nil && !g.sheds(t.Priority) {
				e.owed = append(e.owed, to)
				continue
			}
		}
		s.h.book.copyDone(ln.slot, f, i == len(p.targets)-1 && e.owed == nil)
		e.served = true
	}
	if e.owed != nil {
		s.postpone(e)
	}
}

// correlate returns an ID for the first message of each SLS after an ASP has
// become active, and otherwise 0 (RFC 4666 §4.3.4.3).
func (s *server) correlate(sls uint8) uint32 {
	word, bit := &s.untagged[sls/32], uint32(1)<<(sls%32)
	if word.Load()&bit == 0 || word.And(^bit)&bit == 0 {
		return 0
	}
	return s.correlation.Add(1)
}
