package assoc

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
)

// started has had its first DATA, which is acknowledged at once.
func started(t *testing.T, setUp ...func(*script)) *script {
	t.Helper()
	return established(t, setUp...).in(data(1, "first")).out("SACK 1").hears("first")
}

func smallWindow(s *script) { s.params.ReceiveWindow = 4000 }

func TestDelayedAcknowledgement(t *testing.T) {
	s := started(t)
	s.in(data(2, "a"), data(3, "b")).after(199*ms, "SACK 3")
	s.in(data(4, "c")).out().in(data(5, "d")).out("SACK 5").wait(time.Hour).out()
	s.in(dataChunk(wholeMessage|codec.FlagImmediate, 6, 0, 5, "e")).out("SACK 6")
}

func TestOneSackForABatch(t *testing.T) {
	s := started(t)
	for tsn := range codec.TSN(10) {
		s.in(data(2+tsn, "a"))
	}
	s.out("SACK 11")
}

func TestASharedSackGoesTwiceAfterALoss(t *testing.T) {
	s := started(t)
	s.send(1).skip().after(time.Second, "DATA 101 I").in(sack(101))
	s.in(data(2, "a")).in(data(3, "a")).in(data(4, "a")).out("SACK 4")
	s.in(data(5, "a")).in(data(6, "a")).in(data(7, "a")).in(data(8, "a")).out("SACK 8", "SACK 8")
	s.wait(time.Second).out()
}

func TestDuplicates(t *testing.T) {
	s := started(t)
	s.in(data(1, "a"), data(1, "a")).out("SACK 1 dup 1 dup 1").in(data(1, "a")).out("SACK 1 dup 1")
	loose := dataChunk(wholeMessage|codec.FlagUnordered, 3, 0, 0, "b")
	s.in(loose).out("SACK 1 3-3").in(loose).out("SACK 1 3-3 dup 3").hears("b")
}

func TestGapReports(t *testing.T) {
	s := established(t)
	loose := func(tsn codec.TSN) piece { return dataChunk(wholeMessage|codec.FlagUnordered, tsn, 0, 0, "a") }
	// Even within a batch, the peer gets the three reports that it needs.
	s.in(loose(2)).in(loose(3)).in(loose(4)).in(loose(5)).in(loose(6))
	s.out("SACK 0 2-2", "SACK 0 2-3", "SACK 0 2-4", "SACK 0 2-6")
	s.in(loose(9)).out("SACK 0 2-6 9-9").in(loose(1)).out("SACK 6 9-9").in(loose(8), loose(7)).out("SACK 9")
}

func TestSackReportsTheLowestGapsThatFit(t *testing.T) {
	s := established(t)
	var chunks []piece
	for tsn := codec.TSN(1000); tsn > 0; tsn -= 2 {
		chunks = append(chunks, dataChunk(wholeMessage|codec.FlagUnordered, tsn, 0, 0, "a"))
	}
	s.in(chunks...).skip()
	sack := codec.Sack(s.chunk(0, 0))
	first, _ := sack.Gap(0)
	equal(t, "packets, size, gaps and the first", fmt.Sprint(len(s.last), len(s.last[0].Data), sack.Gaps(), first), "1 1480 363 2")
}

func TestOrderWithinEachStream(t *testing.T) {
	s := established(t)
	s.in(dataChunk(wholeMessage, 3, 0, 2, "c"), dataChunk(wholeMessage, 2, 0, 1, "b")).hears()
	s.in(dataChunk(wholeMessage, 4, 1, 0, "other stream")).hears("other stream")
	s.in(dataChunk(wholeMessage|codec.FlagUnordered, 5, 0, 999, "unordered")).hears("unordered")
	equal(t, "Unordered", s.message.Unordered, true)
	s.in(dataChunk(wholeMessage, 1, 0, 0, "a")).hears("a", "b", "c").skip()

	*s.a.rx.streams.at(2) = 65535
	s.in(dataChunk(wholeMessage, 7, 2, 0, "after"), dataChunk(wholeMessage, 6, 2, 65535, "before")).hears("before", "after")
}

func TestReassemblyInEveryOrder(t *testing.T) {
	const loose = codec.FlagUnordered
	chunks := []piece{
		dataChunk(codec.FlagBegin, 1, 1, 0, "a"), dataChunk(0, 2, 1, 0, "b"), dataChunk(codec.FlagEnd, 3, 1, 0, "c"),
		dataChunk(loose|codec.FlagBegin, 4, 1, 7, "d"), dataChunk(loose|codec.FlagEnd, 5, 1, 8, "e"),
	}
	s := newScript(t)
	s.limits.Associations = 120
	for order := range 120 {
		s.src++
		s.accept()
		for left := slices.Clone(chunks); len(left) > 0; {
			i := order % len(left)
			s.in(left[i]).skip()
			order, left = order/len(left), slices.Delete(left, i, i+1)
		}
		slices.Sort(s.events)
		s.hears("abc", "de")
		equal(t, "memory", s.a.Status().ReceiveMemory, 0)
	}
}

func TestBrokenSequencesAreViolations(t *testing.T) {
	begin := dataChunk(codec.FlagBegin, 1, 0, 0, "a")
	for _, chunks := range [][]piece{
		{dataChunk(codec.FlagEnd, 1, 0, 0, "a")},
		{begin, data(2, "b")},
		{dataChunk(wholeMessage, 2, 1, 0, "b"), begin},
		{begin, dataChunk(codec.FlagEnd, 2, 1, 0, "b")},
		{dataChunk(codec.FlagEnd, 2, 0, 1, "b"), begin},
	} {
		established(t).in(chunks...).out("ABORT cause 13 fragments out of sequence")
	}
	s := established(t).in(dataChunk(wholeMessage, 2, 0, 1, "a"), dataChunk(wholeMessage, 3, 0, 1, "b"))
	s.out("ABORT cause 13 stream sequence number used twice")
}

func TestInvalidStream(t *testing.T) {
	established(t).in(dataChunk(wholeMessage, 1, 10, 0, "a")).out("ERROR cause 1 000a0000", "SACK 1").hears()
}

func TestNoUserData(t *testing.T) {
	established(t).in(data(1, "")).out("ABORT cause 9 00000001").hears("down: protocol violation cause 9 00000001", "released")
}

func TestSlowUserClosesTheWindow(t *testing.T) {
	s := started(t, smallWindow)
	s.stalled = true
	s.in(data(2, filler(1000))).in(data(3, filler(1000))).out("SACK 3 window 2000")
	s.in(data(4, filler(1000))).in(data(5, filler(1000))).out("SACK 5 window 0")
	s.in(data(6, "a")).out("SACK 5 window 0").counted(dropWindowClosed, 1)
	s.stalled = false
	s.a.Resume()
	s.out("SACK 5").hears(slices.Repeat([]string{"1000 bytes"}, 4)...)
}

func TestClosedWindowTakesAChunkForAHole(t *testing.T) {
	s := started(t, smallWindow)
	s.in(data(4, filler(2000)), data(5, filler(2000))).out("SACK 1 4-5 window 0")
	s.in(data(6, "beyond")).out("SACK 1 4-5 window 0")
	s.in(data(3, "b")).out("SACK 1 3-5 window 0").in(data(2, "a")).out("SACK 5").hears("a", "b", "2000 bytes", "2000 bytes")
}

func TestWindowOpensInLargeSteps(t *testing.T) {
	s := started(t, func(s *script) { s.params.ReceiveWindow = 8000 })
	s.stalled = true
	for tsn := range codec.TSN(16) {
		s.in(data(2+tsn, filler(500)))
	}
	s.out("SACK 17 window 0")
	take := func(n int) {
		s.stalled, s.quota = false, n
		s.a.Resume()
	}
	take(2)
	s.out().in(data(1, "a")).out("SACK 17 dup 1 window 0")
	take(1)
	s.out().in(data(1, "a")).out("SACK 17 dup 1 window 1500")
	take(3)
	s.out()
	take(1)
	s.out("SACK 17 window 3500")
}

func TestMessageLargerThanTheWindow(t *testing.T) {
	s := established(t, smallWindow).in(dataChunk(codec.FlagBegin, 1, 0, 0, filler(1024)))
	for tsn := codec.TSN(2); tsn < 256; tsn++ {
		s.in(dataChunk(0, tsn, 0, 0, filler(1024)))
	}
	s.in(dataChunk(codec.FlagEnd, 256, 0, 0, filler(1024))).out("SACK 256").hears("262144 bytes")
}

func TestAcknowledgedMessagesOutliveTheAssociation(t *testing.T) {
	s := started(t)
	s.stalled = true
	s.in(data(2, "kept"), data(4, "beyond a hole")).in(abortChunk).skip().hears("down: peer abort").associations(1)
	s.stalled = false
	s.a.Resume()
	s.out().hears("kept", "released").associations(0)
}
