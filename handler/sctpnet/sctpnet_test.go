package sctpnet_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/net/nettest"

	"github.com/linkset-gw/linkset"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/handlertest"
	"github.com/linkset-gw/linkset/handler/sctpnet"
	"github.com/linkset-gw/linkset/internal/lab"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m, goleak.IgnoreCurrent()) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expectError(t *testing.T, err, want error) {
	t.Helper()
	if _, ok := errors.AsType[*net.OpError](err); !ok || !errors.Is(err, want) {
		t.Errorf("got %v, want %v in a *net.OpError", err, want)
	}
}

// ends is two endpoints on loopback, of which one listens.
type ends struct {
	t              *testing.T
	ctx            context.Context
	server, client *sctpnet.Endpoint
	listener       *sctpnet.Listener
	addr           sctpnet.Addr
}

func open(t *testing.T, tune func(*handler.Params)) *ends {
	params := handler.RFCParams()
	params.RTOInitial, params.RTOMin, params.SACKDelay = 100*time.Millisecond, 100*time.Millisecond, 5*time.Millisecond
	if tune != nil {
		tune(&params)
	}
	cfg := linkset.Config{IO: linkset.UDP, UDPPort: linkset.AnyUDPPort, Shards: 1, Params: &params, ShutdownTimeout: lab.Patience}
	ctx, cancel := context.WithTimeout(t.Context(), lab.Patience)
	e := &ends{t: t, ctx: ctx, server: must(sctpnet.Open(cfg)), client: must(sctpnet.Open(cfg))}
	t.Cleanup(func() { cancel(); e.client.Close(); e.server.Close() })
	e.listener = must(e.server.Listen(0))
	e.addr = e.listener.Addr().(sctpnet.Addr)
	e.addr.IPs = []netip.Addr{netip.MustParseAddr("127.0.0.1")}
	return e
}

func (e *ends) connect() (out, in *sctpnet.Conn) {
	return must(e.client.Dial(e.ctx, e.addr)), must(e.listener.Accept(e.ctx))
}

func smallBuffers(p *handler.Params) { p.ReceiveWindow, p.SendBuffer = 16<<10, 16<<10 }

func numbered(i int) handler.Message {
	return handler.Message{Data: binary.BigEndian.AppendUint32(make([]byte, 996), uint32(i))}
}

// fill writes until a write waits, and returns how many did not.
func (e *ends) fill(c *sctpnet.Conn) (written int) {
	for ; written < 10_000; written++ {
		ctx, cancel := context.WithTimeout(e.ctx, 50*time.Millisecond)
		err := c.WriteMessage(ctx, numbered(written))
		if cancel(); err != nil {
			expectError(e.t, err, context.DeadlineExceeded)
			return written
		}
	}
	e.t.Fatal("writes never wait")
	return 0
}

func (e *ends) expectNumbersThenEOF(c *sctpnet.Conn, count int) {
	e.t.Helper()
	for i := range count {
		if m := must(c.ReadMessage(e.ctx)); !bytes.Equal(m.Data, numbered(i).Data) {
			e.t.Fatalf("message %d is wrong", i)
		}
	}
	if _, err := c.ReadMessage(e.ctx); err != io.EOF { //nolint:errorlint // readers compare with ==
		e.t.Errorf("got %v, want EOF", err)
	}
}

func TestNettest(t *testing.T) {
	e := open(t, nil)
	listener := e.listener.NetListener(1, 46)
	nettest.TestConn(t, func() (c1, c2 net.Conn, stop func(), err error) {
		c1, c2 = must(e.client.Dial(e.ctx, e.addr)).NetConn(1, 46), must(listener.Accept())
		return c1, c2, func() { c1.Close(); c2.Close() }, nil
	})
}

func TestMessagesKeepTheirBoundsStreamAndPPID(t *testing.T) {
	e := open(t, nil)
	out, in := e.connect()
	for i, size := range []int{1, 1500, 256 << 10, 1 << 20} {
		want := handler.Message{Data: bytes.Repeat([]byte{byte(i)}, size), Stream: uint16(i), PPID: uint32(size), Unordered: i == 1}
		check(t, out.WriteMessage(e.ctx, want))
		if m := must(in.ReadMessage(e.ctx)); !bytes.Equal(m.Data, want.Data) || m.Stream != want.Stream || m.PPID != want.PPID || m.Unordered != want.Unordered {
			t.Errorf("%d bytes came as %d on stream %d, PPID %d", size, len(m.Data), m.Stream, m.PPID)
		}
		out, in = in, out
	}
	expectError(t, out.WriteMessage(e.ctx, handler.Message{}), handler.ErrEmpty)
	expectError(t, out.WriteMessage(e.ctx, handler.Message{Data: []byte{1}, Stream: 60000}), handler.ErrStream)
	expectError(t, out.WriteMessage(e.ctx, handler.Message{Data: make([]byte, 1<<20+1)}), handler.ErrTooLarge)
	if !strings.HasPrefix(in.RemoteAddr().String(), "127.0.0.1") || !strings.HasSuffix(in.RemoteAddr().String(), out.LocalAddr().String()) {
		t.Errorf("%v is seen as %v", out.LocalAddr(), in.RemoteAddr())
	}
}

func TestNetConnCutsAWriteToMaxMessage(t *testing.T) {
	e := open(t, func(p *handler.Params) { p.MaxMessage = 1000 })
	out, in := e.connect()
	want := bytes.Repeat([]byte("0123456"), 10_000)
	must(out.NetConn(0, 0).Write(want))
	check(t, out.Close())
	if got := must(io.ReadAll(in.NetConn(0, 0))); !bytes.Equal(got, want) {
		t.Errorf("read %d bytes of %d", len(got), len(want))
	}
}

func TestWritesWaitForASlowReaderAndSurviveClose(t *testing.T) {
	e := open(t, smallBuffers)
	out, in := e.connect()
	written := e.fill(out)
	closed := make(chan error)
	go func() { closed <- e.client.Close() }()
	e.expectNumbersThenEOF(in, written)
	check(t, <-closed)
}

func TestShutdownWaitsForThePeerAndKeepsWhatIsUnread(t *testing.T) {
	e := open(t, nil)
	out, in := e.connect()
	check(t, in.WriteMessage(e.ctx, numbered(0)))
	check(t, out.WriteMessage(e.ctx, numbered(0)))
	check(t, out.Shutdown(e.ctx))
	expectError(t, out.WriteMessage(e.ctx, numbered(1)), handler.ErrClosed)
	e.expectNumbersThenEOF(in, 1)
	e.expectNumbersThenEOF(out, 1)
}

func TestAbortReturnsWhatWasNotAcknowledged(t *testing.T) {
	e := open(t, smallBuffers)
	out, in := e.connect()
	written := e.fill(out)
	in.Abort("enough\x1b[2J")
	_, err := out.ReadMessage(e.ctx)
	end, ok := errors.AsType[*sctpnet.EndError](err)
	if !ok || end.Reason != handler.PeerAbort || !strings.Contains(err.Error(), `enough\x1b`) || len(end.Unacknowledged) == 0 {
		t.Fatalf("got %v", err)
	}
	for i, m := range end.Unacknowledged {
		if !bytes.Equal(m.Data, numbered(written-len(end.Unacknowledged)+i).Data) {
			t.Fatalf("unacknowledged message %d is wrong", i)
		}
	}
	expectError(t, out.WriteMessage(e.ctx, numbered(0)), end)
	expectError(t, out.Shutdown(e.ctx), end)
}

func TestContextsDeadlinesAndClose(t *testing.T) {
	e := open(t, nil)
	out, _ := e.connect()
	read := func(ctx context.Context) error { _, err := out.ReadMessage(ctx); return err }
	accept := func(ctx context.Context) error { _, err := e.listener.Accept(ctx); return err }
	silent := must(net.ListenPacket("udp", "127.0.0.1:0"))
	defer silent.Close()
	dial := func(ctx context.Context) error {
		_, err := e.client.Dial(ctx, sctpnet.Addr{IPs: e.addr.IPs, Port: 9, UDPPort: uint16(silent.LocalAddr().(*net.UDPAddr).Port)})
		return err
	}
	for _, call := range []func(context.Context) error{read, accept, dial} {
		ctx, cancel := context.WithCancel(e.ctx)
		time.AfterFunc(time.Millisecond, cancel)
		expectError(t, call(ctx), context.Canceled)
	}
	check(t, out.SetDeadline(time.Now().Add(time.Millisecond)))
	expectError(t, read(e.ctx), os.ErrDeadlineExceeded)
	expectError(t, out.WriteMessage(e.ctx, numbered(0)), os.ErrDeadlineExceeded)
	check(t, out.SetDeadline(time.Time{}))

	for _, c := range []struct {
		call   func(context.Context) error
		closer io.Closer
	}{{read, out}, {accept, e.listener}, {dial, e.client}} {
		time.AfterFunc(time.Millisecond, func() { c.closer.Close() })
		expectError(t, c.call(e.ctx), net.ErrClosed)
		expectError(t, c.closer.Close(), net.ErrClosed)
	}
	expectError(t, out.WriteMessage(e.ctx, numbered(0)), net.ErrClosed)
	_, err := e.client.Listen(7)
	expectError(t, err, net.ErrClosed)
}

func TestClosingAListenerKeepsItsConnections(t *testing.T) {
	e := open(t, nil)
	out, in := e.connect()
	waiting := must(e.client.Dial(e.ctx, e.addr))
	_, err := e.server.Listen(e.addr.Port)
	expectError(t, err, syscall.EADDRINUSE)
	check(t, e.listener.Close())
	_, err = waiting.ReadMessage(e.ctx)
	if end, ok := errors.AsType[*sctpnet.EndError](err); !ok || end.Reason != handler.PeerAbort {
		t.Errorf("a connection that was not accepted: %v", err)
	}
	check(t, out.WriteMessage(e.ctx, numbered(0)))
	check(t, out.Close())
	e.expectNumbersThenEOF(in, 1)
	e.listener = must(e.server.Listen(e.addr.Port))
	e.connect()
}

func TestDialErrors(t *testing.T) {
	e := open(t, nil)
	impatient := handler.SignalingParams()
	impatient.MaxInitRetransmits = 0
	for name, to := range map[string]sctpnet.Addr{
		"no address": {Port: 7}, "no port": {IPs: e.addr.IPs, UDPPort: e.addr.UDPPort},
		"nobody listens": {IPs: e.addr.IPs, Port: 7, UDPPort: e.addr.UDPPort},
	} {
		if _, err := e.client.DialWith(e.ctx, to, sctpnet.DialOptions{Params: &impatient}); err == nil || e.ctx.Err() != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
	if c := must(e.client.DialWith(e.ctx, e.addr, sctpnet.DialOptions{LocalPort: 5000})); c.LocalAddr().String() != ":5000" {
		t.Errorf("dialed from %v", c.LocalAddr())
	}
}

func TestOnAGatewayOfTheCallers(t *testing.T) {
	e, h := sctpnet.New()
	l := must(e.Listen(2905))
	peer := handlertest.Pair(t, h)
	peer.Send(3, 46, []byte("hello"))
	c := must(l.Accept(t.Context()))
	check(t, c.WriteMessage(t.Context(), must(c.ReadMessage(t.Context()))))
	if m := peer.Receive(); string(m.Data) != "hello" || m.Stream != 3 {
		t.Errorf("got %+v", m)
	}
	peer.Network().Close()
	_, err := l.Accept(t.Context())
	expectError(t, err, net.ErrClosed)
}

func TestNeedsNoRoot(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("needs root to become another user; without it, every other test shows the same")
	}
	dir := must(os.MkdirTemp("", "sctpnet"))
	defer os.RemoveAll(dir)
	program := filepath.Join(dir, "test")
	check(t, errors.Join(os.Chmod(dir, 0o755), os.WriteFile(program, must(os.ReadFile(must(os.Executable()))), 0o755)))
	cmd := exec.Command(program, "-test.run=^Example$", "-test.v")
	cmd.Dir, cmd.SysProcAttr = dir, &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
	if out, err := cmd.CombinedOutput(); err != nil || !bytes.Contains(out, []byte("--- PASS: Example")) {
		t.Errorf("%v: %s", err, out)
	}
}

func TestParseAddr(t *testing.T) {
	for text, valid := range map[string]bool{
		"192.0.2.1:2905": true, "192.0.2.1/[2001:db8::1]:65535": true,
		"": false, ":7": false, "7": false, "192.0.2.1": false, "192.0.2.1:0": false, "192.0.2.1:65536": false,
		"host:7": false, "2001:db8::1:7": false, "192.0.2.1/:7": false, "[fe80::1%eth0]:7": false,
	} {
		if a, err := sctpnet.ParseAddr(text); (err == nil) != valid || valid && a.String() != text {
			t.Errorf("%q: %v, %v", text, a, err)
		}
	}
}
