package main

import (
	"bufio"
	"context"
	"encoding/csv"
	"encoding/hex"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/linkset-gw/linkset"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/handlertest"
	"github.com/linkset-gw/linkset/handler/m3ua"
	"github.com/linkset-gw/linkset/handler/sctpnet"
)

// TestMain lets a test run the program itself.
func TestMain(m *testing.M) {
	if os.Getenv("CDR_TEST_MAIN") != "" {
		main()
	}
	m.Run()
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func unhex(s string) []byte { return must(hex.DecodeString(strings.ReplaceAll(s, " ", ""))) }

// A call on circuit 257 from 5550100 to 550119.
var (
	setUp   = unhex("0101 01 00 2001 0a 00 02 08 06 8310 551091 0f 0a 06 8313 55050100 00")
	answer  = unhex("0101 09 00")
	release = unhex("0101 0c 02 00 02 8090")
)

// data wraps an ISUP message in M3UA.
func data(opc, dpc uint32, isup []byte) []byte {
	b := be.AppendUint32(unhex("01000101"), uint32(24+len(isup)))
	b = be.AppendUint16(be.AppendUint16(b, tagProtocolData), uint16(16+len(isup)))
	return append(append(be.AppendUint32(be.AppendUint32(b, opc), dpc), serviceISUP, 2, 0, 1), isup...)
}

// records returns the file's records without their three times.
func records(path string) (lines []string) {
	text := string(must(os.ReadFile(path)))
	for _, r := range must(csv.NewReader(strings.NewReader(text)).ReadAll())[1:] {
		lines = append(lines, strings.Join(slices.Delete(r, 5, 8), ","))
	}
	return lines
}

func (r *recorder) counted(kind string) int { return int(testutil.ToFloat64(r.WithLabelValues(kind))) }

// idle waits for the pool, with no virtual time passing.
func idle(t *testing.T, n *handlertest.Network, pool handler.Handler) {
	done := make(chan error)
	go func() {
		undo, err := pool.(handler.Drainer).Drain(t.Context())
		undo()
		done <- err
	}()
	for {
		select {
		case err := <-done:
			if err != nil {
				t.Fatal(err)
			}
			return
		case <-time.After(time.Millisecond):
			n.Settle()
		}
	}
}

// stp is the MTP user behind an ASP that feeds the recorder.
type stp struct{ active bool }

func (*stp) Transfer(handler.Context, m3ua.Transfer) handler.Verdict { return handler.Taken }
func (s *stp) Event(e m3ua.Event)                                    { s.active = s.active || e.Kind == m3ua.Active }

func TestRecordsCallsFromAnASP(t *testing.T) {
	path := filepath.Join(t.TempDir(), "calls.csv")
	n, pool, user := handlertest.New(t), newHandler(path), new(stp)
	gw := n.Endpoint(handlertest.Config{Listen: map[uint16]handler.Handler{2905: pool}})
	asp := must(m3ua.NewASP(m3ua.ASPConfig{Gateways: []handler.Dial{{Remote: gw.Addrs(), Port: 2905}}}, user))
	n.Endpoint(handlertest.Config{Handlers: []handler.Handler{asp}})
	for !user.active {
		n.Advance(time.Millisecond)
		idle(t, n, pool)
	}
	send := func(opc, dpc m3ua.PointCode, isup []byte, then time.Duration) {
		if err := asp.Send(nil, m3ua.Transfer{OPC: opc, DPC: dpc, SI: serviceISUP, Data: isup}); err != nil {
			t.Fatal(err)
		}
		n.Settle()
		idle(t, n, pool)
		n.Advance(then)
	}
	send(1, 2, setUp, time.Second)
	send(3, 2, setUp, time.Second) // the same CIC on another trunk
	send(2, 1, answer, 1500*time.Millisecond)
	send(2, 1, release, 0)
	send(1, 2, release, 0) // crossed with the first
	send(2, 3, unhex("0101 0c 02 00 02 8091"), 0)
	send(1, 2, setUp, 0)
	n.Close()
	want := []string{"1,2,257,5550100,550119,1.500,16", "3,2,257,5550100,550119,,17", "1,2,257,5550100,550119,,"}
	if got := records(path); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

// disk takes one byte at a time while it is full.
type disk struct {
	io.WriteCloser
	full atomic.Bool
}

func (d *disk) Write(p []byte) (int, error) {
	if d.full.Load() {
		n, _ := d.WriteCloser.Write(p[:min(1, len(p))])
		return n, syscall.ENOSPC
	}
	return d.WriteCloser.Write(p)
}

func TestAFullDiskHoldsTheFeedBackAndLosesNothing(t *testing.T) {
	r := newRecorder(filepath.Join(t.TempDir(), "calls.csv"))
	c := handlertest.Pair(t, handler.NewPool(r, handler.PoolOptions{Lanes: 1}))
	d := &disk{WriteCloser: r.file}
	r.file = d
	d.full.Store(true)
	sent := 0
	for before := -1; before != sent; c.Network().Advance(time.Second) {
		for before = sent; c.TrySend(&handler.Message{Data: data(1, 2, [][]byte{setUp, release}[sent%2])}) == nil; sent++ {
			if sent > 1<<20 {
				t.Fatal("the feed is never held back")
			}
		}
	}
	d.full.Store(false)
	c.Network().Await(func() bool { return r.counted("written") == sent/2 })
	if got := records(r.path); len(got) != sent/2 || len(slices.Compact(got)) != 1 {
		t.Errorf("%d records of %d", len(got), sent/2)
	}
}

func TestDamagedMessagesAreCounted(t *testing.T) {
	r := newRecorder(filepath.Join(t.TempDir(), "calls.csv"))
	handlertest.Pair(t, handler.NewPool(r, handler.PoolOptions{}))
	offer := func(b []byte) { (&feed{recorder: r}).Message(t.Context(), &handler.Message{Data: b}) }
	whole := data(1, 2, release)
	for size := range whole {
		offer(whole[:size])
	}
	if got := r.counted("malformed"); got != len(whole) {
		t.Errorf("%d of %d were counted", got, len(whole))
	}
	for _, isup := range [][]byte{setUp, release} {
		for at := range isup {
			offer(data(1, 2, isup[:at]))
			for value := range 256 {
				offer(data(1, 2, slices.Replace(slices.Clone(isup), at, at+1, byte(value))))
			}
		}
	}
}

// startProgram returns once the program is ready, with its UDP port.
func startProgram(ctx context.Context, t *testing.T, dir string, more ...string) (*exec.Cmd, uint16) {
	args := strings.Fields("--io udp --udp-port 0 --config cdr.yaml --admin admin --metrics 127.0.0.1:0 --allow 127.0.0.0/8 --log-format json")
	cmd := exec.CommandContext(ctx, must(os.Executable()), append(args, more...)...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "CDR_TEST_MAIN=1")
	log := bufio.NewScanner(must(cmd.StderrPipe()))
	must(0, cmd.Start())
	for ready := regexp.MustCompile(`"ready".*"udp.port":(\d+)`); log.Scan(); t.Log(log.Text()) {
		if match := ready.FindStringSubmatch(log.Text()); match != nil {
			return cmd, uint16(must(strconv.Atoi(match[1])))
		}
	}
	t.Fatal("the program ended: ", cmd.Wait())
	return nil, 0
}

func TestProgramKeepsACallAcrossATakeOver(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "cdr.yaml"), []byte("version: 1\ncdr:\n  file: chosen.csv\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	first, port := startProgram(ctx, t, dir)

	endpoint := must(sctpnet.Open(linkset.Config{IO: linkset.UDP, UDPPort: linkset.AnyUDPPort, Shards: 1}))
	defer endpoint.Close()
	conn := must(endpoint.Dial(ctx, sctpnet.Addr{IPs: []netip.Addr{netip.MustParseAddr("127.0.0.1")}, Port: 2905, UDPPort: port}))
	feed := conn.NetConn(0, 3)
	must(feed.Write(data(1, 2, setUp)))
	must(feed.Write(unhex("01000303 00000008"))) // the heartbeat's answer shows that the call is known
	must(conn.ReadMessage(ctx))
	second, _ := startProgram(ctx, t, dir, "--takeover")
	must(0, first.Wait())
	must(feed.Write(data(2, 1, release)))
	must(0, conn.Shutdown(ctx))
	must(0, second.Process.Signal(syscall.SIGTERM))
	must(0, second.Wait())
	if got := records(filepath.Join(dir, "chosen.csv")); !slices.Equal(got, []string{"1,2,257,5550100,550119,,16"}) {
		t.Errorf("got %q", got)
	}
}
