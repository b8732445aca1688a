package memlink

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/linkset-gw/linkset/internal/seal"
	"github.com/linkset-gw/linkset/io/link"
)

// What may wait at a port before it drops packets.
const (
	maxQueuedPackets = 1 << 15
	maxQueuedBytes   = 8 << 20
)

// inbox holds packets and their bytes. Senders fill one while the shard reads
// the other, and they change places when the shard has read all of its own.
type inbox struct {
	packets []link.Packet
	bytes   []byte
}

type port struct {
	seal.Seal
	link *Link
	wake chan struct{}

	// The shard's own.
	reading inbox
	read    int
	buffers [link.Batch][]byte
	lent    int
	timer   *time.Timer
	lost    atomic.Uint64

	_ [64]byte // senders write what follows

	mu       sync.Mutex
	filling  inbox
	queued   atomic.Int64 // packets in filling, and unread in reading
	sleeping atomic.Bool
	overflow atomic.Uint64
	added    int64 // since mu was taken
}

func newPort(l *Link) *port { return &port{link: l, wake: make(chan struct{}, 1)} }

// put copies a packet in. The caller holds mu, and lets go by unlockAndWake.
func (p *port) put(from *link.Packet) bool {
	in := &p.filling
	start := len(in.bytes)
	if len(in.packets) >= maxQueuedPackets || start+len(from.Data) > maxQueuedBytes {
		p.overflow.Add(1)
		return false
	}
	// When append moves the bytes, earlier packets keep the old array alive.
	in.bytes = append(in.bytes, from.Data...)
	end := len(in.bytes)
	in.packets = append(in.packets, link.Packet{Data: in.bytes[start:end:end], Local: from.Remote, Remote: from.Local})
	p.added++
	return true
}

func (p *port) unlockAndWake() {
	p.queued.Add(p.added)
	p.added = 0
	p.mu.Unlock()
	if p.sleeping.Load() {
		p.Wake()
	}
}

func (p *port) Receive(batch []link.Packet) int {
	if p.queued.Load() == 0 {
		return 0
	}
	if p.read == len(p.reading.packets) {
		p.mu.Lock()
		p.reading, p.filling = p.filling, inbox{p.reading.packets[:0], p.reading.bytes[:0]}
		p.mu.Unlock()
		p.read = 0
	}
	n := copy(batch, p.reading.packets[p.read:])
	p.read += n
	p.queued.Add(-int64(n))
	return n
}

func (p *port) Buffer(size int) []byte {
	if p.lent == len(p.buffers) {
		return nil
	}
	b := &p.buffers[p.lent]
	p.lent++
	if cap(*b) < size {
		*b = make([]byte, max(size, p.link.cfg.MTU))
	}
	return (*b)[:size]
}

func (p *port) Send(batch []link.Packet) {
	p.lent = 0
	if p.link.closed.Load() {
		return
	}
	v := p.link.net.view.Load()
	var locked *port // kept over a run of packets for one port
	for i := range batch {
		packet := &batch[i]
		var to *port
		if v.filter == nil || v.filter(packet) {
			to = v.destination(packet)
		}
		if to == nil {
			p.lost.Add(1)
			continue
		}
		if to != locked {
			if locked != nil {
				locked.unlockAndWake()
			}
			locked = to
			to.mu.Lock()
		}
		to.put(packet)
		if v.filter != nil { // which may call Inject
			to.unlockAndWake()
			locked = nil
		}
	}
	if locked != nil {
		locked.unlockAndWake()
	}
}

func (p *port) Wait(timeout time.Duration) {
	p.sleeping.Store(true)
	defer p.sleeping.Store(false)
	if timeout <= 0 || p.queued.Load() > 0 {
		return
	}
	if p.timer == nil {
		p.timer = time.NewTimer(timeout)
	} else {
		p.timer.Reset(timeout)
	}
	select {
	case <-p.wake:
		p.timer.Stop()
	case <-p.timer.C:
	}
}

func (p *port) Wake() {
	select {
	case p.wake <- struct{}{}:
	default:
	}
}
