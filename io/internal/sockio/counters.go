package sockio

import (
	"sync/atomic"

	"github.com/linkset-gw/linkset/io/link"
)

// Counter names a total that each port keeps.
type Counter int

// The totals. Those from Malformed on count lost packets.
const (
	received Counter = iota
	sent
	icmpErrors
	fragmented
	Malformed
	socketFull
	NoRoute
	TooBig
	SendFull
	SendFailed
	numCounters
)

var counterNames = [numCounters]string{
	"socket_received", "socket_sent", "icmp_errors", "ip_fragmented",
	"bad_ip_header", "socket_full", "send_no_route", "send_too_big", "send_queue_full", "send_failed",
}

type counters [numCounters]atomic.Uint64

// Count adds to one of the port's totals.
func (p *Port) Count(c Counter, n int) { p.counters[c].Add(uint64(n)) }

// Counters implements link.Link.
func (l *Link) Counters() []link.Counter {
	all := make([]link.Counter, numCounters)
	for c := range numCounters {
		all[c] = link.Counter{Name: counterNames[c], Drop: c >= Malformed}
		for _, p := range l.ports {
			all[c].Value += p.counters[c].Load()
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	all[socketFull].Value = l.closedDrops
	for _, b := range l.bindings {
		all[socketFull].Value += b.drops()
	}
	return all
}

func (b *binding) drops() (n uint64) {
	for _, fd := range b.fds {
		n += socketDrops(fd)
	}
	return n
}
