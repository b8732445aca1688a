package sockio

import (
	"net/netip"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/internal/netmon"
	"github.com/linkset-gw/linkset/internal/seal"
	"github.com/linkset-gw/linkset/io/link"
)

const (
	batchSize = link.Batch
	// slotSize holds any datagram. It is no power of two, so that the starts of
	// slots spread over the cache. Only the pages in use become resident.
	slotSize = 1<<16 + 5*64
	// linger is how many times in a row a socket is read in vain before it is left
	// to poll, which watches all quiet sockets with one call.
	linger = 128
	// scanAfter is how much work, in calls and packets, may pass between two such
	// polls while some socket is busy.
	scanAfter = 256
)

// socket is a port's state for one local address.
type socket struct {
	fd     int
	addr   netip.Addr
	heat   int  // reads left before it counts as quiet
	errors bool // its error queue may hold something
}

// Port implements link.Port.
type Port struct {
	seal.Seal
	link  *Link
	shard int
	view  *view

	sockets []socket
	// polls holds the waker, then the sockets, then the descriptors of Watch.
	polls   []unix.PollFd
	watched []int
	linger  int
	busy    bool // some socket has heat or errors
	turn    int
	work    int

	in  inbound
	out outbound

	routes   netmon.Cache[route]
	counters counters
	seen     atomic.Uint64 // the number of view
	_        [64]byte      // other cores write to the waker
	waker    waker
}

func newPort(l *Link, shard int) (*Port, error) {
	p := &Port{link: l, shard: shard, linger: linger}
	p.in.init(l.udp)
	p.out.init()
	return p, p.waker.open()
}

// refresh moves the port to the latest view. No socket of the old is used again.
func (p *Port) refresh() {
	if v := p.link.view.Load(); v != p.view {
		p.enter(v)
	}
}

func (p *Port) enter(v *view) {
	p.view, p.sockets, p.busy = v, p.sockets[:0], true
	for _, b := range v.bindings {
		p.sockets = append(p.sockets, socket{fd: b.fds[p.shard], addr: b.addr, heat: 1})
	}
	p.routes.Clear()
	p.listPolls()
	p.seen.Store(v.number)
}

func (p *Port) listPolls() {
	p.polls = append(p.polls[:0], unix.PollFd{Fd: p.waker.fd, Events: unix.POLLIN})
	for _, s := range p.sockets {
		p.polls = append(p.polls, unix.PollFd{Fd: int32(s.fd), Events: unix.POLLIN})
	}
	for _, fd := range p.watched {
		p.polls = append(p.polls, unix.PollFd{Fd: int32(fd), Events: unix.POLLIN})
	}
}

// Watch makes this the slow path of another port: Wait also ends when one of fds
// is readable, and sockets count as quiet as soon as they are empty.
func (p *Port) Watch(fds []int) {
	p.watched, p.linger = fds, 1
	p.listPolls()
}

// Busy reports whether Receive is likely to find something.
func (p *Port) Busy() bool { return p.busy || p.in.pending() }

// note takes in the result of a poll.
func (p *Port) note() {
	for i := range p.sockets {
		s, events := &p.sockets[i], p.polls[i+1].Revents
		if events&unix.POLLIN != 0 {
			s.heat, p.busy = p.linger, true
		}
		if events&unix.POLLERR != 0 {
			s.errors, p.busy = true, true
		}
	}
}

// Wait implements link.Port.
func (p *Port) Wait(timeout time.Duration) {
	p.refresh()
	if !p.in.pending() && p.waker.sleep(p.polls, timeout) {
		for i := range p.sockets {
			p.sockets[i].heat = 0
		}
		p.note()
	}
}

// Wake implements link.Port.
func (p *Port) Wake() { p.waker.wake() }
