package assoc

import (
	"math"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
)

// congestion is one path's congestion state (RFC 9260 §7.2), in bytes of chunks
// with their headers and padding.
type congestion struct {
	cwnd, ssthresh, partialBytesAcked int
	flight                            int
	// filled says that the last transmission used up cwnd. A batch of SACKs is
	// read before we refill the window, and each of them counts for slow start.
	filled bool
	// onePacket holds after a timeout, until something is acknowledged.
	onePacket bool
}

// pmdcs is the size of the largest DATA chunk that fits a packet.
func (p *path) pmdcs() int { return p.packetSize - codec.HeaderLen }

// resetCongestion is RFC 9260 §7.2.1 and §7.2.5.
func (p *path) resetCongestion() {
	floor := 4404
	if p.remote.Is6() {
		floor = 4344
	}
	p.cwnd = min(4*p.pmdcs(), max(2*p.pmdcs(), floor))
	p.ssthresh, p.partialBytesAcked = math.MaxInt32, 0
	p.filled = false
}

// mayTransmit is RFC 9260 §6.1 B: a packet that starts below cwnd may end above.
func (p *path) mayTransmit() bool {
	return p.flight < p.cwnd && (!p.onePacket || p.flight == 0)
}

// growWindow credits newly acknowledged bytes, of flight outstanding before.
func (p *path) growWindow(acked, flight int, fastRecovery bool) {
	p.onePacket = false
	if p.cwnd <= p.ssthresh { // §7.2.1
		if !fastRecovery && (p.filled || flight >= p.cwnd) {
			p.cwnd += min(acked, p.pmdcs())
		}
		return
	}
	p.partialBytesAcked += acked // §7.2.2
	if flight < p.cwnd {
		p.partialBytesAcked = min(p.partialBytesAcked, p.cwnd)
	} else if p.partialBytesAcked >= p.cwnd {
		p.partialBytesAcked -= p.cwnd
		p.cwnd += p.pmdcs()
	}
}

// halveWindow answers a loss that SACKs reported (RFC 9260 §7.2.3).
func (p *path) halveWindow() {
	p.ssthresh = max(p.cwnd/2, 4*p.pmdcs())
	p.cwnd, p.partialBytesAcked, p.filled = p.ssthresh, 0, false
}

// collapseWindow answers a timeout (RFC 9260 §7.2.3).
func (p *path) collapseWindow() {
	p.halveWindow()
	p.cwnd, p.onePacket = p.pmdcs(), true
}

// decayWindow halves cwnd for each RTO that the path was idle (RFC 9260 §7.2.1).
func (p *path) decayWindow(now time.Duration) {
	idle, floor := now-p.lastData, 4*p.pmdcs()
	if idle < p.rto.value || p.flight > 0 || p.cwnd <= floor {
		return
	}
	p.ssthresh = p.cwnd
	p.cwnd = max(p.cwnd>>min(idle/p.rto.value, 31), floor)
	p.lastData = now
}
