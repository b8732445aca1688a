package shard

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/handler"
)

func TestLogTellsWhyANamedPeerWentDown(t *testing.T) {
	r, h := newRig(t), new(recorder)
	second := netip.MustParseAddr("198.51.100.3")
	p := serving(new(recorder))
	p.Peers = []Peer{{Name: "known", Addrs: addrs(otherAddr, second)}}
	server := r.add(1, Config{Policy: p}, serverAddr)
	r.add(1, Config{Policy: Policy{Handlers: []handler.Handler{h}}}, otherAddr, second)
	unnamed, _ := r.client(clientAddr)
	r.connect(unnamed).Abort("not worth a line")
	near := r.connect(h)
	r.advance(5 * time.Second)
	r.wires.Cut(second)
	r.advance(30 * time.Second)
	near.Abort("maintenance")
	r.settle()
	var got []string
	for _, line := range server.logs.All() {
		f := line.ContextMap()
		got = append(got, fmt.Sprintf("%v %s %v %v %v", line.Level, line.Message, f["name"], f["state"], f["detail"]))
	}
	if want := []string{
		"info association up known <nil> <nil>", "info path changed known active <nil>",
		"warn path changed known potentially-failed <nil>", "warn path changed known inactive <nil>",
		"warn association down known <nil> maintenance",
	}; !slices.Equal(got, want) {
		t.Errorf("the log is %q", got)
	}
}
