package takeover

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/echo"
	"github.com/linkset-gw/linkset/internal/lab"
	"github.com/linkset-gw/linkset/internal/memlink"
	"github.com/linkset-gw/linkset/internal/shard"
	"github.com/linkset-gw/linkset/io/link"
)

// Each sample is a pair: two gateways that were saved in the middle of talking to
// each other. A sample is never written again once its version is released.
func samplePath(version int, side string) string {
	return fmt.Sprintf("testdata/v%d-%s.state", version, side)
}

var sampleAddrs = map[string][]netip.Addr{
	"server": {netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("2001:db8::1")},
	"client": {netip.MustParseAddr("192.0.2.2"), netip.MustParseAddr("2001:db8::2")},
}

const sampleAssociations, sampleMessages = 3, 12

func sampleMessage(i int) *handler.Message {
	data := append([]byte{byte(i)}, strings.Repeat(string(rune('a'+i)), []int{5, 2500, 300}[i%3])...)
	return &handler.Message{Data: data, Stream: 1, PPID: 3}
}

// sampler sends sampleMessages on each association, and holds all that come until
// it has been restored.
type sampler struct {
	restored      bool
	state         string
	whole, faults atomic.Int64
}

type sampling struct {
	*sampler
	next int
}

func (h *sampler) Open(c handler.Context, a handler.Association) handler.Session {
	for i := range sampleMessages {
		_ = c.Send(a, sampleMessage(i)) // a refusal shows as a missing message
	}
	return &sampling{sampler: h}
}

func (*sampler) Save() ([]byte, error) { return []byte("the handler's own"), nil }

func (h *sampler) Restore(state []byte, open []handler.Association) (sessions []handler.Session, _ error) {
	h.restored, h.state = true, string(state)
	for range open {
		sessions = append(sessions, &sampling{sampler: h})
	}
	return sessions, nil
}

func (s *sampling) Message(_ handler.Context, m *handler.Message) handler.Verdict {
	if !s.restored {
		return handler.Hold
	}
	if want := sampleMessage(s.next); string(m.Data) != string(want.Data) || m.Stream != want.Stream || m.PPID != want.PPID {
		s.faults.Add(1)
	}
	if s.next++; s.next == sampleMessages {
		s.whole.Add(1)
	}
	return handler.Taken
}

func (s *sampling) Event(_ handler.Context, e *handler.Event) {
	if e.Kind == handler.Down {
		s.faults.Add(1)
	}
}

func (*sampling) Close(handler.Context) {}

func sampleName(handler.Handler) string { return "sampler" }

func sampleGroup(t testing.TB, wires *memlink.Network, side string, standby bool) (*shard.Group, *sampler) {
	steering, h := link.NewSteering(2), new(sampler)
	steering.Salt, steering.Multiplier = 0, 0x9e3779b1
	p := policy(h)
	p.Allow = []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24"), netip.MustParsePrefix("2001:db8::/32")}
	for i := 0; side == "client" && i < sampleAssociations; i++ {
		p.Peers = append(p.Peers, shard.Peer{Name: fmt.Sprint("link", i), Addrs: sampleAddrs["server"], Port: 7, Connect: true, Handler: h})
	}
	l := wires.Attach(memlink.Config{Addrs: sampleAddrs[side], Shards: 2, Steering: steering})
	g, err := shard.New(shard.Config{Link: l, Steering: steering, Routes: l, Policy: p, Standby: standby, Limits: assoc.Limits{Associations: 16}})
	if err != nil || g.Start() != nil {
		t.Fatalf("no group: %v", err)
	}
	t.Cleanup(g.Abandon)
	return g, h
}

// writeSample saves a pair with gaps, fragments, held and unsent messages.
func writeSample(t *testing.T) {
	wires := memlink.NewNetwork()
	var mu sync.Mutex
	long := 0
	wires.SetFilter(func(p *link.Packet) bool {
		mu.Lock()
		defer mu.Unlock()
		if len(p.Data) < 1000 {
			return true
		}
		long++
		return long < 30 && long%4 != 0
	})
	groups := map[string]*shard.Group{}
	for _, side := range []string{"server", "client"} {
		groups[side], _ = sampleGroup(t, wires, side, false)
		groups[side].Run()
	}
	lab.Wait(t, "loss", func() bool { mu.Lock(); defer mu.Unlock(); return long > 40 })
	for side, g := range groups {
		if err := g.Pause(t.Context()); err != nil {
			t.Fatal(err)
		}
		saved, err := g.Save(t.Context(), sampleName)
		if err == nil {
			err = os.WriteFile(samplePath(StateVersion, side), (&state{group: *saved}).marshal(), 0o644)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
}

func readSample(t testing.TB, version int, side string) []byte {
	b, err := os.ReadFile(samplePath(version, side))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func TestEveryVersionsSampleLoadsAndFinishesItsTraffic(t *testing.T) {
	if _, err := os.Stat(samplePath(StateVersion, "server")); errors.Is(err, fs.ErrNotExist) {
		writeSample(t)
		t.Fatalf("version %d had no sample: commit the one just written", StateVersion)
	}
	for version := 1; version <= StateVersion; version++ {
		wires := memlink.NewNetwork()
		var handlers []*sampler
		for side := range sampleAddrs {
			s, err := unmarshal(readSample(t, version, side))
			if err != nil {
				t.Fatal(err)
			}
			g, h := sampleGroup(t, wires, side, true)
			if err := g.Restore(t.Context(), &s.group, sampleName); err != nil || h.state != "the handler's own" {
				t.Fatalf("version %d: %v, and the handler got %q", version, err, h.state)
			}
			g.Resume()
			g.Run()
			handlers = append(handlers, h)
		}
		for _, h := range handlers {
			lab.Wait(t, "every message", func() bool { return h.whole.Load() == sampleAssociations || h.faults.Load() > 0 })
			if h.faults.Load() > 0 {
				t.Errorf("version %d: a message was wrong, or an association ended", version)
			}
		}
	}
}

func reseal(b []byte) []byte {
	body := slices.Clone(b[:max(len(b)-trailerLen, 0)])
	return binary.BigEndian.AppendUint32(body, crc32.Checksum(body, castagnoli))
}

func TestNewerOrDamagedStateIsRefused(t *testing.T) {
	good := readSample(t, 1, "server")
	newer := slices.Clone(good)
	newer[headerLen-1] = StateVersion + 1
	if _, err := unmarshal(reseal(newer)); err == nil || !strings.Contains(err.Error(), fmt.Sprint("version ", StateVersion+1)) {
		t.Errorf("a newer state gives %v", err)
	}
	for at := 0; at < len(good); at += 1 + at/16 {
		flipped := slices.Clone(good)
		flipped[at] ^= 0x10
		for _, bad := range [][]byte{flipped, good[:at], reseal(good[:at])} {
			if _, err := unmarshal(bad); err == nil {
				t.Fatalf("damage at byte %d was not noticed", at)
			}
		}
	}
}

// TestStateDamagedOnTheWayLeavesTheOldProcessRunning relays the frames, and
// changes one.
func TestStateDamagedOnTheWayLeavesTheOldProcessRunning(t *testing.T) {
	for want, damage := range map[string]func(kind byte, content []byte){
		"checksum is wrong": func(kind byte, b []byte) {
			if kind == frameState {
				b[len(b)/2]++
			}
		},
		"has version 9": func(kind byte, b []byte) {
			if kind == frameOffer {
				b[len(`{"version":`)] = '9'
			}
		},
	} {
		old := run(t, 1, policy(echo.New()))
		l, near, far := startLoad(t, old, 7, 1), socketPair(t), socketPair(t)
		gave := old.give(t.Context(), near[0], patient)
		go relay(&channel{conn: near[1]}, &channel{conn: far[0]}, damage)
		_, err := take(t, far[1], shard.Config{Policy: policy(echo.New())})
		for _, err := range []error{err, <-gave} {
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		}
		l.flows(1)
	}
}

func relay(old, heir *channel, damage func(byte, []byte)) {
	go func() { _, _ = io.Copy(old.conn, heir.conn) }()
	for _, kind := range []byte{frameOffer, frameState} {
		content, err := old.receive(kind)
		if err != nil {
			return
		}
		var files []syscall.Conn
		for _, f := range old.files {
			files = append(files, f)
		}
		damage(kind, content)
		_, _ = heir.sendFiles(files), heir.send(kind, content) // the test hears of it from both ends
		old.closeFiles()
	}
}

func FuzzState(f *testing.F) {
	f.Add(readSample(f, 1, "server"))
	f.Add(readSample(f, 1, "client"))
	f.Fuzz(func(t *testing.T, b []byte) {
		s, err := unmarshal(reseal(b))
		if err != nil {
			return
		}
		g, _ := sampleGroup(t, memlink.NewNetwork(), "client", true)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		if g.Restore(ctx, &s.group, sampleName) != nil {
			return
		}
		// What was accepted must run, and be fit to save again.
		g.Resume()
		g.Run()
		if err := g.Pause(ctx); err != nil {
			t.Fatal(err)
		}
		if _, err := g.Save(ctx, sampleName); err != nil || g.Panics() > 0 {
			t.Fatalf("%v, after %d panics", err, g.Panics())
		}
	})
}
