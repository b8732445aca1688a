package assoc

import (
	"net/netip"
	"testing"

	"github.com/linkset-gw/linkset/core/codec"
)

func TestOutOfTheBlue(t *testing.T) {
	s := newScript(t)
	for _, c := range []piece{data(1, "a"), sack(1), heartbeatChunk, shutdownChunk(1), s.initAck(), chunkOf(codec.TypeError, 0, "")} {
		s.tagged(7, c).out("tag 7: ABORT T")
	}
	s.tagged(7, data(1, "a"), shutdownAck).out("tag 7: SHUTDOWN-COMPLETE T")
	for _, c := range []piece{abortChunk, reflectedAbort, shutdownComplete, cookieAck, staleCookieError} {
		s.tagged(7, heartbeatChunk, c).out()
	}
	s.tagged(7, shutdownAck, abortChunk).out().counted(outOfBlues, 13).associations(0)
}

func TestNonUnicastIsIgnored(t *testing.T) {
	for _, text := range []string{"224.0.0.1", "255.255.255.255", "0.0.0.0", "ff02::1"} {
		s, addr := newScript(t), netip.MustParseAddr(text)
		s.from = addr
		s.tagged(7, heartbeatChunk).tagged(0, initChunk(s.offer))
		s.from, s.to = peerA, addr
		s.tagged(7, heartbeatChunk).tagged(0, initChunk(s.offer)).out()
	}
}

func TestWrongTagIsDroppedInSilence(t *testing.T) {
	s := established(t)
	for shard := range codec.Tag(3) {
		for _, c := range []piece{data(1, "a"), heartbeatChunk, shutdownChunk(100), shutdownAck} {
			s.tagged(shard<<16|7, c).tagged(peerTag, c).tagged(0, c)
		}
	}
	s.out().hears().counted(dropBadTag, 36).counted(outOfBlues, 0)
	s.via(peerC).in(data(1, "a")).out().hears().counted(dropBadAddress, 1)
}

func TestTagRulesForAbort(t *testing.T) {
	s := established(t)
	s.tagged(peerTag, abortChunk).in(reflectedAbort).tagged(7, abortChunk).tagged(7, reflectedAbort).out().counted(dropBadTag, 4)
	s.hears().tagged(peerTag, reflectedAbort).out().hears("down: peer abort", "released")
}

func TestTagRulesForShutdownComplete(t *testing.T) {
	reflected := chunkOf(codec.TypeShutdownComplete, codec.FlagReflected, "")
	s := established(t).in(shutdownChunk(100)).skip().ignoreEvents()
	s.tagged(peerTag, shutdownComplete).in(reflected).tagged(7, reflected).out().counted(dropBadTag, 3)
	s.hears().tagged(peerTag, reflected).out().hears("down: shutdown", "released")
}

func TestICMPNeedsTheTag(t *testing.T) {
	s := established(t).send(1).skip()
	for _, quote := range [][]byte{
		build(ourPort, peerPort, s.tag), build(ourPort, peerPort+1, peerTag), build(ourPort, peerPort, peerTag)[:7],
		build(ourPort, peerPort, 0, initChunk(s.ourInit)),
	} {
		s.icmp(0, ICMP{Quote: quote, NoProtocol: true})
	}
	s.out().hears().counted(dropBadICMP, 4)
	s.icmp(0, ICMP{Quote: s.last[0].Data[:8], NoProtocol: true}).out().hears("returned 1 sent", "down: peer abort", "released")
}

func TestICMPAboutOurInit(t *testing.T) {
	s := newScript(t).dial()
	for _, quote := range [][]byte{
		s.last[0].Data[:19], build(ourPort, peerPort, 0, initChunk(s.offer)),
		build(ourPort, peerPort, 0, withParams(codec.TypeInitAck, s.ourInit, nil)),
	} {
		s.icmp(0, ICMP{Quote: quote, NoProtocol: true})
	}
	s.icmp(0, ICMP{}).out().hears().icmp(0, ICMP{NoProtocol: true}).out().hears("down: peer abort", "released")
}

func TestICMPFromAnUnconfirmedAddress(t *testing.T) {
	s := newScript(t).accept(addrParam(peerC)).after(ms, "to C: HEARTBEAT")
	s.icmp(0, ICMP{NoProtocol: true}).out().state(Established)
}

func TestICMPUnreachableFailsOver(t *testing.T) {
	multiHomed(t).send(1).skip().icmp(0, ICMP{}).out("to B: DATA 101 I").hears("path A potentially-failed")
	established(t).send(1).skip().icmp(0, ICMP{}).icmp(0, ICMP{}).out().state(Established)
}
