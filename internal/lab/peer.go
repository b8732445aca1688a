package lab

import (
	"embed"
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Machine is where a program can run: a [Host], or a [Kernel] inside one.
type Machine interface {
	Start(program string, args ...string) *Process
	// StartPeer starts the C peer on the machine's SCTP stack. If it listens,
	// StartPeer returns once it does.
	StartPeer(PeerOptions) *Peer
}

// PeerOptions are the options of the C peer, which peer/main.c describes. Unless
// it is to Echo or be an ASP, it sends messages to an echo, whichever end
// connected, checks all that come back, and shuts down.
type PeerOptions struct {
	// Connect is the far address. Without one the peer listens on Port.
	Connect         string
	Port, LocalPort int
	Bind            []string
	// UDP and UDPRemote are encapsulation ports, for usrsctp only.
	UDP, UDPRemote int
	Timers
	MTU, Buffer int
	Nagle       bool
	// Alone lets usrsctp abort what is not its own, as the kernel always does.
	Alone bool

	Echo bool
	// ASP and To are the point codes of this ASP and the one that it calls.
	ASP, To int

	// With neither Count nor Duration, the peer sends until SIGTERM.
	Count                 int
	Duration, Pause       time.Duration
	Sizes                 []int
	Window, Streams, PPID int
	Unordered, Hold       bool
}

// Timers are a peer's protocol parameters. Zero leaves the stack's default.
type Timers struct {
	RTOInitial, RTOMin, RTOMax, Heartbeat, SACKDelay time.Duration
	PathRetrans, AssocRetrans                        int
	QuickFailover                                    bool
}

// Signaling returns timers like those of the gateway's signaling profile.
func Signaling() Timers {
	const ms = time.Millisecond
	return Timers{RTOInitial: 200 * ms, RTOMin: 100 * ms, RTOMax: 400 * ms, Heartbeat: time.Second, SACKDelay: 20 * ms, QuickFailover: true}
}

// Args returns the peer's command line.
func (o PeerOptions) Args() (args []string) {
	text := func(name, v string) {
		if v != "" && v != "0" {
			args = append(args, "--"+name, v)
		}
	}
	text("connect", o.Connect)
	text("bind", strings.Join(o.Bind, ","))
	text("sizes", strings.ReplaceAll(strings.Trim(fmt.Sprint(o.Sizes), "[]"), " ", ","))
	for name, v := range map[string]int{
		"port": o.Port, "local-port": o.LocalPort, "udp": o.UDP, "udp-remote": o.UDPRemote,
		"path-retrans": o.PathRetrans, "assoc-retrans": o.AssocRetrans, "mtu": o.MTU, "buffer": o.Buffer,
		"asp": o.ASP, "to": o.To, "count": o.Count, "window": o.Window, "streams": o.Streams, "ppid": o.PPID,
		"pause-us": int(o.Pause.Microseconds()),
	} {
		text(name, strconv.Itoa(v))
	}
	for name, v := range map[string]time.Duration{
		"rto-initial": o.RTOInitial, "rto-min": o.RTOMin, "rto-max": o.RTOMax,
		"heartbeat": o.Heartbeat, "sack-delay": o.SACKDelay, "duration": o.Duration,
	} {
		text(name, strconv.FormatInt(v.Milliseconds(), 10))
	}
	for name, on := range map[string]bool{
		"quick-failover": o.QuickFailover, "nagle": o.Nagle, "alone": o.Alone, "echo": o.Echo, "unordered": o.Unordered, "hold": o.Hold,
	} {
		if on {
			text(name, "1")
		}
	}
	return args
}

// Peer is a running C peer.
type Peer struct{ *Process }

// PeerResult is a peer's account of one association.
type PeerResult struct {
	// Messages and Bytes count what was received.
	Sent, Messages, Bytes int
	// Silence is the longest time between two messages, in seconds.
	Seconds, Silence float64
	// End is "shutdown", "abort", or "unfinished" for a shutdown that hung.
	End string
}

// StartPeer starts the C peer on usrsctp.
func (h *Host) StartPeer(o PeerOptions) *Peer {
	h.t.Helper()
	return startPeer(h, UsrsctpBinary(h.t), o)
}

func startPeer(m Machine, program string, o PeerOptions) *Peer {
	p := &Peer{m.Start(program, o.Args()...)}
	if o.Connect == "" {
		p.Expect("^listening$")
	}
	return p
}

// Result waits for the peer's first association to end.
func (p *Peer) Result() (r PeerResult) {
	p.t.Helper()
	check(p.t, "peer's result", json.Unmarshal([]byte(p.Expect(`^result (.*)\n`)[1]), &r))
	return r
}

// Finish waits for the peer to exit, and fails unless it received as many
// messages as it sent, at least one, and the association shut down gracefully.
func (p *Peer) Finish() PeerResult {
	p.t.Helper()
	p.Succeed()
	r := p.Result()
	if r.Messages != r.Sent || r.Sent == 0 || r.End != "shutdown" {
		p.t.Fatalf("%s ended with %+v", p.name, r)
	}
	return r
}

var progressLine = regexp.MustCompile(`progress (\d+)\n`)

// Progress returns a recent count of the messages that the peer has received.
func (p *Peer) Progress() int {
	out := p.Output()
	lines := progressLine.FindAllStringSubmatch(out[max(len(out)-4096, 0):], -1)
	if lines == nil {
		return 0
	}
	n, _ := strconv.Atoi(lines[len(lines)-1][1])
	return n
}

// Advance waits until the peer has received n messages more than it has now.
func (p *Peer) Advance(n int) {
	p.t.Helper()
	from := p.Progress() // which lags, so count from the next report
	next := func() bool {
		if p.Exited() {
			p.t.Fatalf("%s has ended", p.name)
		}
		return p.Progress() > from
	}
	Wait(p.t, "traffic to flow", next)
	from = p.Progress() + n
	Wait(p.t, fmt.Sprint(n, " more messages"), next)
}

//go:embed peer
var peerSource embed.FS

// UsrsctpBinary returns the path of the C peer, built on usrsctp.
func UsrsctpBinary(t T) string {
	t.Helper()
	if _, err := os.Stat("/usr/include/usrsctp.h"); err != nil {
		Missing(t, "needs usrsctp (apt-get install libusrsctp-dev)")
	}
	return buildPeer(t, "usrsctp-peer", "-lusrsctp")
}

func buildPeer(t T, name, flag string) string {
	t.Helper()
	gcc := NeedProgram(t, "gcc", "gcc")
	files, err := fs.Glob(peerSource, "peer/*")
	check(t, "peer's source", err)
	key, units, dir := name, []string(nil), t.TempDir()
	check(t, "peer's source", os.CopyFS(dir, peerSource))
	for _, file := range files {
		text, err := peerSource.ReadFile(file)
		check(t, file, err)
		key += string(text)
		if filepath.Ext(file) == ".c" {
			units = append(units, file)
		}
	}
	return buildOnce(t, key, name, func(path string) *exec.Cmd {
		if _, err := os.Stat(path); err == nil {
			return nil
		}
		cmd := exec.Command(gcc, append(units, "-O2", "-Wall", "-pthread", "-o", path, flag)...)
		cmd.Dir = dir
		return cmd
	})
}
