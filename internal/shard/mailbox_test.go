package shard

import (
	"runtime"
	"sync"
	"testing"
)

func TestMailKeepsEachWritersOrderThroughSpills(t *testing.T) {
	const writers, each = 4, 5 * mailSlots
	var m mailbox
	m.init()
	var wg sync.WaitGroup
	for w := range writers {
		wg.Go(func() {
			for i := range each {
				l := m.claim()
				l.message.Stream, l.message.Context = uint16(w), uint64(i)
				m.publish(l)
			}
		})
	}
	for !m.spilling.Load() {
		runtime.Gosched()
	}
	var next [writers]uint64
	for total := 0; total < writers*each; runtime.Gosched() {
		m.read(func(l *letter) {
			w := l.message.Stream
			if l.message.Context != next[w] {
				t.Fatalf("writer %d: letter %d came in place of %d", w, l.message.Context, next[w])
			}
			next[w]++
			total++
		})
	}
	if wg.Wait(); m.pending() || m.tryClaim() == nil {
		t.Error("the ring is not in use again")
	}
}
