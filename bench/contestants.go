package main

import (
	_ "embed"
	"encoding/binary"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/linkset-gw/linkset/bench/internal/contest"
	"github.com/linkset-gw/linkset/bench/internal/load"
	"github.com/linkset-gw/linkset/internal/backend"
	"github.com/linkset-gw/linkset/internal/lab"
	"github.com/linkset-gw/linkset/io/link"
)

const echoPort = lab.Gateway4 + ":7"

// gatewayArgs are the default flags, but for one shard on a named back end.
func gatewayArgs(io string, more ...string) []string {
	return append([]string{"--iface", "eth1", "--shards", "1", "--io", io}, more...)
}

// need skips a run whose back end this kernel cannot give.
func (r *rig) need(io string) {
	if io == "raw" && backend.KernelSCTP() {
		r.Skipf("the kernel's SCTP is loaded, and would abort what raw sockets receive")
	}
	if io != "afxdp" || r.xdpMode != "" {
		return
	}
	var refusal error
	r.server.Do(func() error {
		var l link.Link
		if l, refusal = openLink(io, link.Config{Interfaces: []string{"eth1"}, Shards: 1, Steering: link.NewSteering(1)}); refusal != nil {
			return nil
		}
		r.xdpMode = l.Info().Mode
		return l.Close()
	})
	if refusal != nil {
		r.Skipf("%v", refusal)
	}
}

func (r *rig) gateway(io string, more ...string) *lab.Gateway {
	r.need(io)
	g := r.server.StartGateway(gatewayArgs(io, more...)...)
	if io == "afxdp" && !strings.Contains(g.Output(), r.xdpMode) {
		r.Fatalf("the gateway is not in the mode of the others, %s", r.xdpMode)
	}
	return g
}

func (r *rig) echoGateway(io string, more ...string) *lab.Gateway {
	return r.gateway(io, append([]string{"--listen", "7=echo"}, more...)...)
}

// config writes a config file, and returns the flag that names it.
func (r *rig) config(yaml string) string {
	path := filepath.Join(r.TempDir(), "gateway.yaml")
	r.check("config file", os.WriteFile(path, []byte("version: 1\n"+yaml), 0o600))
	return "--config=" + path
}

// load starts "bench load" against the echo port. Later flags replace earlier ones.
func (r *rig) load(io string, w work, more ...string) *lab.Process {
	return r.client.Start(r.self(), slices.Concat([]string{"load", "--json", "--iface", "eth1", "--io", io, "--peer", echoPort}, w.args(), more)...)
}

func (r *rig) linksetEcho(io string, w work, more ...string) load.Result {
	r.echoGateway(io)
	return r.result(r.load(io, w, more...))
}

func (s *suite) linkset(io string, w work) contest.Contestant {
	return s.rated("Linkset "+io, direct, func(r *rig) load.Result { return r.linksetEcho(io, w) })
}

// The sizes of the headers in a packet.
const commonHeader, sackChunk, dataHeader = 12, 16, 16

// fullBundle is how many messages of 120 bytes a packet of 1,500 holds.
const fullBundle = 10

// inPackets returns the packets that w's messages make when so many share each.
func (w work) inPackets(bundle int) work {
	w.size = commonHeader + sackChunk + bundle*(dataHeader+w.size)
	w.window = (w.window + bundle - 1) / bundle
	return w
}

// bare runs a reflector, and a generator with more flags.
func (r *rig) bare(io string, packets work, more ...string) load.Result {
	r.need(io)
	args := append([]string{"bare", "--iface", "eth1", "--io", io}, packets.args()...)
	r.pinned(r.server, r.self(), args...).Expect("^ready")
	return r.result(r.pinned(r.client, r.self(), slices.Concat(args, []string{"--local", lab.Peer4, "--peer", lab.Gateway4}, more)...))
}

// bare counts the messages that its packets would hold.
func (s *suite) bare(io string, w work, bundle int) contest.Contestant {
	return s.rated("bare "+io, direct, func(r *rig) load.Result {
		result := r.bare(io, w.inPackets(bundle))
		result.Messages *= uint64(bundle)
		return result
	})
}

func (r *rig) pion(w work) load.Result {
	program := lab.Build(r, "./bench/pion")
	server, client := lab.Gateway4+":9899", lab.Peer4+":9899"
	r.pinned(r.server, program, "--serve", "--local", server, "--remote", client).Expect("^ready")
	return r.result(r.pinned(r.client, program, append(w.args(), "--local", client, "--remote", server)...))
}

func (s *suite) pion(w work) contest.Contestant {
	return s.rated("pion", direct, func(r *rig) load.Result { return r.pion(w) })
}

//go:embed usrsctp/driver.c
var driverSource string

func (r *rig) usrsctpDriver() string {
	if r.driver != "" {
		return r.driver
	}
	if _, err := os.Stat("/usr/include/usrsctp.h"); err != nil {
		r.Skipf("needs usrsctp (apt-get install libusrsctp-dev)")
	}
	path := filepath.Join(r.lasting.TempDir(), "usrsctp-driver")
	gcc := exec.Command(lab.NeedProgram(r, "gcc", "gcc"), "-O2", "-std=gnu2x", "-pthread", "-o", path, "-xc", "-", "-lusrsctp")
	gcc.Stdin = strings.NewReader(driverSource)
	lab.StartLocal(r, gcc).Succeed()
	r.driver = path
	return path
}

// Settings of the usrsctp driver. Only Nagle's algorithm makes it bundle.
const (
	bundling = "nagle=1"
	noDelay  = "nagle=0"
	// signaling is the timers of Linkset's profile of that name.
	signaling = "signaling=1"
)

// usrsctp runs the driver at both ends, with the same settings.
func (r *rig) usrsctp(mode string, w work, settings ...string) load.Result {
	r.need("raw")
	args := append([]string{
		lab.Gateway4, fmt.Sprint("size=", w.size), fmt.Sprint("window=", w.window),
		fmt.Sprint("warmup_ms=", w.warmup.Milliseconds()), fmt.Sprint("duration_ms=", w.duration.Milliseconds()),
	}, settings...)
	r.pinned(r.server, r.usrsctpDriver(), append([]string{"serve"}, args...)...).Expect("^ready")
	return r.result(r.pinned(r.client, r.usrsctpDriver(), append([]string{mode}, args...)...))
}

func (s *suite) usrsctpEcho(name string, w work, settings ...string) contest.Contestant {
	return s.rated(name, direct, func(r *rig) load.Result { return r.usrsctp("echo", w, settings...) })
}

// usrsctpLatency sends at a fixed rate.
func (r *rig) usrsctpLatency(w work, rate int, settings ...string) *load.Latency {
	path := filepath.Join(r.TempDir(), "latencies")
	r.usrsctp("echo", w, append(settings, fmt.Sprint("rate=", rate), path)...)
	samples, err := os.ReadFile(path)
	r.check("latencies", err)
	h := load.NewHistogram()
	for sample := range slices.Chunk(samples, 8) {
		h.Record(time.Duration(binary.NativeEndian.Uint64(sample)))
	}
	return h.Latency()
}
