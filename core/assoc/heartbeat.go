package assoc

import (
	"encoding/binary"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
)

var be = binary.BigEndian

// heartbeat is one path's probing state (RFC 9260 §8.3).
type heartbeat struct {
	// timer is the timeout while pending, and otherwise the time to send.
	timer   time.Duration
	nonce   uint64
	pending bool
}

// verification limits the probes to unconfirmed addresses (RFC 9260 §5.4).
type verification struct {
	until      time.Duration
	unanswered int
}

// Our Heartbeat Info is the nonce, the time, the path's index, and the MTU that
// it probes or zero.
const heartbeatInfoLen = 8 + 8 + 2 + 2

// coarseHeartbeats is the interval from which heartbeats are sent on a coarse
// grid, so that a shard with many idle associations wakes seldom.
const coarseHeartbeats = 5 * time.Second

// heartbeats reports whether p is probed at all.
func (a *Association) heartbeats(p *path) bool {
	if p.barred || !p.local.IsValid() {
		return false
	}
	return !p.confirmed || a.params.HeartbeatInterval > 0 && !p.options.NoHeartbeat
}

// probedEachRTO is RFC 7829 §3.2 5 and RFC 9260 §5.4.
func (a *Association) probedEachRTO(p *path) bool {
	return p.state == PathPotentiallyFailed || !p.confirmed && p.errors <= a.maxRetrans(p)
}

// planHeartbeat sets the time of p's next heartbeat.
func (a *Association) planHeartbeat(p *path) {
	switch {
	case p.heartbeat.pending:
	case !a.heartbeats(p):
		p.heartbeat.timer = 0
	case a.probedEachRTO(p):
		a.start(&p.heartbeat.timer, 0)
	default:
		a.planIdleHeartbeat(p, a.e.now)
	}
}

func (a *Association) planIdleHeartbeat(p *path, since time.Duration) {
	jitter := time.Duration(a.e.rand.Uint64() % uint64(p.rto.value))
	at := since + a.params.HeartbeatInterval + p.rto.value/2 + jitter
	if a.params.HeartbeatInterval >= coarseHeartbeats {
		at -= at % (nearSlots * tick)
	}
	a.start(&p.heartbeat.timer, at-a.e.now)
}

func (a *Association) heartbeatExpired(p *path) {
	if !a.sending() {
		return
	}
	// While DATA is outstanding on the path, T3 does the counting (RFC 7829 §3.2 6).
	busy := p.flight > 0 || p.index == a.current && a.tx.marked > 0
	if p.heartbeat.pending {
		p.heartbeat.pending = false
		if busy {
			a.choosePath()
		} else {
			// RFC 9260 §8.1: only the path in use counts against the association.
			if p.index == a.current && !a.strikeAssociation() {
				return
			}
			p.rto.backOff(a.params)
			a.strike(p)
		}
		if !a.probedEachRTO(p) {
			a.planHeartbeat(p)
			return
		}
	}
	switch now := a.e.now; {
	case !a.heartbeats(p):
	case busy:
		a.start(&p.heartbeat.timer, p.rto.value)
	case p.state == PathActive && p.lastData != 0 && now < p.lastData+a.params.HeartbeatInterval-nearSlots*tick:
		a.planIdleHeartbeat(p, p.lastData)
	case !p.confirmed && !a.mayVerify():
		a.start(&p.heartbeat.timer, a.verify.until-now)
	default:
		a.sendHeartbeat(p)
	}
}

// mayVerify applies HB.Max.Burst.
func (a *Association) mayVerify() bool {
	v := &a.verify
	if a.e.now >= v.until {
		*v = verification{until: a.e.now + a.paths[a.current].rto.value}
	}
	if v.unanswered >= a.params.HeartbeatMaxBurst {
		return false
	}
	v.unanswered++
	return true
}

func (a *Association) sendHeartbeat(p *path) {
	b := a.composeHeartbeat(p, 0)
	a.post(&b, p, p.local)
	if !p.heartbeat.pending {
		p.heartbeat.pending = true
		a.start(&p.heartbeat.timer, p.rto.value)
	}
}

func (a *Association) composeHeartbeat(p *path, mtu int) codec.Builder {
	var info [heartbeatInfoLen]byte
	be.PutUint64(info[:], p.heartbeat.nonce)
	be.PutUint64(info[8:], uint64(a.e.now))
	be.PutUint16(info[16:], uint16(p.index))
	be.PutUint16(info[18:], uint16(mtu))
	b := a.compose()
	b.Chunk(codec.TypeHeartbeat, 0, nil)
	b.Param(codec.ParamHeartbeatInfo, info[:])
	return b
}

func (a *Association) handleHeartbeat(c codec.Chunk, from *path, d *Datagram) {
	_, ok := c.HeartbeatInfo()
	switch {
	case !ok:
		a.e.counters[dropMalformed]++
	case a.state == CookieWait:
		a.e.counters[dropBadState]++
	case from.barred:
		a.e.counters[dropNotAdmitted]++
	default: // RFC 9260 §3.3.6: to its source, confirmed or not
		b := a.compose()
		b.Chunk(codec.TypeHeartbeatAck, 0, c.Value())
		a.post(&b, from, d.Local)
	}
}

func (a *Association) handleHeartbeatAck(c codec.Chunk) {
	info, _ := c.HeartbeatInfo()
	if len(info) != heartbeatInfoLen || int(be.Uint16(info[16:])) >= len(a.paths) || a.handshaking() {
		a.e.counters[dropMalformed]++
		return
	}
	p, sent := &a.paths[be.Uint16(info[16:])], time.Duration(be.Uint64(info[8:]))
	if be.Uint64(info) != p.heartbeat.nonce || p.barred || sent < a.created || sent > a.e.now { // RFC 9260 §5.4
		a.e.counters[dropMalformed]++
		return
	}
	if !a.sending() {
		return
	}
	if mtu := int(be.Uint16(info[18:])); mtu != 0 {
		a.probeAnswered(p, mtu) // and it counts as a heartbeat (RFC 8899 §6.2.1.2)
	}
	p.rto.measure(a.e.now-sent, a.params)
	if a.tx.sent.len == 0 {
		a.errors = 0 // RFC 9260 §8.1: heartbeats may pass where DATA does not
	}
	p.heartbeat.pending = false
	first := !p.confirmed
	p.confirmed = true
	a.revive(p)
	a.choosePath()
	a.planHeartbeat(p)
	if !first {
		return
	}
	// An address that answers was no victim, so its probe is not held against
	// the next one.
	a.verify.unanswered = max(a.verify.unanswered-1, 0)
	for i := range a.paths {
		if q := &a.paths[i]; !q.confirmed && q.errors == 0 {
			a.planHeartbeat(q)
		}
	}
}
