package load

import (
	"math"
	"testing"
	"time"
)

const ms = time.Millisecond

func startMeter(flows, rate int) (*meter, *time.Duration) {
	var m meter
	now := new(time.Second)
	m.init(flows, rate)
	m.clock = func() time.Duration { return *now }
	for _, m.seen = range []int32{warming, measuring} {
		m.enter(m.seen)
	}
	return &m, now
}

func (m *meter) sendAll(window int) {
	for limit := m.limit(window); m.sent < limit; {
		m.departed()
	}
	m.endRound()
}

// A generator that stalls must charge the stall to every message that it delayed.
func TestLatencyCountsFromTheIntendedTime(t *testing.T) {
	m, now := startMeter(3, 1000)
	*now += 99 * ms
	if m.sendAll(1); m.sent != 100 {
		t.Fatalf("sent %d", m.sent)
	}
	*now += ms
	for k := range 100 {
		m.arrived(k%3, uint64(k/3))
	}
	l := m.result().Latency
	for _, pair := range [][2]float64{{l.P50, 0.050}, {l.P99, 0.099}, {l.Max, 0.100}} {
		if math.Abs(pair[0]/pair[1]-1) > 0.002 {
			t.Errorf("got %v, want %v", pair[0], pair[1])
		}
	}
}

func TestSilenceIsAFlowsLongestWait(t *testing.T) {
	m, now := startMeter(2, 0)
	*now += time.Minute // with nothing in flight, which is no silence
	m.sendAll(3)
	for _, arrival := range []struct {
		after time.Duration
		flow  int
	}{{4 * ms, 0}, {3 * ms, 1}, {2 * ms, 0}} {
		*now += arrival.after
		if !m.arrived(arrival.flow, 0) {
			t.Fatalf("%+v was refused", arrival)
		}
		m.endRound()
	}
	m.enter(draining)
	if r := m.result(); r.Silence != 0.007 || r.Messages != 3 || r.Seconds != 60.009 {
		t.Errorf("%+v", r)
	}
	if m.arrived(1, 1) {
		t.Error("a message that was never sent arrived")
	}
}
