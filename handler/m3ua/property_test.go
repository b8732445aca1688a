package m3ua_test

import (
	"encoding/binary"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/handlertest"
	"github.com/linkset-gw/linkset/handler/m3ua"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

var seeds = flag.Uint64("seeds", defaultSeeds, "number of random histories in TestNothingVanishes")

// TestNothingVanishes sends numbered messages from two ASs to a third, whose ASPs
// join, leave, stall and fail at random, through reloads and take-overs. The
// accounts must balance at every step and agree with what the ASPs saw.
func TestNothingVanishes(t *testing.T) {
	for seed := range *seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			w := newWorld(t, seed)
			for range 120 {
				w.step()
				w.net.Settle()
				w.balance()
			}
			w.finish()
		})
	}
}

type world struct {
	*rig
	random  *rand.Rand
	config  m3ua.Config
	senders []*peer
	asps    [3]*receiver
	// numbered counts the messages of each flow, and sent those of all.
	numbered map[flowID]uint32
	sent     int
	// arrived has how often each message came, and latest the last of each flow.
	arrived map[messageID]int
	latest  map[flowID]uint32
	// overtaken counts first arrivals that came after a later message.
	overtaken int
	// past has the readings of the handlers that have been taken over.
	past readings
}

type flowID struct {
	opc uint32
	sls uint8
	// to is the receiver, in a broadcast AS, where each has its own order.
	to *receiver
}

type messageID struct {
	flowID
	number uint32
}

func newWorld(t *testing.T, seed uint64) *world {
	random := rand.New(rand.NewPCG(seed, 0))
	c := basic(m3ua.TrafficMode(1 + seed%3))
	c.AS = append(c.AS, server("smsc", 3))
	c.ResendUnacknowledged = random.IntN(3) == 0
	c.QueueLimit = []int{0, 50}[random.IntN(2)]
	c.Timers.Changeover = []time.Duration{0, time.Hour, time.Hour}[random.IntN(3)]
	w := &world{
		rig: newRig(t, c, smallBuffers), random: random, config: c, past: readings{},
		numbered: map[flowID]uint32{}, arrived: map[messageID]int{}, latest: map[flowID]uint32{},
	}
	w.senders = []*peer{w.active("msc", 1), w.active("smsc", 3)}
	return w
}

func (w *world) step() {
	i := w.random.IntN(len(w.asps))
	name, a := w.config.AS[1].Peers[i], w.asps[i]
	switch n := w.random.IntN(40); {
	case n < 14:
		w.burst()
	case n < 19:
		w.net.Advance(time.Duration(w.random.ExpFloat64() * float64(500*time.Millisecond)))
	case n < 20:
		w.reload(w.config)
	case n < 22:
		w.takeOver()
	case n < 23:
		w.command([]string{"block ", "unblock ", "unblock "}[w.random.IntN(3)] + name)
	case a == nil:
		w.asps[i] = w.join(name)
	case n < 28:
		a.activate()
	case n < 30:
		a.send(wire.New(wire.ASPInactive))
	case n < 31:
		a.send(wire.New(wire.ASPDown))
	case n < 34:
		a.stalled = true
	case n < 37:
		a.resume()
	default:
		w.fail(a, n-37)
		w.asps[i] = nil
	}
}

// burst leaves its messages on their way, so that the next event meets them.
func (w *world) burst() {
	from := w.senders[w.random.IntN(len(w.senders))]
	from.Take()
	size := []int{4, 40, 3000}[w.random.IntN(3)]
	for range w.random.IntN(120) {
		flow := flowID{opc: from.pc, sls: uint8(w.random.IntN(20))}
		t := isup(from.pc, 2, flow.sls, "")
		t.Priority, t.Data = uint8(w.random.IntN(4)), make([]byte, size)
		binary.BigEndian.PutUint32(t.Data, w.numbered[flow]+1)
		m := handler.Message{Data: transfer(wire.New(wire.DATA), t), PPID: wire.PPID, Stream: uint16(1 + flow.sls%4)}
		if from.TrySend(&m) != nil {
			return
		}
		w.numbered[flow]++
		w.sent++
		if w.random.IntN(200) == 0 {
			w.step()
		}
	}
}

func (w *world) takeOver() {
	w.net.Settle()
	m := w.balance()
	m["data_received_total"] -= m["data_queued"] // the successor counts them again
	delete(m, "data_queued")
	for name, v := range m {
		w.past[name] += v
	}
	w.mustTakeOver(w.config)
}

func (w *world) fail(a *receiver, how int) {
	switch how {
	case 0:
		a.assoc.Shutdown()
		a.resume()
		w.net.Await(func() bool { return a.closed })
	case 1:
		a.dead = true
		a.assoc.Abort("")
	default:
		a.dead = true
		w.net.Cut(a.host.Addr())
	}
	a.resume()
	w.net.Settle()
	a.host.Close()
	w.net.Mend(a.host.Addr())
}

func (w *world) finish() {
	for i, a := range w.asps {
		if w.command("unblock " + w.config.AS[1].Peers[i]); a != nil {
			a.resume()
		}
	}
	w.net.Advance(time.Minute)
	m := w.balance()
	if m["data_queued"] != 0 {
		w.t.Fatalf("messages are stuck: %v", m)
	}
	for name, v := range w.past {
		m[name] += v
	}
	arrivals := 0
	for _, n := range w.arrived {
		arrivals += n
	}
	// Of the unacknowledged, nobody can know which have arrived.
	doubtful, resent := m["data_unacknowledged_total"], 0
	if w.config.ResendUnacknowledged {
		resent = doubtful
	}
	surplus := arrivals + m.discarded() - w.sent - m["data_copies_total"]
	if m["data_received_total"] != w.sent || surplus < 0 || surplus > doubtful || arrivals-len(w.arrived) > resent {
		w.t.Fatalf("sent %d; %d arrived, %d of them distinct; %v", w.sent, arrivals, len(w.arrived), m)
	}
	if w.overtaken > 0 && m["changeover_timeouts_total"] == 0 {
		w.t.Fatalf("%d messages were overtaken within their SLS; %v", w.overtaken, m)
	}
}

// receiver is an ASP that notes each message at the moment when it reads it.
type receiver struct {
	w     *world
	host  *handlertest.Endpoint
	assoc handler.Association
	// dead has it count, and not process, what its SCTP had accepted.
	stalled, dead, closed bool
}

func (w *world) join(name string) *receiver {
	a := &receiver{w: w}
	a.host = w.net.Endpoint(handlertest.Config{Addrs: w.addrsOf(name), Params: &w.params, Peers: []handlertest.NamedPeer{
		{Name: "gateway", Addrs: []netip.Addr{w.gateway.Addr()}, Port: port, Connect: true, Handler: a},
	}})
	w.net.Await(func() bool { return a.assoc != nil })
	a.activate()
	return a
}

func (a *receiver) send(b wire.Builder) {
	_ = a.assoc.Send(&handler.Message{Data: b, PPID: wire.PPID}) // fails once the association is ending
}

func (a *receiver) activate() {
	if a.w.random.IntN(2) == 0 || a.w.sent == 0 {
		a.send(wire.New(wire.ASPUp))
	}
	a.send(wire.New(wire.ASPActive))
}

func (a *receiver) resume() {
	a.stalled = false
	a.assoc.Resume()
}

func (a *receiver) Open(_ handler.Context, assoc handler.Association) handler.Session {
	if a.assoc != nil {
		return nil
	}
	a.assoc = assoc
	a.send(wire.New(wire.ASPUp))
	return a
}

func (a *receiver) Message(_ handler.Context, in *handler.Message) handler.Verdict {
	if a.stalled {
		return handler.Hold
	}
	switch m, _ := wire.Parse(in.Data); m.Kind {
	case wire.BEAT:
		a.send(wire.Reply(wire.BEATAck, in.Data))
	case wire.DATA:
		a.note(m.ProtocolData)
	}
	return handler.Taken
}

func (a *receiver) note(d wire.ProtocolData) {
	_, _, _, sls := d.Rest()
	w, id := a.w, messageID{flowID{opc: d.OPC(), sls: sls}, binary.BigEndian.Uint32(d.Payload())}
	if w.config.AS[1].TrafficMode == m3ua.Broadcast {
		id.to = a
	}
	if w.arrived[id]++; a.dead || w.arrived[id] > 1 {
		return
	}
	if id.number < w.latest[id.flowID] {
		w.overtaken++
	}
	w.latest[id.flowID] = max(w.latest[id.flowID], id.number)
}

func (*receiver) Event(handler.Context, *handler.Event) {}

func (a *receiver) Close(handler.Context) { a.closed = true }
