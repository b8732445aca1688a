package afxdp

import (
	"cmp"
	"errors"
	"fmt"
	"math/bits"
	"time"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/io/internal/sockio"
)

// layout is the shape of a device's queues. All sizes follow from it.
type layout struct {
	Shards int
	// Queues all receive, and the first Senders of them also send.
	Queues, Senders int
}

// sendsOn returns the queue that a shard sends on.
func (l layout) sendsOn(shard int) int { return shard % l.Senders }

// rxRing is the size of a receive ring. Among several shards, one that stalls can
// hold no more than half of a queue's frames.
const rxRing = 4096

func (l layout) newQueue(number int) *queue {
	q := &queue{memfd: -1, rxFrames: rxRing * min(l.Shards, 2)}
	if number < l.Senders {
		shards := (l.Shards + l.Senders - 1) / l.Senders
		q.txFrames = max(2048, 1<<bits.Len(uint(4*stockSize*shards-1)))
	}
	for range l.Shards {
		q.sockets = append(q.sockets, &socket{queue: q, fd: -1, wake: wakeKernel})
	}
	return q
}

func (q *queue) size() int { return (q.rxFrames + q.txFrames) * frameSize }

func (q *queue) completionSize() int { return max(q.txFrames, 1) }

func (q *queue) mapMemory() (err error) {
	var stat unix.Stat_t
	if err := unix.Fstat(q.memfd, &stat); err != nil || stat.Size != int64(q.size()) {
		return errors.New("the frames' memory does not have the size of the queue")
	}
	if q.reservation, q.memory, err = mapAligned(q.memfd, q.size()); err != nil {
		return fmt.Errorf("map the frames: %w", err)
	}
	return nil
}

// mapRings maps a socket's rings, and with the first the queue's too.
func (q *queue) mapRings(s *socket, sends bool) error {
	at, err := getOption[unix.XDPMmapOffsets](s.fd, unix.XDP_MMAP_OFFSETS)
	if err != nil {
		return fmt.Errorf("find the rings: %w", err)
	}
	err = s.rx.mmap(s.fd, unix.XDP_PGOFF_RX_RING, at.Rx, rxRing)
	if sends {
		err = cmp.Or(err, s.tx.mmap(s.fd, unix.XDP_PGOFF_TX_RING, at.Tx, q.txFrames))
	}
	if s == q.sockets[0] {
		err = cmp.Or(err, q.fill.mmap(s.fd, unix.XDP_UMEM_PGOFF_FILL_RING, at.Fr, q.rxFrames),
			q.completion.mmap(s.fd, unix.XDP_UMEM_PGOFF_COMPLETION_RING, at.Cr, q.completionSize()))
	}
	return err
}

// open makes a new queue's memory and sockets, and binds them with the flags.
func (q *queue) open(l layout, index, number int, flags uint16) (err error) {
	// A memfd, unlike anonymous memory, can be handed to a successor.
	if q.memfd, err = unix.MemfdCreate("linkset-frames", unix.MFD_CLOEXEC); err == nil {
		err = unix.Ftruncate(q.memfd, int64(q.size()))
	}
	if err != nil {
		return fmt.Errorf("make the frames: %w", err)
	}
	if err := q.mapMemory(); err != nil {
		return err
	}
	// Huge pages are worth a few percent. They take Linux 6.1 and free memory, and
	// cannot be had once the kernel has pinned the frames.
	_ = unix.Madvise(q.memory, unix.MADV_COLLAPSE)
	address := &unix.SockaddrXDP{Flags: flags | unix.XDP_USE_NEED_WAKEUP, Ifindex: uint32(index), QueueID: uint32(number)}
	for shard, s := range q.sockets {
		if err := q.openSocket(s, l.sendsOn(shard) == number); err != nil {
			return err
		}
		if shard == 0 {
			q.stockFill()
		}
		// The kernel frees a queue some time after its last user has closed it.
		if err := whileBusy(2*time.Second, func() error { return unix.Bind(s.fd, address) }); err != nil {
			return fmt.Errorf("bind queue %d: %w", number, err)
		}
		address.Flags, address.SharedUmemFD = unix.XDP_SHARED_UMEM, uint32(q.sockets[0].fd)
	}
	options, err := getOption[uint32](q.sockets[0].fd, unix.XDP_OPTIONS)
	if err != nil {
		return fmt.Errorf("read XDP_OPTIONS: %w", err)
	}
	q.zeroCopy = options&unix.XDP_OPTIONS_ZEROCOPY != 0
	q.resync()
	return nil
}

func (q *queue) openSocket(s *socket, sends bool) (err error) {
	if s.fd, err = unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0); err != nil {
		return fmt.Errorf("AF_XDP socket: %w (it takes CONFIG_XDP_SOCKETS and CAP_NET_RAW)", err)
	}
	set := func(option, value int) { err = cmp.Or(err, unix.SetsockoptInt(s.fd, unix.SOL_XDP, option, value)) }
	if s == q.sockets[0] {
		if err := registerMemory(s.fd, q.memory); errors.Is(err, unix.ENOBUFS) {
			return fmt.Errorf("lock %d MiB for each queue: %w (grant CAP_IPC_LOCK, or raise the limit on locked memory)", q.size()>>20, unix.EPERM)
		} else if err != nil {
			return fmt.Errorf("register the frames: %w", err)
		}
		set(unix.XDP_UMEM_FILL_RING, q.rxFrames)
		set(unix.XDP_UMEM_COMPLETION_RING, q.completionSize())
	}
	set(unix.XDP_RX_RING, rxRing)
	if sends {
		set(unix.XDP_TX_RING, q.txFrames)
		// In copy mode, frames in flight count against the send buffer.
		sockio.Enlarge(s.fd)
		// On a kernel without this option, flush calls more often.
		_ = unix.SetsockoptInt(s.fd, unix.SOL_XDP, unix.XDP_MAX_TX_SKB_BUDGET, q.txFrames)
	}
	if err != nil {
		return fmt.Errorf("size the rings: %w", err)
	}
	return q.mapRings(s, sends)
}

func (q *queue) close() {
	for _, s := range q.sockets {
		unmap(s.rx.mapping)
		unmap(s.tx.mapping)
		sockio.CloseFD(s.fd)
	}
	unmap(q.fill.mapping)
	unmap(q.completion.mapping)
	unmap(q.reservation)
	sockio.CloseFD(q.memfd)
}

func whileBusy(limit time.Duration, try func() error) error {
	for deadline := time.Now().Add(limit); ; time.Sleep(5 * time.Millisecond) {
		if err := try(); !errors.Is(err, unix.EBUSY) || time.Now().After(deadline) {
			return err
		}
	}
}
