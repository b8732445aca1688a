package shard

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/echo"
	"github.com/linkset-gw/linkset/internal/backend"
	"github.com/linkset-gw/linkset/internal/lab"
	"github.com/linkset-gw/linkset/io/afxdp"
	"github.com/linkset-gw/linkset/io/link"
	"github.com/linkset-gw/linkset/io/rawsock"
	"github.com/linkset-gw/linkset/io/udp"
)

// counter is a handler that dials, and counts the messages that come.
type counter struct {
	recorder
	open     []handler.Association
	messages int
	// relay sends each message on to the other of two associations.
	relay bool
}

type counting struct {
	*counter
	index int
}

func (h *counter) Open(_ handler.Context, a handler.Association) handler.Session {
	h.open = append(h.open, a)
	return counting{h, len(h.open) - 1}
}

func (s counting) Message(c handler.Context, m *handler.Message) handler.Verdict {
	if !s.relay || c.Send(s.open[1-s.index], m) == nil {
		s.messages++
	}
	return handler.Taken
}

func (counting) Event(handler.Context, *handler.Event) {}
func (counting) Close(handler.Context)                 {}

// wantNoAllocation sends bursts from h, and calls step until each has come back.
func wantNoAllocation(t *testing.T, h *counter, step func()) {
	t.Helper()
	m, deadline := numbered(0, 120), time.Now().Add(time.Minute)
	bursts := func() {
		for range 100 {
			want := h.messages + 64
			for range 64 {
				if err := h.open[0].Send(m); err != nil {
					t.Fatal(err)
				}
			}
			for h.messages < want {
				if step(); time.Now().After(deadline) {
					t.Fatalf("%d messages never came", want-h.messages)
				}
			}
		}
	}
	// The count is of the whole process, so the least of a few runs is the path's own.
	least := testing.AllocsPerRun(1, bursts)
	for tries := 0; least > 0 && tries < 10; tries++ {
		least = testing.AllocsPerRun(1, bursts)
	}
	if least > 0 {
		t.Errorf("%v allocations for 6,400 messages", least)
	}
}

func TestRelayBetweenShardsAllocatesNothing(t *testing.T) {
	r, relay, h := newRig(t), &counter{relay: true}, new(counter)
	r.server(2, relay)
	r.add(1, Config{Policy: Policy{Handlers: []handler.Handler{h}}}, clientAddr)
	h.dial(t, handler.Dial{})
	h.dial(t, handler.Dial{})
	if r.settle(); len(relay.open) != 2 || relay.open[0].ID().Shard() == relay.open[1].ID().Shard() {
		t.Fatal("the two associations are not on two shards")
	}
	wantNoAllocation(t, h, func() { r.advance(time.Millisecond) })
}

func TestRingToHandlerAndBackAllocatesNothing(t *testing.T) {
	for name, open := range map[string]func(link.Config) (link.Link, error){
		"afxdp": func(c link.Config) (link.Link, error) { return afxdp.Open(c, afxdp.Auto) },
		"raw":   rawsock.Open,
		"udp":   func(c link.Config) (link.Link, error) { return udp.Open(c, defaultUDPPort) },
	} {
		t.Run(name, func(t *testing.T) {
			near, far := lab.Pair(t, lab.Wire{})
			start, h := time.Now(), new(counter)
			attach := func(host *lab.Host, p Policy) *Group {
				c := Config{Steering: link.NewSteering(1), Policy: p, Clock: func() time.Duration { return time.Since(start) }}
				host.Do(func() (err error) {
					c.Link, err = open(link.Config{Interfaces: []string{"eth1"}, Shards: 1, Steering: c.Steering})
					return err
				})
				t.Cleanup(func() { c.Link.Close() })
				c.Routes = backend.Monitor(c.Link)
				g, err := New(c)
				if err != nil || g.Start() != nil {
					t.Fatalf("no group: %v", err)
				}
				t.Cleanup(g.Close)
				return g
			}
			server := attach(near, serving(echo.New()))
			client := attach(far, Policy{Params: assoc.SignalingParams(), Handlers: []handler.Handler{h}})
			step := func() { server.Step(); client.Step() }
			h.dial(t, handler.Dial{Reconnect: true})
			lab.Wait(t, "the association", func() bool { step(); return len(h.open) > 0 })
			wantNoAllocation(t, h, step)
		})
	}
}

func TestFloodOfInitsAllocatesNothing(t *testing.T) {
	r := newRig(t)
	server := r.server(2, new(recorder))
	var init link.Packet
	r.wires.SetFilter(func(p *link.Packet) bool {
		if init.Data == nil {
			init, init.Data = *p, slices.Clone(p.Data)
		}
		return false
	})
	h, _ := r.client(clientAddr)
	h.dial(t, handler.Dial{})
	r.settle()
	for _, source := range []netip.Addr{clientAddr, otherAddr} {
		init.Local = source
		if n := testing.AllocsPerRun(1, func() {
			for range 5000 {
				r.wires.Inject(init)
				server.Step()
			}
		}); n > 0 {
			t.Errorf("%v allocations for 5,000 INITs from %v", n, source)
		}
	}
	var read uint64
	for _, s := range server.shards {
		for i, n := range s.engine.Counters() {
			if assoc.Counter(i).String() == "in_packets" {
				read += n
			}
		}
	}
	if read != 20000 || server.associations() != 0 {
		t.Errorf("%d packets read, %d associations", read, server.associations())
	}
}
