package main

import (
	"errors"
	"io"
	"strings"
	"syscall"
	"testing"
)

func TestReload(t *testing.T) {
	t.Parallel()
	const before = `listeners: [{port: 7, handler: echo}, {port: 2905, handler: m3ua}]
peers:
- {name: stays, addresses: 127.0.0.1, port: 1001}
- {name: goes, addresses: 127.0.0.1, port: 1002}
m3ua:
  as: [{name: first, peers: stays, dpc: 1}]
`
	after := strings.NewReplacer("[{port: 7", "[{port: 8, handler: echo}, {port: 7", "goes", "comes", "1002", "1003", "first", "second").Replace(before) +
		"log: {level: debug}\nprofile: signaling\n"
	g, far := start(t, before), farEnd(t, farConfig())
	stays, goes := g.dial(far, 1001, 7), g.dial(far, 1002, 7)
	view := func() string { return g.ask("status", "listeners", "peers", "ases") + g.ask("log-level") }
	was := view()

	// Each of these files has all the good changes, and one fault.
	for file, pattern := range map[string]string{
		after + "shard: 2": `.*g.yaml:10: shard: unknown key \(did you mean "shards"\?\); nothing was changed`,
		after + "checksum: auto\nlimits: {memory: 1GiB}":                 `.*g.yaml:10: checksum: a change to checksum, limits needs a restart`,
		strings.Replace(after, "dpc: 1", "dpc: 9-9-9", 1):                `.*g.yaml:7: m3ua.as\[0\].dpc: `,
		strings.Replace(after, "peers: stays", "peers: goes", 1):         `.*g.yaml:7: m3ua.as\[0\].peers\[0\]: no peer is named "goes"`,
		strings.Replace(after, "level: debug", "format: console", 1):     `.*g.yaml:8: log.format: a change to log.format needs a restart`,
		after + "nats: {gateway: g, url: 'nats://127.0.0.1:1', as: [x]}": `.*g.yaml:10: nats: cannot be tied to the m3ua handler`,
	} {
		g.write(file)
		refused(t, g.command("reload"), 1, pattern)
		if now := view(); now != was {
			t.Fatalf("a refused reload changed\n%s\nto\n%s", was, now)
		}
	}
	g.Signal(syscall.SIGHUP)
	g.Expect(`(?s)(reload refused.*){7}`)
	echoes(t, goes, ping)
	matches(t, g.scrape(), `^linkset_config_last_reload_successful 0`, `^linkset_config_reloads_total{result="refused"} 7`)

	g.write(after)
	g.Signal(syscall.SIGHUP)
	g.Expect(`"msg":"reloaded"`)
	matches(t, view(), `^8 +echo`, `^comes `, `^second `, `^debug$`)
	if err := end(t, goes); !errors.Is(err, io.EOF) {
		t.Errorf("the peer that was removed saw %v", err)
	}
	echoes(t, stays, ping)
	echoes(t, g.dial(far, 1003, 8), ping)
	if a := g.status("associations", "--peer", "stays").Associations; len(a) != 1 || a[0].Paths[0].RTOSeconds > 0.4 {
		t.Errorf("the association that stayed lacks the new timers: %+v", a)
	}

	g.write(before)
	matches(t, g.ask("reload"), "^reloaded ")
	if _, err := g.tryDial(far, 1001, 8); err == nil {
		t.Error("a listener that was removed still accepts")
	}
	echoes(t, stays, ping)
	matches(t, g.scrape(), `^linkset_config_last_reload_successful 1`, `^linkset_config_reloads_total{result="applied"} 2`)
}

func TestReloadWithoutAFile(t *testing.T) {
	t.Parallel()
	g := start(t, "")
	g.Signal(syscall.SIGHUP)
	g.Expect("reload refused")
	refused(t, g.command("reload"), 1, `there is no config file to read again \(start the gateway with --config\)`)
}
