package assoc

import (
	"errors"
	"fmt"
	"time"
)

// Audit checks the engine's books against its buffers, and that each association
// has a timer for all that it waits for. It walks everything, so it is for tests
// and simulations. Call it between rounds, never from [Upper] or [User].
func (e *Engine) Audit() error {
	if e.pool.doubleFrees != 0 {
		return errors.New("a buffer was released twice")
	}
	memory := 0
	for a, at := e.Next(0); a != nil; a, at = e.Next(at) {
		for _, audit := range [...]func(*Association) error{
			(*Association).auditIndex, (*Association).auditSender, (*Association).auditReceiver, (*Association).auditTimers,
		} {
			if err := audit(a); err != nil {
				return fmt.Errorf("association %v (%v): %w", a.id, a.state, err)
			}
		}
		memory += a.tx.memory + a.rx.memory
	}
	return errors.Join(
		balance("pool memory", e.pool.used, memory),
		balance("shard load", int(e.endpoint.loads[e.shard].Load()), e.Len()))
}

func balance(what string, booked, found int) error {
	if booked != found {
		return fmt.Errorf("%s: %d booked, %d found", what, booked, found)
	}
	return nil
}

func (a *Association) auditIndex() error {
	open := a.state != Closed
	if !open && (!a.rx.lingering || a.rx.ready.len == 0) {
		return errors.New("closed, with nothing to deliver, and not released")
	}
	for i := range a.paths {
		p := &a.paths[i]
		id, _ := a.e.endpoint.find(a.indexKey(p))
		found, _ := a.e.table.find(a.localTag, a.localPort, a.remotePort, p.remote)
		if (id == a.id) != (open && !p.barred) || (found == a) != open {
			return fmt.Errorf("wrongly indexed for %v", p.remote)
		}
	}
	if open && !a.paths[a.current].confirmed {
		return errors.New("the current path is not confirmed")
	}
	return nil
}

func (a *Association) auditSender() error {
	t := &a.tx
	var flight [maxPaths]int
	var states [chunkGapAcked + 1]int
	memory, outstanding, sent := 0, 0, 0
	for c := t.unsent.head; c != nil; c = c.next {
		states[c.state]++
		memory += c.cost()
	}
	for c := t.sent.head; c != nil; c = c.next {
		if sent++; int(c.tsn-t.cumTSNAck) != sent {
			return fmt.Errorf("TSN %d is chunk %d after %d", c.tsn, sent, t.cumTSNAck)
		}
		states[c.state]++
		if memory += c.cost(); c.ownsWhole() {
			memory += c.whole.cost()
		}
		if c.state == chunkInFlight {
			flight[c.path] += c.wireLen()
			outstanding += len(c.data)
		}
	}
	for i := range a.paths {
		if err := balance("flight", a.paths[i].flight, flight[i]); err != nil {
			return err
		}
	}
	if a.state != Closed && int(t.nextTSN-t.cumTSNAck) != sent+1 {
		return fmt.Errorf("%d chunks between TSNs %d and %d", sent, t.cumTSNAck, t.nextTSN)
	}
	return errors.Join(
		balance("released chunks in a queue", 0, states[chunkFree]),
		balance("unsent", t.unsent.len, states[chunkQueued]),
		balance("sent", t.sent.len, sent),
		balance("marked", t.marked, states[chunkMarked]),
		balance("gap acked", t.gapAcked, states[chunkGapAcked]),
		balance("outstanding", t.outstanding, outstanding),
		balance("send memory", t.memory, memory))
}

func (a *Association) auditReceiver() error {
	r := &a.rx
	held, memory, released := 0, 0, 0
	count := func(c *chunk) {
		held += c.windowCost()
		if memory += c.cost(); c.state == chunkFree {
			released++
		}
	}
	for c := r.ready.head; c != nil; c = c.next {
		count(c)
	}
	for _, c := range r.waiting {
		count(c)
	}
	for tsn, c := range r.fragments {
		if count(c); !tsn.After(r.tsns.cum) || !r.tsns.seen(tsn) {
			return fmt.Errorf("fragment %d is in no gap block", tsn)
		}
	}
	if r.partial != nil {
		count(r.partial)
		held -= r.partial.windowCost()
	}
	last := r.tsns.cum
	for _, g := range r.tsns.gaps {
		if !g.First.After(last+1) || g.Last.Before(g.First) {
			return fmt.Errorf("gap block %v follows TSN %d", g, last)
		}
		last = g.Last
	}
	return errors.Join(
		balance("released chunks held", 0, released),
		balance("window taken", r.held, held),
		balance("receive memory", r.memory, memory))
}

func (a *Association) auditTimers() error {
	if a.state == Closed {
		return balance("wheel deadline", 0, int(a.timer.at))
	}
	t, r := &a.tx, &a.rx
	unfiled := func(timers ...time.Duration) bool {
		for _, at := range timers {
			if at != 0 && (a.timer.at == 0 || at < a.timer.at) {
				return true
			}
		}
		return false
	}
	late := unfiled(a.t1, a.t2, a.t5, r.sackTimer, t.probeTimer, t.retryTimer, t.lifeTimer)
	t3 := false
	for i := range a.paths {
		p := &a.paths[i]
		switch {
		case (p.flight > 0) != (p.t3 != 0):
			return fmt.Errorf("%d bytes in flight to %v, and T3 at %v", p.flight, p.remote, p.t3)
		case a.sending() && a.heartbeats(p) && p.heartbeat.timer == 0:
			return fmt.Errorf("no heartbeat planned for %v", p.remote)
		}
		t3 = t3 || p.t3 != 0
		late = late || unfiled(p.t3, p.heartbeat.timer, p.search.timer)
	}
	switch {
	case late:
		return errors.New("the wheel would wake it after a timer")
	case a.handshaking() != (a.t1 != 0):
		return fmt.Errorf("T1 at %v", a.t1)
	case (a.state == ShutdownSent || a.state == ShutdownAckSent) != (a.t2 != 0):
		return fmt.Errorf("T2 at %v", a.t2)
	case a.scheduled:
	case r.sackDue || r.unacked > 0 && r.sackTimer == 0:
		return errors.New("a SACK is owed, and no timer runs")
	case t.sent.len > 0 && !t3:
		return errors.New("DATA is outstanding, and no T3 runs")
	case t.unsent.len > 0 && !t3 && t.probeTimer == 0 && t.retryTimer == 0:
		return errors.New("DATA is queued, and no timer runs")
	case a.state == Established && (t.refused || t.congested) && t.memory == 0 && t.retryTimer == 0:
		return errors.New("a Writable event is owed, and no timer runs")
	case (a.state == ShutdownPending || a.state == ShutdownReceived) && t.memory == 0:
		return errors.New("the shutdown has stopped")
	}
	return nil
}
