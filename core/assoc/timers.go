package assoc

import "time"

// expireBudget bounds the associations that one Expire visits, so that a crowd
// of timers cannot hold up packets or overflow the outbox.
const expireBudget = 256

// Expire runs timers that are due. Call it after the round's Input, so that an
// acknowledgement that has arrived is seen before its timeout.
func (e *Engine) Expire() {
	for n := 0; n < expireBudget && e.reroute > 0; n++ {
		e.reroute--
		if a := e.table.slots[e.reroute]; a != nil && a.state != Closed {
			a.reroute()
		}
	}
	for n := 0; n < expireBudget && !e.outbox.crowded(); n++ {
		a := e.wheel.pop(e.now)
		if a == nil {
			return
		}
		a.expire()
	}
}

// Deadline returns when Expire next has work, which may be in the past, or Never.
func (e *Engine) Deadline() time.Duration {
	if e.reroute > 0 {
		return e.now
	}
	return e.wheel.deadline()
}

// start sets a timer, which is a deadline that is zero while stopped.
func (a *Association) start(timer *time.Duration, after time.Duration) {
	*timer = max(a.e.now+after, 1)
	a.wake(*timer)
}

func (a *Association) wake(at time.Duration) {
	if at != 0 && (a.timer.at == 0 || at < a.timer.at) {
		a.e.wheel.schedule(a, at)
	}
}

// due stops a timer that has run out and reports so. Nothing is due once an
// earlier timer has closed the association.
func (a *Association) due(timer *time.Duration) bool {
	if a.state == Closed || *timer == 0 || *timer > a.e.now {
		a.wakeUnlessClosed(*timer)
		return false
	}
	*timer = 0
	return true
}

func (a *Association) wakeUnlessClosed(at time.Duration) {
	if a.state != Closed {
		a.wake(at)
	}
}

// expire is the table of an association's timers.
func (a *Association) expire() {
	if a.due(&a.t5) {
		a.abort(Unreachable, 0, nil) // RFC 9260 §9.2
	}
	if a.due(&a.t1) {
		a.t1Expired()
	}
	if a.due(&a.t2) {
		a.t2Expired()
	}
	if a.due(&a.rx.sackTimer) {
		a.sackNow()
	}
	if a.due(&a.tx.probeTimer) {
		a.tx.probe = true
		a.schedule()
	}
	if a.due(&a.tx.retryTimer) {
		a.schedule()
	}
	if a.due(&a.tx.lifeTimer) {
		a.expireMessages()
	}
	for i := range a.paths {
		p := &a.paths[i]
		if a.due(&p.t3) {
			a.t3Expired(p)
		}
		if a.due(&p.heartbeat.timer) {
			a.heartbeatExpired(p)
		}
		if a.due(&p.search.timer) {
			a.searchExpired(p)
		}
	}
}
