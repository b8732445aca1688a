package afxdp

import (
	"math/rand/v2"
	"net/netip"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/internal/lab"
	"github.com/linkset-gw/linkset/internal/netmon"
	"github.com/linkset-gw/linkset/io/internal/sockio"
	"github.com/linkset-gw/linkset/io/link"
)

var ours, theirs = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// standIn is the kernel's side of a queue as a zero-copy driver plays it. It keeps
// frames for a long time, reads those to send only as it completes them, and once
// out of work sleeps until it is woken.
type standIn struct {
	*queue
	t      *testing.T
	random *rand.Rand
	posted []uint64       // receive frames in the device's own ring
	flying []unix.XDPDesc // whole packets that it has yet to send
	owned  map[uint64]bool
}

func makeRing[T uint64 | unix.XDPDesc](size int, start uint32) ring[T] {
	r := ring[T]{producer: new(atomic.Uint32), consumer: new(atomic.Uint32), flags: new(atomic.Uint32), entries: make([]T, size)}
	r.producer.Store(start)
	r.consumer.Store(start)
	return r
}

func newStandIn(t *testing.T, l layout, number int) *standIn {
	const nearWrap = 1<<32 - 1024
	q := l.newQueue(number)
	q.memory, q.zeroCopy = make([]byte, q.size()), true
	q.fill = makeRing[uint64](q.rxFrames, 0)
	var sent uint32
	for shard, s := range q.sockets {
		s.rx = makeRing[unix.XDPDesc](rxRing, nearWrap)
		if l.sendsOn(shard) == number {
			s.tx = makeRing[unix.XDPDesc](q.txFrames, nearWrap)
			sent += nearWrap
		}
		s.wake = func(call uintptr, _ int) unix.Errno {
			if call == unix.SYS_SENDTO {
				s.tx.flags.Store(0)
			} else {
				q.fill.flags.Store(0)
			}
			return 0
		}
	}
	q.completion = makeRing[uint64](q.completionSize(), sent)
	q.stockFill()
	q.resync()
	return &standIn{queue: q, t: t, random: rand.New(rand.NewPCG(5, uint64(number))), owned: make(map[uint64]bool)}
}

func push[T uint64 | unix.XDPDesc](t *testing.T, r *ring[T], entries ...T) {
	if r.waiting()+len(entries) > len(r.entries) {
		t.Fatal("a ring overflows")
	}
	for i, e := range entries {
		*r.at(r.producer.Load() + uint32(i)) = e
	}
	r.producer.Add(uint32(len(entries)))
}

func pop[T uint64 | unix.XDPDesc](r *ring[T]) T {
	defer r.consumer.Add(1)
	return *r.at(r.consumer.Load())
}

func (k *standIn) own(addr uint64, owned bool) {
	if frame := addr / frameSize; k.owned[frame] == owned {
		k.t.Fatalf("frame %d was handed to the device twice", frame)
	} else {
		k.owned[frame] = owned
	}
}

// deliver receives a frame for a shard, if the device has room.
func (k *standIn) deliver(shard int, frame []byte) bool {
	const room = frameSize - unix.XDP_PACKET_HEADROOM
	for !k.fill.needsWakeup() && len(k.posted) < 512 {
		if k.fill.waiting() == 0 {
			k.fill.flags.Store(unix.XDP_RING_NEED_WAKEUP)
			break
		}
		k.posted = append(k.posted, pop(&k.fill))
		k.own(k.posted[len(k.posted)-1], true)
	}
	rx, frames := &k.sockets[shard].rx, (len(frame)+room-1)/room
	if len(k.posted) < frames || rx.waiting()+frames > rxRing {
		return false
	}
	for ; len(frame) > 0; k.posted = k.posted[1:] {
		desc := unix.XDPDesc{Addr: k.posted[0] + unix.XDP_PACKET_HEADROOM}
		desc.Len = uint32(copy(k.memory[desc.Addr:][:room], frame))
		if frame = frame[desc.Len:]; len(frame) > 0 {
			desc.Options = unix.XDP_PKT_CONTD
		}
		k.own(desc.Addr, false)
		push(k.t, rx, desc) // one at a time, so that a shard may see part of a packet
	}
	return true
}

// transmit takes descriptors from the rings that are awake and, if it may, sends
// some of the oldest.
func (k *standIn) transmit(complete bool, wire func(frame []byte)) {
	for _, s := range k.sockets {
		if s.tx.entries == nil || s.tx.needsWakeup() {
			continue
		}
		for n, partial := k.random.IntN(100), false; partial || n > 0 && s.tx.waiting() > 0; n-- {
			desc := pop(&s.tx)
			k.own(desc.Addr, true)
			k.flying, partial = append(k.flying, desc), desc.Options != 0
		}
		s.tx.flags.Store(unix.XDP_RING_NEED_WAKEUP)
	}
	var frame []byte
	for n := k.random.IntN(200); complete && len(k.flying) > 0 && (n > 0 || frame != nil); n-- {
		desc := k.flying[0]
		if frame = append(frame, k.memory[desc.Addr:][:desc.Len]...); desc.Options == 0 {
			wire(frame)
			frame = nil
		}
		k.flying = k.flying[1:]
		k.own(desc.Addr, false)
		push(k.t, &k.completion, desc.Addr)
	}
}

// rig is a link whose one device is made of stand-ins.
type rig struct {
	*xdpLink
	kernels []*standIn
}

func newRig(t *testing.T, l layout) *rig {
	cfg := link.Config{Interfaces: []string{"lo"}, Shards: l.Shards, Steering: link.NewSteering(l.Shards)}
	slow, err := sockio.OpenUDP(cfg, 0)
	must(t, err)
	t.Cleanup(func() { slow.Close() })
	r, d := &rig{xdpLink: newLink(cfg, ZeroCopy, slow)}, &device{grant: grant{layout: l}}
	for number := range l.Queues {
		r.kernels = append(r.kernels, newStandIn(t, l, number))
		d.queues = append(d.queues, r.kernels[number].queue)
	}
	r.devices = []*device{d}
	r.view.Store(&view{number: 1, host: new(netmon.Snapshot), devices: r.devices})
	for shard, p := range r.ports {
		p.refresh()
		to := p.path(ours, theirs)
		*to = path{socket: d.sender(shard), neighbour: new(netmon.Neighbour), maxSize: 9000}
		to.init(new(netmon.Interface), netmon.MAC{}, ours, theirs)
	}
	return r
}

// echo runs the shards until the function that it returns is called.
func (r *rig) echo() (stop func()) {
	var done atomic.Bool
	var shards sync.WaitGroup
	for _, p := range r.ports {
		shards.Go(func() {
			for batch := make([]link.Packet, link.Batch); !done.Load(); runtime.Gosched() {
				for rest := batch[:p.Receive(batch)]; len(rest) > 0 && !done.Load(); runtime.Gosched() {
					n := 0
					for ; n < len(rest); n++ {
						buffer := p.Buffer(len(rest[n].Data))
						if buffer == nil {
							break
						}
						rest[n].Data = buffer[:copy(buffer, rest[n].Data)]
					}
					p.Send(rest[:n])
					rest = rest[n:]
				}
			}
		})
	}
	return func() { done.Store(true); shards.Wait() }
}

// numbered makes a frame whose size and content follow from its number.
func numbered(number uint32) []byte {
	size := 12 + int(number%200)
	if number%50 == 0 {
		size = 1700 + int(number%7001)
	}
	frame := make([]byte, headroom+size)
	var t template
	t.init(new(netmon.Interface), netmon.MAC{}, theirs, ours)
	t.write((*[headroom]byte)(frame), size, 0)
	for at := headroom; at+4 <= len(frame); at += 4 {
		be.PutUint32(frame[at:], number+uint32(at-headroom))
	}
	return frame[t.start:]
}

func (r *rig) wantFramesHome(t *testing.T) {
	t.Helper()
	for _, p := range r.ports {
		p.Wait(0)
		p.Send(nil)
	}
	home, total := r.Frames()
	for _, k := range r.kernels {
		home += len(k.posted)
	}
	if home != total {
		t.Errorf("%d of %d frames are home", home, total)
	}
}

func TestRingsAgainstAZeroCopyDriver(t *testing.T) {
	for _, l := range []layout{{1, 1, 1}, {3, 1, 1}, {2, 3, 2}, {3, 2, 1}} {
		r := newRig(t, l)
		stop := r.echo()
		const total = 20_000
		var delivered, echoed uint32
		latest := make(map[uint32]uint32) // by shard and queue
		wire := func(frame []byte) {
			var got, want link.Packet
			if !parse(frame, &got) || !parse(numbered(be.Uint32(got.Data)), &want) || string(got.Data) != string(want.Data) {
				t.Fatalf("%+v: a frame changed before it was sent: %.80x", l, frame)
			}
			number := be.Uint32(got.Data)
			if flow := number % uint32(l.Shards*l.Queues); number <= latest[flow] {
				t.Fatalf("%+v: packet %d came after %d", l, number, latest[flow])
			} else {
				latest[flow] = number
			}
			echoed++
		}
		// The device completes nothing until it can receive no more, so that every
		// ring runs dry or full.
		for deadline := time.Now().Add(lab.Patience); echoed < total; runtime.Gosched() {
			flow := int(delivered+1) % (l.Shards * l.Queues)
			stuck := delivered == total || !r.kernels[flow/l.Shards].deliver(flow%l.Shards, numbered(delivered+1))
			if !stuck {
				delivered++
			}
			for _, k := range r.kernels {
				k.transmit(stuck, wire)
			}
			if time.Now().After(deadline) {
				t.Fatalf("%+v: stuck with %d delivered and %d echoed", l, delivered, echoed)
			}
		}
		stop()
		r.wantFramesHome(t)
	}
}

// A successor cannot know which frames the device still reads, so it uses none
// until all are back.
func TestTakeOverWithFramesInFlight(t *testing.T) {
	r := newRig(t, layout{1, 1, 1})
	p, k, sent := r.ports[0], r.kernels[0], 0
	send := func() { p.Send([]link.Packet{{Data: p.Buffer(20), Local: ours, Remote: theirs}}) }
	for range 10 {
		send()
	}
	k.resync()
	send()
	if waiting := k.sockets[0].tx.waiting(); waiting != 10 {
		t.Fatalf("%d descriptors in the ring, want the predecessor's 10", waiting)
	}
	for _, c := range r.slow.Counters() {
		if c.Name == "send_no_route" && c.Value != 1 { // the rig's slow path leads nowhere
			t.Errorf("the slow path got %d packets, want 1", c.Value)
		}
	}
	drain := func(want int) {
		lab.Wait(t, "the device to send", func() bool {
			p.Wait(0)
			k.transmit(true, func([]byte) { sent++ })
			return sent == want
		})
	}
	drain(10)
	send()
	drain(11)
	r.wantFramesHome(t)
}

func TestFramesInCirculation(t *testing.T) {
	r := newRig(t, layout{1, 1, 1})
	p, k, batch := r.ports[0], r.kernels[0], make([]link.Packet, link.Batch)
	pass := func(packets, burst int) {
		for range packets / burst {
			for range burst {
				if !k.deliver(0, numbered(1)) {
					t.Fatal("the device ran out of frames")
				}
			}
			for n := 1; n > 0; {
				n = p.Receive(batch)
			}
		}
	}
	want := func(when string, posted int) {
		t.Helper()
		if got := k.fill.waiting(); got != posted {
			t.Errorf("%s: %d frames in the fill ring, want %d", when, got, posted)
		}
	}
	pass(rxRing, 8)
	all := k.rxFrames - len(k.posted)
	want("while busy", hotFrames)
	p.Wait(0)
	want("asleep", all)
	pass(rxRing, 8)
	pass(hotFrames, hotFrames)
	pass(rxRing, 8)
	want("after a burst", all)
	pass(waryFor, 8)
	want("long after", hotFrames)
	r.Pause()
	want("for a successor", all)
}
