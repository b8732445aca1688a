package main

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/discard"
	"github.com/linkset-gw/linkset/internal/lab"
)

// crowd opens many idle associations, a few at a time.
type crowd struct {
	handler.Handler
	gateway     *gateway
	host        handler.Host
	want, begun int
	up          atomic.Int64
}

func (c *crowd) Start(h handler.Host) error {
	c.host = h
	for range 128 {
		h.Do(c.dial)
	}
	return nil
}

func (c *crowd) dial() {
	if c.begun == c.want {
		return
	}
	c.begun++
	d := handler.Dial{Remote: loopback, Port: uint16(1 + c.begun%2), LocalPort: uint16(10000 + c.begun/2), UDPPort: c.gateway.udpPort, Params: farConfig().Params}
	d.Params.HeartbeatInterval, d.Params.RTOInitial, d.Params.RTOMax = 0, time.Second, time.Second
	if _, err := c.host.Dial(d); err != nil {
		c.gateway.t.Error(err)
	}
}

func (c *crowd) Open(ctx handler.Context, a handler.Association) handler.Session {
	c.up.Add(1)
	c.host.Do(c.dial)
	return c.Handler.Open(ctx, a)
}

func TestStatusOfACrowd(t *testing.T) {
	t.Parallel()
	size := 100_000
	if raceDetector() {
		size = 1_500
	}
	g := start(t, "dynamic-peers: true\nsctp: {heartbeat-interval: 0}", "--listen", "1=discard,2=discard,7=echo", "--allow", "127.0.0.1", "--shards", "1")
	c := &crowd{Handler: discard.New(), gateway: g, want: size}
	runFar(t, c)
	for seen := int64(0); seen < int64(size); seen = c.up.Load() {
		lab.Wait(t, "more associations", func() bool { return c.up.Load() > seen })
	}
	conn := g.dial(farEnd(t, farConfig()), 5000, 7)

	matches(t, g.ask("status"), fmt.Sprintf(`^and %d more `, size+1-50))
	if found := g.status("associations", "--port", "10500").Associations; len(found) != 2 {
		t.Errorf("%d associations on one port, want 2", len(found))
	}
	// Traffic flows while all of them are listed, each once.
	all := g.command("status", "associations", "--limit", "0")
	lab.Wait(t, "the list", func() bool { echoes(t, conn, ping); return all.Exited() })
	ids := map[string]bool{}
	for line := range strings.Lines(all.Succeed()) {
		if id, rest, _ := strings.Cut(line, " "); strings.Contains(rest, "established") {
			ids[id] = true
		}
	}
	if lines := strings.Count(all.Output(), "\n"); len(ids) != size+1 || lines != size+3 {
		t.Errorf("%d associations in %d lines, want %d", len(ids), lines, size+1)
	}
}
