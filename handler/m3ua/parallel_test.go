package m3ua_test

import (
	"context"
	"encoding/binary"
	"errors"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/linkset-gw/linkset"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/m3ua"
	"github.com/linkset-gw/linkset/internal/lab"
)

// ledger checks, for all the ASPs of one AS, that each flow arrives whole and in order.
type ledger struct {
	mu              sync.Mutex
	next            map[flowID]uint32
	good, misplaced atomic.Int64
}

// clerk is one user of a ledger.
type clerk struct {
	*ledger
	active atomic.Bool
}

func (c *clerk) Transfer(_ handler.Context, t m3ua.Transfer) handler.Verdict {
	c.mu.Lock()
	defer c.mu.Unlock()
	flow, n := flowID{opc: uint32(t.OPC), sls: t.SLS}, binary.BigEndian.Uint32(t.Data)
	if n == c.next[flow] {
		c.good.Add(1)
	} else {
		c.misplaced.Add(1)
	}
	c.next[flow] = n + 1
	return handler.Taken
}

func (c *clerk) Event(e m3ua.Event) {
	if e.Kind == m3ua.Active || e.Kind == m3ua.Inactive {
		c.active.Store(e.Kind == m3ua.Active)
	}
}

func runOnLoopback(t *testing.T, c linkset.Config) *linkset.Gateway {
	c.IO, c.UDPPort, c.Shards = linkset.UDP, linkset.AnyUDPPort, 2
	g, err := linkset.New(c)
	wantError(t, err, nil)
	var wg sync.WaitGroup
	wg.Go(func() {
		if err := g.Run(context.Background()); err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(func() {
		_ = g.Close()
		wg.Wait()
	})
	<-g.Ready()
	return g
}

// TestChangeoversOnRealThreads is for what virtual time cannot show: shards, the
// control goroutine and a user's goroutine all at work at once.
func TestChangeoversOnRealThreads(t *testing.T) {
	c := m3ua.Config{DynamicPeers: true, AS: []m3ua.AS{{Name: "app", Local: true, DPC: "5"}}}
	c.Timers.Changeover, c.Timers.Congestion = time.Hour, time.Hour
	h, book := newHandler(t, c), &ledger{next: map[flowID]uint32{}}
	clerks := []*clerk{{ledger: book}}
	local := attach(t, h, clerks[0])
	local.SetActive(true)
	gateway := runOnLoopback(t, linkset.Config{Listeners: []linkset.Listener{{Port: port, Handler: h}}})
	var (
		asps []*m3ua.ASP
		far  linkset.Config
	)
	for _, pc := range []m3ua.Codes{"1", "2", "2", "2"} {
		clerks = append(clerks, &clerk{ledger: book})
		a, err := m3ua.NewASP(m3ua.ASPConfig{
			Gateways: []handler.Dial{{Remote: []netip.Addr{netip.MustParseAddr("127.0.0.1")}, Port: port, UDPPort: gateway.UDPPort()}},
			Register: &m3ua.Key{DPC: pc}, TrafficMode: m3ua.Loadshare, Timers: c.Timers,
		}, clerks[len(clerks)-1])
		wantError(t, err, nil)
		asps, far.Handlers = append(asps, a), append(far.Handlers, a)
	}
	runOnLoopback(t, far)
	for _, c := range clerks {
		lab.Wait(t, "the users to be active", c.active.Load)
	}

	var (
		wg   sync.WaitGroup
		sent atomic.Int64
	)
	ctx, stop := context.WithCancel(t.Context())
	defer wg.Wait()
	defer stop()
	for opc, send := range map[m3ua.PointCode]func(handler.Context, m3ua.Transfer) error{5: local.Send, 1: asps[0].Send} {
		wg.Go(func() {
			for n := uint32(0); ctx.Err() == nil; {
				err := handler.ErrFull
				if sent.Load()-book.good.Load()-book.misplaced.Load() < 500 {
					err = send(nil, m3ua.Transfer{OPC: opc, DPC: 2, SI: m3ua.ISUP, SLS: uint8(n % 16), Data: binary.BigEndian.AppendUint32(nil, n/16)})
				}
				if err == nil {
					n++
					sent.Add(1)
				} else if time.Sleep(100 * time.Microsecond); !errors.Is(err, handler.ErrFull) {
					t.Error(err)
					return
				}
			}
		})
	}
	for round := range 24 {
		i, active := 2+round%2, round%4 >= 2
		asps[i].SetActive(active)
		if commit, err := h.Prepare(c); err == nil {
			commit()
		}
		goal := book.good.Load() + 1000
		lab.Wait(t, "the change, and more traffic", func() bool { return clerks[i+1].active.Load() == active && book.good.Load() > goal })
		read(t, h)
	}
	stop()
	wg.Wait()
	lab.Wait(t, "the last messages", func() bool { return book.good.Load()+book.misplaced.Load() >= sent.Load() })
	if m := read(t, h); book.misplaced.Load() != 0 || m.discarded() != 0 {
		t.Errorf("%d of %d messages were out of place; %v", book.misplaced.Load(), sent.Load(), m)
	}
}
