package nats_test

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	natsgo "github.com/nats-io/nats.go"

	"github.com/linkset-gw/linkset"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/sctpnet"
	"github.com/linkset-gw/linkset/internal/lab"
)

func TestTheProgramBridgesAcrossTakeOversAndShowsNoSecret(t *testing.T) {
	t.Parallel()
	s := startServer(t, "authorization { user: gw, password: "+secret+" }")
	w := s.client(natsgo.UserInfo("gw", secret))
	w.echo()
	events := w.listen("linkset.event.>")

	dir := must(os.MkdirTemp("", "admin")) // short, for a socket's name
	defer os.RemoveAll(dir)
	var runs []*lab.Process
	gateway := func(args ...string) *lab.Process {
		args = append(args, "--admin", filepath.Join(dir, "socket"))
		runs = append(runs, lab.StartLocal(t, exec.Command(lab.GatewayBinary(t), args...)))
		return runs[len(runs)-1]
	}
	flags := strings.Fields("--io udp --udp-port 0 --metrics 127.0.0.1:0 --log-format json --log-level debug --listen 3868=nats")
	flags = append(flags, "--nats", "nats://gw:"+secret+"@"+s.addr())
	running := gateway(flags...)
	port := must(strconv.ParseUint(running.Expect(`"msg":"ready".*"udp.port":(\d+)`)[1], 10, 16))

	ctx, cancel := context.WithTimeout(t.Context(), lab.Patience)
	defer cancel()
	peer := must(sctpnet.Open(linkset.Config{IO: linkset.UDP, UDPPort: linkset.AnyUDPPort, Shards: 1}))
	defer peer.Close()
	c := must(peer.Dial(ctx, sctpnet.Addr{IPs: []netip.Addr{netip.MustParseAddr("127.0.0.1")}, Port: 3868, UDPPort: uint16(port)}))
	var stop atomic.Bool
	var answered atomic.Int64
	ended := make(chan error, 1)
	go func() { ended <- keepAsking(ctx, c, &stop, &answered) }()
	awaitTraffic := func() {
		goal := answered.Load() + 500
		lab.Wait(t, "replies", func() bool { return answered.Load() > goal || len(ended) > 0 })
	}
	for range 3 {
		awaitTraffic()
		next := gateway(append(flags, "--takeover")...)
		next.Expect(`"msg":"ready"`)
		running.Succeed()
		running = next
	}
	awaitTraffic()
	stop.Store(true)
	w.check(<-ended)
	if w.check(w.Flush()); len(events) != 1 {
		t.Errorf("the workers heard %d events, want one up", len(events))
	}

	for _, args := range [][]string{{"status"}, {"status", "--json"}} {
		if out := gateway(args...).Succeed(); !strings.Contains(out, s.addr()) {
			t.Errorf("%q lacks the server: %s", args, out)
		}
	}
	for _, line := range []string{
		"password: " + secret, "password: [" + secret, "password: {" + secret + ": x}", "pasword: " + secret,
		"password: *" + secret, "password: !" + secret, "password: \"" + secret, "password: a: " + secret, "password " + secret,
		"password: @" + secret, "url: nats://gw:" + secret + "@",
	} {
		file := writeFile(t, []byte("version: 1\nio: udp\nnats:\n  user: gw\n  "+line+"\n"))
		gateway("check", "--config", file).Wait()
	}
	if running.Stop() != 0 {
		t.Error("the gateway did not stop cleanly")
	}
	for _, p := range runs {
		if strings.Contains(p.Output(), secret) {
			t.Errorf("shown: %s", p.Output())
		}
	}
}

// keepAsking keeps numbered requests in flight until stop is set, and checks
// that each is answered once and in order.
func keepAsking(ctx context.Context, c *sctpnet.Conn, stop *atomic.Bool, answered *atomic.Int64) error {
	const window = 64
	for sent, got := 0, 0; got < sent || !stop.Load(); got++ {
		for ; sent == got || sent < got+window && !stop.Load(); sent++ {
			if err := c.WriteMessage(ctx, handler.Message{Data: numbered(sent, 100)}); err != nil {
				return err
			}
		}
		m, err := c.ReadMessage(ctx)
		if err != nil {
			return err
		}
		if numberOf(m.Data) != got {
			return fmt.Errorf("got reply %d, want %d", numberOf(m.Data), got)
		}
		answered.Add(1)
	}
	return nil
}
