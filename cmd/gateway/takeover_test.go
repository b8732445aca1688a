package main

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/internal/admin"
	"github.com/linkset-gw/linkset/internal/lab"
)

const portable = "--listen 7=echo,8/5=discard,8=m3ua"

func (g *gateway) successor(args string) *gateway {
	next := newGateway(g.t, "", append(strings.Fields(args), "--takeover", "--admin", g.admin)...)
	next.admin = g.admin
	return next
}

// probe asks the metrics port and the admin socket over and over, until the
// returned function is called.
func (g *gateway) probe() (stop func()) {
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	get := func(path string) func() error {
		return func() error {
			resp, err := client.Get("http://" + g.metrics + path)
			if err != nil {
				return err
			}
			defer resp.Body.Close()
			if body, err := io.ReadAll(resp.Body); err != nil || resp.StatusCode != http.StatusOK {
				return errors.Join(err, fmt.Errorf("%s: %s: %s", path, resp.Status, body))
			}
			return nil
		}
	}
	status := func() error {
		_, err := admin.Do(g.t.Context(), g.admin, admin.Request{Command: "status"}, nil)
		return err
	}
	var done atomic.Bool
	var probes sync.WaitGroup
	for _, ask := range []func() error{get("/readyz"), get("/metrics"), status} {
		probes.Go(func() {
			for first := true; first || !done.Load(); first = false {
				if err := ask(); err != nil {
					g.t.Errorf("no answer during a take-over: %v", err)
					return
				}
				time.Sleep(time.Millisecond) // leaves the gateways some processor time
			}
		})
	}
	return func() {
		done.Store(true)
		probes.Wait()
	}
}

func TestTakeoverKeepsAnswering(t *testing.T) {
	t.Parallel()
	g, far := start(t, "", strings.Fields(portable+" --shards 2")...), farEnd(t, farConfig())
	conn, byPPID := g.dial(far, 0, 7), g.dial(far, 0, 8)
	must(t, byPPID.WriteMessage(patient(t), handler.Message{Data: []byte("x"), PPID: 5}))
	stop := g.probe()
	for range 3 {
		next := g.successor(portable).start()
		g.Succeed()
		echoes(t, conn, ping)
		if s := next.status(); s.Gateway.PID != next.PID() || len(s.Shards) != 2 || len(s.Associations) != 2 || next.metrics != g.metrics {
			t.Errorf("after a take-over: %+v, %+v", s.Gateway, s.Associations)
		}
		matches(t, g.Output()+next.Output(), `"handed over".*"associations":2`, `"took over".*"paused"`)
		g = next
	}
	stop()

	moved := g.successor(portable + " --metrics 127.0.0.2:0").start()
	matches(t, moved.metrics+"\n"+moved.scrape(), `^127.0.0.2:`, `^linkset_shards_responding 1`)
	moved.Stop()
	if _, err := os.Stat(g.admin); !errors.Is(err, os.ErrNotExist) || !errors.Is(end(t, conn), io.EOF) {
		t.Errorf("the last process leaves its socket or its association behind: %v", err)
	}
}

func TestTakeoverIsRefusedByName(t *testing.T) {
	t.Parallel()
	g := start(t, "", "--listen", "7=echo", "--shards", "1")
	conn := g.dial(farEnd(t, farConfig()), 0, 7)
	for args, pattern := range map[string]string{
		"--io raw --iface lo":       `--io: a take-over cannot change the back end, and the running gateway has udp \(keep`,
		"--iface lo,other":          `--iface: a take-over cannot change the interfaces`,
		"--shards 2":                `--shards: a take-over cannot change the number of shards`,
		"--udp-port 1":              `--udp-port: a take-over cannot change the UDP port`,
		"--checksum adler32":        `cannot take over: checksum: `,
		"--listen 7/1=discard":      `cannot take over: listener on port 7: `,
		"--metrics 192.0.2.77:9905": `cannot take over: metrics address 192.0.2.77:9905: `,
	} {
		refused(t, lab.StartLocal(t, g.successor("--listen 7=echo "+args).cmd), 1, pattern)
		count := strings.Count(g.Output(), "asks to take over")
		g.Expect(fmt.Sprintf(`(?s)(carrying on.*){%d}`, count))
		echoes(t, conn, ping)
	}
	matches(t, g.Output(), `take-over failed.*number of shards`)
	g.ask("status")
	refused(t, lab.StartLocal(t, newGateway(t, "", "--takeover").cmd), 1, `.*no gateway is there to take over \(start without --takeover`)
	refused(t, lab.StartLocal(t, newGateway(t, "", "--takeover", "--admin", "off").cmd), 1, `--admin: a take-over goes through the admin socket`)
}

func TestTakeoverHandsOnTheMainPID(t *testing.T) {
	t.Parallel()
	oldEnv, awaitOld := systemd(t)
	newEnv, awaitNew := systemd(t)
	g := newGateway(t, "")
	next := g.successor("")
	g.cmd.Env, next.cmd.Env = oldEnv, newEnv
	g.start()
	awaitOld("READY=1")
	next.start()
	awaitOld(fmt.Sprint("MAINPID=", next.PID()))
	awaitNew("READY=1")
	g.Succeed()

	// Had the old process said that it stops, that would come before this.
	marker := newGateway(t, "")
	marker.cmd.Env = oldEnv
	marker.start()
	awaitOld("READY=1")
}
