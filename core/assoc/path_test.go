package assoc

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
)

func TestUnconfirmedAddressGetsOnlyHeartbeats(t *testing.T) {
	s := newScript(t).askCookie(addrParam(peerC))
	s.via(peerC).echoCookie(data(1, "a")).out("COOKIE-ACK", "SACK 1")
	s.in(heartbeatChunk).out("to C: HEARTBEAT-ACK")
	s.ok(s.a.SetPrimary(peerC)).ok(s.a.Send(&Message{Data: []byte("b"), To: peerC})).out("DATA 101")
	s.after(ms, "to C: HEARTBEAT")
	good := s.heartbeatAck(0)
	s.chunk(0, 0)[8] ^= 1
	s.in(s.heartbeatAck(0)).send(1).out("DATA 102").hears("up", "a")
	s.in(good).send(1).out("to C: DATA 103").hears("path C active")
}

func TestCookieEchoGoesToADialedAddress(t *testing.T) {
	s := newScript(t).dial()
	s.via(peerC).in(s.initAck(addrParam(peerA))).out("COOKIE-ECHO").in(cookieAck).after(ms, "to C: HEARTBEAT")

	s = newScript(t).dial(peerA, peerC)
	s.in(s.initAck(addrParam(peerC))).out("COOKIE-ECHO").in(cookieAck).wait(time.Minute).out()
	equal(t, "a dialed path", s.path(1).State, PathActive)
}

func TestVerificationIsPaced(t *testing.T) {
	s := newScript(t)
	s.locals, s.params.AssociationMaxRetrans = []netip.Addr{ourA, ourB}, 0
	s.accept(addrParam(peerB), addrParam(peerC)).after(ms, "to B: HEARTBEAT").wait(998 * ms).out()
	s.wait(time.Hour).skip().hears() // and its timeouts never count against the association
	equal(t, "errors", s.path(1).Errors > 5 && s.path(2).Errors > 5, true)
}

func TestBarredAddressGetsNothing(t *testing.T) {
	s := newScript(t)
	s.barred = peerC
	s.accept(addrParam(peerC)).wait(time.Hour).out()
	equal(t, "state", s.path(1).State, PathBarred)
	equal(t, "Heartbeat", s.a.Heartbeat(peerC), ErrAddress)
	s.via(peerC).in(heartbeatChunk).out().counted(dropNotAdmitted, 1)
	s.in(data(1, "a")).out("SACK 1")
}

func TestRepliesGoBackTheSameWay(t *testing.T) {
	s := multiHomed(t)
	s.via(peerB).in(data(1, "a")).out("to B: SACK 1")
	s.to = ourA
	s.in(data(1, "a")).out("from A to B: SACK 1 dup 1").in(heartbeatChunk).out("from A to B: HEARTBEAT-ACK")
	s.send(1).out("DATA 101")
}

func TestMixedFamilies(t *testing.T) {
	s := newScript(t)
	s.locals = []netip.Addr{ourA, our6}
	s.accept(addrParam(peer6)).after(ms, "to 6: HEARTBEAT").via(peer6).in(s.heartbeatAck(0))
	s.send(2000).out("DATA 101 first", "DATA 102 last")
	equal(t, "a fragment that fits both paths", len(s.last[0].Data), 1500-40)
	equal(t, "cwnd", [2]int{s.path(0).Cwnd, s.path(1).Cwnd}, [2]int{4404, 4344})
}

func TestQuickFailoverAndSwitchBack(t *testing.T) {
	s := multiHomed(t, func(s *script) { s.params.HeartbeatInterval = time.Hour })
	s.send(1).out("DATA 101").after(time.Second, "HEARTBEAT", "to B: DATA 101 I").hears("path A potentially-failed")
	equal(t, "flight", [2]int{s.path(0).Flight, s.path(1).Flight}, [2]int{0, 20})
	equal(t, "cwnd", [2]int{s.path(0).Cwnd, s.path(1).Cwnd}, [2]int{pmdcs, 4404})
	// A chunk that went both ways proves neither.
	s.in(sack(101)).ok(s.a.Send(&Message{Data: []byte("a"), To: peerA})).out("to B: DATA 102").in(sack(102)).hears()
	s.after(2*time.Second, "HEARTBEAT").after(4*time.Second, "HEARTBEAT")
	s.in(s.heartbeatAck(0)).send(1).out("DATA 103").hears("path A active")
	equal(t, "cwnd after the return", s.path(0).Cwnd, pmdcs)
}

func TestLateSackDoesNotBringTrafficBack(t *testing.T) {
	// A SACK covers chunks that timed out on A and have yet to fit B's window.
	var answer piece
	late := func(heartbeats time.Duration) *script {
		s := multiHomed(t, func(s *script) { s.params.HeartbeatInterval = heartbeats })
		s.a.paths[0].cwnd = 10 * pmdcs
		for range 5 {
			s.send(fullChunk)
		}
		answer = s.skip().wait(time.Second).skip().heartbeatAck(0)
		return s.in(sack(105)).hears("path A potentially-failed", "path A active")
	}
	s := late(time.Hour).send(1).out("to B: DATA 106").in(sack(106))
	s.in(answer).send(1).out("DATA 107")

	s = late(time.Hour).after(2*time.Second, "HEARTBEAT").hears("path A potentially-failed")
	s.send(1).out("to B: DATA 106")

	s = late(time.Hour)
	s.ok(s.a.SetPrimary(peerA)).send(1).out("DATA 106")

	late(0).send(1).out("DATA 106") // nothing better will come
}

func TestPathBecomesInactive(t *testing.T) {
	s := multiHomed(t, func(s *script) { s.params.HeartbeatInterval, s.params.PathMaxRetrans = time.Hour, 2 })
	s.send(1).skip().wait(time.Second).skip().in(sack(101)).hears("path A potentially-failed")
	s.after(2*time.Second, "HEARTBEAT").after(4 * time.Second).hears("path A inactive")
	s.wait(59 * time.Minute).out() // from here on at the usual rate
}

func TestFailoverWithoutQuickFailover(t *testing.T) {
	s := multiHomed(t, func(s *script) { s.params.PathMaxRetrans, s.params.PotentiallyFailedMaxRetrans = 1, 1 })
	s.send(1).out("DATA 101").after(time.Second, "to B: DATA 101 I").in(sack(101)).hears()
	s.send(1).out("DATA 102").after(2*time.Second, "to B: DATA 102 I").in(sack(102)).hears("path A inactive")
	s.send(1).out("to B: DATA 103")
}

func TestAllPathsFailing(t *testing.T) {
	s := multiHomed(t, func(s *script) { s.params.PathMaxRetrans, s.params.RTOMax = 1, time.Second })
	s.send(1).out("DATA 101")
	for range 3 { // no heartbeat goes out, for they are turned off
		s.after(time.Second, "to B: DATA 101 I").after(time.Second, "DATA 101 I")
	}
	s.hears("path A potentially-failed", "path B potentially-failed", "path A inactive", "path B inactive")
	equal(t, "errors", [2]int{s.path(0).Errors, s.path(1).Errors}, [2]int{3, 3})
	s.in(sack(101)).hears().send(1).out("to B: DATA 102").in(sack(102)).hears("path B active")
}

func TestFastRetransmitKeepsItsPath(t *testing.T) {
	s := multiHomed(t).send(1, 1, 1, 1).skip()
	s.in(sack(100, 102, 102)).in(sack(100, 102, 103)).in(sack(100, 102, 104)).out("DATA 101")
}

func TestLinkDownFailsOverAtOnce(t *testing.T) {
	s := multiHomed(t, func(s *script) { s.params.HeartbeatInterval = time.Hour }).send(1).out("DATA 101")
	s.noRoute = peerA
	s.reroute().out("to B: DATA 101 I").hears("path A inactive").in(sack(101))
	s.noRoute = netip.Addr{}
	s.reroute().after(ms, "HEARTBEAT").in(s.heartbeatAck(0)).hears("path A potentially-failed", "path A active")
}

func TestLinkUpResendsAtOnce(t *testing.T) {
	s := established(t)
	s.noRoute = peerA
	s.reroute().send(1).wait(20 * time.Second).skip()
	s.noRoute = netip.Addr{}
	s.reroute().out("DATA 101 I")
}

func TestSourceAddressThatGoesAway(t *testing.T) {
	s := multiHomed(t).send(1).skip().wait(time.Second).skip().in(sack(101))
	equal(t, "cwnd", s.path(0).Cwnd, pmdcs)
	s.locals = []netip.Addr{ourB}
	s.reroute().out().ok(s.a.Heartbeat(peerA)).out("from B: HEARTBEAT")
	equal(t, "cwnd from the new source", s.path(0).Cwnd, 4404)
}

func TestHeartbeatTiming(t *testing.T) {
	s := established(t, func(s *script) { s.params.HeartbeatInterval = 2 * time.Second })
	seen := map[time.Duration]bool{}
	for range 10 {
		took := s.within(3500*ms, "HEARTBEAT")
		if seen[took] = true; took < 2400*ms {
			t.Fatalf("a heartbeat after %v", took)
		}
		s.wait(100 * ms).in(s.heartbeatAck(0))
	}
	equal(t, "jitter", len(seen) > 5, true)
	equal(t, "SRTT", s.path(0).SRTT, 100*ms)
	for tsn := ourTSN; tsn < ourTSN+20; tsn++ { // a busy path needs none
		s.send(1).out(fmt.Sprint("DATA ", tsn)).in(sack(tsn)).wait(time.Second)
	}
}

func TestHeartbeatIsEchoedWhole(t *testing.T) {
	beat := chunkOf(codec.TypeHeartbeat, 0, "", param(codec.ParamHeartbeatInfo, "a"), param(0x99, "more"))
	s := newScript(t).dial().in(beat).out()
	s.in(s.initAck()).skip().in(beat).out("HEARTBEAT-ACK")
	equal(t, "value", fmt.Sprintf("%x", s.chunk(0, 0).Value()), "0001000561000000009900086d6f7265")
	s.in(cookieAck).send(1).skip().in(shutdownChunk(100), beat).out("HEARTBEAT-ACK").state(ShutdownReceived)
}

func TestHeartbeatsStopAtShutdown(t *testing.T) {
	s := established(t, func(s *script) { s.params.HeartbeatInterval, s.params.RTOMax = ms, time.Second })
	s.a.Shutdown()
	s.out("SHUTDOWN 0").after(time.Second, "SHUTDOWN 0").after(time.Second, "SHUTDOWN 0")
}

func TestSilentPeerIsUnreachable(t *testing.T) {
	s := established(t, func(s *script) { s.params.AssociationMaxRetrans, s.params.HeartbeatInterval = 2, time.Second })
	s.within(3*time.Second, "HEARTBEAT")
	s.after(time.Second, "HEARTBEAT").after(2*time.Second, "HEARTBEAT").after(4*time.Second, "ABORT")
	s.hears("path A potentially-failed", "down: unreachable", "released")
}

func TestIdleSparePathCannotEndTheAssociation(t *testing.T) {
	s := multiHomed(t, func(s *script) { s.params.AssociationMaxRetrans, s.params.HeartbeatInterval = 1, time.Second })
	s.ok(s.a.SetPathOptions(peerA, PathOptions{NoHeartbeat: true})).wait(time.Hour)
	s.hears("path B potentially-failed", "path B inactive")
}

func TestAssociationErrorCounter(t *testing.T) {
	s := established(t, func(s *script) { s.params.AssociationMaxRetrans, s.params.RTOMax = 2, time.Second })
	s.send(1, 2).wait(2 * time.Second).in(sack(101)).wait(2 * time.Second).state(Established)
	// That a heartbeat passes says nothing of DATA.
	s.skip().ok(s.a.Heartbeat(peerA)).out("HEARTBEAT").in(s.heartbeatAck(0)).ignoreEvents()
	s.after(time.Second, "ABORT").hears("returned 2 sent", "down: unreachable", "released")
}

func TestSackAvoidsAFailingPath(t *testing.T) {
	failing := func(heartbeats time.Duration) *script {
		s := multiHomed(t, func(s *script) { s.params.HeartbeatInterval = heartbeats })
		return s.send(1).wait(time.Second).skip().in(sack(101)).hears("path A potentially-failed")
	}
	failing(0).in(data(1, "a")).out("SACK 1")
	s := failing(time.Hour)
	s.in(data(1, "a")).out("to B: SACK 1").in(heartbeatChunk).out("HEARTBEAT-ACK")
	// Duplicates suggest that our answers do not arrive, so both ways are tried.
	for _, again := range []piece{data(1, "a"), shutdownChunk(101)} {
		ways := map[netip.Addr]bool{}
		for range 20 {
			ways[s.in(again).skip().last[0].Remote] = true
		}
		equal(t, "paths tried", len(ways), 2)
	}
}

func TestFailingPathTakesTheSourceOfItsRoute(t *testing.T) {
	s := newScript(t)
	s.locals, s.from = []netip.Addr{ourA, ourB}, peerB
	s.accept(addrParam(peerA)).send(1).out("from A to B: DATA 101").wait(ms).skip()
	s.after(999*ms, "to B: DATA 101 I")
}
