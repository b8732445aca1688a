package suite

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net/netip"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/internal/backend"
	"github.com/linkset-gw/linkset/internal/lab"
	"github.com/linkset-gw/linkset/io/link"
)

// tally sends numbered packets to all shards, and checks that each is echoed once.
type tally struct {
	*bed
	peers   []*peer
	sent    uint32
	missing map[uint32]bool
}

func newTally(t *testing.T, k kind) *tally {
	b := newBed(t, k, 2, lab.Wire{Queues: 2})
	y := &tally{bed: b, peers: b.peers(), missing: make(map[uint32]bool)}
	for _, p := range y.peers {
		b.settle(p)
	}
	return y
}

func (y *tally) burst() {
	for range 100 {
		y.sent++
		data := inbound(y.tagFor(int(y.sent/2%2)), 100)
		binary.BigEndian.PutUint32(data[12:], y.sent)
		y.peers[y.sent%2].send(data)
		y.missing[y.sent] = true
	}
}

// echoSome leaves most packets waiting, and some received but not yet released.
func (y *tally) echoSome() {
	for _, port := range y.Ports() {
		echo(port, make([]link.Packet, 7))
	}
}

func (y *tally) collect(step func()) {
	y.t.Helper()
	lab.Wait(y.t, "every echo", func() bool {
		for range 100 {
			step()
		}
		for _, p := range y.peers {
			for d, ok := p.read(); ok; d, ok = p.read() {
				number := binary.BigEndian.Uint32(d.data[12:])
				if !y.missing[number] {
					y.t.Fatalf("packet %d came twice", number)
				}
				delete(y.missing, number)
			}
		}
		return len(y.missing) == 0
	})
}

func (y *tally) export() *backend.Parcel {
	parcel, err := y.Link.(backend.Portable).Export()
	must(y.t, err)
	y.t.Cleanup(parcel.Close)
	return parcel
}

// The new process drops ourPort in favour of another, so the old one has
// something to put right, and is killed after each step in turn.
func TestTakeOverFailsAtEveryStep(t *testing.T) {
	each(t, allKinds, func(t *testing.T, k kind) {
		y := newTally(t, k)
		old := y.Link.(backend.Portable)
		for last := range 5 {
			parcel := y.export()
			c := startChild(t, y.near, k, k.capabilities(), parcel.Files)
			steps := []func(){
				func() {},
				func() { c.do(order{Step: "adopt", State: parcel.State, Files: len(parcel.Files)}) },
				func() { c.do(order{Step: "serve", Ports: []uint16{3000}}) },
				func() { old.Pause() },
				func() { c.do(order{Step: "resume", State: old.Pause()}) },
			}
			for i, step := range steps[:last+1] {
				if y.burst(); i < 4 {
					y.echoSome()
				}
				step()
			}
			parcel.Close()
			c.Kill()
			must(t, old.Resume(nil))
			y.burst()
			y.collect(y.echoSome)
			y.wantFramesHome()
			if err := refusal(y.near, k.rival().open, y.cfg); !errors.Is(err, unix.EADDRINUSE) {
				t.Errorf("after step %d a rival got %v, want EADDRINUSE", last, err)
			}
		}
		wantNoICMP(t, y.near)
	})
}

func TestTakeOverByAnotherProcess(t *testing.T) {
	each(t, allKinds, func(t *testing.T, k kind) {
		y := newTally(t, k)
		parcel := y.export()
		c := startChild(t, y.near, k, k.capabilities(), parcel.Files)
		c.do(order{Step: "adopt", State: parcel.State, Files: len(parcel.Files)})
		c.do(order{Step: "serve", Ports: []uint16{ourPort, 3000}})
		parcel.Close()
		y.burst()
		y.echoSome()
		paused := y.Link.(backend.Portable).Pause()
		y.burst()
		c.do(order{Step: "resume", State: paused})
		y.burst()
		must(t, y.Close())
		c.do(order{Step: "echo"})
		for range 100 { // enough to go round the rings
			y.burst()
			y.collect(func() {})
		}
		y.peers[0].echoed(packet(theirPort, 3000, 1, 40))
		wantNoICMP(t, y.near)
		c.Kill()
		y.wantNoProgram()
	})
}

func TestTakeOversInARow(t *testing.T) {
	each(t, allKinds, func(t *testing.T, k kind) {
		y := newTally(t, k)
		info, slow := y.Info(), y.count("socket_received")
		for range 10 {
			old, parcel := y.Link.(backend.Portable), y.export()
			var next backend.Portable
			y.near.Do(func() (err error) {
				next, err = backend.Adopt(parcel)
				return err
			})
			parcel.Close()
			must(t, next.Serve(ourPort))
			y.burst()
			y.echoSome()
			slow = y.count("socket_received") - slow
			y.Ports()[0].Buffer(100) // never sent
			must(t, next.Resume(old.Pause()))
			must(t, old.Close())
			if k.xdp() && slow != 0 {
				t.Fatalf("%d packets took the slow path", slow)
			}
			y.Link, slow = next, 0
		}
		y.collect(y.echoSome)
		y.wantFramesHome()
		wantNoICMP(t, y.near)
		if got := y.Info(); got.Mode != info.Mode || got.Backend != info.Backend || y.drops() != 0 {
			t.Errorf("ended as %+v with %v, began as %+v", got, y.Counters(), info)
		}
		// The last in the row follows the host as the first did.
		y.near.AddAddrs("eth1", "192.0.2.7/24")
		y.peers[0].gateway = netip.MustParseAddr("192.0.2.7")
		y.settle(y.peers[0])
	})
}

func TestDamagedParcelIsRefused(t *testing.T) {
	each(t, allKinds, func(t *testing.T, k kind) {
		y := newTally(t, k)
		good := y.export()
		edit := func(from, to string) *backend.Parcel {
			return &backend.Parcel{State: bytes.Replace(good.State, []byte(from), []byte(to), 1), Files: good.Files}
		}
		for want, parcel := range map[string]*backend.Parcel{
			"version 2":       edit(`"Version":1`, `"Version":2`),
			"lacks":           edit(`"Backend":"`, `"Backend":"x`),
			"for 3 shards":    edit(`"Shards":2`, `"Shards":3`),
			"damaged":         {State: good.State[:len(good.State)/2], Files: good.Files},
			"came with it":    {State: good.State, Files: good.Files[:len(good.Files)-1]},
			"but 0 came with": {State: good.State},
		} {
			y.near.Do(func() error {
				_, err := backend.Adopt(parcel)
				wantError(t, err, want)
				return nil
			})
		}
		must(t, y.Link.(backend.Portable).Resume(nil))
		y.burst()
		y.collect(y.echoSome)
	})
}
