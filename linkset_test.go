package linkset_test

import (
	"context"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/linkset-gw/linkset"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/echo"
	"github.com/linkset-gw/linkset/handler/sctpnet"
	"github.com/linkset-gw/linkset/internal/lab"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m, goleak.IgnoreCurrent()) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func fails(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want an error with %q", err, want)
	}
}

func local(listeners ...linkset.Listener) linkset.Config {
	return linkset.Config{IO: linkset.UDP, UDPPort: linkset.AnyUDPPort, Shards: 1, Listeners: listeners}
}

// picky refuses to start.
type picky struct{ handler.Handler }

func (picky) Start(handler.Host) error { return errors.New("not today") }

type incomparable struct {
	handler.Handler
	_ []int
}

func TestBadConfigsNameTheField(t *testing.T) {
	for want, spoil := range map[string]func(*linkset.Config){
		"IO: ":                           func(c *linkset.Config) { c.IO = "dpdk" },
		"Interfaces: no interface":       func(c *linkset.Config) { c.IO = linkset.Auto },
		"Listeners: nothing to serve":    func(c *linkset.Config) { c.Listeners = nil },
		"Listeners[0].Handler: is miss":  func(c *linkset.Config) { c.Listeners[0].Handler = nil },
		"cannot be compared":             func(c *linkset.Config) { c.Listeners[0].Handler = incomparable{} },
		"Listeners[0].Params.RTOMin: 0s": func(c *linkset.Config) { c.Listeners[0].Params = new(handler.Params) },
		"Peers[0].Addrs[0]: ":            func(c *linkset.Config) { c.Peers = []linkset.Peer{{Name: "a", Addrs: make([]netip.Addr, 1)}} },
		"Allow[0]: ":                     func(c *linkset.Config) { c.Allow = make([]netip.Prefix, 1) },
		"Pprof: ":                        func(c *linkset.Config) { c.Pprof = true },
		"not today":                      func(c *linkset.Config) { c.Handlers = []handler.Handler{picky{}} },
	} {
		c := local(linkset.Listener{Port: 7, Handler: echo.New()})
		spoil(&c)
		_, err := linkset.New(c)
		fails(t, err, want)
	}
}

func descriptors(t *testing.T) int {
	open, err := os.ReadDir("/proc/self/fd")
	must(t, err)
	return len(open)
}

func TestCloseFreesEverything(t *testing.T) {
	c := local(linkset.Listener{Port: 7, Handler: echo.New()})
	c.Metrics, c.Admin = "127.0.0.1:0", filepath.Join(t.TempDir(), "a")
	cycle := func(run bool) {
		same := c
		g, err := linkset.New(c)
		must(t, err)
		c.UDPPort, c.Metrics = int(g.UDPPort()), g.MetricsAddr() // the next one needs these to be free
		done := make(chan error, 1)
		if run {
			go func() { done <- g.Run(context.Background()) }()
			<-g.Ready()
			fails(t, g.Run(context.Background()), "already running")
		} else {
			close(done)
		}
		must(t, errors.Join(g.Close(), g.Close(), <-done))
		fails(t, g.Run(context.Background()), "has stopped")
		fails(t, g.Reload(same), "has stopped")
	}
	cycle(true)
	before := descriptors(t)
	cycle(false)
	cycle(true)
	if after := descriptors(t); after != before {
		t.Errorf("%d descriptors before, %d after", before, after)
	}
}

func TestReloadAndClose(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), lab.Patience)
	defer cancel()
	seven := linkset.Listener{Port: 7, Handler: echo.New()}
	g, err := linkset.New(local(seven))
	must(t, err)
	defer g.Close()
	go func() { _ = g.Run(ctx) }()
	far, err := sctpnet.Open(local())
	must(t, err)
	defer far.Close()
	dial := func(port uint16) (*sctpnet.Conn, error) {
		return far.Dial(ctx, sctpnet.Addr{IPs: []netip.Addr{netip.MustParseAddr("127.0.0.1")}, Port: port, UDPPort: g.UDPPort()})
	}
	conn, err := dial(7)
	must(t, err)

	next := local(seven, linkset.Listener{Port: 8, Handler: seven.Handler})
	moved, refusing := next, next
	moved.Shards, moved.Checksum = 2, linkset.Adler32
	fails(t, g.Reload(moved), "a change to Shards, Checksum needs a restart")
	refusing.Handlers = []handler.Handler{picky{}}
	fails(t, g.Reload(refusing), "not today")
	if _, err := dial(8); err == nil {
		t.Error("a refused reload opened its port")
	}
	must(t, g.Reload(next))
	_, err = dial(8)
	must(t, err)

	must(t, conn.WriteMessage(ctx, handler.Message{Data: []byte("still up")}))
	_, err = conn.ReadMessage(ctx)
	must(t, err)
	must(t, g.Close())
	if _, err = conn.ReadMessage(ctx); err == nil || ctx.Err() != nil {
		t.Errorf("the peer does not hear of Close: %v", err)
	}
}
