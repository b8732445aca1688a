package assoc

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
)

// carriesOn checks that an association which has had no DATA yet still works.
func (s *script) carriesOn(port uint16, tag codec.Tag) {
	s.Helper()
	s.src, s.stalled = port, false
	s.ignoreEvents().via(peerA).tagged(tag, data(1, "fine")).out("SACK 1").hears("fine")
}

// withBystander opens two associations, and returns a check on the first.
func withBystander(t *testing.T, setUp func(*script)) (*script, func()) {
	s := established(t, setUp)
	port, tag := s.src, s.tag
	s.src++
	return s.accept(), func() { s.carriesOn(port, tag) }
}

func TestAssociationLimit(t *testing.T) {
	s := established(t, func(s *script) { s.limits.Associations = 2 })
	tag := s.tag
	s.src = 1
	cookie, lateTag := s.askCookie().cookie, s.ourInit.Tag
	s.src = 2
	s.accept()
	s.src = 1
	s.tagged(0, initChunk(s.offer)).out("ABORT cause 4").tagged(lateTag, cookieEcho(cookie)).out("ABORT cause 4")
	_, err := s.engines[0].Connect(Dial{Remote: []netip.Addr{peerC}, LocalPort: 1, RemotePort: 1, Params: &s.params}, s)
	equal(t, "Connect", err, ErrLimit)
	s.counted(dropAssociationLimit, 3).a.Abort(nil)
	s.skip().ignoreEvents().accept().carriesOn(peerPort, tag)
}

func manyAddrs(n int) (params []piece) {
	for i := range n {
		params = append(params, addrParam(netip.AddrFrom16([16]byte{0: 0xfd, 1: 1, 15: byte(i)})))
	}
	return params
}

func TestAddressLimit(t *testing.T) {
	equal(t, "paths", len(newScript(t).accept(manyAddrs(maxPaths-1)...).a.Addrs()), maxPaths)
	s := newScript(t)
	s.tagged(0, initChunk(s.offer, manyAddrs(maxPaths)...)).out("ABORT cause 4")
	s.dial().in(s.initAck(manyAddrs(maxPaths)...)).out("ABORT cause 4").hears("down: over limit cause 4", "released")
	s.counted(dropAddressLimit, 2)
}

func TestPeerCookieLimit(t *testing.T) {
	s := newScript(t).dial()
	s.in(withParams(codec.TypeInitAck, s.offer, []piece{param(codec.ParamStateCookie, filler(maxPeerCookie+1))}))
	s.out("ABORT cause 4").counted(dropMessageLimit, 1)
}

func TestMessageLimit(t *testing.T) {
	part := func(f codec.Flags, tsn codec.TSN) piece { return dataChunk(f, tsn, 0, 0, filler(600)) }
	for _, chunks := range [][]piece{
		{data(1, filler(1001))},
		{part(codec.FlagBegin, 1), part(0, 2)},
		{part(codec.FlagBegin, 2), part(codec.FlagEnd, 3)},
	} {
		s, bystander := withBystander(t, func(s *script) { s.params.MaxMessage = 1000 })
		s.in(chunks...).out("ABORT cause 4").hears("down: over limit cause 4", "released").counted(dropMessageLimit, 1)
		bystander()
	}
}

func TestGapLimit(t *testing.T) {
	s := established(t)
	loose := func(tsn codec.TSN) piece { return dataChunk(wholeMessage|codec.FlagUnordered, tsn, 0, 0, "a") }
	s.in(loose(maxTSNAhead+1)).out("SACK 0").counted(dropGapLimit, 1)
	for i := range codec.TSN(maxGaps + 1) {
		s.in(loose(2 + 2*i)).skip()
	}
	equal(t, "messages", len(s.counted(dropGapLimit, 2).events), maxGaps)
	s.ignoreEvents().in(loose(3), loose(2+2*maxGaps)).hears("a", "a") // one that closes a gap makes room
}

func TestDuplicateListLimit(t *testing.T) {
	s := started(t).in(slices.Repeat([]piece{data(1, "a")}, 100)...).skip().counted(duplicateChunks, 100)
	equal(t, "duplicates listed", codec.Sack(s.chunk(0, 0)).Duplicates(), maxDuplicates)
}

func TestOnePacketWalksTheQueueOnce(t *testing.T) {
	s := established(t).send(1, 1, 1, 1).skip()
	s.in(sack(100, 102, 102), sack(100, 102, 103), sack(100, 102, 104)).out().counted(dropGapLimit, 2)
}

func TestOutstandingLimit(t *testing.T) {
	s := established(t, func(s *script) { s.params.SendBuffer = 16 << 20 })
	s.a.paths[0].cwnd, s.a.paths[0].lastData = 1<<30, s.now
	st := s.send(slices.Repeat([]int{1}, maxOutstanding+5)...).skip().a.Status()
	equal(t, "unacknowledged and unsent", [2]int{st.Unacked, st.Unsent}, [2]int{maxOutstanding, 5})
}

func TestTinyChunksCannotMultiplyMemory(t *testing.T) {
	const window = 64 << 10
	for name, chunk := range map[string]func(codec.TSN) piece{
		"not taken":      func(i codec.TSN) piece { return data(1+i, "a") },
		"out of turn":    func(i codec.TSN) piece { return data(2+i, "a") },
		"scattered":      func(i codec.TSN) piece { return dataChunk(0, 2+2*i, 0, 0, "a") },
		"filling a hole": func(i codec.TSN) piece { return data(5001-i, "a") },
	} {
		s := established(t, func(s *script) { s.params.ReceiveWindow, s.stalled = window, true })
		for i := range codec.TSN(5000) {
			s.in(chunk(i))
		}
		if memory := s.skip().a.e.Memory(); memory < 2*window || memory > 4*window+256 || s.a.e.counters[dropWindowClosed] == 0 {
			t.Errorf("%s: %d bytes are held for a window of %d, and %d chunks refused", name, memory, window, s.a.e.counters[dropWindowClosed])
		}
	}
}

func TestMessagesOutOfTurnAreBounded(t *testing.T) {
	s := established(t, func(s *script) { s.params.ReceiveWindow, s.params.MaxMessage = 4000, 1000 })
	s.in(dataChunk(wholeMessage, 100, 0, 100, "a"))
	for tsn := codec.TSN(1); tsn < 20 && s.a.State() != Closed; tsn++ {
		s.skip().in(dataChunk(wholeMessage, tsn, 0, codec.SSN(tsn), filler(1000)))
	}
	s.out("ABORT cause 4").counted(dropMemoryLimit, 1)
}

func tightMemory(s *script) { s.shards, s.limits.Memory = 1, 16<<10 }

func TestMemoryLimitClosesWindows(t *testing.T) {
	s, bystander := withBystander(t, tightMemory)
	s.stalled = true
	for tsn := range codec.TSN(20) {
		s.in(data(1+tsn, filler(1000)))
	}
	s.out("SACK 13 window 0").counted(dropMemoryLimit, 7)
	bystander()
}

func TestMemoryLimitRefusesToSend(t *testing.T) {
	s := established(t, tightMemory)
	hog, hogTag := s.send(16<<10).a, s.tag
	s.src++
	s.skip().accept()
	equal(t, "Send", s.a.Send(&Message{Data: []byte("a")}), ErrFull)
	s.counted(sendsRefused, 1).wait(100 * ms).hears()
	s.src--
	s.tagged(hogTag, abortChunk).ignoreEvents().wait(memoryRetry).hears("writable")
	equal(t, "the other's state", hog.State(), Closed)
}

func TestMemoryLimitEndsAReassembly(t *testing.T) {
	s, bystander := withBystander(t, tightMemory)
	s.in(dataChunk(codec.FlagBegin, 1, 0, 0, filler(1000)))
	for tsn := codec.TSN(2); tsn < 100 && s.a.State() != Closed; tsn++ {
		s.skip().in(dataChunk(0, tsn, 0, 0, filler(1000)))
	}
	s.out("ABORT cause 4").counted(dropMemoryLimit, 1)
	bystander()
}

func TestStrayReplyLimit(t *testing.T) {
	s := newScript(t)
	s.shards, s.limits.StrayReplies = 1, 2
	for range 2 {
		for range 5 {
			s.tagged(7, heartbeatChunk)
		}
		s.out("tag 7: ABORT T", "tag 7: ABORT T").wait(time.Second)
	}
	s.counted(dropStrayLimit, 6)
}

func TestReportsAreBounded(t *testing.T) {
	s := newScript(t).askCookie(slices.Repeat([]piece{param(0xc123, filler(100))}, 50)...)
	equal(t, "parameters reported", len(s.paramValues(codec.ParamUnrecognized)), 2)
	s.echoCookie().skip().in(slices.Repeat([]piece{chunkOf(0xfe, 0, filler(1000))}, 50)...).skip()
	equal(t, "packets and bytes in answer", [2]int{len(s.last), len(s.last[0].Data)}, [2]int{1, 20 + maxReport})
}

func TestInitFloodLeavesTrafficFlowing(t *testing.T) {
	s := established(t, func(s *script) { s.shards = 1 })
	for port := range uint16(replyPackets + 100) {
		s.raw(build(10_000+port, ourPort, 0, initChunk(s.offer)))
	}
	s.buffers = repliesFirst + 2
	sent := s.in(heartbeatChunk).in(data(1, "a")).send(1).flush().describeSent()
	equal(t, "first and last of what fits the ring", sent[0]+", "+sent[len(sent)-1], "HEARTBEAT-ACK, SACK 1 + DATA 101")
	s.counted(dropOutboxFull, 100).associations(1)
}
