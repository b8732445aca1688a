package e2e_test

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/linkset-gw/linkset/internal/lab"
)

// In these tests an ASP with point code 1 is at our gateway, and one with point
// code 2 is at osmo-stp.
const (
	osmoCommon = `log stderr
 logging filter all 1
 logging color 0
 logging level set-all notice
cs7 instance 0
 point-code 0.23.1
 xua rkm routing-key-allocation dynamic-permitted
 listen m3ua 2905
  accept-asp-connections dynamic-permitted
`
	osmoAsASP = osmoCommon + ` asp linkset 2905 2906 m3ua
  remote-ip 192.0.2.1
  local-ip 192.0.2.2
  role asp
  sctp-role client
 as linkset m3ua
  asp linkset
  routing-key 7 0.0.2
 route-table system
  update route 0.0.1 7.255.7 linkset linkset
`
	weAsSGP = `
peers:
  - {name: osmo, addresses: [192.0.2.2]}
  - {name: msc, addresses: [192.0.2.3]}
m3ua:
  variant: itu
  as:
    - {name: msc, peers: [msc], routing-context: 1, dpc: 1}
    - {name: osmo, peers: [osmo], routing-context: 7, dpc: 2}`
	weAsASP = `
peers:
  - {name: osmo, addresses: [192.0.2.2], port: 2905, connect: true}
  - {name: msc, addresses: [192.0.2.3]}
m3ua:
  variant: itu
  as:
    - {name: msc, peers: [msc], routing-context: 1, dpc: 1}
    - {name: osmo, peers: [osmo], role: asp, register: {dpc: 1}}
  routes:
    - {dpc: 2, via: osmo}`
)

func TestOsmoSTP(t *testing.T) {
	t.Parallel()
	program := lab.NeedProgram(t, "osmo-stp", "osmo-stp")
	site := newLAN(t, 4)
	kernel := site.hosts[1].Boot("eth1")
	meet := func(t *testing.T, ours, theirs string, event func(*lan, stp)) {
		n, path := site.in(t), filepath.Join(t.TempDir(), "osmo-stp.cfg")
		if err := os.WriteFile(path, []byte(theirs), 0o600); err != nil {
			t.Fatal(err)
		}
		capture := n.hub.Capture("port1")
		g := n.startSTP(0, ours)
		kernel.For(t).Start(program, "-c", path)
		msc, hlr := n.startExchange(2, 0, 1, 2, newJournal(t)), n.startExchange(3, 1, 2, 1, newJournal(t))
		g.awaitRoute(2, "osmo")
		t.Cleanup(func() {
			if t.Failed() {
				t.Logf("the gateway:\n%s\nIAMs to and from osmo-stp, retransmissions included: %v", g.Metrics(), countIAMs(capture))
			}
		})
		converse(msc, hlr, func() { event(n, g) })
		g.balance()
		expectOneQuietAssociation(t, capture)
	}
	t.Run("it is our ASP, through a take-over", func(t *testing.T) {
		meet(t, weAsSGP, osmoAsASP, func(n *lan, g stp) {
			n.hosts[0].Start(lab.GatewayBinary(t), append(g.flags, "--takeover", "--admin", g.Admin, "--metrics", "127.0.0.1:0", "--log-format", "json")...).
				Expect(`"msg":"took over".*"associations":2\b`)
			if code := g.Wait(); code != 0 {
				n.t.Errorf("the old process ended with %d", code)
			}
		})
	})
	t.Run("we are its ASP", func(t *testing.T) { meet(t, weAsASP, osmoCommon, func(*lan, stp) {}) })
}

// expectOneQuietAssociation fails if, between the two gateways, there is an ERR at
// any time, or anything but DATA and its upkeep once DATA has begun.
func expectOneQuietAssociation(t *testing.T, capture *lab.Capture) {
	t.Helper()
	const data, sack, heartbeat, heartbeatAck, pad, transfer = "0", "3", "4", "5", "132", "1"
	flowing := false
	for _, row := range capture.Judge("ip.addr", "sctp.chunk_type", "m3ua.message_class", "m3ua.error_code", "_ws.col.Info") {
		if !slices.Contains(strings.Split(row[0], ","), lanAddr(0)) {
			continue
		}
		if row[3] != "" || flowing && (!onlyOf(row[1], data, sack, heartbeat, heartbeatAck, pad) || !onlyOf(row[2], transfer, "")) {
			t.Errorf("between the gateways: %v", row)
		}
		flowing = flowing || onlyOf(row[2], transfer)
	}
	if !flowing {
		t.Error("the capture has no DATA")
	}
}

// onlyOf reports whether a field of tshark has only the given values.
func onlyOf(field string, values ...string) bool {
	return !slices.ContainsFunc(strings.Split(field, ","), func(v string) bool { return !slices.Contains(values, v) })
}

// countIAMs counts by the source and the destination of the packets.
func countIAMs(capture *lab.Capture) map[string]int {
	counts := map[string]int{}
	for _, row := range capture.Fields("isup", "ip.addr", "isup.message_type") {
		counts[row[0]] += strings.Count(row[1], ",") + 1
	}
	return counts
}
