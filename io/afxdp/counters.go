package afxdp

import (
	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/io/link"
)

// totals holds the kernel's counts, in the order of counterNames.
type totals [len(counterNames)]uint64

var counterNames = [...]string{
	"xdp_steered", "xdp_cross_queue", "xdp_untagged", "xdp_slow_path", "xdp_passed",
	"ring_full", "ring_no_frame", "ring_bad_descriptor",
}

// firstDrop is where the counts of lost packets start.
const firstDrop = 5

// add takes in a device's counts. Reading them fails only once it is closed.
func (t *totals) add(d *device) {
	if d.program == nil {
		return
	}
	c, _ := d.program.Counts()
	counts := totals{c.Steered, c.CrossQueue, c.Untagged, c.Slow, c.Passed}
	for _, q := range d.queues {
		for _, s := range q.sockets {
			stats, _ := getOption[unix.XDPStatistics](s.fd, unix.XDP_STATISTICS)
			counts[firstDrop] += stats.Rx_ring_full
			counts[firstDrop+1] += stats.Rx_dropped
			counts[firstDrop+2] += stats.Rx_invalid_descs + stats.Tx_invalid_descs
		}
	}
	for i, n := range counts {
		t[i] += n
	}
}

func (l *xdpLink) Counters() []link.Counter {
	l.mu.Lock()
	defer l.mu.Unlock()
	sum := l.closed
	for _, d := range l.devices {
		sum.add(d)
	}
	var all []link.Counter
	for i, name := range counterNames {
		all = append(all, link.Counter{Name: name, Drop: i >= firstDrop, Value: sum[i]})
	}
	return append(all, l.slow.Counters()...)
}

// Frames serves backend.Frames.
func (l *xdpLink) Frames() (home, total int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, d := range l.devices {
		for _, q := range d.queues {
			home += q.home()
			total += q.rxFrames + q.txFrames
		}
	}
	return home, total
}
