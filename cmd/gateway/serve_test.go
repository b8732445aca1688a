package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/linkset-gw/linkset"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/internal/lab"
)

func TestServesAndStopsGracefully(t *testing.T) {
	t.Parallel()
	g := start(t, "", "--listen", "7=echo", "--shards", "2")
	for path, want := range map[string]int{"/healthz": 200, "/readyz": 200, "/metrics": 200, "/debug/pprof/heap": 404} {
		if got, body := g.get(path); got != want {
			t.Errorf("%s: %d %s", path, got, body)
		}
	}
	if info, err := os.Stat(g.admin); err != nil || info.Mode().Perm() != 0o660 {
		t.Errorf("the admin socket is %v, %v", info, err)
	}
	conn := g.dial(farEnd(t, farConfig()), 0, 7)
	echoes(t, conn, ping)
	if status := g.Stop(); status != 0 {
		t.Errorf("exit status %d", status)
	}
	if err := end(t, conn); !errors.Is(err, io.EOF) {
		t.Errorf("the peer saw %v, not a graceful shutdown", err)
	}
	if _, err := os.Stat(g.admin); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the admin socket is left behind: %v", err)
	}
	for line := range strings.Lines(g.Output()) {
		if !json.Valid([]byte(line)) {
			t.Errorf("not JSON: %s", line)
		}
	}
	matches(t, g.Output(), `own subnets gets in.*"127.0.0.0/8"`, `"shards":2`, `"listen":\["7=echo"\]`, `"msg":"stopped"`)
}

// silentPeer leaves the gateway an association whose peer answers nothing.
func (g *gateway) silentPeer() {
	peer := start(g.t, fmt.Sprintf("peers: {name: g, addresses: 127.0.0.1, port: 7, udp-port: %d, connect: yes, handler: discard}", g.udpPort))
	g.awaitStatus("associations", "established")
	peer.Kill()
	// Holding its port spares the gateway the ICMP error that would end the association.
	for _, ip := range []net.IP{net.IPv4(127, 0, 0, 1), net.IPv6loopback} {
		if hold, err := net.ListenUDP("udp", &net.UDPAddr{IP: ip, Port: int(peer.udpPort)}); err == nil {
			g.t.Cleanup(func() { _ = hold.Close() })
		}
	}
}

func TestShutdownHasADeadline(t *testing.T) {
	t.Parallel()
	g := start(t, "", "--listen", "7=echo", "--shutdown-timeout", "50ms")
	g.silentPeer()
	if status := g.Stop(); status != 0 {
		t.Errorf("exit status %d", status)
	}
	matches(t, g.Output(), `aborted the associations that had not shut down.*--shutdown-timeout`)
}

func TestProbesWhileStoppingAndASecondSignal(t *testing.T) {
	t.Parallel()
	g := start(t, "", "--listen", "7=echo", "--shutdown-timeout", "1h")
	g.silentPeer()
	g.Signal(syscall.SIGTERM)
	g.Expect("shutting down")
	if code, body := g.get("/readyz"); code != http.StatusServiceUnavailable || body != "stopping\n" {
		t.Errorf("/readyz: %d %q", code, body)
	}
	if code, _ := g.get("/healthz"); code != http.StatusOK {
		t.Errorf("/healthz: %d", code)
	}
	if status := g.Stop(); status != 0 {
		t.Errorf("exit status %d", status)
	}
	matches(t, g.Output(), "second signal")
}

// systemd returns the environment of a service, and a function that waits for a
// notification. Only the watchdog's may come in between.
func systemd(t *testing.T) (env []string, await func(want string)) {
	path := filepath.Join(shortDir(t), "notify")
	socket, err := net.ListenPacket("unixgram", path)
	must(t, err)
	t.Cleanup(func() { _ = socket.Close() })
	must(t, socket.SetDeadline(time.Now().Add(lab.Patience)))
	return append(os.Environ(), "NOTIFY_SOCKET="+path), func(want string) {
		t.Helper()
		for b := make([]byte, 256); ; {
			n, _, err := socket.ReadFrom(b)
			must(t, err)
			if got := string(b[:n]); strings.HasPrefix(got, want) {
				return
			} else if got != "WATCHDOG=1" {
				t.Fatalf("got %q, want %q", got, want)
			}
		}
	}
}

func TestTellsSystemd(t *testing.T) {
	t.Parallel()
	env, await := systemd(t)
	g := newGateway(t, "dynamic-peers: true")
	g.cmd.Env = append(env, "WATCHDOG_USEC=150000")
	g.start()
	await("READY=1")
	await("WATCHDOG=1")
	await("WATCHDOG=1")
	g.Signal(syscall.SIGHUP)
	await("RELOADING=1\nMONOTONIC_USEC=")
	await("READY=1")
	g.Signal(syscall.SIGTERM)
	await("STOPPING=1")
	g.Succeed()
}

func TestMistakesGetOneLine(t *testing.T) {
	t.Parallel()
	running := start(t, "")
	for _, c := range []struct {
		args    string
		status  int
		pattern string
	}{
		{"--ifase lo", 2, `unknown flag: --ifase \(did you mean --iface\?\)`},
		{"staus", 2, `unknown command "staus" \(did you mean "status"\?\)`},
		{"--listen 7", 2, `--listen: "7" is not PORT=HANDLER`},
		{"--listen 7=echo --listen 7=discard", 2, `--listen: port 7 is already served by echo`},
		{"--allow 192.0.2.0/33", 2, `--allow: "192.0.2.0/33" is not a network`},
		{"--shutdown-timeout 5", 2, `--shutdown-timeout: the duration 5 has no unit`},
		{"--listen 7=ecko", 1, `--listen: no handler is called "ecko" \(did you mean "echo"\?\)`},
		{"--profile fast", 1, `--profile: no profile is called "fast" \(use rfc or signaling\)`},
		{"--checksum md5", 1, `--checksum: "md5" is not a checksum`},
		{"--shards 99", 1, `--shards: 99 is out of range`},
		{"--io auto", 1, `no interface to serve \(name one, as in --iface eth1\)`},
		{"--iface nonesuch9", 1, `nonesuch9: no such interface \(have .*lo`},
		{"--config /nonexistent.yaml", 1, `/nonexistent.yaml: cannot read the config file: no such file`},
		{fmt.Sprint("--udp-port ", running.udpPort), 1, fmt.Sprintf(`.*%d.* \(.+\)$`, running.udpPort)},
		{"--metrics " + running.metrics, 1, `metrics address .*: address already in use \(choose another`},
		{"--admin " + running.admin, 1, `admin socket .*: another gateway is running behind it \(stop it`},
	} {
		refused(t, subcommand(t, newGateway(t, "", strings.Fields(c.args)...).cmd.Args[1:]...), c.status, c.pattern)
	}
	matches(t, running.Output(), `M3UA is open: any peer .* may register`, `"listen":\["2905=m3ua"\]`)
	running.ask("status", "gateway")

	running.Kill()
	refused(t, running.command("status"), 1, `.*: no gateway answers: connection refused \(start one`)
	start(t, "", "--admin", running.admin) // the socket file is stale
}

func TestFaultsOfTheHostGetOneLine(t *testing.T) {
	t.Parallel()
	host, far := lab.Pair(t, lab.Wire{})
	lab.Connect(lab.End{Host: host, Name: "bare"}, lab.End{Host: far, Name: "bare"}, lab.Wire{})
	serve := func(args string) []string {
		return append([]string{program, "--admin", "off", "--metrics", "off"}, strings.Fields(args)...)
	}
	launch := func(argv ...string) *lab.Process { return host.Start(argv[0], argv[1:]...) }
	powerless := []string{lab.NeedProgram(t, "setpriv", "util-linux"), "--bounding-set=-all", "--inh-caps=-all"}
	for _, io := range []string{"auto", "afxdp", "raw"} {
		refused(t, launch(serve("--iface eth9 --io "+io)...), 1, `eth9: no such interface \(have lo, eth1, bare\)`)
		refused(t, launch(serve("--iface bare --io "+io)...), 1, `bare: no address to serve.*ip address add`)
		refused(t, launch(append(powerless, serve("--iface eth1 --io "+io)...)...), 1, `.*CAP_NET_RAW.*setcap`)
	}
	for _, io := range []string{"afxdp", "raw"} {
		first := launch(serve("--iface eth1 --io " + io)...)
		first.Expect(`"msg":"ready".*"io":"` + io)
		refused(t, launch(serve("--iface eth1")...), 1, `.*port 2905.*\(.+\)$`)
		if attached := host.Link("eth1").Attrs().Xdp.Attached; attached != (io == "afxdp") {
			t.Errorf("%s: XDP program attached: %v", io, attached)
		}
		if status := first.Stop(); status != 0 || host.Link("eth1").Attrs().Xdp.Attached {
			t.Errorf("%s: exit status %d, XDP %+v", io, status, host.Link("eth1").Attrs().Xdp)
		}
	}

	// Only auto falls back, and it says why.
	onlyRaw := []string{powerless[0], "--bounding-set=-all,+net_raw", "--inh-caps=-all"}
	refused(t, launch(append(onlyRaw, serve("--iface eth1 --io afxdp")...)...), 1, `.*CAP_BPF`)
	launch(append(onlyRaw, serve("--iface eth1")...)...).Expect(`(?s)passed over.*afxdp: .*CAP_BPF.*"io":"raw"`)

	matches(t, launch(program, "check", "--iface", "eth1").Succeed(), `^ok +capabilities`, `^ok +eth1 +up`, `^warn +eth1 driver +veth`, `^ok +locked memory`)
	check := launch(append(powerless, program, "check", "--iface", "bare")...)
	if check.Wait() != 1 {
		t.Error("check passes a host that cannot run the gateway")
	}
	matches(t, check.Output(), `^FAIL +capabilities.*\n +cure: setcap `, `^FAIL +bare.*\n +cure: ip address add`)
}

func TestReadinessFollowsTheLink(t *testing.T) {
	t.Parallel()
	host := lab.Isolate(t)
	if host == nil {
		return
	}
	far := lab.NewHost(t, "far")
	lab.Connect(lab.End{Host: host, Name: "eth1", Addrs: []string{"192.0.2.1/24"}}, lab.End{Host: far, Name: "eth1"}, lab.Wire{})
	g := start(t, "", "--iface", "eth1")
	for _, up := range []bool{false, true} {
		far.SetUp("eth1", up)
		lab.Wait(t, fmt.Sprint("ready to be ", up), func() bool { code, _ := g.get("/readyz"); return (code == http.StatusOK) == up })
		if code, _ := g.get("/healthz"); code != http.StatusOK {
			t.Errorf("/healthz: %d", code)
		}
	}
	host.AddAddrs("eth1", "198.51.100.1/24")
	g.Expect(`own subnets gets in.*"198.51.100.0/24"`)
}

func TestWhoGetsIn(t *testing.T) {
	t.Parallel()
	const file = "listeners: {port: 7, handler: echo}\npeers: {name: known, addresses: 127.0.0.1, port: 1000}\n"
	far := farEnd(t, farConfig())
	for _, c := range []struct {
		name, file, args string
		known, stranger  bool
	}{
		{"no file", "", "--listen 7=echo", true, true},
		{"no file and another network", "", "--listen 7=echo --allow 192.0.2.0/24", false, false},
		{"file", file, "", true, false},
		{"file with dynamic peers", file + "dynamic-peers: true", "", true, true},
		{"file with another network", file + "allow: 192.0.2.0/24", "", true, false},
		{"flag over the file", file + "dynamic-peers: false", "--allow 127.0.0.1", true, true},
	} {
		g := start(t, c.file, strings.Fields(c.args)...)
		for from, want := range map[uint16]bool{1000: c.known, 0: c.stranger} {
			conn, err := g.tryDial(far, from, 7)
			if (err == nil) != want || errors.Is(err, context.DeadlineExceeded) {
				t.Fatalf("%s, from port %d: %v", c.name, from, err)
			}
			if want {
				must(t, conn.Shutdown(patient(t)))
			} else {
				g.Expect(`refused a peer.*--allow.*"127.0.0.1"`)
			}
		}
		g.Stop()
	}
}

func TestSettingsReachTheWire(t *testing.T) {
	t.Parallel()
	far := farEnd(t, farConfig())
	called, err := far.Listen(99)
	must(t, err)
	g := start(t, fmt.Sprintf(`dynamic-peers: true
sctp: {out-streams: 11}
limits: {associations: 5}
listeners:
- {port: 7, handler: echo}
- {port: 8, handler: discard, ppids: {5: echo}, sctp: {out-streams: 12}}
peers:
- {name: in, addresses: 127.0.0.1, port: 1000, sctp: {out-streams: 13}}
- {name: out, addresses: 127.0.0.1, port: 99, local-port: 98, udp-port: %d, connect: yes, handler: echo, sctp: {out-streams: 14}}
`, far.UDPPort()), "--checksum", "auto", "--profile", "signaling", "--shards", "1")
	out, err := called.Accept(patient(t))
	must(t, err)
	echoes(t, out, ping)
	if info := out.Association().Info(); info.RemotePort != 98 || info.InStreams != 14 {
		t.Errorf("the gateway dialed as %+v", info)
	}
	for _, c := range []struct{ from, to, streams uint16 }{{0, 7, 11}, {0, 8, 12}, {1000, 8, 13}} {
		conn := g.dial(far, c.from, c.to)
		if got := conn.Association().Info().InStreams; got != int(c.streams) {
			t.Errorf("%+v: %d streams", c, got)
		}
		if c.to == 8 {
			must(t, conn.WriteMessage(patient(t), handler.Message{Data: []byte("discarded"), PPID: 4}))
		}
		echoes(t, conn, handler.Message{Data: []byte("echoed"), PPID: 5})
	}

	old := farConfig()
	old.Checksum = linkset.Adler32
	echoes(t, g.dial(farEnd(t, old), 2000, 7), ping)
	if a := g.status("associations", "--port", "2000").Associations; len(a) != 1 || a[0].Checksum != "adler32" || a[0].Paths[0].RTOSeconds > 0.4 {
		t.Errorf("the old peer is %+v", a)
	}
	if _, err := g.tryDial(far, 0, 7); err == nil {
		t.Error("a sixth association got in")
	}
	g.awaitStatus("drops", `^sctp +association_limit`)

	g.ask("abort", "out")
	again, err := called.Accept(patient(t))
	must(t, err)
	echoes(t, again, ping)
}

func TestSecretsAreNeverShown(t *testing.T) {
	t.Parallel()
	server, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer server.Close()
	go func() { // a server that hangs up makes the bridge log its failures
		for conn, err := server.Accept(); err == nil; conn, err = server.Accept() {
			_ = conn.Close()
		}
	}()
	url := "nats://user:SECRET1@" + server.Addr().String()
	g := newGateway(t, "nats: {user: u, password: SECRET2}", "--listen", "3868=nats", "--nats", url, "--log-level", "debug", "--pprof")
	g.cmd.Env = append(os.Environ(), "NATS_PASSWORD=SECRET3")
	g.start().Expect(`"level":"(warn|error)".*NATS`)
	_, profiles := g.get("/debug/pprof/")
	_, cmdline := g.get("/debug/pprof/cmdline")
	matches(t, profiles, "^heap$")
	shown := []string{g.ask("status"), g.ask("status", "--json"), g.scrape(), cmdline, run(t, "check", g.config, "--nats", url)}
	matches(t, shown[0], server.Addr().String())
	for _, bad := range []string{
		"nats: {user: u, password: [SECRET4}", "nats: {url: 'nats://u:SECRET5@h:port'}", "nats: {password: {SECRET6}}",
		"nats: {password: *SECRET7}", "nats:\n  password: !SECRET8 x", "nats:\n  password:SECRET9\n  user: u",
		"nats: nats://u:SECRET11@h", "nats: {user: u, password: a,SECRET12}",
	} {
		g.write(bad)
		check := subcommand(t, "check", g.config)
		if check.Wait() != 1 {
			t.Errorf("%s is accepted", bad)
		}
		reload := g.command("reload")
		reload.Wait()
		shown = append(shown, check.Output(), reload.Output())
	}
	g.Stop()
	for _, text := range append(shown, g.Output()) {
		if strings.Contains(text, "SECRET") {
			t.Errorf("a secret shows in:\n%s", text)
		}
	}
}
