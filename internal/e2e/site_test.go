package e2e_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/internal/admin"
	"github.com/linkset-gw/linkset/internal/lab"
)

// The addresses on a second wire, eth2.
const (
	secondGateway4 = "198.51.100.1"
	secondGateway6 = "2001:db8:2::1"
	secondPeer4    = "198.51.100.2"
	secondPeer6    = "2001:db8:2::2"
)

const (
	echoPort = 7
	// opaquePPID is one for which tshark has no decoder.
	opaquePPID = 1 << 30
	// patientRetrans keeps an association with tight timers alive while a busy
	// machine neglects one of its ends.
	patientRetrans = 200
)

// ipVersions has the two ends of eth1 in each version.
var ipVersions = []ipVersion{{"ipv4", lab.Gateway4, lab.Peer4}, {"ipv6", lab.Gateway6, lab.Peer6}}

type ipVersion struct{ name, gateway, peer string }

// twoWires is lab.Pair with an eth2 beside eth1.
func twoWires(t *testing.T) (near, far *lab.Host) {
	near, far = lab.Pair(t, lab.Wire{})
	lab.Connect(lab.End{Host: near, Name: "eth2", Addrs: []string{secondGateway4 + "/24", secondGateway6 + "/64"}},
		lab.End{Host: far, Name: "eth2", Addrs: []string{secondPeer4 + "/24", secondPeer6 + "/64"}}, lab.Wire{})
	return near, far
}

// inParallel runs f as a parallel subtest for each name.
func inParallel(t *testing.T, names []string, f func(t *testing.T, name string)) {
	t.Parallel()
	lab.NeedRoot(t)
	for _, name := range names {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f(t, name)
		})
	}
}

// ipBackends put SCTP straight on IP.
var ipBackends = []string{"afxdp", "raw"}

// echoGateway is a gateway with the echo handler on echoPort.
type echoGateway struct {
	*lab.Gateway
	t *testing.T
}

// startEcho starts one on eth1 with two shards and the signaling profile. Flags
// in args win, and --iface adds to eth1.
func startEcho(t *testing.T, h *lab.Host, backend string, args ...string) echoGateway {
	t.Helper()
	own := []string{"--iface", "eth1", "--io", backend, "--shards", "2", "--profile", "signaling", "--listen", fmt.Sprint(echoPort, "=echo")}
	if !slices.Contains(args, "--config") {
		own = append(own, patientConfig(t, anyTestHost)...)
	}
	return echoGateway{h.StartGateway(append(own, args...)...), t}
}

const anyTestHost = `allow: [192.0.2.0/24, 198.51.100.0/24, "2001:db8::/32"]`

// configFlag writes a config file and returns the flag that names it.
func configFlag(t *testing.T, lines ...string) []string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "gateway.yaml")
	if err := os.WriteFile(path, []byte("version: 1\n"+strings.Join(lines, "\n")+"\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	return []string{"--config", path}
}

func patientConfig(t *testing.T, lines ...string) []string {
	t.Helper()
	return configFlag(t, append(lines, fmt.Sprintf("sctp: {association-max-retrans: %d}", patientRetrans))...)
}

// dialing is the config line for a peer that the gateway dials and echoes.
func dialing(port, localPort int, addrs ...string) string {
	return fmt.Sprintf(`peers: [{name: far, addresses: ["%s"], port: %d, local-port: %d, connect: true, handler: echo}]`,
		strings.Join(addrs, `", "`), port, localPort)
}

// sctp returns the total of an engine counter.
func (g echoGateway) sctp(counter string) int {
	g.t.Helper()
	return g.Metrics().Sum("linkset_sctp_" + counter + "_total")
}

func (g echoGateway) drops(reason string) int {
	g.t.Helper()
	return g.Metrics().Sum("linkset_drops_total", `reason="`+reason+`"`)
}

func (g echoGateway) associations() []admin.Association {
	g.t.Helper()
	request := admin.Request{Command: "status", Filter: admin.Filter{Tables: []string{"associations"}}}
	reply, err := admin.Do(g.t.Context(), g.Admin, request, nil)
	if err != nil {
		g.t.Fatalf("the gateway's status: %v", err)
	}
	return reply.Status.Associations
}

// awaitPath waits until the only association's path to remote meets a condition.
func (g echoGateway) awaitPath(remote, what string, ok func(admin.Path) bool) {
	g.t.Helper()
	var all []admin.Association
	if !lab.Eventually(lab.Patience, func() bool {
		all = g.associations()
		return len(all) == 1 && slices.ContainsFunc(all[0].Paths, func(p admin.Path) bool { return p.Remote.String() == remote && ok(p) })
	}) {
		g.t.Fatalf("the path to %s never came to be %s: %+v", remote, what, all)
	}
}

func (g echoGateway) awaitActive(remotes ...string) {
	g.t.Helper()
	for _, remote := range remotes {
		g.awaitPath(remote, "active", func(p admin.Path) bool { return p.State == "active" })
	}
}

func (g echoGateway) awaitCurrent(remote string) {
	g.t.Helper()
	g.awaitPath(remote, "in use", func(p admin.Path) bool { return p.Current && p.State == "active" })
}

// driver returns the options of a peer that sends to the echo at addr, and checks
// what comes back, until it is stopped.
func driver(addr string) lab.PeerOptions {
	timers := lab.Signaling()
	timers.AssocRetrans = patientRetrans
	return lab.PeerOptions{Connect: addr, Port: echoPort, Timers: timers, PPID: opaquePPID}
}

// trickle is a driver that costs little processor time.
func trickle(addr string, sizes ...int) lab.PeerOptions {
	o := driver(addr)
	o.Pause, o.Window, o.Sizes = 2*time.Millisecond, 8, sizes
	return o
}

// burst is a driver that sends count messages.
func burst(addr string, count int, sizes ...int) lab.PeerOptions {
	o := driver(addr)
	o.Count, o.Sizes = count, sizes
	return o
}

// finish stops a driver, and fails unless it got every message back once.
func finish(p *lab.Peer) lab.PeerResult {
	p.Signal(syscall.SIGTERM)
	return p.Finish()
}
