package demo

import (
	"fmt"
	"sync"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/m3ua"
	"github.com/linkset-gw/linkset/internal/isup"
)

const (
	// circuits is the number of calls in progress at a time.
	circuits = 256
	national = 2 // the network indicator

	calledNumber  = "442079460123"
	callingNumber = "441134960456"
)

// script is a call, from its set-up to its release.
var script = [...]struct {
	message isup.Type
	forward bool // from the caller
	meaning string
}{
	{isup.IAM, true, "+" + callingNumber + " dials +" + calledNumber},
	{isup.ACM, false, "it rings"},
	{isup.ANM, false, "it is answered"},
	{isup.REL, true, "the caller hangs up"},
	{isup.RLC, false, "the circuit is free"},
}

// trunk is the circuits between two exchanges, and the tally of their calls.
type trunk struct {
	caller, callee exchange
	// changed is signaled when ready, or busy, may have changed.
	changed chan struct{}

	mu       sync.Mutex
	circuits [circuits]circuit
	// redial has each circuit start a new call when one ends.
	redial bool
	busy   int
	buffer []byte
	// arrivals has the time from the IAM to each message of the first call.
	arrivals []time.Duration
	tally
}

type circuit struct {
	step   int // of the script: the message that should arrive next
	seized time.Time
}

type tally struct {
	calls, sent, received int
	// misplaced counts messages that were repeated, changed or out of order.
	misplaced int
	// outages counts the times that an ASP stopped being active.
	outages int
	// latency is in nanoseconds, of each IAM from one exchange to the other.
	latency *hdrhistogram.Histogram
	// pause is the longest time in which no call was set up.
	pause    time.Duration
	lastCall time.Time
	// err is the first error of a Send.
	err error
}

// exchange is the MTP user at one end.
type exchange struct {
	trunk   *trunk
	pc, far m3ua.PointCode
	asp     *m3ua.ASP
	active  bool
}

func newTrunk(caller, callee m3ua.PointCode) *trunk {
	t := &trunk{changed: make(chan struct{}, 1)}
	t.caller, t.callee = exchange{trunk: t, pc: caller, far: callee}, exchange{trunk: t, pc: callee, far: caller}
	t.latency = hdrhistogram.New(1, int64(time.Minute), 2)
	return t
}

func (t *trunk) signal() {
	select {
	case t.changed <- struct{}{}:
	default:
	}
}

// locked runs f with the trunk to itself.
func (t *trunk) locked(f func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f()
}

// seize starts a call on each of the first n circuits.
func (t *trunk) seize(n int, redial bool) {
	t.locked(func() {
		t.redial, t.busy, t.lastCall = redial, n, time.Now()
		for cic := range uint16(n) {
			t.dial(nil, cic)
		}
	})
}

func (t *trunk) dial(c handler.Context, cic uint16) {
	t.circuits[cic] = circuit{seized: time.Now()}
	t.caller.send(c, cic, isup.IAM)
}

func (t *trunk) encode(cic uint16, kind isup.Type) []byte {
	t.buffer = isup.Message{CIC: cic, Type: kind, Called: calledNumber, Calling: callingNumber, Cause: isup.NormalClearing}.Append(t.buffer[:0])
	return t.buffer
}

func (x *exchange) send(c handler.Context, cic uint16, kind isup.Type) {
	t := x.trunk
	err := x.asp.Send(c, m3ua.Transfer{OPC: x.pc, DPC: x.far, SI: m3ua.ISUP, NI: national, SLS: uint8(cic % 16), Data: t.encode(cic, kind)})
	if err == nil {
		t.sent++
	} else if t.err == nil {
		t.err = fmt.Errorf("send %v on circuit %d: %w", kind, cic, err)
		t.signal()
	}
}

// Transfer takes a call one step further.
func (x *exchange) Transfer(c handler.Context, m m3ua.Transfer) handler.Verdict {
	t := x.trunk
	t.mu.Lock()
	defer t.mu.Unlock()
	cic, kind, err := isup.Header(m.Data)
	if err != nil || cic >= circuits || !x.expects(cic, m) {
		t.misplaced++
		return handler.Taken
	}
	t.received++
	t.circuits[cic].step++
	if len(t.arrivals) < len(script) {
		t.arrivals = append(t.arrivals, time.Since(t.circuits[cic].seized))
	}
	switch kind {
	case isup.IAM:
		t.measure(t.circuits[cic].seized)
		x.send(c, cic, isup.ACM)
		x.send(c, cic, isup.ANM)
	case isup.ANM:
		x.send(c, cic, isup.REL)
	case isup.REL:
		x.send(c, cic, isup.RLC)
	case isup.RLC:
		if t.calls++; t.redial {
			t.dial(c, cic)
		} else if t.busy--; t.busy == 0 {
			t.signal()
		}
	}
	return handler.Taken
}

// expects reports whether m is, to the byte, the next message of its circuit.
func (x *exchange) expects(cic uint16, m m3ua.Transfer) bool {
	t := x.trunk
	step := t.circuits[cic].step
	return step < len(script) && script[step].forward == (x == &t.callee) && m.OPC == x.far &&
		string(m.Data) == string(t.encode(cic, script[step].message))
}

func (t *tally) measure(seized time.Time) {
	now := time.Now()
	_ = t.latency.RecordValue(int64(min(now.Sub(seized), time.Minute))) // fails only beyond the range
	t.pause, t.lastCall = max(t.pause, now.Sub(t.lastCall)), now
}

// Event notes whether the ASP is active.
func (x *exchange) Event(e m3ua.Event) {
	if e.Kind == m3ua.Active || e.Kind == m3ua.Inactive {
		x.trunk.locked(func() {
			if x.active = e.Kind == m3ua.Active; !x.active {
				x.trunk.outages++
			}
		})
		x.trunk.signal()
	}
}
