package assoc

import (
	"bytes"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
)

// fullChunks queues n messages that each fill a packet.
func (s *script) fullChunks(n int) *script {
	s.Helper()
	return s.send(slices.Repeat([]int{fullChunk}, n)...)
}

func TestBundling(t *testing.T) {
	s := established(t).send(500, 500, 500).out("DATA 101 + DATA 102", "DATA 103")
	s.in(data(1, "a")).out("SACK 1")
	s.in(data(2, "b")).out().send(1).out("SACK 2 + DATA 104").wait(500 * ms).out()
	// A full chunk leaves the SACK no room.
	s.in(data(3, "c")).send(fullChunk).out("DATA 105").after(199*ms, "SACK 3")
}

func TestFragmentation(t *testing.T) {
	s := established(t)
	message := bytes.Repeat([]byte("0123456789"), 300)
	s.ok(s.a.Send(&Message{Data: message, Stream: 4, PPID: 9})).out("DATA 101 first", "DATA 102 middle", "DATA 103 last")
	var joined []byte
	for i := range s.last {
		d := codec.Data(s.chunk(i, 0))
		equal(t, "stream, SSN and PPID", fmt.Sprint(d.Stream(), d.SSN(), d.PPID()), "4 0 9")
		joined = append(joined, d.Payload()...)
	}
	equal(t, "message", string(joined), string(message))
	equal(t, "packet", len(s.last[0].Data), 1480)
	s.in(sack(103)).ok(s.a.Send(&Message{Data: message[:1453], Unordered: true, Immediate: true})).out("DATA 104 first U", "DATA 105 last U I")
}

func TestStreamSequenceNumbers(t *testing.T) {
	s := established(t)
	*s.a.tx.streams.at(2) = 65535
	for _, m := range []Message{{}, {Stream: 1}, {Unordered: true}, {}, {Stream: 2}, {Stream: 2}} {
		m.Data = []byte("a")
		s.ok(s.a.Send(&m))
	}
	s.skip()
	for i, want := range []codec.SSN{0, 0, 0, 1, 65535, 0} {
		equal(t, "SSN", codec.Data(s.chunk(0, i)).SSN(), want)
	}
}

func TestTSNWraps(t *testing.T) {
	const top = 1<<32 - 1
	s := established(t, func(s *script) { s.config.InitialTSN, s.offer.TSN = func() codec.TSN { return top }, top })
	s.send(1, 1, 1, 1).out("DATA 4294967295 + DATA 0 + DATA 1 + DATA 2")
	s.in(sack(top-1, 0, 0)).in(sack(top-1, 0, 1)).in(sack(top-1, 0, 2)).out("DATA 4294967295").in(sack(2))
	equal(t, "unacknowledged", s.a.Status().Unacked, 0)
	s.in(dataChunk(codec.FlagEnd, 0, 0, 0, "b")).out("SACK 4294967294 0-0 window 1048504")
	s.in(dataChunk(codec.FlagBegin, top, 0, 0, "a")).out("SACK 0").hears("ab")
}

func TestPeerWindowHoldsDataBack(t *testing.T) {
	s := established(t, func(s *script) { s.offer.Window = 2500 })
	s.send(1000, 1000, 1000).out("DATA 101", "DATA 102")
	equal(t, "rwnd", s.a.Status().PeerWindow, 500)
	// A window that opens a little draws no small chunk.
	s.in(sackWindow(101, 1999)).out().in(sackWindow(101, 2000)).out("DATA 103")
	s.in(sackWindow(100, 1<<20)).out() // an old SACK
	equal(t, "rwnd", s.a.Status().PeerWindow, 0)
}

func TestChunksFitHalfASmallWindow(t *testing.T) {
	s := established(t, func(s *script) { s.offer.Window = 1500 }).send(1400).out("DATA 101 first + DATA 102 last")
	equal(t, "payload", len(codec.Data(s.chunk(0, 0)).Payload()), 748)
}

func TestZeroWindowProbes(t *testing.T) {
	s := established(t, func(s *script) { s.params.AssociationMaxRetrans = 1 })
	s.in(sackWindow(100, 0)).send(10, 10).after(time.Second, "DATA 101 I")
	for _, seconds := range []time.Duration{1, 2, 4, 8, 16, 32, 60, 60} {
		s.in(sackWindow(100, 0)).after(seconds*time.Second, "DATA 101 I")
	}
	s.hears().counted(t3Timeouts, 0)
	equal(t, "cwnd", s.path(0).Cwnd, 4404)
	s.in(sack(100)).out("DATA 101", "DATA 102")
}

func TestUnansweredProbesCount(t *testing.T) {
	probing := func() *script {
		s := established(t, func(s *script) { s.params.AssociationMaxRetrans, s.params.RTOMax = 2, time.Second })
		return s.in(sackWindow(100, 0)).send(10).wait(time.Second).in(sackWindow(100, 0)).wait(2 * time.Second).hears("path A potentially-failed")
	}
	probing().in(sackWindow(100, 0)).hears("path A active")
	// A SHUTDOWN is no answer: it may have come by another path.
	s := probing()
	for range 2 {
		s.in(shutdownChunk(100)).wait(time.Second)
	}
	s.state(Closed)
}

func TestMaxBurst(t *testing.T) {
	s := established(t)
	s.a.paths[0].cwnd = 100 * pmdcs
	s.send(20 * fullChunk).flush()
	equal(t, "packets for one call", len(s.sent), 4)
	s.skip().in(sack(104)).flush()
	equal(t, "packets for one SACK", len(s.sent), 4)
}

func TestAckOfUnsentTSN(t *testing.T) {
	for _, ack := range []piece{sack(102), shutdownChunk(102), sack(100, 102, 102)} {
		s := established(t).send(1).skip()
		s.in(ack).out("ABORT cause 13 acknowledgement of a TSN never sent").state(Closed)
	}
}

func TestGapAckedDataIsKept(t *testing.T) {
	s := established(t).send(1, 2, 3).skip().in(sack(100, 102, 103))
	s.after(time.Second, "DATA 101 I").ignoreEvents().in(abortChunk)
	s.hears("returned 1 sent", "returned 2 sent", "returned 3 sent", "down: peer abort", "released")
}

func TestPeerReneges(t *testing.T) {
	s := established(t).send(1, 1, 1).skip().in(sack(100, 102, 103))
	s.wait(100*ms).in(sack(101)).after(time.Second, "DATA 102 I + DATA 103 I")
}

func TestShutdownIsNoReneging(t *testing.T) {
	s := established(t).send(1, 1, 1).skip().in(sack(100, 102, 103)).in(shutdownChunk(100))
	s.after(time.Second, "DATA 101 I")
}

func TestT3Rules(t *testing.T) {
	s := established(t, func(s *script) { s.params.RTOMin, s.params.RTOMax = time.Second, time.Second })
	s.send(1).skip().wait(600*ms).send(1).out("DATA 102").after(400*ms, "DATA 101 I + DATA 102 I") // R1
	s.wait(600*ms).in(sack(101)).after(time.Second, "DATA 102 I")                                  // R3
	s.in(sack(102)).wait(time.Hour).out()                                                          // R2
	s.send(1, 1).skip().wait(600*ms).in(sack(102, 104, 104)).after(400*ms, "DATA 103 I")           // not R3
}

func TestT3Expiry(t *testing.T) {
	s := established(t).fullChunks(4).out(dataPackets(101, 103)...)
	s.after(time.Second, "DATA 101 I")
	p := s.path(0)
	equal(t, "cwnd, ssthresh and RTO", fmt.Sprint(p.Cwnd, p.Ssthresh, p.RTO), "1468 5872 2s")
}

func TestRetransmissionsComeFirst(t *testing.T) {
	s := established(t).send(1000, 1000, 1000).skip().wait(time.Second).skip()
	s.send(1).out() // one packet is in flight, though it is short of cwnd
	s.in(sack(101)).out("DATA 102 I", "DATA 103 I").in(sack(103)).out("DATA 104")
}

func TestRoundTripMeasurement(t *testing.T) {
	s := established(t, func(s *script) { s.params.RTOMin = ms })
	equal(t, "RTO at first", s.path(0).RTO, time.Second)
	s.send(1).skip().wait(40 * ms).send(1).skip().wait(60 * ms).in(sack(101)).wait(100 * ms).in(sack(102))
	equal(t, "RTO after one round trip", s.path(0).RTO, 300*ms)
	s.send(1).skip().wait(20 * ms).in(sack(103))
	equal(t, "SRTT after two", s.path(0).SRTT, 90*ms)
}

func TestKarn(t *testing.T) {
	s := established(t).send(1).skip().wait(1100 * ms).in(sack(101))
	equal(t, "SRTT and RTO", fmt.Sprint(s.path(0).SRTT, s.path(0).RTO), "0s 2s")
	s.send(1).skip().wait(10 * ms).in(sack(102))
	equal(t, "SRTT and RTO", fmt.Sprint(s.path(0).SRTT, s.path(0).RTO), "10ms 1s")
}

func TestInitialWindow(t *testing.T) {
	for mtu, want := range map[int]int{576: 4 * 544, 1500: 4404, 9000: 2 * 8968} {
		equal(t, "cwnd", established(t, func(s *script) { s.routeMTU = mtu }).path(0).Cwnd, want)
	}
}

func TestOnePacketMayBreachCwnd(t *testing.T) {
	s := established(t).send(1000, 1000, 1000, 1000, 1000, 1000).out(dataPackets(101, 105)...)
	equal(t, "flight", s.path(0).Flight, 5*1016)
}

func TestSlowStart(t *testing.T) {
	s := established(t).fullChunks(2).skip().in(sack(102))
	equal(t, "cwnd that was not used up", s.path(0).Cwnd, 4404)
	s.send(100).fullChunks(9).skip().in(sack(103))
	equal(t, "cwnd after a short chunk", s.path(0).Cwnd, 4404+116)
	s.skip().in(sack(106))
	equal(t, "cwnd after three full ones", s.path(0).Cwnd, 4404+116+pmdcs)
}

func TestCongestionAvoidance(t *testing.T) {
	s := established(t)
	p := &s.a.paths[0]
	p.cwnd, p.ssthresh, p.lastData = 6*pmdcs, 5*pmdcs, s.now
	s.fullChunks(20).skip()
	for tsn := ourTSN; tsn < ourTSN+5; tsn++ {
		s.in(sack(tsn)).out(fmt.Sprint("DATA ", tsn+6))
	}
	s.in(sack(106)).out("DATA 112", "DATA 113").in(sack(108)).skip()
	equal(t, "cwnd and partial_bytes_acked", [2]int{p.cwnd, p.partialBytesAcked}, [2]int{7 * pmdcs, 2 * pmdcs})
	s.wait(time.Second)
	equal(t, "partial_bytes_acked after a timeout", p.partialBytesAcked, 0)
}

func TestIdleWindowDecays(t *testing.T) {
	s := established(t).send(1).skip().in(sack(101))
	s.a.paths[0].cwnd = 32 * pmdcs
	s.wait(2 * time.Second).send(1).skip().in(sack(102))
	equal(t, "cwnd and ssthresh", [2]int{s.path(0).Cwnd, s.path(0).Ssthresh}, [2]int{8 * pmdcs, 32 * pmdcs})
	s.wait(time.Hour).send(1).skip()
	equal(t, "cwnd", s.path(0).Cwnd, 4*pmdcs)
}

// lossy has twenty full chunks in flight, and its window used up.
func lossy(t *testing.T) *script {
	s := established(t)
	p := &s.a.paths[0]
	p.cwnd, p.ssthresh, p.partialBytesAcked, p.lastData = 20*pmdcs, 10*pmdcs, 7, s.now
	return s.fullChunks(20).out(dataPackets(101, 120)...)
}

func TestFastRetransmit(t *testing.T) {
	s := lossy(t).wait(500 * ms)
	s.in(sack(100, 102, 102)).in(sack(100, 102, 103)).out()
	s.in(sack(100, 102, 103)).out() // it acknowledges nothing new, so it is no report
	s.in(sack(100, 102, 104)).out("DATA 101").counted(fastRetransmits, 1)
	p := &s.a.paths[0]
	equal(t, "cwnd, ssthresh and partial_bytes_acked", [3]int{p.cwnd, p.ssthresh, p.partialBytesAcked}, [3]int{10 * pmdcs, 10 * pmdcs, 0})
	for last := codec.TSN(105); last <= 120; last++ {
		s.in(sack(100, 102, last)).out() // only once
	}
	s.after(time.Second, "DATA 101 I") // it was the oldest, and restarted T3
}

func TestFastRecovery(t *testing.T) {
	s := lossy(t)
	s.in(sack(100, 102, 102)).in(sack(100, 102, 103)).in(sack(100, 102, 104)).out("DATA 101")
	s.in(sack(100, 102, 104, 106, 106)).in(sack(100, 102, 104, 106, 107))
	s.in(sack(104, 106, 107)).out().counted(fastRetransmits, 2) // a third report, and the chunk waits for cwnd
	s.in(sack(104, 106, 115)).out("DATA 105")
	equal(t, "cwnd", s.path(0).Cwnd, 10*pmdcs)
	s.fullChunks(20).skip().in(sack(120))
	equal(t, "cwnd after the exit point", s.path(0).Cwnd, 11*pmdcs)
}

func TestNewDSCPResetsCongestion(t *testing.T) {
	s := lossy(t).in(sack(120))
	params := s.params
	params.DSCP = 46
	s.ok(s.a.SetParams(&params)).send(1).out("DATA 121")
	equal(t, "cwnd and DSCP", [2]int{s.path(0).Cwnd, int(s.last[0].DSCP)}, [2]int{4404, 46})
}
