package e2e_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/internal/lab"
)

// lan is a switch, to which each host is joined by its eth1.
type lan struct {
	t     *testing.T
	hub   *lab.Host
	hosts []*lab.Host
}

func newLAN(t *testing.T, hosts int) *lan {
	n := &lan{t: t, hub: lab.NewHost(t, "switch")}
	var ports []string
	for i := range hosts {
		n.hosts, ports = append(n.hosts, lab.NewHost(t, "host")), append(ports, fmt.Sprint("port", i))
		lab.Connect(lab.End{Host: n.hosts[i], Name: "eth1", Addrs: []string{lanAddr(i) + "/24"}}, lab.End{Host: n.hub, Name: ports[i]}, lab.Wire{})
	}
	n.hub.Bridge("br0", ports)
	return n
}

func lanAddr(host int) string { return fmt.Sprint("192.0.2.", host+1) }

// in returns the network as a subtest uses it.
func (n *lan) in(t *testing.T) *lan {
	sub := &lan{t: t, hub: n.hub.For(t)}
	for _, h := range n.hosts {
		sub.hosts = append(sub.hosts, h.For(t))
	}
	return sub
}

// stp is our gateway on a lan.
type stp struct {
	*lab.Gateway
	t     *testing.T
	flags []string
}

func (n *lan) startSTP(host int, config ...string) stp {
	n.t.Helper()
	flags := append(patientConfig(n.t, config...), "--iface", "eth1", "--shards", "1", "--profile", "signaling")
	return stp{n.hosts[host].StartGateway(flags...), n.t, flags}
}

func (g stp) run(args ...string) string {
	g.t.Helper()
	out, err := exec.Command(lab.GatewayBinary(g.t), append(args, "--admin", g.Admin)...).CombinedOutput()
	if err != nil {
		g.t.Fatalf("gateway %v: %v: %s", args, err, out)
	}
	return string(out)
}

func (g stp) awaitRoute(pc int, as string) {
	g.t.Helper()
	lab.Wait(g.t, fmt.Sprintf("a route to %d via %s", pc, as), func() bool {
		return strings.Contains(g.run("route", strconv.Itoa(pc)), "goes to AS "+as)
	})
}

func (g stp) count(name string, labels ...string) int {
	g.t.Helper()
	return g.Metrics().Sum("linkset_m3ua_"+name, labels...)
}

// balance fails unless the accounts of a gateway that is at rest add up.
func (g stp) balance() {
	g.t.Helper()
	in := g.count("data_received_total") + g.count("data_copies_total") + g.count("data_returned_total")
	if out := g.count("data_sent_total") + g.count("data_queued") + g.count("data_discarded_total"); in != out {
		g.t.Errorf("%d messages came in, and %d are accounted for", in, out)
	}
}

// journal is the file in which the exchanges of one AS note what they receive.
type journal struct {
	t    *testing.T
	path string
}

func newJournal(t *testing.T) journal { return journal{t, filepath.Join(t.TempDir(), "journal")} }

// read returns how many messages have arrived and how many again. It fails if
// one has overtaken another of its SLS.
func (j journal) read() (distinct, repeated int) {
	j.t.Helper()
	seen, repeated := j.arrivals()
	return len(seen), repeated
}

func (j journal) arrivals() (seen map[int]bool, repeated int) {
	j.t.Helper()
	text, _ := os.ReadFile(j.path) // it may not exist yet
	seen, latest := map[int]bool{}, map[string]int{}
	for line := range strings.Lines(string(text[:strings.LastIndexByte(string(text), '\n')+1])) {
		sls, digits, _ := strings.Cut(strings.TrimSpace(line), " ")
		n, err := strconv.Atoi(digits)
		switch {
		case seen[n]:
			repeated++
		case err != nil || n < latest[sls]:
			j.t.Fatalf("message %q of SLS %s came after %d", digits, sls, latest[sls])
		default:
			seen[n], latest[sls] = true, n
		}
	}
	return seen, repeated
}

// await waits for n messages, for as long as more keep coming.
func (j journal) await(n int) {
	j.t.Helper()
	var seen map[int]bool
	for progress := true; progress; {
		before := len(seen)
		progress = lab.Eventually(lab.Patience, func() bool {
			time.Sleep(10 * time.Millisecond) // reading the whole file is not cheap
			seen, _ = j.arrivals()
			return len(seen) > before || len(seen) >= n
		})
		if len(seen) >= n {
			return
		}
	}
	var missing []int
	for i := 0; i < n && len(missing) < 100; i++ {
		if !seen[i] {
			missing = append(missing, i)
		}
	}
	j.t.Fatalf("%d of %d messages arrived; the first that are missing: %v", len(seen), n, missing)
}

func (j journal) advance(n int) {
	j.t.Helper()
	distinct, _ := j.read()
	j.await(distinct + n)
}

// exchange is a process of internal/e2e/exchange.
type exchange struct {
	*lab.Process
	journal
}

// startExchange returns once the ASP is active.
func (n *lan) startExchange(host, gateway, pc, to int, j journal, args ...string) exchange {
	n.t.Helper()
	args = append(args, "-gateway", lanAddr(gateway), "-pc", strconv.Itoa(pc), "-to", strconv.Itoa(to), "-journal", j.path)
	x := exchange{n.hosts[host].Start(lab.Build(n.t, "./internal/e2e/exchange"), args...), j}
	x.Expect("^active$")
	return x
}

func (x exchange) stopSending() int {
	x.t.Helper()
	x.Signal(syscall.SIGUSR2)
	n, _ := strconv.Atoi(x.Expect(`^sent (\d+)\n`)[1])
	return n
}

// converse has two exchanges send to each other before, during and after an
// event, and fails unless each message arrives once and in order.
func converse(a, b exchange, event func()) {
	a.t.Helper()
	a.Signal(syscall.SIGUSR1)
	b.advance(1)
	b.Signal(syscall.SIGUSR1)
	a.advance(20)
	event()
	a.advance(20)
	b.advance(20)
	sent := [2]int{a.stopSending(), b.stopSending()}
	for i, to := range []exchange{b, a} {
		to.await(sent[i])
		if distinct, repeated := to.read(); distinct != sent[i] || repeated != 0 {
			a.t.Errorf("of %d messages, %d arrived, and %d twice", sent[i], distinct, repeated)
		}
	}
}
