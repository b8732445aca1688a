package assoc

import (
	"time"

	"github.com/linkset-gw/linkset/core/codec"
)

// sender is the outbound half of an association.
type sender struct {
	// unsent holds whole messages. They get their TSNs and SSN, and are cut to
	// size, only as they go out; cut bytes of the first have gone.
	unsent queue
	cut    int
	// sent holds a chunk for each TSN after cumTSNAck and before nextTSN.
	sent               queue
	nextTSN, cumTSNAck codec.TSN
	// memory is the real cost of both queues.
	memory int
	// outstanding is the payload in flight. peerWindow is the last a_rwnd.
	outstanding, peerWindow, largestWindow int
	// marked and gapAcked count the chunks of sent in those states.
	marked, gapAcked int
	// occasions counts the calls and SACKs since the last Output, each of which
	// is worth Max.Burst packets.
	occasions   int
	messages    uint64
	streamCount uint16
	// congested and refused both make a Writable event due.
	congested, refused bool
	// urgent lets one packet of retransmissions ignore cwnd.
	urgent bool
	// probe lets one chunk ignore the peer's window. windowClosed says that the
	// window has no room for the oldest chunk; heard, that a SACK came since T3
	// last ran out.
	probe, windowClosed, heard bool
	fastRecovery               bool
	recoveryExit               codec.TSN
	streams                    streams

	retransmissions uint64
	// retryTimer runs when neither a SACK nor the user would bring us back.
	probeTimer, retryTimer, lifeTimer time.Duration
}

const (
	// memoryRetry is how often a sender looks again at a shard out of memory.
	memoryRetry = 10 * time.Millisecond
	// lifeSweep is the least time between walks of the queue for expired messages.
	lifeSweep = 10 * time.Millisecond
)

// rwnd is RFC 9260 §6.2.1 B, C and D ii.
func (t *sender) rwnd() int { return max(t.peerWindow-t.outstanding, 0) }

func (t *sender) setPeerWindow(w uint32) {
	t.peerWindow = int(min(w, 1<<30))
	t.largestWindow = max(t.largestWindow, t.peerWindow)
}

// Send copies a message into the send buffer (RFC 9260 §11.1.5).
func (a *Association) Send(m *Message) error {
	if a.state != Established { // RFC 9260 §9.2
		return ErrClosed
	}
	if err := a.check(m); err != nil {
		return err
	}
	if !a.hasSendRoom() {
		a.promiseWritable()
		a.e.counters[sendsRefused]++
		return ErrFull
	}
	a.enqueue(m)
	return nil
}

// Queue is Send for a message that the owner accepted from its user earlier,
// against a budget of its own. It is taken for as long as DATA can still go out.
func (a *Association) Queue(m *Message) error {
	if !a.sending() {
		return ErrClosed
	}
	err := a.check(m)
	if err == nil {
		a.enqueue(m)
	}
	return err
}

// Full reports whether Send would say ErrFull. If so, a Writable event follows.
func (a *Association) Full() bool {
	if a.hasSendRoom() {
		return false
	}
	a.promiseWritable()
	return true
}

func (a *Association) hasSendRoom() bool {
	t, e := &a.tx, a.e
	return t.memory < a.params.SendBuffer && (e.pool.used < e.softMemory || t.memory == 0 && e.pool.used < e.hardMemory)
}

func (a *Association) promiseWritable() {
	t := &a.tx
	if t.refused = true; t.memory == 0 && a.state != Closed {
		a.start(&t.retryTimer, memoryRetry)
	}
}

func (a *Association) check(m *Message) error {
	switch {
	case len(m.Data) == 0:
		return ErrEmpty
	case len(m.Data) > a.params.MaxMessage:
		return ErrTooLarge
	case m.Stream >= a.tx.streamCount:
		return ErrStream
	case m.To.IsValid() && a.pathTo(m.To) < 0:
		return ErrAddress
	}
	return nil
}

func (a *Association) enqueue(m *Message) {
	t := &a.tx
	c := a.e.pool.get(len(m.Data))
	c.ppid, c.stream, c.context, c.flags = m.PPID, m.Stream, m.Context, wholeMessage
	if m.Unordered {
		c.flags |= codec.FlagUnordered
	}
	if m.Immediate {
		c.flags |= codec.FlagImmediate
	}
	if m.To.IsValid() {
		c.path = uint8(a.pathTo(m.To) + 1)
	}
	if m.Lifetime != 0 {
		life := min(max(m.Lifetime, 1), Never/4)
		if c.expires = a.e.now + life; t.lifeTimer == 0 || c.expires < t.lifeTimer {
			a.start(&t.lifeTimer, life)
		}
	}
	t.unsent.push(c)
	t.memory += c.cost()
	t.occasions++
	a.schedule()
	copy(c.data, m.Data) // last, so that nothing has to be kept across the call
}

// reportPressure tells the user how full the send buffer is.
func (a *Association) reportPressure() {
	t, size := &a.tx, a.params.SendBuffer
	switch {
	case a.state != Established:
	case !t.congested && t.memory >= size/2:
		t.congested = true
		a.notify(Congested)
	case (t.congested || t.refused) && t.memory <= size/4 && !a.Full():
		t.congested, t.refused = false, false
		a.notify(Writable)
	}
}

// freeSent frees a chunk that has left both queues.
func (a *Association) freeSent(c *chunk) {
	if c.ownsWhole() {
		a.tx.memory -= c.whole.cost()
		a.e.pool.put(c.whole)
	}
	a.tx.memory -= c.cost()
	a.e.pool.put(c)
}

// giveBack returns a whole message to the user (RFC 9260 §11.2.2).
func (a *Association) giveBack(c *chunk, ev Event) {
	ev.Kind = SendFailed
	ev.Message = Message{
		Data: c.data, PPID: c.ppid, Stream: c.stream, Context: c.context,
		Unordered: c.flags&codec.FlagUnordered != 0, Immediate: c.flags&codec.FlagImmediate != 0,
	}
	a.e.counters[failedMessages]++
	a.emit(ev)
}

func (c *chunk) expired(now time.Duration) bool { return c.expires != 0 && c.expires <= now }

// expireMessages returns the messages whose lifetime ran out before they were
// first sent. The user may send more from within the events.
func (a *Association) expireMessages() {
	t, now := &a.tx, a.e.now
	var keep, expired queue
	next := Never
	for t.unsent.len > 0 {
		if c := t.unsent.pop(); c.expired(now) {
			expired.push(c)
		} else if keep.push(c); c.expires != 0 {
			next = min(next, c.expires)
		}
	}
	t.unsent = keep
	if next != Never {
		a.start(&t.lifeTimer, max(next-now, lifeSweep))
	}
	for expired.len > 0 {
		a.dropExpired(expired.pop())
	}
}

func (a *Association) dropExpired(c *chunk) {
	a.giveBack(c, Event{Expired: true})
	a.freeSent(c)
	a.schedule()
}

// returnMessages empties both queues of a closed association, oldest first.
func (a *Association) returnMessages(reason Reason) {
	t := &a.tx
	for t.sent.len > 0 {
		c := t.sent.pop()
		if c.whole == nil {
			a.giveBack(c, Event{Reason: reason, Sent: true})
		} else if c.ownsWhole() {
			a.giveBack(c.whole, Event{Reason: reason, Sent: true})
		}
		a.freeSent(c)
	}
	for t.unsent.len > 0 {
		c := t.unsent.pop()
		a.giveBack(c, Event{Reason: reason, Sent: t.cut > 0})
		a.freeSent(c)
		t.cut = 0
	}
	t.outstanding, t.marked, t.gapAcked = 0, 0, 0
	for i := range a.paths {
		a.paths[i].flight = 0
	}
}
