package takeover

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"
	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/echo"
	"github.com/linkset-gw/linkset/internal/backend"
	"github.com/linkset-gw/linkset/internal/lab"
	"github.com/linkset-gw/linkset/internal/shard"
	"github.com/linkset-gw/linkset/io/link"
	"github.com/linkset-gw/linkset/io/udp"
)

var loopback = netip.MustParseAddr("127.0.0.1")

// patient never runs out by itself on a slow machine.
var patient = Patience{SetUp: time.Minute, Drain: time.Minute, Pause: time.Minute}

func typeName(h handler.Handler) string { return fmt.Sprintf("%T", h) }

// process stands for one: a group on the UDP back end, on loopback.
type process struct {
	Gateway
	logs *observer.ObservedLogs
}

func policy(listeners ...handler.Handler) shard.Policy {
	p := shard.Policy{Params: handler.SignalingParams(), Allow: []netip.Prefix{netip.PrefixFrom(loopback, 8)}}
	p.Params.AssociationMaxRetrans, p.Params.PathMaxRetrans, p.Params.MaxInitRetransmits = 1000, 1000, 1000
	for i, h := range listeners {
		p.Listeners = append(p.Listeners, shard.Listener{Port: uint16(7 + i), Handler: h})
	}
	return p
}

func start(t *testing.T, l link.Link, c shard.Config) *process {
	t.Helper()
	core, logs := observer.New(zap.InfoLevel)
	c.Link, c.Routes, c.Log = l, backend.Monitor(l), zap.New(core)
	g, err := shard.New(c)
	if err == nil {
		err = g.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	p := &process{Gateway{l.(backend.Portable), g, typeName}, logs}
	t.Cleanup(p.exit)
	return p
}

func (p *process) exit() {
	if p.Link != nil {
		p.Group.Abandon()
		p.Link.Close()
		p.Link = nil
	}
}

func run(t *testing.T, shards int, p shard.Policy) *process {
	t.Helper()
	steering := link.NewSteering(shards)
	l, err := udp.Open(link.Config{Interfaces: []string{"lo"}, Shards: shards, Steering: steering}, 0)
	if err != nil {
		t.Fatal(err)
	}
	first := start(t, l, shard.Config{Steering: steering, Policy: p})
	first.Group.Run()
	return first
}

func socketPair(t *testing.T) (pair [2]*net.UnixConn) {
	t.Helper()
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	for i, fd := range fds {
		f := os.NewFile(uintptr(fd), "pair")
		conn, err := net.FileConn(f)
		if f.Close(); err != nil {
			t.Fatal(err)
		}
		pair[i] = conn.(*net.UnixConn)
		t.Cleanup(func() { conn.Close() })
	}
	return pair
}

// give answers on conn as the admin socket would, and exits if it succeeds.
func (p *process) give(ctx context.Context, conn *net.UnixConn, patience Patience) <-chan error {
	done := make(chan error, 1)
	go func() {
		for b := []byte{0}; b[0] != '\n'; {
			if _, err := conn.Read(b); err != nil {
				done <- err
				return
			}
		}
		_, err := Give(ctx, conn, p.Gateway, nil, patience)
		if conn.Close(); err == nil {
			p.exit()
		}
		done <- err
	}()
	return done
}

// take is the whole of a new process's part.
func take(t *testing.T, conn *net.UnixConn, c shard.Config) (p *process, err error) {
	t.Helper()
	o, err := Ask(t.Context(), conn)
	if err != nil {
		return nil, err
	}
	defer func() { o.Close(err) }()
	_, config, err := o.Parcel.Describe()
	if err != nil {
		t.Fatal(err)
	}
	l, err := backend.Adopt(o.Parcel)
	if err != nil {
		t.Fatal(err)
	}
	c.Steering, c.Standby = config.Steering, true
	p = start(t, l, c)
	if _, err = o.Take(t.Context(), p.Gateway); err != nil {
		p.exit()
	}
	return p, err
}

func (p *process) replace(t *testing.T, next shard.Policy) *process {
	t.Helper()
	pair := socketPair(t)
	gave := p.give(t.Context(), pair[0], patient)
	heir, err := take(t, pair[1], shard.Config{Policy: next})
	if old := <-gave; err != nil || old != nil {
		t.Fatalf("the new process says %v, the old one %v", err, old)
	}
	return heir
}

// load keeps numbered messages of many sizes in flight to an echo, and checks what
// comes back.
type load struct {
	t                      *testing.T
	host                   handler.Host
	opened, ended, answers atomic.Int64
	graceful               atomic.Bool
}

const window = 24

func startLoad(t *testing.T, to *process, port uint16, associations int) *load {
	t.Helper()
	l := &load{t: t}
	run(t, 1, policy(l))
	for range associations {
		if _, err := l.host.Dial(handler.Dial{Remote: []netip.Addr{loopback}, Port: port, UDPPort: to.Link.Info().UDPPort, Reconnect: true}); err != nil {
			t.Fatal(err)
		}
	}
	lab.Wait(t, "the associations", func() bool { return l.opened.Load() == int64(associations) })
	return l
}

func (l *load) Start(h handler.Host) error {
	l.host = h
	return nil
}

// flows waits for more answers than were in flight, with no association lost.
func (l *load) flows(associations int) {
	l.t.Helper()
	want := l.answers.Load() + int64(4*window*associations)
	lab.Wait(l.t, "traffic", func() bool { return l.answers.Load() > want })
	if opened, ended := l.opened.Load(), l.ended.Load(); opened != int64(associations) || ended != 0 {
		l.t.Fatalf("the peer saw %d associations open and %d end, want %d and 0", opened, ended, associations)
	}
}

type loadSession struct {
	*load
	a          handler.Association
	sent, next uint32
}

func (l *load) Open(_ handler.Context, a handler.Association) handler.Session {
	l.opened.Add(1)
	s := &loadSession{load: l, a: a}
	for range window {
		s.send()
	}
	return s
}

func payload(n uint32) []byte {
	return append(binary.BigEndian.AppendUint32(nil, n), strings.Repeat(string(rune('a'+n%26)), []int{0, 100, 1500, 70000}[n%9%4])...)
}

// send runs on the shard. If the buffer is full, it tries again later.
func (s *loadSession) send() {
	if err := s.a.Send(&handler.Message{Data: payload(s.sent)}); err == nil {
		s.sent++
	} else if errors.Is(err, handler.ErrFull) {
		s.sendLater()
	}
}

// sendLater spares the machine.
func (s *loadSession) sendLater() {
	s.host.After(time.Millisecond, func() { s.a.Status(func(handler.Status) { s.send() }) })
}

func (s *loadSession) Message(_ handler.Context, m *handler.Message) handler.Verdict {
	if string(m.Data) != string(payload(s.next)) {
		s.t.Errorf("in place of message %d came %d bytes that start %x", s.next, len(m.Data), m.Data[:min(len(m.Data), 8)])
	}
	s.next++
	s.answers.Add(1)
	s.sendLater()
	return handler.Taken
}

func (s *loadSession) Event(_ handler.Context, e *handler.Event) {
	if e.Kind == handler.Down {
		s.graceful.Store(e.Reason == handler.Shutdown)
		s.ended.Add(1)
	}
}

func (*loadSession) Close(handler.Context) {}

// plain is an echo that has not opted in to take-over.
type plain struct{ handler.Handler }

func newPlain() handler.Handler { return &plain{echo.New()} }
