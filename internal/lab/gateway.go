package lab

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// Gateway is a running gateway program.
type Gateway struct {
	*Process
	// Admin is the path of its admin socket.
	Admin string

	host    *Host
	metrics string
}

// StartGateway starts the gateway with an admin socket and a metrics port of its
// own, and returns once it is ready.
func (h *Host) StartGateway(args ...string) *Gateway {
	h.t.Helper()
	dir, err := os.MkdirTemp("", "admin") // short, for a socket's name
	check(h.t, "admin socket's directory", err)
	h.t.Cleanup(func() { _ = os.RemoveAll(dir) })
	g := &Gateway{Admin: filepath.Join(dir, "socket"), host: h}
	own := []string{"--admin", g.Admin, "--metrics", "127.0.0.1:0", "--log-format", "json"}
	g.Process = h.Start(GatewayBinary(h.t), append(own, args...)...)
	g.metrics = g.Expect(`"msg":"ready".*"metrics":"([^"]+)"`)[1]
	h.t.Cleanup(func() {
		if h.t.Failed() && !g.Exited() {
			h.t.Logf("%s: metrics that are not zero:\n%s", g.name, g.Metrics())
		}
	})
	return g
}

// Get fetches a path from the metrics port, and returns the status and the body.
func (g *Gateway) Get(path string) (int, string) {
	g.t.Helper()
	var conn net.Conn
	g.host.Do(func() (err error) {
		conn, err = net.DialTimeout("tcp", g.metrics, Patience)
		return err
	})
	defer conn.Close()
	dial := func(context.Context, string, string) (net.Conn, error) { return conn, nil }
	client := http.Client{Timeout: Patience, Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}
	resp, err := client.Get("http://" + g.metrics + path)
	check(g.t, "get "+path, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	check(g.t, "get "+path, err)
	return resp.StatusCode, string(body)
}

// Metrics is one reading of the gateway's metrics.
type Metrics struct {
	t    T
	text string
}

// Metrics reads the metrics.
func (g *Gateway) Metrics() Metrics {
	g.t.Helper()
	status, text := g.Get("/metrics")
	if status != http.StatusOK {
		g.t.Fatalf("/metrics: status %d: %s", status, text)
	}
	return Metrics{g.t, text}
}

// Sum adds up the series of a metric that have all the given labels, each written
// as `shard="0"`. It fails if there is no such series.
func (m Metrics) Sum(name string, labels ...string) (sum int) {
	m.t.Helper()
	found := false
lines:
	for line := range strings.Lines(m.text) {
		if !strings.HasPrefix(line, name+"{") && !strings.HasPrefix(line, name+" ") {
			continue
		}
		for _, label := range labels {
			if !strings.Contains(line, label) {
				continue lines
			}
		}
		value, err := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' '):]), 64)
		check(m.t, name, err)
		sum, found = sum+int(value), true
	}
	if !found {
		m.t.Fatalf("there is no metric %s%v", name, labels)
	}
	return sum
}

// String lists the gateway's own series that are not zero.
func (m Metrics) String() string {
	var b strings.Builder
	for line := range strings.Lines(m.text) {
		if strings.HasPrefix(line, "linkset_") && !strings.HasSuffix(line, " 0\n") {
			fmt.Fprint(&b, line)
		}
	}
	return b.String()
}
