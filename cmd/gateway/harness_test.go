package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/linkset-gw/linkset"
	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/sctpnet"
	"github.com/linkset-gw/linkset/internal/admin"
	"github.com/linkset-gw/linkset/internal/lab"
)

// program is the test binary under the name of the gateway, which makes it run
// main. That needs no second build, and keeps the race detector on.
var program string

func TestMain(m *testing.M) {
	if filepath.Base(os.Args[0]) == "gateway" {
		main()
	}
	os.Exit(runTests(m))
}

func runTests(m *testing.M) int {
	self, err := os.Executable()
	var dir string
	if err == nil {
		dir, err = os.MkdirTemp("", "gateway")
	}
	if err == nil {
		defer os.RemoveAll(dir)
		program = filepath.Join(dir, "gateway")
		err = os.Symlink(self, program)
	}
	if err == nil {
		err = os.Setenv("GORACE", "atexit_sleep_ms=0 halt_on_error=1")
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	return m.Run()
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func matches(t *testing.T, text string, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		if !regexp.MustCompile("(?m)" + pattern).MatchString(text) {
			t.Errorf("nothing matches %q in:\n%s", pattern, text)
		}
	}
}

func patient(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), lab.Patience)
	t.Cleanup(cancel)
	return ctx
}

// shortDir is a directory whose name leaves room for a socket's.
func shortDir(t *testing.T) string {
	dir, err := os.MkdirTemp("", "gw")
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func raceDetector() bool {
	info, _ := debug.ReadBuildInfo()
	return slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// subcommand starts one. The race detector would make each start several times as
// costly, and it is the serving gateway that has goroutines to watch.
func subcommand(t *testing.T, args ...string) *lab.Process {
	path := program
	if raceDetector() {
		path = lab.GatewayBinary(t)
	}
	return lab.StartLocal(t, exec.Command(path, args...))
}

func run(t *testing.T, args ...string) string {
	t.Helper()
	return subcommand(t, args...).Succeed()
}

// refused expects a process to end with a status and a single line.
func refused(t *testing.T, p *lab.Process, status int, pattern string) {
	t.Helper()
	if got := p.Wait(); got != status || strings.Count(p.Output(), "\n") != 1 {
		t.Errorf("exit status %d, want %d and one line:\n%s", got, status, p.Output())
	}
	matches(t, p.Output(), "^gateway: "+pattern)
}

// gateway is a gateway process on UDP over loopback.
type gateway struct {
	*lab.Process
	t                      *testing.T
	admin, config, metrics string
	udpPort                uint16
	cmd                    *exec.Cmd
}

// newGateway prepares one. The file is the config after its first line, if any.
func newGateway(t *testing.T, file string, args ...string) *gateway {
	dir := shortDir(t)
	g := &gateway{t: t, admin: filepath.Join(dir, "admin"), config: filepath.Join(dir, "g.yaml")}
	args = append([]string{"--io", "udp", "--udp-port", "0", "--metrics", "127.0.0.1:0", "--admin", g.admin}, args...)
	if file != "" {
		g.write(file)
		args = append(args, "--config", g.config)
	}
	g.cmd = exec.Command(program, args...)
	return g
}

func (g *gateway) start() *gateway {
	g.t.Helper()
	g.Process = lab.StartLocal(g.t, g.cmd)
	ready := g.Expect(`"msg":"ready".*?(?:"udp_port":(\d+),)?"metrics":"([^"]+)"`)
	port, _ := strconv.Atoi(ready[1])
	g.udpPort, g.metrics = uint16(port), ready[2]
	return g
}

func start(t *testing.T, file string, args ...string) *gateway {
	t.Helper()
	return newGateway(t, file, args...).start()
}

func (g *gateway) write(file string) {
	must(g.t, os.WriteFile(g.config, []byte("version: 1\n"+file), 0o600))
}

func (g *gateway) command(args ...string) *lab.Process {
	return subcommand(g.t, append(args, "--admin", g.admin)...)
}

func (g *gateway) ask(args ...string) string {
	g.t.Helper()
	return g.command(args...).Succeed()
}

func (g *gateway) status(args ...string) (s admin.Status) {
	g.t.Helper()
	must(g.t, json.Unmarshal([]byte(g.ask(append([]string{"status", "--json"}, args...)...)), &s))
	return s
}

// awaitStatus waits until the text of a status report matches.
func (g *gateway) awaitStatus(table, pattern string) {
	g.t.Helper()
	re := regexp.MustCompile("(?m)" + pattern)
	lab.Wait(g.t, pattern+" in status "+table, func() bool {
		reply, err := admin.Do(g.t.Context(), g.admin, admin.Request{Command: "status", Filter: admin.Filter{Tables: []string{table}}}, nil)
		must(g.t, err)
		var text strings.Builder
		reply.Status.Render(&text, []string{table})
		return re.MatchString(text.String())
	})
}

func (g *gateway) get(path string) (int, string) {
	g.t.Helper()
	client := http.Client{Timeout: lab.Patience, Transport: &http.Transport{DisableKeepAlives: true}}
	resp, err := client.Get("http://" + g.metrics + path)
	must(g.t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	must(g.t, err)
	return resp.StatusCode, string(body)
}

func (g *gateway) scrape() string {
	g.t.Helper()
	_, body := g.get("/metrics")
	return body
}

var loopback = []netip.Addr{netip.MustParseAddr("127.0.0.1")}

// farConfig is that of a far end in the test's own process.
func farConfig() linkset.Config {
	params := assoc.SignalingParams()
	params.MaxInitRetransmits, params.AssociationMaxRetrans, params.PathMaxRetrans = 200, 200, 200 // the machine may be busy
	return linkset.Config{IO: linkset.UDP, UDPPort: linkset.AnyUDPPort, Shards: 1, Params: &params, ShutdownTimeout: time.Millisecond}
}

func farEnd(t *testing.T, c linkset.Config) *sctpnet.Endpoint {
	e, err := sctpnet.Open(c)
	must(t, err)
	t.Cleanup(func() { _ = e.Close() })
	return e
}

// runFar runs handlers that dial for themselves.
// It keeps to IPv4, so that no association has a second path to verify.
func runFar(t *testing.T, handlers ...handler.Handler) {
	c := farConfig()
	c.Handlers, c.Allow = handlers, []netip.Prefix{netip.PrefixFrom(loopback[0], 32)}
	far, err := linkset.New(c)
	must(t, err)
	go func() { _ = far.Run(context.Background()) }()
	t.Cleanup(func() { must(t, far.Close()) })
}

func (g *gateway) tryDial(e *sctpnet.Endpoint, from, to uint16) (*sctpnet.Conn, error) {
	return e.DialWith(patient(g.t), sctpnet.Addr{IPs: loopback, Port: to, UDPPort: g.udpPort}, sctpnet.DialOptions{LocalPort: from})
}

func (g *gateway) dial(e *sctpnet.Endpoint, from, to uint16) *sctpnet.Conn {
	g.t.Helper()
	conn, err := g.tryDial(e, from, to)
	must(g.t, err)
	return conn
}

func echoes(t *testing.T, conn *sctpnet.Conn, m handler.Message) {
	t.Helper()
	ctx := patient(t)
	must(t, conn.WriteMessage(ctx, m))
	back, err := conn.ReadMessage(ctx)
	must(t, err)
	if !bytes.Equal(back.Data, m.Data) || back.PPID != m.PPID {
		t.Fatalf("sent %.40q with PPID %d, got %.40q with %d", m.Data, m.PPID, back.Data, back.PPID)
	}
}

var ping = handler.Message{Data: []byte("ping")}

// end waits for the association to end, and returns why.
func end(t *testing.T, conn *sctpnet.Conn) error {
	t.Helper()
	_, err := conn.ReadMessage(patient(t))
	return err
}
