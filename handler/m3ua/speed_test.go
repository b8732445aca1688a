package m3ua_test

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/discard"
	"github.com/linkset-gw/linkset/handler/handlertest"
	"github.com/linkset-gw/linkset/handler/m3ua"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
	"github.com/linkset-gw/linkset/internal/seal"
)

// sink is an ASP that becomes active and then drops all that it gets.
type sink struct{ handler.Handler }

func (s *sink) Open(c handler.Context, a handler.Association) handler.Session {
	for _, k := range []wire.Kind{wire.ASPUp, wire.ASPActive} {
		_ = c.Send(a, &handler.Message{Data: wire.New(k), PPID: wire.PPID}) // the test checks the state
	}
	return s.Handler.Open(c, a)
}

func TestTheRelayAllocatesNothing(t *testing.T) {
	for _, mode := range []m3ua.TrafficMode{m3ua.Loadshare, m3ua.Broadcast} {
		c := basic(mode)
		c.Routes = []m3ua.Route{{DPC: "0-8-*", Via: "hlr"}}
		c.Peers = []m3ua.Peer{{Name: "msc", Screening: []m3ua.Rule{{Action: m3ua.Deny, DPC: []m3ua.Codes{"7"}}}}}
		r := newRig(t, c)
		msc, shards := r.active("msc", 1), map[int]bool{}
		for _, name := range c.AS[1].Peers {
			r.net.Endpoint(handlertest.Config{Addrs: r.addrsOf(name), Peers: []handlertest.NamedPeer{
				{Name: "sg", Addrs: r.gateway.Addrs(), Port: port, Connect: true, Handler: &sink{discard.New()}},
			}})
			r.wantState("asps", name, "active")
			shards[shardOf(t, cell(r.h, "asps", name, "association"))] = true
		}
		var batch []handler.Message
		for sls := range uint8(48) {
			data := transfer(about(wire.DATA, 1), isup(1, []uint32{2, 65, 7}[sls%3], sls, "a payload"))
			batch = append(batch, handler.Message{Data: data, Stream: 1, PPID: wire.PPID})
		}
		round := func() {
			for i := range batch {
				wantError(t, msc.TrySend(&batch[i]), nil)
			}
			r.net.Advance(time.Millisecond)
		}
		for range 100 {
			round()
		}
		if n := testing.AllocsPerRun(100, round); n != 0 || len(shards) != 2 {
			t.Errorf("%v: %v allocations for %d messages, to the shards %v", mode, n, len(batch), shards)
		}
		r.wantMetric("data_received_total", 201*len(batch))
		r.wantMetric("data_discarded_total screened", 201*len(batch)/3)
	}
}

// nowhere is a shard on which sending costs nothing.
type nowhere struct {
	seal.Seal
	sent int
}

func (*nowhere) Shard() int { return 0 }

func (n *nowhere) Send(handler.Association, *handler.Message) error {
	n.sent++
	return nil
}

func TestALocalUserAllocatesNothing(t *testing.T) {
	r, shard := newRig(t, withLocalAS()), &nowhere{}
	e := attach(t, r.h, &recorder{})
	e.SetActive(true)
	r.active("msc", 1)
	m := isup(5, 1, 0, "a payload")
	if n := testing.AllocsPerRun(100, func() { wantError(t, e.Send(shard, m), nil) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

// BenchmarkRelay is all that M3UA does for a message of 120 bytes: it checks,
// routes, rebuilds and counts it. The destinations are drawn from the whole table.
func BenchmarkRelay(b *testing.B) {
	for _, routes := range []int{10, 10_000, 100_000} {
		b.Run(fmt.Sprint("routes=", routes), func(b *testing.B) {
			random := rand.New(rand.NewPCG(1, 2))
			c := m3ua.Config{Variant: m3ua.ANSI}
			for i := range 9 {
				c.AS = append(c.AS, server(fmt.Sprint("as", i), i+1))
			}
			dpcs := make([]uint32, routes)
			for i := range dpcs {
				dpcs[i] = uint32(100 + 160*i + random.IntN(160))
				c.Routes = append(c.Routes, m3ua.Route{DPC: codes(int(dpcs[i])), Via: c.AS[1+i%8].Name})
			}
			r := newRig(b, c)
			for _, as := range c.AS {
				r.active(as.Name, 0)
			}
			// One frame is reused, so that only the table can miss the cache.
			order := make([]uint32, 1<<17)
			for i := range order {
				order[i] = dpcs[random.IntN(routes)]
			}
			m := handler.Message{Data: transfer(about(wire.DATA, 1), isup(1, 0, 0, strings.Repeat("x", 88))), Stream: 1, PPID: wire.PPID}
			session, shard, i := r.first.sessions[0], &nowhere{}, 0
			for ; b.Loop(); i++ {
				binary.BigEndian.PutUint32(m.Data[24:], order[i%len(order)])
				session.Message(shard, &m)
			}
			if shard.sent != i {
				b.Fatalf("%d of %d messages were relayed", shard.sent, i)
			}
		})
	}
}

// BenchmarkTakeOver is M3UA's part of the pause, with 1,000 active ASPs that
// each have a registered key.
func BenchmarkTakeOver(b *testing.B) {
	r := newRig(b, m3ua.DefaultConfig())
	var asps []*peer
	for pc := range uint32(1000) {
		asps = append(asps, r.up("x"))
		asps[pc].send(register(key(pc + 1)))
	}
	for _, p := range asps {
		wantError(b, p.TrySend(&handler.Message{Data: wire.New(wire.ASPActive)}), nil)
	}
	r.net.Advance(time.Second)
	r.wantMetric("asps active", len(asps))
	for b.Loop() {
		r.mustTakeOver(m3ua.DefaultConfig())
	}
	r.wantMetric("asps active", len(asps))
}
