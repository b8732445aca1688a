package shard

import (
	"context"
	"encoding/binary"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/internal/memlink"
	"github.com/linkset-gw/linkset/io/link"
)

var (
	serverAddr = netip.MustParseAddr("192.0.2.1")
	clientAddr = netip.MustParseAddr("192.0.2.2")
	otherAddr  = netip.MustParseAddr("198.51.100.2")
	testNet    = []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}
)

// rig steps groups over a network in memory, in virtual time.
type rig struct {
	t      *testing.T
	wires  *memlink.Network
	now    atomic.Int64
	groups []*testGroup
	made   uint64
}

type testGroup struct {
	*Group
	link *memlink.Link
	logs *observer.ObservedLogs
}

func newRig(t *testing.T) *rig { return &rig{t: t, wires: memlink.NewNetwork()} }

func (r *rig) clock() time.Duration { return time.Duration(r.now.Load()) }

func (r *rig) add(shards int, c Config, addrs ...netip.Addr) *testGroup {
	r.t.Helper()
	c.Steering = link.NewSteering(shards)
	c.Steering.Salt, c.Steering.Multiplier = 0, 0x9e3779b1
	l := r.wires.Attach(memlink.Config{Addrs: addrs, Shards: shards, Steering: c.Steering})
	core, logs := observer.New(zap.InfoLevel)
	r.made++
	c.Link, c.Routes, c.Log, c.Clock, c.Seed = l, l, zap.New(core), r.clock, r.made
	if c.Policy.Params == (assoc.Params{}) {
		c.Policy.Params = assoc.SignalingParams()
	}
	g, err := New(c)
	if err == nil {
		err = g.Start()
	}
	if err != nil {
		r.t.Fatal(err)
	}
	r.t.Cleanup(g.Close)
	tg := &testGroup{g, l, logs}
	r.groups = append(r.groups, tg)
	return tg
}

func serving(h handler.Handler) Policy {
	return Policy{Params: assoc.SignalingParams(), Allow: testNet, Listeners: []Listener{{Port: 7, Handler: h}}}
}

func (r *rig) server(shards int, h handler.Handler) *testGroup {
	return r.add(shards, Config{Policy: serving(h)}, serverAddr)
}

// client returns a handler whose host dials from addr.
func (r *rig) client(addr netip.Addr) (*recorder, *testGroup) {
	h := new(recorder)
	return h, r.add(1, Config{Policy: Policy{Handlers: []handler.Handler{h}}}, addr)
}

// connect dials the server's port 7.
func (r *rig) connect(h *recorder) *recording {
	r.t.Helper()
	had := len(h.sessions)
	h.dial(r.t, handler.Dial{})
	if r.settle(); len(h.sessions) != had+1 {
		r.t.Fatalf("no association: %v", h.failures)
	}
	return h.sessions[had]
}

func (r *rig) settle() (next time.Duration) {
	for {
		next = assoc.Never
		for _, g := range r.groups {
			next = min(next, g.Step())
		}
		if r.wires.Idle() {
			return next
		}
	}
}

func (r *rig) advance(d time.Duration) {
	end := r.clock() + d
	for next := r.settle(); r.clock() < end; next = r.settle() {
		r.now.Store(int64(min(max(next, r.clock()+time.Microsecond), end)))
	}
}

// wait runs a call that blocks, while virtual time passes in steps of tick.
func (r *rig) wait(tick time.Duration, call func(context.Context) error) error {
	done := make(chan error, 1)
	go func() { done <- call(r.t.Context()) }()
	for {
		select {
		case err := <-done:
			r.settle()
			return err
		case <-time.After(20 * time.Microsecond):
			r.advance(tick)
		}
	}
}

func (g *testGroup) associations() (n int) {
	for _, s := range g.shards {
		n += s.engine.Len()
	}
	return n
}

func (g *testGroup) dropped(reason drop) (n uint64) {
	for _, s := range g.shards {
		n += s.drops[reason]
	}
	return n
}

// recorder is a handler that notes all that it hears.
type recorder struct {
	host     handler.Host
	sessions []*recording
	failures []error
	// onMessage, if not nil, runs first.
	onMessage func(*recording, handler.Context, *handler.Message)
}

type recording struct {
	handler.Association
	owner *recorder
	hold  bool
	// got and returned hold the number at the start of each message.
	got, returned []uint32
	events        []assoc.EventKind
	down          handler.Reason
	detail        string
	closed        bool
}

func (h *recorder) Start(host handler.Host) error {
	h.host = host
	return nil
}

func (h *recorder) dial(t *testing.T, d handler.Dial) (stop func()) {
	t.Helper()
	d.Remote, d.Port = []netip.Addr{serverAddr}, 7
	d.Failed = func(err error) { h.failures = append(h.failures, err) }
	stop, err := h.host.Dial(d)
	if err != nil {
		t.Fatal(err)
	}
	return stop
}

func (h *recorder) Open(_ handler.Context, a handler.Association) handler.Session {
	s := &recording{Association: a, owner: h}
	h.sessions = append(h.sessions, s)
	return s
}

func (s *recording) Message(c handler.Context, m *handler.Message) handler.Verdict {
	if s.owner.onMessage != nil {
		s.owner.onMessage(s, c, m)
	}
	if s.hold {
		return handler.Hold
	}
	s.got = append(s.got, binary.BigEndian.Uint32(m.Data))
	return handler.Taken
}

func (s *recording) Event(_ handler.Context, e *handler.Event) {
	switch s.events = append(s.events, e.Kind); e.Kind {
	case handler.SendFailed:
		s.returned = append(s.returned, binary.BigEndian.Uint32(e.Message.Data))
	case handler.Down:
		s.down, s.detail = e.Reason, string(e.Detail)
	}
}

func (s *recording) Close(handler.Context) { s.closed = true }

func numbered(n uint32, size int) *handler.Message {
	m := &handler.Message{Data: make([]byte, size)}
	binary.BigEndian.PutUint32(m.Data, n)
	return m
}

func wantRun(t *testing.T, what string, got []uint32, n int) {
	t.Helper()
	for i, v := range got {
		if v != uint32(i) {
			t.Fatalf("%s: message %d is number %d", what, i, v)
		}
	}
	if len(got) != n {
		t.Fatalf("%s: %d messages, want %d", what, len(got), n)
	}
}
