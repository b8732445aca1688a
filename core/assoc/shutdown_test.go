package assoc

import (
	"fmt"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
)

func (s *script) shutdown() *script {
	s.a.Shutdown()
	return s
}

func (s *script) refusesToSend() *script {
	s.Helper()
	equal(s, "Send in "+s.a.State().String(), s.a.Send(&Message{Data: []byte("a")}), ErrClosed)
	return s
}

func TestShutdownByUs(t *testing.T) {
	s := started(t).send(1).shutdown().out("DATA 101 I").state(ShutdownPending).refusesToSend().hears("shutting down")
	s.after(time.Second, "DATA 101 I").in(sack(101)).out("SHUTDOWN 1").state(ShutdownSent).refusesToSend().ignoreEvents()
	s.in(shutdownAck).out("SHUTDOWN-COMPLETE").hears("down: shutdown", "released").wait(time.Hour).out().associations(0)
}

func TestShutdownByThePeer(t *testing.T) {
	s := established(t).fullChunks(4).out(dataPackets(101, 103)...)
	s.in(shutdownChunk(101)).out("DATA 104 I").state(ShutdownReceived).refusesToSend().hears("shutting down")
	s.shutdown().in(data(1, "too late")).out().hears()
	s.in(shutdownChunk(104)).out("SHUTDOWN-ACK").state(ShutdownAckSent).refusesToSend()
	s.in(shutdownChunk(104)).out("SHUTDOWN-ACK")
	s.in(shutdownComplete).out().hears("down: shutdown", "released").counted(shutdowns, 1)
}

func TestShutdownByBoth(t *testing.T) {
	s := established(t).shutdown().skip().in(shutdownChunk(100)).out("SHUTDOWN-ACK")
	s.in(shutdownAck).out("SHUTDOWN-COMPLETE").state(Closed)
	established(t).send(1).shutdown().skip().in(shutdownChunk(101)).out("SHUTDOWN-ACK")
}

func TestDataAfterOurShutdown(t *testing.T) {
	s := started(t).shutdown().out("SHUTDOWN 1").wait(600 * ms)
	s.in(data(2, "a")).out("SACK 2 + SHUTDOWN 2").after(time.Second, "SHUTDOWN 2")
	s.in(dataChunk(wholeMessage, 4, 1, 0, "b"), data(2, "a")).out("SACK 2 4-4 dup 2 + SHUTDOWN 2")
}

func TestT2(t *testing.T) {
	impatient := func(s *script) { s.params.AssociationMaxRetrans = 2 }
	for chunk, s := range map[string]*script{
		"SHUTDOWN 0":   established(t, impatient).shutdown(),
		"SHUTDOWN-ACK": established(t, impatient).in(shutdownChunk(100)),
	} {
		s.out(chunk).after(time.Second, chunk).after(2*time.Second, chunk).ignoreEvents()
		s.after(4*time.Second, "ABORT").hears("down: unreachable", "released")
	}
	multiHomed(t).shutdown().out("SHUTDOWN 0").after(time.Second, "to B: SHUTDOWN 0")
}

func TestT5(t *testing.T) {
	s := started(t).shutdown()
	for range 599 { // the peer never stops sending
		s.wait(500 * ms).in(data(1, "a")).skip()
	}
	s.after(500*ms, "ABORT").state(Closed)
}

func TestShutdownChunksOutOfTurn(t *testing.T) {
	established(t).in(shutdownAck).in(shutdownComplete).out().state(Established)
	established(t).shutdown().skip().in(shutdownComplete).out().state(ShutdownSent)
	for _, s := range []*script{newScript(t).dial(), newScript(t).echoed()} {
		state := s.a.State()
		s.in(shutdownChunk(100)).out()
		s.tagged(7, shutdownAck).out("tag 7: SHUTDOWN-COMPLETE T")
		s.in(shutdownAck).out(fmt.Sprintf("tag %x: SHUTDOWN-COMPLETE T", s.tag)).state(state)
	}
}

func TestPeerGoneAfterOurShutdownAck(t *testing.T) {
	closing := func() *script { return established(t).in(shutdownChunk(100)).out("SHUTDOWN-ACK").ignoreEvents() }
	closing().tagged(peerTag, reflectedAbort).hears("down: shutdown", "released")
	closing().icmp(0, ICMP{NoProtocol: true}).hears("down: shutdown", "released")
	closing().in(abortChunk).hears("down: peer abort", "released")
}

func TestAbortByUs(t *testing.T) {
	s := established(t).send(1).skip().send(2)
	s.a.Abort([]byte("bye"))
	s.out("ABORT cause 12 bye").hears("returned 1 sent", "returned 2", "down: local abort cause 12 bye", "released")
	s.wait(time.Hour).out().associations(0)

	newScript(t).dial().shutdown().out().state(Closed)
	newScript(t).echoed().shutdown().out("ABORT cause 12").state(Closed)
}

func TestAbortByThePeer(t *testing.T) {
	s := established(t)
	s.in(chunkOf(codec.TypeAbort, 0, "\x00\x0c\x00\x09")).out().hears() // a cause longer than the chunk
	s.in(chunkOf(codec.TypeAbort, 0, "", cause(codec.CauseOutOfResource, ""), cause(codec.CauseUserAbort, "bye")), data(1, "ignored"))
	s.out().hears("down: peer abort cause 12 bye", "released").associations(0)
}

func TestPacketWithAbortGetsNoAnswer(t *testing.T) {
	established(t).in(heartbeatChunk, chunkOf(0xfe, 0, ""), data(2, "a"), abortChunk).out().state(Closed)
	established(t).in(data(1, ""), abortChunk).out().state(Closed)
	established(t).shutdown().skip().in(shutdownAck, abortChunk).out().state(Closed)
	newScript(t).askCookie().echoCookie(abortChunk).out().associations(0)
}
