package afxdp

import (
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/internal/netmon"
	"github.com/linkset-gw/linkset/internal/prefetch"
	"github.com/linkset-gw/linkset/internal/seal"
	"github.com/linkset-gw/linkset/io/internal/sockio"
	"github.com/linkset-gw/linkset/io/link"
)

const (
	// slowAfter is how much work may pass between two looks at a quiet slow path,
	// which cost a system call. An empty Receive is one unit, and a packet four.
	slowAfter = 2048
	// shortSleep bounds Wait while the port waits for the device to send. No poll
	// event tells of completions.
	shortSleep = 100 * time.Microsecond
	// frameStart is how much of each frame is prefetched: the headers, and all of
	// a short packet.
	frameStart = 192
	// joinedSize is the room for one packet that came in several frames.
	joinedSize = maxMTU + headroom
)

// port implements link.Port.
type port struct {
	seal.Seal
	latest *atomic.Pointer[view]
	view   *view
	shard  int
	slow   *sockio.Port

	receivers []*socket // one for each queue of each device
	holding   bool      // some receiver has frames to release
	turn      int
	work      int
	joined    []byte

	senders []*socket // one for each device
	outbound
	paths netmon.Cache[path]

	seen atomic.Uint64 // the number of view
}

func newPort(latest *atomic.Pointer[view], shard int, slow *sockio.Port) *port {
	return &port{latest: latest, shard: shard, slow: slow, joined: make([]byte, 0, link.Batch*joinedSize)}
}

// refresh moves the port to the latest view, unless the caller has buffers from
// the old. It holds no received packets at this point.
func (p *port) refresh() {
	if v := p.latest.Load(); v != p.view && p.lent == 0 {
		p.enter(v)
	}
}

func (p *port) enter(v *view) {
	p.rest()
	p.view, p.receivers, p.senders, p.lender = v, nil, nil, nil
	var fds []int
	for _, d := range v.devices {
		for _, q := range d.queues {
			p.receivers = append(p.receivers, q.sockets[p.shard])
			fds = append(fds, q.sockets[p.shard].fd)
		}
		p.senders = append(p.senders, d.sender(p.shard))
		p.lender = p.senders[0]
	}
	p.unsent = true // a link may have come up with descriptors waiting
	p.slow.Watch(fds)
	p.paths.Clear()
	p.seen.Store(v.number)
}

func (p *port) rest() {
	p.holding = false
	for _, s := range p.receivers {
		s.rest()
	}
}

func (p *port) release() {
	if p.holding {
		p.holding = false
		for _, s := range p.receivers {
			p.holding = !s.release(false) || p.holding
		}
	}
}

// tend keeps up with the host and the device.
func (p *port) tend() {
	p.refresh()
	if p.unsent {
		p.flush()
	}
}

func (p *port) Receive(batch []link.Packet) (n int) {
	p.release()
	p.tend()
	batch = batch[:min(len(batch), link.Batch)]
	if p.work++; p.work >= slowAfter || p.slow.Busy() {
		p.work = 0
		n = p.slow.Receive(batch[:(len(batch)+1)/2]) // a flood there leaves room for the rings
		for _, s := range p.receivers {
			s.nudge() // the driver may have asked just after we last looked
		}
	}
	p.joined = p.joined[:0]
	for range p.receivers {
		if n == len(batch) {
			break
		}
		if p.turn++; p.turn >= len(p.receivers) {
			p.turn = 0
		}
		s := p.receivers[p.turn]
		if end := s.rx.producer.Load(); end != s.next {
			n += p.read(s, end, batch[n:])
		} else {
			prefetch.Value(s.rx.at(end)) // the kernel writes it just before the index
		}
	}
	p.work += 4 * n
	return n
}

// read takes packets from a receive ring, up to the index end.
func (p *port) read(s *socket, end uint32, batch []link.Packet) (n int) {
	p.holding = true
	memory, next := s.queue.memory, s.next
	for i := range min(end-next, uint32(len(batch))) { // so that the misses overlap
		desc := s.rx.at(next + i)
		prefetch.Bytes(memory[desc.Addr:][:min(desc.Len, frameStart)])
	}
	for next != end && n < len(batch) {
		desc := s.rx.at(next)
		frame := memory[desc.Addr:][:desc.Len]
		if desc.Options&unix.XDP_PKT_CONTD == 0 {
			next++
		} else if after, whole := p.join(s, next, end); after == next {
			break
		} else {
			next, frame = after, whole
		}
		if parse(frame, &batch[n]) {
			n++
		} else {
			p.slow.Count(sockio.Malformed, 1)
		}
	}
	s.next = next
	return n
}

// join copies the frames of one packet together, and returns the index after
// them. That is first while the last has yet to come.
func (p *port) join(s *socket, first, end uint32) (after uint32, frame []byte) {
	// Packets that are refused use up room too, so take only what is left.
	frame = p.joined[len(p.joined):len(p.joined):min(len(p.joined)+joinedSize, cap(p.joined))]
	if cap(frame) < joinedSize {
		return first, nil
	}
	for i := first; i != end; i++ {
		desc := s.rx.at(i)
		size := min(int(desc.Len), cap(frame)-len(frame)) // what is cut off is past the IP packet's end
		frame = append(frame, s.queue.memory[desc.Addr:][:size]...)
		if desc.Options&unix.XDP_PKT_CONTD == 0 {
			p.joined = p.joined[:len(p.joined)+len(frame)]
			return i + 1, frame
		}
	}
	return first, nil
}

func (p *port) Wait(timeout time.Duration) {
	p.rest()
	p.tend()
	if p.unsent || p.starved {
		timeout, p.starved = min(timeout, shortSleep), false
	}
	p.slow.Wait(timeout)
}

func (p *port) Wake() { p.slow.Wake() }
