package handler_test

import (
	"context"
	"encoding/binary"
	"errors"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/handlertest"
	"github.com/linkset-gw/linkset/internal/swaptest"
)

// pooled runs a function for each message, and notes every other call.
type pooled struct {
	message func(context.Context, *handler.PooledAssociation, *handler.Message)
	done    atomic.Int64
	mu      sync.Mutex
	calls   []string
}

type pooledSession struct {
	*pooled
	assoc *handler.PooledAssociation
}

func (p *pooled) note(call string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.calls = append(p.calls, call)
}

func (p *pooled) noted() []string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.calls)
}

func (p *pooled) Open(_ context.Context, a *handler.PooledAssociation) handler.PooledSession {
	if p.message == nil {
		return nil
	}
	return pooledSession{p, a}
}

func (s pooledSession) Message(ctx context.Context, m *handler.Message) {
	s.message(ctx, s.assoc, m)
	s.done.Add(1)
}

func (s pooledSession) Event(_ context.Context, e *handler.Event) {
	if e.Kind == handler.Down {
		s.note("down after " + strconv.FormatInt(s.done.Load(), 10))
	}
}

func (s pooledSession) Close(context.Context) { s.note("close") }

func echoing(ctx context.Context, a *handler.PooledAssociation, m *handler.Message) {
	_ = a.SendWait(ctx, m) // a loss shows at the peer
}

// gated echoes, but messages with PPID 1 first wait for the gate.
func gated() (p *pooled, open func()) {
	gate := make(chan struct{})
	return &pooled{message: func(ctx context.Context, a *handler.PooledAssociation, m *handler.Message) {
		if m.PPID == 1 {
			select {
			case <-gate:
			case <-ctx.Done():
			}
		}
		echoing(ctx, a, m)
	}}, func() { close(gate) }
}

// smallBuffers makes it quick to fill a window.
func smallBuffers() *handler.Params {
	p := handler.RFCParams()
	p.ReceiveWindow, p.SendBuffer = 16<<10, 16<<10
	return &p
}

func dialMany(t *testing.T, h handler.Handler, count int) (*handlertest.Network, []*handlertest.Conn) {
	n := handlertest.New(t)
	gw := n.Endpoint(handlertest.Config{Shards: 2, Params: smallBuffers(), Listen: map[uint16]handler.Handler{2905: h}})
	peer := n.Peer(handlertest.PeerConfig{Params: smallBuffers()})
	conns := make([]*handlertest.Conn, count)
	for i := range conns {
		conns[i] = peer.Dial(gw, 2905)
	}
	return n, conns
}

func number(i int) []byte { return binary.BigEndian.AppendUint32(nil, uint32(i)) }

// fill sends numbered messages with PPID 1 until the peer can send no more.
func fill(t *testing.T, c *handlertest.Conn) (sent int) {
	for before := -1; before != sent; c.Network().Advance(time.Second) {
		for before = sent; c.TrySend(&handler.Message{Data: number(sent), PPID: 1}) == nil; sent++ {
			if sent > 50_000 {
				t.Fatal("the window never closes")
			}
		}
	}
	return sent
}

func expectNumbers(t *testing.T, c *handlertest.Conn, count int) {
	t.Helper()
	for want := range count {
		if got := c.Receive().Data; !slices.Equal(got, number(want)) {
			t.Fatalf("got %x, want message %d", got, want)
		}
	}
}

func awaitDown(c *handlertest.Conn) (e handler.Event) {
	c.Network().Await(func() (down bool) {
		e, down = c.Down()
		return down
	})
	return e
}

func TestPoolKeepsOrderPerStreamWithinItsWorkers(t *testing.T) {
	const workers, streams, each = 3, 20, 1000
	var inCall atomic.Int64
	p := &pooled{message: func(ctx context.Context, a *handler.PooledAssociation, m *handler.Message) {
		if n := inCall.Add(1); n > workers {
			t.Errorf("%d calls at once", n)
		}
		runtime.Gosched()
		echoing(ctx, a, m)
		inCall.Add(-1)
	}}
	_, conns := dialMany(t, handler.NewPool(p, handler.PoolOptions{Workers: workers}), 4)
	for i := range each {
		for _, c := range conns {
			c.Send(uint16(i%streams), 0, number(i))
		}
	}
	for _, c := range conns {
		var seen [streams]int
		for range each {
			m := c.Receive()
			if want := seen[m.Stream]*streams + int(m.Stream); !slices.Equal(m.Data, number(want)) {
				t.Fatalf("stream %d: got %x, want message %d", m.Stream, m.Data, want)
			}
			seen[m.Stream]++
		}
	}
}

func TestPoolStreamsDoNotWaitForEachOther(t *testing.T) {
	p, open := gated()
	c := handlertest.Pair(t, handler.NewPool(p, handler.PoolOptions{}))
	defer open()
	c.Send(1, 1, []byte("slow"))
	c.Send(2, 0, []byte("quick"))
	if m := c.Receive(); string(m.Data) != "quick" {
		t.Errorf("got %q", m.Data)
	}
}

func TestSlowPoolClosesTheWindowByRealCost(t *testing.T) {
	for name, o := range map[string]handler.PoolOptions{"queue": {Queue: 32 << 10}, "memory": {Queue: 1 << 30, Memory: 32 << 10}} {
		t.Run(name, func(t *testing.T) {
			p, open := gated()
			_, conns := dialMany(t, handler.NewPool(p, o), 2)
			sent := fill(t, conns[0])
			// Counted by payload, the pool alone would hold 8,192 of them.
			if sent > 6000 {
				t.Errorf("%d messages were taken", sent)
			}
			conns[1].Send(0, 0, number(0))
			expectNumbers(t, conns[1], 1)
			conns[1].Send(0, 0, make([]byte, 4000)) // waits for the memory of others
			open()
			expectNumbers(t, conns[0], sent)
			conns[1].Receive()
		})
	}
}

func TestSendWaitWaitsForRoom(t *testing.T) {
	_, conns := dialMany(t, handler.NewPool(&pooled{message: echoing}, handler.PoolOptions{Queue: 4096}), 1)
	c := conns[0]
	c.Stall()
	sent := fill(t, c)
	c.Resume()
	expectNumbers(t, c, sent)
}

func TestSendWaitGivesUp(t *testing.T) {
	results := make(chan error, 2)
	p := &pooled{message: func(ctx context.Context, a *handler.PooledAssociation, _ *handler.Message) {
		brief, cancel := context.WithTimeout(ctx, time.Millisecond)
		defer cancel()
		for _, ctx := range []context.Context{brief, ctx} {
			var err error
			for err == nil {
				err = a.SendWait(ctx, &handler.Message{Data: make([]byte, 1000)})
			}
			results <- err
		}
	}}
	n, conns := dialMany(t, handler.NewPool(p, handler.PoolOptions{}), 1)
	conns[0].Stall()
	conns[0].Send(0, 0, []byte("go"))
	n.Await(func() bool { return len(results) == 1 })
	conns[0].Abort("")
	n.Await(func() bool { return len(results) == 2 })
	if first, second := <-results, <-results; !errors.Is(first, context.DeadlineExceeded) || !errors.Is(second, handler.ErrClosed) {
		t.Errorf("got %v, then %v", first, second)
	}
}

// panicCounter stands between a handler and its host.
type panicCounter struct {
	handler.Handler
	handler.Host
	panics atomic.Int64
}

func (c *panicCounter) CountPanic() { c.panics.Add(1) }
func (c *panicCounter) Stop()       { c.Handler.(handler.Stopper).Stop() }

func (c *panicCounter) Start(h handler.Host) error {
	c.Host = h
	return c.Handler.(handler.Starter).Start(c)
}

func TestPoolPanicCostsOneAssociation(t *testing.T) {
	p := &pooled{message: func(ctx context.Context, a *handler.PooledAssociation, m *handler.Message) {
		if m.PPID == 1 {
			panic("bad message")
		}
		echoing(ctx, a, m)
	}}
	counter := &panicCounter{Handler: handler.NewMux(nil, handler.NewPool(p, handler.PoolOptions{Workers: 1}))}
	n, conns := dialMany(t, counter, 2)
	conns[0].Send(0, 1, []byte("x"))
	if e := awaitDown(conns[0]); e.Reason != handler.PeerAbort {
		t.Errorf("ended by %v", e.Reason)
	}
	conns[1].Send(0, 0, number(0))
	expectNumbers(t, conns[1], 1)
	n.Await(func() bool { return slices.Equal(p.noted(), []string{"close"}) })
	if got := counter.panics.Load(); got != 1 {
		t.Errorf("%d panics were counted", got)
	}
}

func TestPoolRefuses(t *testing.T) {
	if e := awaitDown(handlertest.Pair(t, handler.NewPool(&pooled{}, handler.PoolOptions{}))); e.Reason != handler.PeerAbort {
		t.Errorf("ended by %v", e.Reason)
	}
}

func TestPoolDeliversWhatWasAcknowledgedBeforeDown(t *testing.T) {
	p, open := gated()
	c := handlertest.Pair(t, handler.NewPool(p, handler.PoolOptions{Queue: 1024}))
	for i := range 50 {
		c.Send(uint16(i%3), 1, number(i))
	}
	c.Network().Advance(time.Second)
	c.Abort("")
	open()
	c.Network().Await(func() bool { return len(p.noted()) == 2 })
	if got := p.noted(); !slices.Equal(got, []string{"down after 50", "close"}) {
		t.Errorf("got %q", got)
	}
}

func TestPoolStopWaitsThenCancels(t *testing.T) {
	p, _ := gated()
	c := handlertest.Pair(t, handler.NewPool(p, handler.PoolOptions{StopTimeout: 10 * time.Millisecond}))
	c.Send(0, 1, []byte("x"))
	c.Send(0, 0, []byte("y"))
	c.Network().Close()
	if p.done.Load() != 2 || !slices.Contains(p.noted(), "close") {
		t.Errorf("%d messages done, calls %q", p.done.Load(), p.noted())
	}
}

// portablePooled carries its count of messages over.
type portablePooled struct{ *pooled }

func (p portablePooled) Save() ([]byte, error) { return number(int(p.done.Load())), nil }

func (p portablePooled) Terms() ([]byte, error) { return []byte("terms"), nil }

func (p portablePooled) Accept(terms []byte) error {
	p.note(string(terms))
	return nil
}

func (p portablePooled) Restore(state []byte, open []*handler.PooledAssociation) (sessions []handler.PooledSession, _ error) {
	p.done.Store(int64(binary.BigEndian.Uint32(state)))
	for _, a := range open {
		sessions = append(sessions, pooledSession{p.pooled, a})
	}
	return sessions, nil
}

func TestPoolTakeOver(t *testing.T) {
	if _, ok := handler.NewPool(&pooled{}, handler.PoolOptions{}).(handler.Portable); ok {
		t.Error("portable without opting in")
	}
	p, open := gated()
	old := handler.NewPool(portablePooled{p}, handler.PoolOptions{Queue: 4096})
	h := swaptest.New(old)
	n, conns := dialMany(t, h, 1)
	sent := fill(t, conns[0])

	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	undo, err := swaptest.Drain(ctx, n, old)
	if !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("draining a stuck pool: %v", err)
	}
	undo()
	open()
	n.Await(func() bool { return p.done.Load() > 100 })

	next := &pooled{message: echoing}
	if err := h.Swap(n, handler.NewPool(portablePooled{next}, handler.PoolOptions{}), nil); err != nil {
		t.Fatal(err)
	}
	expectNumbers(t, conns[0], sent)
	n.Await(func() bool { return next.done.Load() == int64(sent) })
	if got := next.noted(); !slices.Equal(got, []string{"terms"}) {
		t.Errorf("got %q", got)
	}
}
