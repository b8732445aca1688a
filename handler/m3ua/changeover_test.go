package m3ua_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/m3ua"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

func TestOverride(t *testing.T) {
	r := newRig(t, basic(m3ua.Override))
	msc, a, b := r.active("msc", 1), r.active("a", 2), r.dial("b")
	msc.data(2, 4, "first")
	b.ask(withID(8), "asp_up_ack", "ntfy as-active rc=2")
	b.ask(wire.New(wire.ASPActive), "asp_active_ack")
	msc.data(2, 4, "second")
	b.expect() // until a confirms that it has read the first
	same(t, "a got", describeAll(a.confirm()), "data rc=2 1>2 first", "ntfy alternate rc=2 id=8")
	b.expect("data rc=2 1>2 second")
	r.wantState("asps", "a", "inactive")
	r.wantMetric("changeover_timeouts_total", 0)
}

func TestChangeoverDoesNotWaitForEver(t *testing.T) {
	r := newRig(t, basic(m3ua.Override))
	msc, _ := r.active("msc", 1), r.active("a", 2)
	msc.data(2, 4, "first")
	b := r.active("b", 2)
	msc.data(2, 4, "second")
	r.net.Advance(time.Second)
	b.expectData("second")
	r.wantMetric("changeover_timeouts_total", 1)
}

func TestNoBeatFollowsASPDownAck(t *testing.T) {
	r := newRig(t, basic(m3ua.Loadshare))
	msc, a := r.active("msc", 1), r.active("a", 2)
	msc.data(2, 4, "first")
	a.ask(wire.New(wire.ASPDown), "data rc=2 1>2 first", "beat", "asp_down_ack")
	r.active("b", 2)
	r.net.Advance(10 * time.Second)
	a.expect()
}

func TestLoadshareMovesOnlyWhatItMust(t *testing.T) {
	r := newRig(t, basic(m3ua.Loadshare))
	msc, a, b := r.active("msc", 1), r.active("a", 2), r.active("b", 2)
	all := sweep(msc, 2)
	a1, b1 := a.payloads(), b.payloads()
	c := r.active("c", 2)
	hush(a, b)
	sweep(msc, 2)
	a2, b2, c2 := a.payloads(), b.payloads(), c.payloads()
	within := func(part, whole []string) bool {
		return !slices.ContainsFunc(part, func(s string) bool { return !slices.Contains(whole, s) })
	}
	if len(a1) != 8 || len(b1) != 8 || min(len(a2), len(b2), len(c2)) != 5 || !within(a2, a1) || !within(b2, b1) {
		t.Fatalf("two ASPs got %q %q, then three got %q %q %q", a1, b1, a2, b2, c2)
	}
	a.send(wire.New(wire.ASPInactive))
	hush(a)
	sweep(msc, 2)
	b3, c3 := b.payloads(), c.payloads()
	if len(b3) != 8 || !within(b2, b3) || !within(c2, c3) || !within(all, append(b3, c3...)) {
		t.Fatalf("%q %q became %q %q", b2, c2, b3, c3)
	}
}

func TestBroadcast(t *testing.T) {
	r := newRig(t, basic(m3ua.Broadcast))
	msc, a := r.active("msc", 1), r.active("a", 2)
	msc.data(2, 0, "one")
	msc.data(2, 0, "two")
	a.expect("data rc=2 correlation=1 1>2 one", "data rc=2 1>2 two")
	b := r.active("b", 2)
	hush(a)
	msc.data(2, 0, "three")
	msc.data(2, 0, "four")
	msc.data(2, 1, "other SLS")
	for _, p := range []*peer{a, b} {
		p.expect("data rc=2 correlation=2 1>2 three", "data rc=2 1>2 four", "data rc=2 correlation=3 1>2 other SLS")
	}
	r.wantMetric("data_copies_total", 3)
}

func TestPendingQueue(t *testing.T) {
	r := newRig(t, basic(0))
	msc, a, b := r.active("msc", 1), r.active("a", 2), r.up("b")
	hush(msc)
	a.Abort("")
	b.expect("ntfy failure rc=2", "ntfy as-pending rc=2")
	sent := sweep(msc, 2)
	r.wantMetric("as_data_queued hlr", 16)
	r.net.Advance(time.Second)
	b.send(wire.New(wire.ASPActive))
	b.expectData(sent...)
	r.net.Advance(time.Minute)
	msc.expect()

	b.Abort("")
	sweep(msc, 2)
	r.net.Advance(2 * time.Second)
	msc.expect("duna rc=1 2")
	r.wantMetric("data_discarded_total recovery_expired", 16)
	r.wantState("ases", "hlr", "down")
}

func TestAFullPendingQueueHoldsTheSender(t *testing.T) {
	c := basic(0)
	c.QueueLimit = 4
	r := newRig(t, c)
	msc := r.active("msc", 1)
	r.active("a", 2).Abort("")
	sent := sweep(msc, 2)
	r.wantMetric("data_queued", 4)
	b := r.up("b")
	b.send(wire.New(wire.ASPActive))
	b.expectData(sent...)
}

func TestAQueueThatStaysFullDiscards(t *testing.T) {
	c := basic(0)
	c.QueueLimit, c.Timers.Recovery = 4, time.Minute
	r := newRig(t, c)
	msc := r.active("msc", 1)
	r.active("a", 2).Abort("")
	sweep(msc, 2)
	r.net.Advance(2 * time.Second)
	r.wantMetric("data_discarded_total queue_full", 12)
	r.gateway.Close()
	r.wantMetric("data_discarded_total stopped", 4)
}

// flood offers numbered messages of 100 bytes, until n are sent or the sender's
// own buffer is full.
func flood(from *peer, dpc uint32, priority uint8, n int) (sent []string) {
	for range n {
		t := isup(from.pc, dpc, 0, fmt.Sprintf("%d %-98d", priority, len(sent)))
		t.Priority = priority
		if from.TrySend(&handler.Message{Data: transfer(wire.New(wire.DATA), t), PPID: wire.PPID, Stream: 1}) != nil {
			break
		}
		sent = append(sent, string(t.Data))
		from.r.net.Settle()
	}
	return sent
}

func TestUnsentMessagesGoToTheNextASP(t *testing.T) {
	for _, resend := range []bool{false, true} {
		c := basic(0)
		c.ResendUnacknowledged = resend
		r := newRig(t, c)
		msc, _ := r.active("msc", 1), r.active("a", 2)
		b := r.up("b")
		r.net.Advance(time.Second)
		r.crash("a")
		sent := flood(msc, 2, 0, 500)
		r.net.Await(func() bool { return cell(r.h, "ases", "hlr", "state") == "pending" })
		msc.data(2, 0, "later")
		b.send(wire.New(wire.ASPActive))
		r.net.Advance(time.Second)

		m := r.balance()
		doubtful := m["data_unacknowledged_total"]
		if doubtful == 0 || doubtful >= 500 || m["data_returned_total"] != 500 {
			t.Fatalf("the accounts: %v", m)
		}
		if resend {
			doubtful = 0
		}
		r.wantMetric("data_discarded_total unacknowledged", doubtful)
		b.expectData(append(sent[doubtful:], "later")...)
	}
}

func (r *rig) level(asp string) string { return cell(r.h, "asps", asp, "congestion") }

func TestCongestionWarnsThenHoldsThenDiscardsByPriority(t *testing.T) {
	c := basic(0)
	c.AS = append(c.AS, server("other", 3))
	r := newRig(t, c, smallBuffers)
	msc, a, other := r.active("msc", 1), r.active("a", 2), r.active("other", 3)
	hush(msc)
	a.Stall()
	sent := 0
	for ; r.level("a") == "0" && sent < 5000; sent++ {
		flood(msc, 2, 3, 1)
	}
	sent += len(flood(msc, 2, 3, 1))
	msc.expect("scon rc=1 2 level=1")
	r.wantMetric("data_received_total", sent)
	for ; r.level("a") == "1" && sent < 5000; sent++ {
		flood(msc, 2, 0, 1)
	}

	// One message of priority 0 is held, and all that follows it.
	flood(msc, 2, 1, 1)
	msc.data(3, 0, "behind")
	r.net.Advance(2*time.Second - time.Millisecond)
	r.wantMetric("data_discarded_total congestion", 0)
	r.net.Advance(2 * time.Millisecond)
	r.wantMetric("data_discarded_total congestion", 1)
	other.expectData()
	r.net.Advance(2 * time.Second)
	r.wantMetric("data_discarded_total congestion", 2)
	other.expectData("behind")
	msc.expectAmong("scon rc=1 2 level=3")

	urgent := flood(msc, 2, 3, 1)
	a.Resume()
	r.net.Advance(time.Second)
	if got := a.payloads(); len(got) != sent || got[sent-1] != urgent[0] {
		t.Fatalf("a got %d messages of %d", len(got), sent)
	}
	r.wantMetric("as_congestion_level hlr", 0)
}

func TestAShortStallLosesNothing(t *testing.T) {
	for _, mode := range []m3ua.TrafficMode{m3ua.Loadshare, m3ua.Broadcast} {
		r := newRig(t, basic(mode), smallBuffers)
		msc, a, b := r.active("msc", 1), r.active("a", 2), r.active("b", 2)
		a.Stall()
		b.Stall()
		sent := flood(msc, 2, 0, 5000)
		if len(sent) == 5000 {
			t.Fatal("the sender was not held back")
		}
		r.net.Advance(time.Second)
		a.Resume()
		b.Resume()
		r.net.Advance(5 * time.Second)
		if mode == m3ua.Broadcast {
			sent = slices.Concat(sent, sent)
		}
		if got := append(a.payloads(), b.payloads()...); !slices.Equal(got, sent) {
			t.Errorf("%v: %d of %d messages came; %v", mode, len(got), len(sent), r.balance())
		}
	}
}

func TestAnASPThatShutsDownIsStillRelayed(t *testing.T) {
	r := newRig(t, basic(0), smallBuffers)
	msc, a := r.active("msc", 1), r.active("a", 2)
	a.Stall()
	var sent []string
	for r.level("a") < "2" && len(sent) < 5000 {
		sent = append(sent, flood(msc, 2, 0, 1)...)
	}
	sent = append(sent, flood(msc, 2, 0, 10)...)
	msc.Shutdown()
	r.net.Advance(500 * time.Millisecond)
	msc.wantUp(false)
	r.mustTakeOver(basic(0))
	a.Resume()
	r.net.Advance(time.Second)
	if got := a.payloads(); strings.Join(got, "") != strings.Join(sent, "") {
		t.Errorf("%d of %d messages came", len(got), len(sent))
	}
}
