package afxdp

import (
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/io/link"
)

const (
	frameSize = 2048
	// stockSize is how many transmit frames a shard keeps to hand.
	stockSize = 2 * link.Batch
	// maxKicks bounds the system calls of one flush. Older kernels send 32
	// descriptors for each, and every kernel stops at a packet that is dropped.
	maxKicks = 2 * link.Batch
	// hotFrames is how many free receive frames the kernel has while shards keep up
	// without a break. It uses them in turn, so that more would push each other out
	// of the cache.
	hotFrames = 1024
	// waryFor is for how many frames the kernel gets all, after it nearly ran out.
	waryFor = 1 << 18
)

// queue is one of a device's queues: a UMEM, and a socket on it for each shard.
//
// The UMEM starts with the receive frames, which circle from the fill ring
// through a socket's receive ring and back. The rest are transmit frames, which
// go from free through a socket's stock and transmit ring to the completion ring.
type queue struct {
	// memory lies within reservation.
	memory, reservation []byte
	memfd               int
	rxFrames, txFrames  int
	zeroCopy            bool
	sockets             []*socket

	// The kernel gives a queue one fill and one completion ring. A shard takes mu
	// at most twice a batch to use them, and as a rule only if it is free, so none
	// depends on another being awake.
	mu         sync.Mutex
	fill       ring[uint64]
	completion ring[uint64]
	free       []uint64
	// spare holds the receive frames beyond hotFrames, and withheld says whether
	// there are any.
	spare    []uint64
	withheld atomic.Bool
	wary     int
	// settling is set while we do not know which transmit frames are in flight.
	settling bool
}

// socket is one shard's end of a queue. Only that shard uses it.
type socket struct {
	queue *queue
	fd    int
	wake  func(call uintptr, fd int) unix.Errno

	rx ring[unix.XDPDesc]
	// The shard holds the descriptors from released up to next.
	released, next uint32

	tx     ring[unix.XDPDesc] // only on the queue that the shard sends on
	staged uint32             // the producer's index after the next flush
	stock  []uint64
	// stalled is set while the device refuses to send at all.
	stalled bool
	// settling is the queue's, as of the last restock.
	settling bool

	stocked atomic.Int32 // len(stock) after the last Send
	// orphaned is set once the kernel has unbound the socket from its device.
	orphaned atomic.Bool
	_        [64]byte
}

// stockFill hands all receive frames of a new queue to the kernel.
func (q *queue) stockFill() {
	for i := range uint32(q.rxFrames) {
		*q.fill.at(i) = uint64(i) * frameSize
	}
	q.fill.producer.Store(uint32(q.rxFrames))
}

// resync forgets all that this process knew about the rings and starts from what
// is in shared memory, whoever used it last and however that ended. No shard may
// be running.
func (q *queue) resync() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, s := range q.sockets {
		s.released = s.rx.consumer.Load()
		s.next = s.released
		if s.tx.entries != nil {
			s.staged = s.tx.producer.Load()
			s.stock = make([]uint64, 0, link.Batch*maxFrames+2*stockSize)
			s.stocked.Store(0)
		}
	}
	q.spare = make([]uint64, 0, q.rxFrames)
	q.free, q.settling = make([]uint64, 0, q.txFrames), true
	q.reap()
}

// reap moves completed frames to free. The caller holds mu.
func (q *queue) reap() {
	first, end := q.completion.consumer.Load(), q.completion.producer.Load()
	if q.settling {
		// Each descriptor ever sent completes once. When the totals meet, every
		// transmit frame is free.
		if q.inFlight(end) != 0 {
			return
		}
		for i := range q.txFrames {
			q.free = append(q.free, uint64(q.rxFrames+i)*frameSize)
		}
		q.settling = false
	} else {
		for i := first; i != end; i++ {
			q.free = append(q.free, *q.completion.at(i)&^(frameSize-1))
		}
	}
	if first != end {
		q.completion.consumer.Store(end)
	}
}

// inFlight counts the descriptors sent beyond a number of completions.
func (q *queue) inFlight(completed uint32) uint32 {
	var sent uint32
	for _, s := range q.sockets {
		if s.tx.entries != nil {
			sent += s.tx.producer.Load()
		}
	}
	return sent - completed
}

// home counts the frames that are free or wait in a ring.
func (q *queue) home() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	n := q.fill.waiting() + len(q.free) + q.completion.waiting()
	if q.settling {
		n = q.fill.waiting() + q.txFrames - int(q.inFlight(q.completion.producer.Load()))
	}
	n += len(q.spare)
	for _, s := range q.sockets {
		n += s.rx.waiting() + int(s.stocked.Load())
	}
	return n
}

// lock takes the queue's lock, but unless it must, only if that is free.
func (q *queue) lock(must bool) bool {
	if must {
		q.mu.Lock()
		return true
	}
	return q.mu.TryLock()
}

// release returns the received frames that the shard holds to the queue, and
// reports whether it did. Until then they stay in the receive ring, where they
// outlive the process.
func (s *socket) release(must bool) bool {
	q := s.queue
	if s.released == s.next {
		return true
	}
	if !q.lock(must) {
		return false
	}
	q.wary = max(q.wary-int(s.next-s.released), 0)
	for ; s.released != s.next; s.released++ {
		q.spare = append(q.spare, s.rx.at(s.released).Addr&^(frameSize-1))
	}
	s.rx.consumer.Store(s.next)
	posted := q.fill.waiting()
	if posted < hotFrames/4 {
		q.wary = waryFor
	}
	if q.wary > 0 {
		q.post(len(q.spare))
	} else {
		q.post(hotFrames - posted)
	}
	q.mu.Unlock()
	s.nudge()
	return true
}

// post moves up to n spare frames, the warmest, to the fill ring. The caller
// holds mu.
func (q *queue) post(n int) {
	keep := len(q.spare) - min(max(n, 0), len(q.spare))
	if keep < len(q.spare) {
		fill := q.fill.producer.Load()
		for _, frame := range q.spare[keep:] {
			*q.fill.at(fill) = frame
			fill++
		}
		q.fill.producer.Store(fill)
		q.spare = q.spare[:keep]
	}
	if q.withheld.Load() != (keep > 0) {
		q.withheld.Store(keep > 0)
	}
}

// rest gives the kernel every free frame, since the shard will not look for a while.
func (s *socket) rest() {
	s.release(true)
	if q := s.queue; q.withheld.Load() {
		q.mu.Lock()
		q.post(len(q.spare))
		q.mu.Unlock()
		s.nudge()
	}
}

// nudge wakes a zero-copy driver that ran out of receive frames.
func (s *socket) nudge() {
	if s.queue.zeroCopy && s.queue.fill.needsWakeup() {
		s.wake(unix.SYS_RECVFROM, s.fd)
	}
}

// has reports whether the stock holds n frames, or can be made to.
func (s *socket) has(n int) bool {
	if len(s.stock) < n {
		s.restock(max(n, stockSize), true)
	}
	return len(s.stock) >= n
}

// restock brings the stock up or down to a number of frames, as far as it can.
func (s *socket) restock(target int, must bool) {
	q := s.queue
	if !q.lock(must) {
		return
	}
	q.reap()
	s.settling = q.settling
	if excess := len(s.stock) - target; excess > 0 {
		q.free = append(q.free, s.stock[target:]...)
		s.stock = s.stock[:target]
	} else {
		keep := max(len(q.free)+excess, 0) // the frames completed last are warmest
		s.stock = append(s.stock, q.free[keep:]...)
		q.free = q.free[:keep]
	}
	q.mu.Unlock()
}

func (s *socket) take() uint64 {
	last := len(s.stock) - 1
	frame := s.stock[last]
	s.stock = s.stock[:last]
	return frame
}

func (s *socket) stage(addr uint64, size int, options uint32) {
	*s.tx.at(s.staged) = unix.XDPDesc{Addr: addr, Len: uint32(size), Options: options}
	s.staged++
}

// flush publishes what is staged and has the kernel send it. It returns how many
// packets the device dropped, and whether to call again soon.
func (s *socket) flush() (dropped int, again bool) {
	if s.tx.producer.Load() != s.staged {
		s.tx.producer.Store(s.staged)
	}
	s.stalled = false
	for consumer, kicks := s.tx.consumer.Load(), 0; consumer != s.staged; kicks++ {
		if kicks == maxKicks || s.queue.zeroCopy && !s.tx.needsWakeup() {
			return dropped, true
		}
		switch s.wake(unix.SYS_SENDTO, s.fd) {
		case unix.EBUSY:
			dropped++
		case unix.ENXIO:
			s.orphaned.Store(true)
			fallthrough
		case unix.ENETDOWN:
			s.stalled = true
			return dropped, false
		}
		before := consumer
		if consumer = s.tx.consumer.Load(); consumer == before {
			return dropped, true // a driver at work, or a full device
		}
	}
	return dropped, false
}
