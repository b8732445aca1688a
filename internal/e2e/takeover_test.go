package e2e_test

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/internal/admin"
	"github.com/linkset-gw/linkset/internal/lab"
	"github.com/linkset-gw/linkset/internal/takeover"
)

// dynasty is a gateway that usrsctp keeps busy while one process follows another.
type dynasty struct {
	t *testing.T
	// first has the admin socket and the metrics port, which outlive its process.
	first   *lab.Gateway
	current *lab.Process
	host    *lab.Host
	flags   []string
	peer    *lab.Peer
	capture *lab.Capture
}

func startDynasty(t *testing.T, backend string, load lab.PeerOptions) *dynasty {
	near, far := lab.Pair(t, lab.Wire{})
	d := &dynasty{t: t, host: near, capture: far.Capture("eth1")}
	d.flags = append(patientConfig(t, anyTestHost), "--iface", "eth1", "--io", backend, "--shards", "2", "--profile", "signaling", "--listen", "7=echo")
	d.first = near.StartGateway(d.flags...)
	d.current = d.first.Process
	if backend == "udp" {
		load.UDP, load.UDPRemote = 9900, 9899
	}
	d.peer = far.StartPeer(load)
	d.peer.Advance(20)
	return d
}

func (d *dynasty) args(more ...string) []string {
	return slices.Concat(d.flags, []string{"--takeover", "--admin", d.first.Admin, "--metrics", "127.0.0.1:0", "--log-format", "json"}, more)
}

func (d *dynasty) succeed(more ...string) {
	d.t.Helper()
	heir := d.host.Start(lab.GatewayBinary(d.t), d.args(more...)...)
	heir.Expect(`"msg":"took over".*"associations":1\b`)
	if code := d.current.Wait(); code != 0 {
		d.t.Fatalf("the old process ended with %d", code)
	}
	d.current = heir
	d.peer.Advance(20)
}

// end checks that the peer had one association, got every message once, and saw
// nothing of what happened.
func (d *dynasty) end() {
	d.t.Helper()
	stopped := time.Now()
	finish(d.peer)
	const initiation, abort, shutdown = 1, 6, 7
	filter := fmt.Sprintf("icmp || icmpv6.type < 128 || sctp.chunk_type in {%d, %d, %d}", initiation, abort, shutdown)
	filter = fmt.Sprintf("(ip.src == %s || ipv6.src == %s) && frame.time_epoch < %d.%09d && (%s)",
		lab.Gateway4, lab.Gateway6, stopped.Unix(), stopped.Nanosecond(), filter)
	if rows := d.capture.Fields(filter, "frame.number", "_ws.col.Info"); len(rows) > 0 {
		d.t.Errorf("the peer saw %v", rows)
	}
	if code := d.current.Stop(); code != 0 {
		d.t.Errorf("the last process ended with %d", code)
	}
	if _, err := os.Stat(d.first.Admin); err == nil {
		d.t.Error("the admin socket was left behind")
	}
	if xdp := d.host.Link("eth1").Attrs().Xdp; xdp != nil && xdp.Attached {
		d.t.Error("an XDP program was left behind")
	}
}

// watch asks the admin socket and the metrics port again and again until stop.
func (d *dynasty) watch() (stop func()) {
	ctx, cancel := context.WithCancel(d.t.Context())
	var wg sync.WaitGroup
	repeat := func(f func()) {
		wg.Go(func() {
			for ; ctx.Err() == nil; time.Sleep(2 * time.Millisecond) {
				f()
			}
		})
	}
	repeat(func() {
		if _, err := admin.Do(context.Background(), d.first.Admin, admin.Request{Command: "status"}, nil); err != nil {
			d.t.Errorf("status: %v", err)
		}
	})
	repeat(func() {
		if status, body := d.first.Get("/readyz"); status != http.StatusOK {
			d.t.Errorf("/readyz: %d %s", status, body)
		}
	})
	stop = func() { cancel(); wg.Wait() }
	d.t.Cleanup(stop)
	return stop
}

var everyBackend = []string{"afxdp", "raw", "udp"}

func TestTenTakeOversUnderLoad(t *testing.T) {
	inParallel(t, everyBackend, func(t *testing.T, backend string) {
		load := driver(lab.Gateway4)
		load.Sizes, load.Window, load.Pause = []int{120, 1, 1400, 120, 20000}, 32, 200*time.Microsecond
		d := startDynasty(t, backend, load)
		before := echoGateway{d.first, t}.associations()
		stop := d.watch()
		for i := range 10 {
			d.succeed("--listen", fmt.Sprint(100+i, "=discard"))
		}
		stop()
		if after := (echoGateway{d.first, t}).associations(); len(after) != 1 || after[0].ID != before[0].ID {
			t.Errorf("associations were %+v and are %+v", before, after)
		}
		d.end()
	})
}

func TestSuccessorKilledAtEveryStep(t *testing.T) {
	inParallel(t, everyBackend, func(t *testing.T, backend string) {
		d := startDynasty(t, backend, trickle(lab.Gateway4, 120, 3000))
		stumble := lab.Build(t, "./internal/e2e/stumble")
		for _, step := range takeover.Steps {
			p := d.host.Start(stumble, append([]string{step}, d.args()...)...)
			p.Expect("stumbled")
			p.Kill()
			d.awaitVerdicts()
			d.peer.Advance(20)
		}
		// One hangs with the state in its hands, and wakes when it is too late.
		p := d.host.Start(stumble, append([]string{"restored"}, d.args()...)...)
		d.current.Expect("did not confirm within")
		d.peer.Advance(20)
		p.Signal(syscall.SIGCONT)
		if p.Wait() == 0 || !strings.Contains(p.Output(), "called it off") {
			t.Errorf("the late process says %s", p.Output())
		}
		d.peer.Advance(20)
		d.succeed()
		d.end()
	})
}

// awaitVerdicts waits until the gateway has dealt with each take-over that it has
// heard of.
func (d *dynasty) awaitVerdicts() {
	d.t.Helper()
	lab.Wait(d.t, "the old process to carry on", func() bool {
		_, err := admin.Do(d.t.Context(), d.first.Admin, admin.Request{Command: "status"}, nil)
		log := d.current.Output()
		return err == nil && strings.Count(log, "asks to take over") == strings.Count(log, "carrying on")
	})
}

func TestTakeOverIsRefusedByName(t *testing.T) {
	t.Parallel()
	d := startDynasty(t, "udp", trickle(lab.Gateway4, 120))
	refused := func(p *lab.Process, want string) {
		t.Helper()
		if p.Wait() == 0 || !strings.Contains(p.Output(), want) {
			t.Errorf("want a refusal that names %q, got: %s", want, p.Output())
		}
		d.awaitVerdicts()
	}
	for want, change := range map[string][]string{
		"shards": {"--shards", "1"}, "back end": {"--io", "raw"}, "interfaces": {"--iface", "lo"},
		"checksum": {"--checksum", "adler32"}, "UDP port": {"--udp-port", "9000"},
	} {
		refused(d.host.Start(lab.GatewayBinary(t), d.args(change...)...), want)
	}
	other := d.args()
	other[slices.Index(other, "7=echo")] = "7=discard"
	refused(d.host.Start(lab.GatewayBinary(t), other...), "listener on port 7")

	// A member of the socket's group may look, but not take.
	dir := filepath.Dir(d.first.Admin)
	program, err := os.ReadFile(lab.GatewayBinary(t))
	if err != nil || os.Chmod(dir, 0o755) != nil {
		t.Fatalf("cannot share the program: %v", err)
	}
	syscall.ForkLock.RLock() // a child forked now would keep the file busy
	err = os.WriteFile(filepath.Join(dir, "gateway"), program, 0o755)
	if syscall.ForkLock.RUnlock(); err != nil {
		t.Fatal(err)
	}
	cmd := exec.Command(filepath.Join(dir, "gateway"), "--iface", "eth1", "--io", "udp", "--takeover", "--admin", d.first.Admin)
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 0}}
	refused(d.host.StartCmd(cmd), "user 65534 may not take over")
	d.peer.Advance(20)
	d.end()
}
