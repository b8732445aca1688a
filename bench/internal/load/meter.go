package load

import (
	"math/bits"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"
)

// Result is what a run measured. Times are in seconds.
type Result struct {
	// Messages arrived, whole and in order, within Seconds.
	Messages uint64  `json:"messages"`
	Seconds  float64 `json:"seconds"`
	// Silence is the longest that a flow with a message in flight heard nothing.
	Silence float64 `json:"silence"`
	// Latency is set by a run with a rate.
	Latency *Latency `json:"latency,omitempty"`
}

// Rate returns the messages a second.
func (r Result) Rate() float64 { return float64(r.Messages) / r.Seconds }

// Latency gives the time from when a message was due to leave until it arrived.
type Latency struct {
	P50  float64 `json:"p50"`
	P99  float64 `json:"p99"`
	P999 float64 `json:"p999"`
	Max  float64 `json:"max"`
}

// Histogram collects latencies to three significant digits.
type Histogram struct{ hdr *hdrhistogram.Histogram }

// NewHistogram returns an empty histogram.
func NewHistogram() Histogram { return Histogram{hdrhistogram.New(1, int64(time.Hour), 3)} }

// Record adds a latency. More than an hour counts as an hour.
func (h Histogram) Record(d time.Duration) {
	_ = h.hdr.RecordValue(int64(min(max(d, 0), time.Hour))) // it is in range
}

// Latency sums up what was recorded.
func (h Histogram) Latency() *Latency {
	at := func(percent float64) float64 { return time.Duration(h.hdr.ValueAtPercentile(percent)).Seconds() }
	return &Latency{at(50), at(99), at(99.9), at(100)}
}

// clockEvery is the number of arrivals in a round that share a reading of the
// clock, which costs more than a message does.
const clockEvery = 64

// meter numbers the messages and times them. It belongs to the shard. Message k
// is the turn k/flows of the flow k%flows.
type meter struct {
	sent, received uint64
	// flow and turn name the next message to send.
	flow int
	turn uint64
	// fresh counts this round's arrivals, and now is the time of one of them.
	fresh uint
	now   time.Duration
	clock func() time.Duration
	flows []flowClock

	// seen is the phase that the shard has entered.
	seen int32
	// began, from and to are the starts of warming, measuring and draining.
	began, from, to time.Duration
	before, after   uint64 // received at from and at to
	silence         time.Duration

	rate      uint64
	latencies Histogram
}

type flowClock struct {
	inFlight int
	// heard is the last arrival, or the departure that ended a rest.
	heard time.Duration
}

func (m *meter) init(flows, rate int) {
	origin := time.Now()
	m.clock = func() time.Duration { return time.Since(origin) }
	m.flows, m.rate = apart[flowClock](flows), uint64(rate)
	if rate > 0 {
		m.latencies = NewHistogram()
	}
}

func (m *meter) enter(phase int32) {
	switch now := m.clock(); phase {
	case warming:
		m.began = now
	case measuring:
		m.from, m.before, m.silence = now, m.received, 0
	case draining:
		m.to, m.after = now, m.received
	}
}

// limit returns how many messages should have left by now.
func (m *meter) limit(window int) uint64 {
	if m.fresh == 0 || m.rate > 0 {
		m.now = m.clock()
	}
	switch {
	case m.rate == 0 && m.seen == draining:
		return m.sent
	case m.rate == 0:
		return m.received + uint64(window)
	case m.seen == draining:
		return scale(uint64(m.to-m.began), m.rate, uint64(time.Second)) + 1
	}
	return scale(uint64(m.now-m.began), m.rate, uint64(time.Second)) + 1
}

// scale is a*b/c, where the product may pass 64 bits.
func scale(a, b, c uint64) uint64 {
	high, low := bits.Mul64(a, b)
	q, _ := bits.Div64(high, low, c)
	return q
}

// departed counts the next message as sent.
func (m *meter) departed() {
	f := &m.flows[m.flow]
	if f.inFlight++; f.inFlight == 1 {
		f.heard = m.now
	}
	m.sent++
	if m.flow++; m.flow == len(m.flows) {
		m.flow, m.turn = 0, m.turn+1
	}
}

// arrived counts a flow's message of the given turn. It reports false if the flow
// had none in flight.
func (m *meter) arrived(flow int, turn uint64) bool {
	if m.fresh%clockEvery == 0 {
		m.now = m.clock()
	}
	m.fresh++
	m.received++
	f := &m.flows[flow]
	m.silence = max(m.silence, m.now-f.heard)
	f.heard = m.now
	f.inFlight--
	if m.rate > 0 && m.seen >= measuring {
		k := turn*uint64(len(m.flows)) + uint64(flow)
		if due := m.began + time.Duration(scale(k, uint64(time.Second), m.rate)); due >= m.from {
			m.latencies.Record(m.now - due)
		}
	}
	return f.inFlight >= 0
}

func (m *meter) endRound() { m.fresh = 0 }

func (m *meter) result() Result {
	r := Result{Messages: m.after - m.before, Seconds: (m.to - m.from).Seconds(), Silence: m.silence.Seconds()}
	if m.rate > 0 {
		r.Latency = m.latencies.Latency()
	}
	return r
}
