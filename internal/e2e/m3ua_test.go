package e2e_test

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/linkset-gw/linkset/internal/admin"
	"github.com/linkset-gw/linkset/internal/lab"
)

func TestM3UABetweenShards(t *testing.T) {
	t.Parallel()
	const each = 50_000
	n := newLAN(t, 3)
	capture := n.hub.Capture("port0")
	g := stp{Gateway: n.hosts[0].StartGateway("--iface", "eth1", "--shards", "2"), t: t}
	g.Expect("may register any point code")
	var asps []*lab.Peer
	for i := 1; i <= 2; i++ {
		p := n.hosts[i].StartPeer(lab.PeerOptions{Connect: lanAddr(0), Port: 2905, ASP: i, To: 3 - i, Count: each, Window: 512})
		p.Expect("^active$")
		asps = append(asps, p)
	}
	var status admin.Status
	if err := json.Unmarshal([]byte(g.run("status", "associations", "--json")), &status); err != nil {
		t.Fatal(err)
	}
	if all := status.Associations; len(all) != 2 || all[0].Shard == all[1].Shard {
		t.Fatalf("the ASPs are not on different shards: %+v", all)
	}
	for _, p := range asps {
		p.Signal(syscall.SIGUSR1)
	}
	for _, p := range asps {
		if r := p.Finish(); r.Messages != each {
			t.Errorf("an ASP ended with %+v", r)
		}
	}
	if sent := g.count("data_sent_total"); sent != 2*each {
		t.Errorf("the gateway counts %d messages", sent)
	}
	g.balance()
	decoded := 0
	for _, row := range capture.Judge("ip.src", "isup.message_type") {
		if row[0] == lanAddr(0) && row[1] != "" {
			decoded += strings.Count(row[1], ",") + 1
		}
	}
	if decoded < 2*each {
		t.Errorf("tshark finds %d ISUP messages from the gateway", decoded)
	}
}

func TestM3UALoadshareASPIsKilled(t *testing.T) {
	t.Parallel()
	for _, resend := range []bool{false, true} {
		t.Run(fmt.Sprint("resend=", resend), func(t *testing.T) {
			n := newLAN(t, 4)
			g := n.startSTP(0, fmt.Sprintf(`
peers:
  - {name: msc, addresses: [192.0.2.2]}
  - {name: hlr-a, addresses: [192.0.2.3]}
  - {name: hlr-b, addresses: [192.0.2.4]}
m3ua:
  resend-unacknowledged: %t
  timers: {changeover: 1m, congestion: 1m}
  as:
    - {name: msc, peers: [msc], routing-context: 1, dpc: 1}
    - {name: hlr, peers: [hlr-a, hlr-b], routing-context: 2, dpc: 2, traffic-mode: loadshare}`, resend))
			j := newJournal(t)
			victim, msc := n.startExchange(2, 0, 2, 1, j), n.startExchange(1, 0, 1, 2, newJournal(t), "-burst", "200")
			msc.Signal(syscall.SIGUSR1)
			j.advance(1000)
			n.startExchange(3, 0, 2, 1, j)
			j.advance(1000)
			// Stopped first, so that messages pile up for it. Once it is killed, its
			// host's kernel answers with ICMP.
			victim.Signal(syscall.SIGSTOP)
			before := g.count("peer_data_sent_total", `peer="hlr-a"`)
			lab.Wait(t, "a backlog", func() bool { return g.count("peer_data_sent_total", `peer="hlr-a"`) > before+3000 })
			victim.Kill()
			lab.Wait(t, "the ASP to be down", func() bool { return g.count("peer_state", `peer="hlr-a"`, `state="down"`) == 1 })
			j.advance(1000)
			sent := msc.stopSending()
			lab.Wait(t, "the gateway to rest", func() bool { return g.count("data_received_total") == sent && g.count("data_queued") == 0 })

			doubtful, discarded := g.count("data_unacknowledged_total"), g.count("data_discarded_total")
			j.await(sent - discarded)
			g.balance()
			distinct, repeated := j.read()
			if doubtful == 0 || g.count("data_returned_total") <= doubtful ||
				resend && (discarded != 0 || repeated > doubtful) || !resend && (discarded != doubtful || repeated != 0) {
				t.Errorf("of %d messages, %d arrived and %d twice; %d were unacknowledged and %d discarded", sent, distinct, repeated, doubtful, discarded)
			}
		})
	}
}

func TestM3UAMatedPairAndReload(t *testing.T) {
	t.Parallel()
	const config = `
peers:
  - {name: msc, addresses: [192.0.2.3]}
  - {name: hlr, addresses: [192.0.2.4]}
  - {name: mate, %s}
m3ua:
  as:
    - {name: msc, peers: [msc], routing-context: 1, dpc: 1}
    - {name: hlr, peers: [hlr], routing-context: 2, dpc: 2}
    - {name: mate, peers: [mate], mate: true, role: %s}
  routes:
    - {dpc: default, via: mate}`
	n := newLAN(t, 4)
	a := n.startSTP(0, fmt.Sprintf(config, "addresses: [192.0.2.2]", "sgp"))
	b := n.startSTP(1, fmt.Sprintf(config, "addresses: [192.0.2.1], port: 2905, connect: true", "asp"))
	msc, hlr := n.startExchange(2, 0, 1, 2, newJournal(t)), n.startExchange(3, 1, 2, 1, newJournal(t))
	a.awaitRoute(2, "mate")
	b.awaitRoute(1, "mate")
	converse(msc, hlr, func() {
		path := a.flags[1]
		text, err := os.ReadFile(path)
		if err == nil {
			err = os.WriteFile(path, []byte(strings.Replace(string(text), "  routes:\n", "  routes:\n    - {dpc: 9, via: msc}\n", 1)), 0o600)
		}
		if err != nil {
			t.Fatal(err)
		}
		a.run("reload")
		b.awaitRoute(9, "mate")
	})
	a.balance()
	b.balance()
	if got := a.run("route", "2", "from=mate"); !strings.Contains(got, "is unreachable") {
		t.Errorf("a message from the mate would go back to it:\n%s", got)
	}
}
