package main

import (
	"encoding/json"
	"errors"
	"io"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/m3ua"
	"github.com/linkset-gw/linkset/handler/sctpnet"
	"github.com/linkset-gw/linkset/internal/admin"
	"github.com/linkset-gw/linkset/internal/lab"
)

const twoPeers = `dynamic-peers: true
profile: signaling
sctp: {association-max-retrans: 200, path-max-retrans: 200}
listeners: [{port: 7, handler: echo}, {port: 9, handler: discard}, {port: 2905, handler: m3ua}]
peers:
- {name: msc, addresses: 127.0.0.1, port: 1001}
- {name: hlr, addresses: 127.0.0.1, port: 1002}
m3ua:
  as:
  - {name: switch, peers: msc, routing-context: 1, dpc: 2-23-1}
  - {name: register, peers: hlr, routing-context: 2, dpc: 2-23-3}
  routes: {dpc: DEFAULT, via: register}
`

func TestStatus(t *testing.T) {
	t.Parallel()
	g, far := start(t, twoPeers, "--shards", "2"), farEnd(t, farConfig())
	conn := g.dial(far, 1001, 7)
	for range 3 {
		echoes(t, conn, ping)
	}
	g.dial(far, 5000, 9)
	matches(t, g.ask("status"), `^io +udp`, `^SHARD +CORE +ASSOCIATIONS +LOAD`, `^1 +\d+ +\d +\d+%`, `^2905 +m3ua`,
		`^msc +127.0.0.1 +1001 +no +1$`, `^hlr .* 0$`, `^\w+ +msc +127.0.0.1:1001 +7 +echo +established +\S+ +3 +3 `,
		`^ID +LOCAL +REMOTE +STATE +USE +RTT +RTO +CWND`, `^\w+ +127.0.0.1 +127.0.0.1 +active +primary,current`,
		`^m3ua asps:`, `^m3ua ases:`, `^m3ua routes:`)

	all := g.status()
	if all.Gateway.PID != g.PID() || len(all.Shards) != 2 || all.Shards[0].Associations+all.Shards[1].Associations != 2 {
		t.Errorf("%+v with shards %+v", all.Gateway, all.Shards)
	}
	for filter, want := range map[string]int{
		"": 2, "--peer msc": 1, "--peer hlr": 0, "--peer 127.0.0.0/8": 2, "--peer 192.0.2.1": 0, "--port 9": 1, "--port 1001": 1,
		"--state ESTABLISHED": 2, "--state active": 2, "--state cookie-wait": 0, "--limit 1": 1, "--peer msc --port 9": 0,
	} {
		if s := g.status(strings.Fields("associations " + filter)...); len(s.Associations) != want || s.Associations == nil || s.Gateway != nil || s.Tables != nil {
			t.Errorf("%q: want %d associations alone, got %+v", filter, want, s)
		}
	}
	if tables := g.status("ases", "--match", "2-23-3").Tables; len(tables) != 1 || len(tables[0].Rows) != 1 || tables[0].Rows[0]["name"] != "register" {
		t.Errorf("ases that match: %+v", tables)
	}
	refused(t, g.command("status", "rutes"), 1, `there is no table "rutes" \(did you mean "routes"\?\)`)
	refused(t, g.command("status", "--peer", "hlx"), 1, `--peer: .*did you mean "hlr"`)
	refused(t, g.command("status", "--state", "up"), 1, `--state: "up" is not a state \(use closed, `)

	watch := g.command("status", "associations", "--watch", "--interval", "20ms", "--json", "--peer", "msc")
	watch.Expect(`"messages_in":3`)
	echoes(t, conn, ping)
	line := watch.Expect(`^.*"messages_in":4.*\n`)[0]
	must(t, json.Unmarshal([]byte(line), new(admin.Status)))
	if status := watch.Stop(); status != 0 {
		t.Errorf("an interrupted watch ends with %d", status)
	}
}

func TestSteerAssociations(t *testing.T) {
	t.Parallel()
	g, far := start(t, twoPeers), farEnd(t, farConfig())
	msc, other := g.dial(far, 1001, 7), g.dial(far, 5000, 7)
	id := g.status("associations", "--port", "5000").Associations[0].ID

	matches(t, g.ask("abort", "msc", "planned", "work"), "is aborted")
	if ended := new(sctpnet.EndError); !errors.As(end(t, msc), &ended) || string(ended.Detail) != "planned work" {
		t.Errorf("the aborted peer saw %+v", ended)
	}
	echoes(t, other, ping)
	matches(t, g.ask("close", id), "^association "+id+" is shutting down")
	if err := end(t, other); !errors.Is(err, io.EOF) {
		t.Errorf("the closed peer saw %v", err)
	}
	g.awaitStatus("associations", "none")
	refused(t, g.command("close", id), 1, `"`+id+`" is neither an association nor a configured peer`)
	refused(t, g.command("close", "ffffffffffffffff"), 1, `.* is neither an association nor a configured peer`)
	refused(t, g.command("close", "hlr"), 1, `peer hlr has no association`)
	refused(t, g.command("close"), 2, `wrong number of arguments`)
	matches(t, g.Output(), `steered by the operator.*"peer":"msc".*aborted`)
}

func TestSetPrimary(t *testing.T) {
	t.Parallel()
	if lab.Isolate(t) == nil { // where loopback has both IP versions for certain
		return
	}
	g := start(t, "", "--listen", "7=echo", "--profile", "signaling")
	conn := g.dial(farEnd(t, farConfig()), 0, 7)
	g.awaitStatus("paths", `::1 +active +- `)
	id := g.status("associations").Associations[0].ID
	refused(t, g.command("primary", id, "192.0.2.9"), 1, `.*has no path to 192.0.2.9 .*\(use 127.0.0.1 or ::1\)`)
	g.ask("primary", id, "::1")
	g.awaitStatus("paths", `::1 +active +primary,current`)
	echoes(t, conn, ping)
}

func TestLogLevel(t *testing.T) {
	t.Parallel()
	g := start(t, "dynamic-peers: true")
	matches(t, g.ask("log-level"), "^info$")
	refused(t, g.command("log-level", "loud"), 1, `"loud" is not a log level`)
	g.ask("log-level", "ERROR")
	g.ask("reload") // which logs at info, and keeps the level
	matches(t, g.ask("log-level"), "^error$")
	g.ask("log-level", "info")
	g.Stop()
	if log := g.Output(); strings.Contains(log, "reloaded") || !strings.Contains(log, "stopped") {
		t.Errorf("the log does not follow its level:\n%s", log)
	}
}

// user counts the messages that reach an ASP.
type user struct {
	*m3ua.ASP
	received atomic.Int64
}

func (u *user) Transfer(handler.Context, m3ua.Transfer) handler.Verdict {
	u.received.Add(1)
	return handler.Taken
}

func (*user) Event(m3ua.Event) {}

func (g *gateway) newASP(from uint16, context uint32) *user {
	u := new(user)
	var err error
	u.ASP, err = m3ua.NewASP(m3ua.ASPConfig{
		Gateways: []handler.Dial{{Remote: loopback, Port: 2905, LocalPort: from, UDPPort: g.udpPort}}, RoutingContext: &context,
	}, u)
	must(g.t, err)
	return u
}

// call has the two ASPs of twoPeers come up and pass one message.
func (g *gateway) call() {
	msc, hlr := g.newASP(1001, 1), g.newASP(1002, 2)
	runFar(g.t, msc.ASP, hlr.ASP)
	g.awaitStatus("ases", `^register +active(?s:.*)^switch +active|^switch +active(?s:.*)^register +active`)
	const opc, dpc = 2<<11 | 23<<3 | 1, 2<<11 | 23<<3 | 3
	lab.Wait(g.t, "the ASP to send", func() bool {
		return msc.Send(nil, m3ua.Transfer{OPC: opc, DPC: dpc, SI: m3ua.ISUP, Data: []byte{1, 0, 9, 0}}) == nil
	})
	lab.Wait(g.t, "the message", func() bool { return hlr.received.Load() == 1 })
}

func TestSteerM3UA(t *testing.T) {
	t.Parallel()
	g := start(t, twoPeers)
	matches(t, g.ask("route", "2-23-3"), "is unreachable")
	g.call()
	matches(t, g.ask("route", "2.23.3"), `goes to AS register.* hlr`, `key .*chosen`)
	matches(t, g.ask("command", "m3ua", "route", "5-5-5"), `goes to AS register`, `route default via register`)
	matches(t, g.ask("block", "hlr"), "hlr is blocked")
	g.awaitStatus("asps", `^hlr +inactive, blocked`)
	if answer := g.ask("route", "2-23-3"); strings.Contains(answer, "goes to") {
		t.Errorf("a blocked ASP gets traffic: %s", answer)
	}
	g.ask("unblock", "hlr")
	g.awaitStatus("asps", `^hlr +active `)
	refused(t, g.command("block", "nobody"), 1, `no ASP is named "nobody"`)
	refused(t, g.command("command", "echo", "route"), 1, `"route" is not a command of the handler echo`)
	refused(t, g.command("command", "m3au", "route"), 1, `no handler called "m3au" is running \(did you mean "m3ua"\?\)`)
}

func TestMetrics(t *testing.T) {
	t.Parallel()
	g := start(t, twoPeers+"nats: {url: 'nats://127.0.0.1:1'}", "--shards", "1")
	g.call()
	before := g.scrape()
	matches(t, before, `^linkset_sctp_passive_estabs_total{shard="0"} 2$`, `^linkset_shard_associations{shard="0"} 2$`,
		`^linkset_peer_associations{peer="msc"} 1$`, `^linkset_path_state{peer="hlr",remote="127.0.0.1",state="\w+"} 1$`,
		`^linkset_path_rtt_seconds{peer="msc",remote="127.0.0.1"} `, `^linkset_m3ua_data_sent_total 1$`, `^linkset_nats_connected 0$`,
		`^linkset_drops_total{layer="link",reason="socket_full"} `, `^linkset_drops_total{layer="shard",reason="bad_checksum"} 0$`,
		`^linkset_drops_total{layer="sctp",reason="bad_tag"} 0$`, `^linkset_shards_responding 1$`, `^go_goroutines `, `^process_open_fds `)

	far := farEnd(t, farConfig())
	for range 20 {
		echoes(t, g.dial(far, 0, 7), ping)
	}
	after := g.scrape()
	if a, b := strings.Count(before, "\nlinkset_p"), strings.Count(after, "\nlinkset_p"); a != b || strings.Contains(after, `peer=""`) {
		t.Errorf("peers without a name took the series per peer from %d to %d", a, b)
	}
	promtool := exec.Command(lab.NeedProgram(t, "promtool", "prometheus"), "check", "metrics")
	promtool.Stdin = strings.NewReader(after)
	if out, err := promtool.CombinedOutput(); err != nil || len(out) > 0 {
		t.Errorf("promtool: %v\n%s", err, out)
	}
}
