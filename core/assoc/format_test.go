package assoc

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
)

func TestPortZeroIsNeverUsed(t *testing.T) {
	s := newScript(t)
	s.raw(build(0, ourPort, 0, initChunk(s.offer))).raw(build(peerPort, 0, 0, initChunk(s.offer))).out().counted(dropMalformed, 2)
	for _, d := range []Dial{{LocalPort: 1}, {RemotePort: 1}} {
		d.Remote, d.Params = []netip.Addr{peerA}, &s.params
		if _, err := s.engines[0].Connect(d, s); err == nil {
			t.Errorf("Connect takes ports %d and %d", d.LocalPort, d.RemotePort)
		}
	}
}

func TestUnknownChunks(t *testing.T) {
	s := established(t)
	s.in(chunkOf(0x3f, 0, "ab"), data(1, "lost")).out().hears()
	s.in(chunkOf(0x7f, 1, "ab"), data(1, "lost")).out("ERROR cause 6 7f0100066162").hears()
	s.in(chunkOf(0xbf, 0, "ab"), data(1, "one")).out("SACK 1").hears("one")
	s.in(chunkOf(0xfe, 0, "a"), data(2, "two"), chunkOf(0xfd, 0, "")).out("ERROR cause 6 fe00000561 cause 6 fd000004").hears("two")
}

func TestUnknownParametersInInit(t *testing.T) {
	for bits, want := range []struct{ paths, reports int }{{1, 0}, {1, 1}, {2, 0}, {2, 2}} {
		s := newScript(t)
		unknown := codec.ParamType(bits<<14 | 0x123)
		s.askCookie(param(unknown, "a"), addrParam(peerC), param(unknown, "bc"))
		reports := s.paramValues(codec.ParamUnrecognized)
		equal(t, "reports", len(reports), want.reports)
		if want.reports > 0 {
			equal(t, "report", fmt.Sprintf("%x", reports[0]), fmt.Sprintf("%04x000561", unknown))
		}
		s.echoCookie().out("COOKIE-ACK")
		equal(t, "paths", len(s.a.Addrs()), want.paths)
	}
}

func TestUnknownParametersInInitAck(t *testing.T) {
	for bits, want := range []string{"", " + ERROR cause 8 4123000561", "", " + ERROR cause 8 c123000561"} {
		s := newScript(t).dial()
		s.in(s.initAck(param(codec.ParamType(bits<<14|0x123), "a"), addrParam(peerC))).out("COOKIE-ECHO" + want)
		equal(t, "paths", len(s.a.Addrs()), 1+bits/2)
	}
}

func TestMisplacedParametersAreIgnored(t *testing.T) {
	s := newScript(t).accept(param(codec.ParamStateCookie, "odd"), addrParam(peerC))
	equal(t, "paths after INIT", len(s.a.Addrs()), 2)
	s = newScript(t).echoed(param(codec.ParamAddressTypes, "\x00\x05"), param(codec.ParamCookiePreservative, "\x00\x00\x00\x01"), addrParam(peerC))
	equal(t, "paths after INIT ACK", len(s.a.Addrs()), 2)
}

func TestPadding(t *testing.T) {
	s := established(t)
	s.ok(s.a.Send(&Message{Data: []byte("a"), Stream: 2, PPID: 0x01020304})).out("DATA 101")
	equal(t, "the chunk", fmt.Sprintf("%x", s.last[0].Data[codec.HeaderLen:]), "00030011"+"00000065"+"00020000"+"01020304"+"61000000")

	packet := build(peerPort, ourPort, s.tag, data(1, "b"), data(2, "c"))
	copy(packet[codec.HeaderLen+17:], "???")
	s.raw(packet[:len(packet)-3]).out("SACK 2").hears("b", "c")
	equal(t, "PPID", s.message.PPID, 3)
}

func TestReservedFlagsAreIgnored(t *testing.T) {
	s := established(t)
	s.in(dataChunk(0xf0|wholeMessage, 1, 0, 0, "a")).out("SACK 1").hears("a")
	s.in(chunkOf(codec.TypeHeartbeat, 0xff, "", param(codec.ParamHeartbeatInfo, "i"))).out("HEARTBEAT-ACK")
	s.in(chunkOf(codec.TypeAbort, 0xfe, "")).out().hears("down: peer abort", "released")
}

func TestPartialChunkIsDropped(t *testing.T) {
	s := established(t)
	packet := build(peerPort, ourPort, s.tag, data(1, "whole"), data(2, "cut short"))
	s.raw(packet[:len(packet)-8]).out("SACK 1").hears("whole").counted(dropMalformed, 1)
	s.raw(packet[:codec.HeaderLen+6]).raw(packet[:codec.HeaderLen]).raw(packet[:5]).out().counted(dropMalformed, 4)
}

func TestShortControlChunksAreDropped(t *testing.T) {
	s := established(t)
	for _, kind := range []codec.ChunkType{codec.TypeSack, codec.TypeHeartbeat, codec.TypeHeartbeatAck, codec.TypeShutdown} {
		s.in(chunkOf(kind, 0, "ab"))
	}
	s.tagged(0, chunkOf(codec.TypeInit, 0, "ab")).out().counted(dropMalformed, 5).state(Established)
	s.in(chunkOf(codec.TypeData, 0, "ab")).out("ABORT cause 13 short DATA chunk")
}

func TestChunksThatTravelAlone(t *testing.T) {
	s := newScript(t)
	s.tagged(0, initChunk(s.offer), heartbeatChunk).tagged(0, heartbeatChunk, initChunk(s.offer)).tagged(7, initChunk(s.offer)).out()
	s.dial().in(s.initAck(), cookieAck).out().state(CookieWait)

	s = established(t)
	s.in(initChunk(s.offer), data(1, "a")).out().hears()
	s.in(shutdownChunk(100)).out("SHUTDOWN-ACK")
	s.in(shutdownComplete, cookieAck).in(cookieAck, shutdownComplete).out().state(ShutdownAckSent)
}

func TestOnePacketAnswersOnePacket(t *testing.T) {
	s := newScript(t).askCookie()
	s.echoCookie(heartbeatChunk, chunkOf(0xfe, 0, ""), heartbeatChunk, data(1, "a"))
	s.out("COOKIE-ACK + HEARTBEAT-ACK + HEARTBEAT-ACK + ERROR cause 6 fe000004", "SACK 1")

	long := chunkOf(codec.TypeHeartbeat, 0, "", param(codec.ParamHeartbeatInfo, filler(1000)))
	s.in(long, long, long).out("HEARTBEAT-ACK").counted(dropResponseLimit, 2)

	s.a.Shutdown()
	s.out("SHUTDOWN 1").in(shutdownChunk(100), shutdownChunk(100)).out("SHUTDOWN-ACK + SHUTDOWN-ACK")
	s.in(heartbeatChunk, shutdownAck).out("SHUTDOWN-COMPLETE")

	established(t).in(heartbeatChunk, sack(200)).out("ABORT cause 13 acknowledgement of a TSN never sent")
}

func TestPeerErrorReachesTheUser(t *testing.T) {
	s := established(t)
	s.in(chunkOf(codec.TypeError, 0, "", cause(codec.CauseInvalidStream, "\x00\x09\x00\x00"), cause(codec.CauseOutOfResource, "")))
	s.out().hears("peer error cause 1 00090000", "peer error cause 4").state(Established)
}

func TestChecksumFollowsThePeer(t *testing.T) {
	s := established(t, func(s *script) { s.adler32 = true })
	s.in(data(1, "a")).out("adler32: SACK 1")
	s.adler32 = false
	s.in(data(2, "b")).tagged(peerTag, reflectedAbort).out().counted(dropOtherChecksum, 2).hears("a")
}

func TestDialTriesEitherChecksum(t *testing.T) {
	s := newScript(t)
	s.boot()
	var err error
	s.a, err = s.engines[0].Connect(Dial{Remote: []netip.Addr{peerA}, LocalPort: ourPort, RemotePort: peerPort, Params: &s.params, EitherChecksum: true}, s)
	s.ok(err).out("tag 0: INIT").after(time.Second, "tag 0: INIT").after(2*time.Second, "tag 0 adler32: INIT")
	s.adler32 = true
	s.tagged(s.a.localTag, s.initAck()).out("adler32: COOKIE-ECHO")
}

func TestUDPPortFollowsThePeer(t *testing.T) {
	s := multiHomed(t)
	s.udpPort = 9899
	s.in(data(1, "a")).out("udp 9899: SACK 1")
	s.udpPort = 4000
	s.tagged(7, heartbeatChunk).send(1).out("udp 9899: DATA 101") // only the right tag moves it
	s.via(peerB).in(heartbeatChunk).send(1).out("to B udp 4000: HEARTBEAT-ACK", "udp 9899: DATA 102")
	s.udpPort = 0
	s.via(peerA).in(heartbeatChunk).out("HEARTBEAT-ACK")
}

func TestUDPHeaderTakesFromTheMTU(t *testing.T) {
	s := established(t, func(s *script) { s.config.Overhead = 8 })
	s.send(fullChunk).out("DATA 101 first", "DATA 102 last")
	equal(t, "packet", len(s.last[0].Data), 1500-20-8)
}
